"""The uniform distribution on a box, or on a region of the plane."""

import copy
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array, Tensor, column, constant, multiply, tf
from mfgtf.errors import InputError
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.external import OUTSIDE
from mfgtf.problem.geometry.region import Region
from mfgtf.units import Units

SOFT_EDGE = 0.02  # of its inner size: the width over which a target's density fades


class Uniform(Distribution):
    """Give `region` (a shapely polygon, WKT or GeoJSON), or the corners `low` and `high` of a box.

    As a target its edge is slightly soft, so that an agent outside it feels a pull.
    """

    bounded = quasi_random = True
    low: Array
    high: Array

    def __init__(self, region: Any = None, low: Any = None, high: Any = None) -> None:
        if (region is None) == (low is None and high is None) or (low is None) != (high is None):
            raise InputError("region, or both low and high, is needed. Give one or the other.")
        self.region = None if region is None else Region("region", region)
        self.low, self.high = (
            self.region.bounds if self.region else (checks.vector("low", low), checks.vector("high", high))
        )
        checks.entries("high", len(self.high), len(self.low))
        if (self.high <= self.low).any():
            raise InputError(f"high[{np.argmax(self.high <= self.low)}] is not above low. Give a box with a volume.")
        self.dim, self.units, self.edge = len(self.low), Units.identity(len(self.low)), 0.0
        self.log_volume = float(np.log(self.region.shape.area if self.region else self.high - self.low).sum())

    def as_target(self) -> "Uniform":
        soft, shape = copy.copy(self), self.region and self.region.shape
        soft.bounded = False
        soft.edge = SOFT_EDGE * (4 * shape.area / shape.length if shape else (self.high - self.low).min())
        return soft

    def log_density(self, points: Tensor) -> Tensor:
        # Counted from the units' centre, since far from the origin float32 could not tell the two sides of an edge.
        x, origin = multiply(self.units.inverse, points), self.units.center
        level = -self.log_volume - self.units.log_det
        sides = (
            self.region.clearance(x, origin)
            if self.region
            else tf.concat([x - column(self.low - origin, x), column(self.high - origin, x) - x], 0)
        )
        if self.edge:
            return level - tf.reduce_sum(tf.nn.softplus(-sides / self.edge), 0, keepdims=True)
        return tf.where(tf.reduce_min(sides, 0, keepdims=True) >= 0, constant(level, x), constant(OUTSIDE, x))

    def log_density_at(self, points: Array) -> Array:
        if self.edge or not self.region:
            return super().log_density_at(points)
        inside = self.region.contains(self.units.user_points(points))  # `clearance` holds each wall against each point
        return np.where(inside, -self.log_volume - self.units.log_det, OUTSIDE)

    def sample(self, count: int, rng: np.random.Generator, scheme: str = "random") -> Array:
        from scipy.stats import qmc

        sobol, kept = qmc.Sobol(self.dim, seed=rng), np.zeros((0, self.dim))
        while len(kept) < count:
            size = 1 << int(2 * count).bit_length()
            points = self.low + (self.high - self.low) * (
                rng.random((size, self.dim)) if scheme == "random" else sobol.random(size)
            )
            kept = np.concatenate([kept, points[self.region.contains(points)] if self.region else points])
        return self.units.points(kept[:count])

    def moments(self) -> tuple[Array, Array]:
        if self.region:
            points = self.sample(1 << 14, np.random.default_rng(0), "sobol")
            return points.mean(0), np.cov(points.T)
        basis = self.units.basis
        return self.units.points((self.low + self.high) / 2), basis * (self.high - self.low) ** 2 / 12 @ basis.T

    def in_units(self, units: Units) -> "Uniform":
        moved = copy.copy(self)
        moved.units = units
        return moved

    def describe(self) -> dict[str, Any]:
        shape = {"region": self.region.wkt} if self.region else {"low": self.low.tolist(), "high": self.high.tolist()}
        return {"type": "uniform"} | shape
