"""Jumps on a lattice: where each lands among the nodes, as sparse matrices."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mfgtf.backend import Array
from mfgtf.models.lattice.band import Band
from mfgtf.models.lattice.lattice import Lattice
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import Node
from mfgtf.problem.model.events import Jump

MOVING = 5  # values of its draws, for a jump whose landings change with the time, the crowd or a control
FIXED, ENTRIES = 512, 400_000  # the most for any other; and the nodes times those, in all


class Leaps(NamedTuple):
    """Some jumps' `rates [J, T, N]`. Their `landings` are stacked in a matrix `[J·N, N]`, for each time or for all."""

    rates: Array
    landings: list[Any]
    band: Band | None = None

    def landed(self, at: int, values: Array) -> Array:
        """Return each node's rate of jumps, times the mean of some `values` where they land."""
        return (self.rates[:, at] * (self._at(at) @ values).reshape(len(self.rates), -1)).sum(0)

    def arrived(self, at: int, mass: Array) -> Array:
        """Return the rate at which a crowd lands on each node."""
        return (self.rates[:, at] * mass).ravel() @ self._at(at)

    def matrix(self, at: int) -> Any:
        return sparse.hstack([sparse.diags(own) for own in self.rates[:, at]]) @ self._at(at)

    def _at(self, at: int) -> Any:
        return self.landings[at % len(self.landings)]


class Landings:
    """A jump's `chances` of some draws, and the formulas of its `ends` under each of those in turn."""

    def __init__(self, jump: Jump, lattice: Lattice) -> None:
        most = int(np.clip(ENTRIES // lattice.size, 2 * MOVING, FIXED)) if jump.fixed else MOVING
        chances, ends = zip(*jump.landings(most), strict=True)
        self.jump, self.lattice, self.chances = jump, lattice, np.array(chances)
        self.ends: list[Node] = [entry for axis in zip(*ends, strict=True) for entry in axis]

    def corners(self, ends: Array) -> tuple[Array, Array]:
        """Map the values of the `ends` to the nodes that are landed on and their shares, each `[k, ...]`."""
        space, shape = self.lattice.space, ends.shape[1:]
        ends = np.nan_to_num(ends).reshape(len(space.low), len(self.chances), -1)
        indices, shares = self.lattice.corners(space.folded_rows(ends.T).T if space.periodic.any() else ends)
        return indices.reshape(-1, *shape), (shares * self.chances[:, None]).reshape(-1, *shape)

    def matrices(self, known: arrays.Known, times: int) -> list[Any]:
        size = self.lattice.size
        indices, shares = self.corners(arrays.stacked(self.ends, known, (times, size)))
        rows = np.arange(size + 1) * len(indices)
        each = zip(np.moveaxis(shares, 0, -1), np.moveaxis(indices, 0, -1), strict=True)
        return [sparse.csr_matrix((own.ravel(), at.ravel(), rows), (size, size)) for own, at in each]


def stacked(each: list[Landings], known: arrays.Known) -> Any:
    """Return the one matrix of some fixed jumps."""
    matrix = sparse.vstack([own.matrices(known, 1)[0] for own in each], "csr")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
