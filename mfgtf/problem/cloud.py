"""Weighted rows, and the ways that planners and checks draw from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfgtf.backend import Array

BLOCK = 1 << 14  # rows at a time, where a copy of all of them would double the memory
STRAY_REACH, STRAY_SHARE = 8, 0.01  # half-ranges from the median; the most mass that may be called stray
MOST_HELD_OUT = 8192
SUMMARISED_ROWS = 20_000  # enough for a quantile


@dataclass(frozen=True, eq=False)
class Cloud:
    """`points [n, d]`, with `weights [n]` that sum to one."""

    points: Array
    weights: Array

    @classmethod
    def of(cls, points: Array, weights: Array | None = None) -> "Cloud":
        return cls(points, np.full(len(points), 1 / len(points)) if weights is None else weights / weights.sum())

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @cached_property
    def even(self) -> bool:
        return not np.ptp(self.weights)

    @property
    def effective_rows(self) -> float:
        """How many equally weighted rows would give a mean as precisely."""
        return float(1 / (self.weights @ self.weights))

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and the covariance."""
        blocks = [slice(begin, begin + BLOCK) for begin in range(0, len(self), BLOCK)]
        mean = np.sum([self.weights[rows] @ self.points[rows] for rows in blocks], 0)
        scaled = ((self.points[rows] - mean) * np.sqrt(self.weights[rows, None]) for rows in blocks)
        return mean, sum((block.T @ block for block in scaled), np.zeros((self.dim, self.dim)))

    def take(self, rows: Array | slice) -> "Cloud":
        return Cloud.of(self.points[rows], self.weights[rows])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws, with replacement."""
        return self.points[self.pick(count, rng)]

    def pick(self, count: int, rng: np.random.Generator) -> Array:
        """Return the row numbers of `draw`."""
        if self.even:
            return rng.integers(len(self), size=count)
        return np.minimum(np.searchsorted(self._cumulative, rng.random(count)), len(self) - 1)

    def thinned(self, count: int, rng: np.random.Generator) -> "Cloud":
        """Return the cloud itself, or a random one of `count` rows that stands for it."""
        if len(self) <= count:
            return self
        return Cloud.of(
            self.points[rng.choice(len(self), count, replace=False)] if self.even else self.draw(count, rng)
        )

    def stratified(self, count: int, offset: float) -> Array:
        """Return the numbers of `count` rows that follow the weights far more evenly than chance would.

        They lie at equal steps of mass along a path through the cloud. Each `offset` in [0, 1) gives other rows.
        """
        order, cumulative = self._tour
        return order[np.minimum(np.searchsorted(cumulative, (np.arange(count) + offset) / count), len(self) - 1)]

    def can_hold_out(self) -> bool:
        """Say whether some rows could be spared. A histogram's bins or a heavy row cannot: their mass would go too."""
        return len(self) >= 100 and (self.even or self.weights.max() <= 0.002)

    def split(self, rng: np.random.Generator) -> tuple["Cloud", "Cloud"]:
        """Return the rows to plan on and those to check with, which are the same if none can be spared."""
        if not self.can_hold_out():
            return self, self
        count = min(len(self) // 5, int(np.clip(len(self) // 10, 1000, MOST_HELD_OUT)))
        held, rest = np.split(rng.permutation(len(self)), [count])
        return self.take(np.sort(rest)), self.take(held)

    def quantiles(self, shares: list[float]) -> Array:
        """Return each column's quantiles, `[len(shares), d]`."""
        sample = self.thinned(SUMMARISED_ROWS, np.random.default_rng(0))
        return np.quantile(sample.points, shares, 0, method="inverted_cdf", weights=sample.weights)

    def strays(self) -> Array:
        """Return the numbers of a few light rows that lie very far from all the rest, such as a 999 for "missing"."""
        tail = max(STRAY_SHARE, 1.01 / len(self) if len(self) >= 30 else 0)
        low, lower, middle, upper, high = self.quantiles([tail, 0.25, 0.5, 0.75, 1 - tail])
        half = np.maximum(high - middle, middle - low)
        reach = STRAY_REACH * np.where(upper > lower, half, half.max())  # a column of rare events has no scale
        far = ((self.points > middle + reach) | (self.points < middle - reach)).any(1)
        return np.flatnonzero(far) if half.any() and self.weights[far].sum() <= tail else np.zeros(0, int)

    def heaviest_point(self) -> tuple[Array, float]:
        """Return the point that equal rows give the most mass, and that mass."""
        keys = self.points @ np.random.default_rng(0).normal(size=self.dim).astype(self.points.dtype)
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        point = self.points[first[np.bincount(group, self.weights).argmax()]]
        return point, float(self.weights[(self.points == point).all(1)].sum())

    @property
    def tour(self) -> Array:
        """The row numbers along a path through the cloud."""
        return self._tour[0]

    @cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(self.weights)

    @cached_property
    def _tour(self) -> tuple[Array, Array]:
        """The rows in the order of a k-d tree's leaves, and their mass so far."""
        from scipy.spatial import KDTree

        order = KDTree(self.points, leafsize=2).indices
        return order, np.cumsum(self.weights[order])
