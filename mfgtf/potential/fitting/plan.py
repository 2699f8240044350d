"""The small interfaces between planners and the fit."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.job import Job
from mfgtf.potential.fitting.start import Start
from mfgtf.problem.cloud import Cloud

NUDGE = 0.045  # of the crowd's spread
RARE_SHARE = 0.1
CLEAR = 0.3  # of the crowd's spread: how far a rare path is from the crowd when its extra samples begin


class Planner(Protocol):
    """Finds who goes where, and gives a potential that follows. `name` goes in the report."""

    name: str

    def start(self, job: Job) -> Start: ...


class Samples(NamedTuple):
    """Agents of a plan in solver units, one in each column, drawn in proportion to the plan's mass."""

    position: Array
    time: Array
    velocity: Array


class Plan(Protocol):
    def draw(self, count: int, rng: np.random.Generator) -> Samples: ...


def spread_times(count: int, rng: np.random.Generator) -> Array:
    """Return times in [0, 1], more of them near the ends, where a flow onto a thin shape is stiffest."""
    even = rng.random(count)
    return (even + np.sin(np.pi / 2 * even) ** 2) / 2


def nudged(samples: Samples, time_left: Array, rng: np.random.Generator) -> Samples:
    """Push agents a little off their paths, and steer them back by the end.

    Where a crowd splits, a plan says nothing of the gap that opens. These agents teach the fit to empty it.
    """
    steering = NUDGE / np.sqrt(time_left + 0.02) * rng.standard_normal(samples.position.shape)
    return Samples(samples.position + steering * time_left, samples.time, samples.velocity - steering)


@dataclass(frozen=True)
class StraightPaths:
    """Each row of `pairs` holds a start and then an end."""

    pairs: Cloud

    def draw(self, count: int, rng: np.random.Generator) -> Samples:
        (start, end), time = np.split(self.pairs.draw(count, rng).T, 2), spread_times(count, rng)[None]
        return nudged(Samples(start + time * (end - start), time, end - start), 1 - time, rng)


@dataclass(frozen=True)
class DwellingPaths:
    """Straight paths, of which some `rare` ones get a fixed share of the samples.

    Those are taken at times when they are clear of the others, so that the share of the crowd that follows is right.
    """

    pairs: Cloud
    rare: Cloud

    def draw(self, count: int, rng: np.random.Generator) -> Samples:
        start, end = np.split(self.rare.draw(extra := int(RARE_SHARE * count), rng).T, 2)
        clear = np.minimum(CLEAR / np.linalg.norm(end - start, axis=0), 0.5)
        leaving = np.linalg.norm(end, axis=0) > np.linalg.norm(start, axis=0)
        time = np.where(leaving, late := clear + (1 - clear) * rng.random(extra) ** 2, 1 - late)[None]
        rare = nudged(Samples(start + time * (end - start), time, end - start), 1 - time, rng)
        usual, order = StraightPaths(self.pairs).draw(count - extra, rng), rng.permutation(count)
        return Samples(*(np.hstack(pair)[:, order] for pair in zip(usual, rare, strict=True)))
