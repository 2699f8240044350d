"""The plan of a time course: rows linked from each snapshot to the next, and a natural cubic spline along each chain.

Everything is in solver units, with the snapshots at `knots` from 0 to 1.
"""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from threadpoolctl import threadpool_limits

from mfgtf.backend import Array
from mfgtf.clouds import exact_coupling
from mfgtf.clouds.courses import unbalanced
from mfgtf.core.job import Arrays
from mfgtf.problem.cloud import Cloud

MOST_BLOCKS = 8
HURRIED_ROWS = 150  # of each snapshot, when the time is up
NEIGHBOURS = 3  # snapshots on each side of a leg that bend it; a spline hardly feels those beyond


class Leg(NamedTuple):
    """Paths between two snapshots. `knots [4, n, d]` are the ends, and the velocity at each times the duration."""

    knots: Array
    leaving: Array
    arriving: Array


class Moment(NamedTuple):
    """Some paths of a leg part of the way along it, in rows. Rates are for each length of the leg."""

    position: Array
    velocity: Array
    mass: Array
    growth: Array


@dataclass(frozen=True)
class Chains:
    legs: list[Leg]
    knots: Array
    masses: Array
    growth: float | None

    def at(self, index: int, rows: Array, share: Array) -> Moment:
        """Return these paths of a leg at the shares `[n]` of its length."""
        leg, s, pace = self.legs[index], share, np.ones_like(share)
        start, end, first, last = leg.knots[:, rows]
        mass, rate = leg.leaving[rows], np.zeros_like(s)
        if self.growth:  # a straight line on the cone whose radius is the root of the mass
            angle = unbalanced.angles(np.linalg.norm(end - start, axis=1), self.growth) + 1e-9
            before, after = np.sqrt([self.masses[index] * mass, self.masses[index + 1] * leg.arriving[rows]])
            chord = after * np.exp(1j * angle) - before
            point = before + s * chord
            mass, rate = np.abs(point) ** 2, 2 * (chord / point).real
            if len(self.legs) == 1:  # several legs keep an even pace, which is smooth where they meet
                s, pace = np.angle(point) / angle, (chord / point).imag / angle
        s, step = s[:, None], end - start
        bend = (1 - s) * (first - step) - s * (last - step)
        velocity = step + (1 - 2 * s) * bend - s * (1 - s) * (first + last - 2 * step)
        return Moment(start + s * step + s * (1 - s) * bend, velocity * pace[:, None], mass, rate)

    def crowd(self, time: float, most: int = 4096) -> tuple[Moment, float]:
        """Return a sample of the whole plan at one time, with rates for each unit of time, and its mass."""
        index = int(np.clip(np.searchsorted(self.knots, time) - 1, 0, len(self.legs) - 1))
        length, count = self.knots[index + 1] - self.knots[index], len(self.legs[index].leaving)
        rows = np.arange(count) if count <= most else np.random.default_rng(0).choice(count, most, replace=False)
        share = (time - self.knots[index]) / length
        first, now, last = (self.at(index, rows, np.full(len(rows), s)) for s in (0.0, share, 1.0))
        # A sample's mass is scaled to be right at both ends.
        scale = np.interp(share, [0, 1], self.masses[index : index + 2] / [first.mass.sum(), last.mass.sum()])
        rates = {"velocity": now.velocity / length, "growth": now.growth / length}
        return now._replace(mass=now.mass / now.mass.sum(), **rates), float(scale * now.mass.sum())

    @cached_property
    def choices(self) -> list[Cloud]:
        """Each leg's paths, weighted for drawing."""
        return [Cloud.of(np.arange(len(leg.leaving))[:, None], leg.leaving + leg.arriving) for leg in self.legs]

    def arrays(self) -> Arrays:
        return {
            f"{name}_{index}": value for index, leg in enumerate(self.legs) for name, value in leg._asdict().items()
        }

    @classmethod
    def restore(cls, arrays: Arrays, knots: Array, masses: Array, growth: float | None) -> "Chains":
        legs = [Leg(*(arrays[f"{name}_{index}"] for name in Leg._fields)) for index in range(len(knots) - 1)]
        return cls(legs, knots, masses, growth)


def plan(
    clouds: Sequence[Cloud],
    knots: Array,
    masses: Array,
    growth: float | None,
    diffusion: float,
    rng: np.random.Generator,
    stop: Callable[[], bool] = lambda: False,
) -> Chains:
    """Link every row, in blocks that each stand for the whole, unless `stop` says that there is no time."""
    parts = [_blocks(cloud.thinned(HURRIED_ROWS, rng) if stop() else cloud) for cloud in clouds]
    count, lengths = min(max(map(len, parts)), MOST_BLOCKS), np.diff(knots)
    found: list[list[Leg]] = []
    quiet = warnings.catch_warnings(action="ignore")  # of POT's last iterations; filters belong to no one thread
    with quiet, ThreadPoolExecutor(exact_coupling.THREADS) as pool, threadpool_limits(1, "blas"):
        while len(found) < count and not (found and stop()):
            block = [own[len(found) % len(own)] for own in parts]
            each = (block, block[1:], [growth] * len(lengths), 2 * diffusion * lengths, rng.spawn(len(lengths)))
            links = list(pool.map(unbalanced.link, *each))
            found.append([_leg(index, block, links, knots, rng) for index in range(len(links))])
    legs = []
    for blocks in zip(*found, strict=True):
        points, leaving, arriving = zip(*blocks, strict=True)
        legs.append(
            Leg(np.concatenate(points, 1), np.concatenate(leaving) / len(found), np.concatenate(arriving) / len(found))
        )
    return Chains(legs, knots, masses, growth)


def _blocks(cloud: Cloud) -> list[Cloud]:
    count = -(-len(cloud) // exact_coupling.BLOCK)
    return [cloud] if count == 1 else [cloud.take(cloud.tour[first::count]) for first in range(count)]


def _leg(index: int, clouds: list[Cloud], links: list[unbalanced.Links], knots: Array, rng: np.random.Generator) -> Leg:
    """Carry each of a leg's links on, back and forth, by a link chosen by its mass."""
    own, low, high = links[index], max(index - NEIGHBOURS, 0), min(index + 1 + NEIGHBOURS, len(links))
    rows = [own.source, own.target]
    for earlier in links[low:index][::-1]:
        rows.insert(0, earlier.source[_choose(earlier.target, earlier.arriving, rows[0], rng)])
    for later in links[index + 1 : high]:
        rows.append(later.target[_choose(later.source, later.leaving, rows[-1], rng)])
    chain = np.array([cloud.points[picked] for cloud, picked in zip(clouds[low:], rows, strict=False)])
    ends = knots[index : index + 2]
    slopes = CubicSpline(knots[low : high + 1], np.eye(len(chain)), bc_type="natural")(ends, 1) * np.ptp(ends)
    points = np.concatenate([chain[index - low : index - low + 2], np.tensordot(slopes, chain, 1)])
    return Leg(points.astype(np.float32), own.leaving, own.arriving)


def _choose(rows: Array, mass: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """Return, for each wanted row, the number of one of the links that have it."""
    order = np.argsort(rows, kind="stable")
    totals = np.append(0, mass[order].cumsum())
    low, high = (np.searchsorted(rows[order], wanted, side) for side in ("left", "right"))  # type: ignore[call-overload]
    place = np.searchsorted(totals, totals[low] + rng.random(len(wanted)) * (totals[high] - totals[low]), "right") - 1
    return order[np.clip(place, low, high - 1)]
