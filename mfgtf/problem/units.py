"""The change of variables between the user's units and the solver's."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfgtf.backend import Array, Tensor, column, multiply


@dataclass(frozen=True, eq=False)
class Units:
    """z = basis · (x − center), with time in multiples of `time` and costs in multiples of `cost`.

    `basis` is `[k, d]` and `inverse` is `[d, k]`. With k < d the solver sees only the leading k coordinates.
    """

    center: Array
    basis: Array
    inverse: Array
    time: float = 1.0
    cost: float = 1.0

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
        return replace(self, basis=self.basis[:count], inverse=self.inverse[:, :count])

    def points(self, x: Array) -> Array:
        """Map rows of user points to solver coordinates."""
        return (x - self.center) @ self.basis.T

    def user_points(self, z: Array) -> Array:
        """Map rows of solver coordinates to user points."""
        return z @ self.inverse.T + self.center

    def to_solver(self, x: Tensor) -> Tensor:
        """Map columns `[d, N]` of user points to solver coordinates."""
        return multiply(self.basis, x - column(self.center, x))

    def to_user(self, z: Tensor) -> Tensor:
        """Map columns `[k, N]` of solver coordinates to user points."""
        return multiply(self.inverse, z) + column(self.center, z)
