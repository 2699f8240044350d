"""Weighted rows, and the ways that planners and checks draw from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfgtf.backend import Array

BLOCK = 1 << 14  # rows at a time, where a copy of all of them would double the memory
STRAY_REACH, STRAY_SHARE = 8, 0.01  # half-ranges from the median; the most mass that may be called stray
FAR = 2  # half-ranges, beyond which a Gaussian has about one row in 300,000
OUT_OF_REACH = 100  # half-ranges
ALONE = 0.75  # of a row's distance from the median, with no other row so near
LEAST_GROUP = 5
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

    def beyond(self, points: Array, reach: float) -> Array:
        """Say which points lie further from the median, along some column, than so many of its half-ranges."""
        middle, half = self._ranges
        return np.asarray(((points > middle + reach * half) | (points < middle - reach * half)).any(1) & half.any())

    @cached_property
    def strays(self) -> Array:
        """The numbers of a few light rows that lie very far from all the rest: a rare kind, or a 999 for "missing"."""
        far = self.beyond(self.points, STRAY_REACH)
        return np.flatnonzero(far) if self.weights[far].sum() <= self._tail else np.zeros(0, int)

    @cached_property
    def stray_groups(self) -> list[Array]:
        """The numbers of the strays that have company, in groups."""
        if len(self.strays) < LEAST_GROUP:
            return []
        from sklearn.cluster import DBSCAN

        middle, half = self._ranges
        offsets = (self.points[self.strays] - middle) / np.where(half > 0, half, half.max())
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        groups = DBSCAN(0.5, min_samples=LEAST_GROUP).fit_predict(np.c_[offsets / lengths, np.log(lengths)])
        groups[self.beyond(self.points[self.strays], OUT_OF_REACH)] = -1
        return [self.strays[groups == own] for own in range(groups.max() + 1) if np.sum(groups == own) >= LEAST_GROUP]

    @cached_property
    def loners(self) -> Array:
        """The numbers of the strays that no flow can serve without harm to the rest: those alone, or out of reach."""
        from scipy.spatial import KDTree

        if not len(self.strays):
            return self.strays
        far, out = self.points[self.beyond(self.points, FAR)], self.points[self.strays]
        alone = KDTree(far).query(out, [2])[0][:, 0] > ALONE * np.linalg.norm(out - self._ranges[0], axis=1)
        return self.strays[alone | self.beyond(out, OUT_OF_REACH)]

    def without(self, rows: Array) -> "Cloud":
        return self.take(np.delete(np.arange(len(self)), rows)) if len(rows) else self

    @property
    def core(self) -> "Cloud":
        """The rows without the strays, which would set the scale of any fit."""
        return self._core if len(self.strays) else self

    @cached_property
    def _core(self) -> "Cloud":
        return self.without(self.strays)

    @property
    def _tail(self) -> float:
        return max(STRAY_SHARE, 1.01 / len(self) if len(self) >= 30 else 0)

    @cached_property
    def _ranges(self) -> tuple[Array, Array]:
        low, lower, middle, upper, high = self.quantiles([self._tail, 0.25, 0.5, 0.75, 1 - self._tail])
        half = np.maximum(high - middle, middle - low)
        return middle, np.where(upper > lower, half, half.max())  # a column of rare events has no scale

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
