"""The change of variables between the user's units and the solver's."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfgtf.backend import Array, Tensor, column, multiply


@dataclass(frozen=True, eq=False)
class Units:
    """z = basis · (x − center), with time in multiples of `time` from `origin`, and costs in multiples of `cost`.

    `basis` is `[k, d]` and `inverse` is `[d, k]`. With k < d the solver sees only the leading k coordinates.
    """

    center: Array
    basis: Array
    inverse: Array
    time: float = 1.0
    cost: float = 1.0
    origin: float = 0.0

    @classmethod
    def identity(cls, dim: int) -> "Units":
        return cls(np.zeros(dim), np.eye(dim), np.eye(dim))

    @property
    def dim(self) -> int:
        return len(self.basis)

    @cached_property
    def log_det(self) -> float:
        """What to add to a log-density in z to get the one in x."""
        return float(np.linalg.slogdet(self.basis @ self.basis.T)[1] / 2)

    def leading(self, count: int) -> "Units":
        return self.along(list(range(count)))

    def along(self, axes: list[int]) -> "Units":
        """Return the units of some of the solver's axes, in this order."""
        return replace(self, basis=self.basis[axes], inverse=self.inverse[:, axes])

    def lengthened(self, length: float) -> "Units":
        """Return units whose length is `length` of these, with the same transport weight."""
        return replace(
            self, basis=self.basis / length, inverse=self.inverse * length, cost=float(self.cost * length**2)
        )

    def solver_time(self, t: Tensor) -> Tensor:
        return (t - self.origin) / self.time if self.origin else t / self.time

    def points(self, x: Array) -> Array:
        """Map rows of user points to solver coordinates."""
        return (x - self.center) @ self.basis.T

    def user_points(self, z: Array) -> Array:
        """Map rows of solver coordinates to user points."""
        return z @ self.inverse.T + self.center

    def to_user(self, z: Tensor) -> Tensor:
        """Map columns `[k, N]` of solver coordinates to user points."""
        return multiply(self.inverse, z) + column(self.center, z)
