"""How well moved points match a target's rows, beside what sampling alone would give."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypedDict

import numpy as np

from mfgtf.backend import Array
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.points import Points
from mfgtf.problem.problem import Problem

ROWS = 3000  # of each cloud, so that the cost does not grow with them
FAR = 0.01  # the share of the target's own rows that count as far from its others
LEAST_SCALE = 0.3  # of the widest column's: a narrower continuous column is widened to this


class MatchFigures(TypedDict):
    """The report's `match`."""

    energy_distance: float
    energy_distance_before: float
    energy_distance_floor: float | None
    energy_distance_linear: float | None
    strays: float
    missed: float
    mean_squared_displacement: float
    held_out_rows: int


class Comparison(NamedTuple):
    """Of some moved points with the target's held-out rows.

    Attributes:
        energy: the energy distance, as a share of the mean distance between target rows. Its mean is 0 for a match.
        noise: the standard deviation of `energy` for a match.
        strays: the share of the moved points that land far from every target row.
        missed: the share of the held-out rows that lie far from every moved point.
        share_noise: the standard deviation of those two for a match, for which they are near `FAR`.
        reach: how far the furthest moved point lies from the target's rows, over the furthest held-out row.
    """

    energy: float
    noise: float
    strays: float
    missed: float
    share_noise: float
    reach: float

    def __str__(self) -> str:
        return f"mismatch {self.energy:.2g} ± {self.noise:.1g}, {self.strays:.1%} strays, {self.missed:.1%} missed"

    @property
    def excess_share(self) -> float:
        """The larger of `strays` and `missed`, beyond what chance explains."""
        return max(max(self.strays, self.missed) - FAR - 2 * self.share_noise, 0.0)

    @property
    def badness(self) -> float:
        """One figure to choose by. Ten strays in a hundred count like a shift of about a tenth of the spread."""
        return self.energy + 0.05 * self.excess_share + 0.01 * max(self.reach - 2, 0)

    @property
    def roughly_alike(self) -> bool:
        return self.energy < 0.01 + 4 * self.noise and self.excess_share < 0.05

    @property
    def within_noise(self) -> bool:
        return self.energy < 4 * self.noise and self.excess_share < 0.02


def distances(first: Array, second: Array) -> Array:
    center = second.mean(0)
    first, second = first - center, second - center
    squares = (first * first).sum(1)[:, None] + (second * second).sum(1) - 2 * first @ second.T
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def energy_distance(first: Cloud, second: Cloud) -> float:
    """Return the unbiased estimate of 2 E|X − Y| − E|X − X′| − E|Y − Y′|."""
    between = first.weights @ distances(first.points, second.points) @ second.weights
    return float(2 * between - mean_distance(first) - mean_distance(second))


def mean_distance(cloud: Cloud) -> float:
    own = cloud.weights @ distances(cloud.points, cloud.points) @ cloud.weights
    return float(own / (1 - 1 / len(cloud)))


@dataclass(frozen=True, eq=False)
class Yardstick:
    """Compares moved points with `held_out` rows of a target, whose other rows are `seen`."""

    held_out: Cloud
    seen: Cloud

    @classmethod
    def of(cls, held_out: Cloud, seen: Cloud) -> "Yardstick":
        rng = np.random.default_rng(0)
        return cls(held_out.thinned(ROWS, rng), seen.thinned(2 * ROWS, rng))

    def compare(self, moved: Cloud) -> Comparison:
        if not np.isfinite(moved.points).all():
            return Comparison(np.inf, 0.0, 1.0, 1.0, 0.0, np.inf)
        moved, wanted, seen = (self._scaled(cloud) for cloud in (moved, self.held_out, self.seen))
        typical, kernel_spread = self._null
        rows = 1 / moved.effective_rows + 1 / wanted.effective_rows
        rivals = seen.thinned(len(moved), np.random.default_rng(0))
        fewer = moved.thinned(len(rivals), np.random.default_rng(0))
        gaps, usual = _nearest(moved, seen), _nearest(wanted, seen)
        return Comparison(
            energy_distance(moved, wanted) / typical,
            np.sqrt(2) * kernel_spread * rows / typical,
            self._beyond(gaps, moved.weights, usual),
            self._beyond(_nearest(wanted, fewer), wanted.weights, _nearest(wanted, rivals)),
            float(np.sqrt(FAR * rows)),
            float(gaps.max() / max(usual.max(), typical)),
        )

    def _beyond(self, gaps: Array, weights: Array, usual: Array) -> float:
        """Return the mass whose `gaps` exceed nearly all the `usual` ones, and the spacing of the target's rows."""
        limit = np.quantile(usual, 1 - FAR, method="inverted_cdf", weights=self.held_out.weights)
        return float(weights[gaps > max(limit, self._spacing)].sum())

    @cached_property
    def _spacing(self) -> float:
        """The usual distance between distinct target rows: no flow lands exactly on bins, counts or repeats."""
        points = np.unique(self._scaled(self.seen).points, axis=0)
        gaps = distances(points[:: -(-len(points) // 500)], points)
        ties = len(points) < 0.9 * len(self.seen) or self.held_out is self.seen or not self.seen.even
        return float(np.quantile(np.partition(gaps, 1, 1)[:, 1], 0.99 if ties else 0.5))

    @cached_property
    def _null(self) -> tuple[float, float]:
        """The mean distance between target rows, and the spread of that distance once doubly centred."""
        rows = self._scaled(self.seen.thinned(1000, np.random.default_rng(0)))
        between = distances(rows.points, rows.points)
        each = between @ rows.weights
        typical = float(rows.weights @ each)
        centred = between - each - each[:, None] + typical
        np.fill_diagonal(centred, 0)
        return typical, float(np.sqrt(rows.weights @ centred**2 @ rows.weights))

    @cached_property
    def _scale(self) -> Array:
        spread = np.sqrt(np.diag(self.seen.moments[1]))
        continuous = np.ptp(self.seen.quantiles([0.25, 0.75]), axis=0) > 0
        return np.where(continuous, np.maximum(LEAST_SCALE * spread.max() / np.maximum(spread, 1e-300), 1), 1)

    def _scaled(self, cloud: Cloud) -> Cloud:
        return Cloud(cloud.points * self._scale, cloud.weights)


def _nearest(cloud: Cloud, others: Cloud) -> Array:
    blocks = np.array_split(cloud.points, -(-len(cloud) // 500))
    return np.concatenate([distances(block, others.points).min(1) for block in blocks])


def figures(
    starts: Cloud, moved: Cloud, yardstick: Yardstick, held_out_rows: int, linear: Cloud | None
) -> MatchFigures:
    """Describe how `starts` have been `moved`, beside where the `linear` map puts them."""
    wanted, comparison = yardstick.held_out, yardstick.compare(moved)
    own = yardstick.seen.thinned(len(moved), np.random.default_rng(0))
    return {
        "energy_distance": energy_distance(moved, wanted),
        "energy_distance_before": energy_distance(starts, wanted),
        "energy_distance_floor": energy_distance(own, wanted) if held_out_rows else None,
        "energy_distance_linear": None if linear is None else energy_distance(linear, wanted),
        "strays": comparison.strays,
        "missed": comparison.missed,
        "mean_squared_displacement": float(starts.weights @ ((moved.points - starts.points) ** 2).sum(1)),
        "held_out_rows": held_out_rows,
    }


def of_flow(problem: Problem, moved: Callable[[Array], Array]) -> MatchFigures | None:
    """Compare the moved start with target rows that their mixture did not see. `None` unless the target is a cloud."""
    initial, target = problem.initial, problem.target
    if not isinstance(target, Points):
        return None
    starts = initial.shown if isinstance(initial, Points) else initial.sample(2000, np.random.default_rng(0))
    seen = Cloud.of(target.shown)
    held_out = Cloud.of(target.held_out, target.held_out_weights) if len(target.held_out) else seen
    return figures(Cloud.of(starts), Cloud.of(moved(starts)), Yardstick.of(held_out, seen), len(target.held_out), None)
