"""The small interfaces between planners and the fit."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mfgtf.backend import Array
from mfgtf.planning.start import Start
from mfgtf.problem.cloud import Cloud
from mfgtf.simulation.job import Job

NUDGE = 0.045  # of the crowd's spread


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
