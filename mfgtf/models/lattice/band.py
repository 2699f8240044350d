"""An implicit step without splitting, for a line of nodes whose jumps only switch states or go a short way."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from mfgtf.backend import Array
from mfgtf.models.lattice.lattice import Lattice

WIDEST = 24  # diagonals on either side


class Band:
    """With the states counted fastest, every move between nodes lies within `width` of the diagonal.

    The `landings` are those of `leaps.Leaps`. The moves are those, and then those down and up any other axis.
    """

    def __init__(self, lattice: Lattice, landings: Any) -> None:
        space, size, self.landings = lattice.space, lattice.size, landings.tocoo()
        self.order = np.arange(size).reshape(lattice.shape).transpose([*space.smooth, *space.states]).ravel()
        self.places = np.argsort(self.order)
        self.sources, ends = self.landings.row % size, self.places[self.landings.col]
        for axis in space.smooth:
            stride = size // lattice.shape[axis]
            self.sources = np.r_[self.sources, range(size), range(size)]
            ends = np.r_[ends, self.places - stride, self.places + stride].clip(0, size - 1)
        offsets = self.places[self.sources] - ends
        self.width = int(np.abs(offsets).max())
        self.entries = ends * (3 * self.width + 1) + 2 * self.width + offsets  # in LAPACK's storage

    @classmethod
    def of(cls, lattice: Lattice, landings: Any) -> "Band | None":
        if len(lattice.space.smooth) > 1 or lattice.space.periodic.any() or len(lattice.times) == 1:
            return None
        return found if (found := cls(lattice, landings)).width <= WIDEST else None

    def solve(self, jumps: Array, along: list[Array], length: Any, right: Array, transposed: bool) -> Array:
        """Solve (1 − length·L) y = right, for the rates of the `jumps [J, N]` and those `along` the axis, `[2, N]`."""
        size, width = len(right), self.width
        rates = np.concatenate([jumps.ravel()[self.landings.row] * self.landings.data, *map(np.ravel, along)])
        chances = rates * (length[self.sources] if np.ndim(length) else length)
        matrix = np.bincount(self.entries, -chances, size * (3 * width + 1)).reshape(size, -1).T
        matrix[2 * width] += 1 + np.bincount(self.sources, chances, size)[self.order]
        factors, pivots, _ = dgbtrf(matrix, width, width, overwrite_ab=True)
        return dgbtrs(factors, width, width, right[self.order], pivots, trans=int(transposed))[0][self.places]
