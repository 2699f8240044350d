"""Nodes along each axis, times, and the differences between neighbours."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mfgtf.backend import Array
from mfgtf.problem.formulas.arrays import Known
from mfgtf.problem.formulas.nodes import TIME, variables
from mfgtf.problem.model.space import Space

NUDGE = 1e-4  # of a gap: formulas are read this far inside a bound, on which they need not be finite


class Stencil(NamedTuple):
    """Along one axis, for every node. At an end the second difference mirrors, and the first is one-sided.

    Attributes:
        first, second: the differences, as sparse matrices.
        weights: `[2, 2, N]`: of the first and of the second difference, on the node below and on the one above.
        gaps: `[2, N]`: the variance that a unit of drift down, and one up, needs. One away from an end needs none.
        outward: −1 at the lower end, 1 at the upper, and 0 elsewhere.
    """

    first: Any
    second: Any
    weights: Array
    gaps: Array
    outward: Array


class Lattice:
    """`knots` reach from end to end of each axis. On a periodic one the last is the first again, and is no node.

    An axis of states has its values for knots, whatever is given, and nothing moves along it but by a jump.
    In the long run there is one time. Arrays over the nodes are flat, in C's order. A `monotone` lattice takes
    Euler's steps along one axis after another, which are of first order, but stable however long they are.
    """

    def __init__(self, space: Space, knots: Sequence[Array], times: Array, monotone: bool = False) -> None:
        knots = [space.states[axis].values if axis in space.states else own for axis, own in enumerate(knots)]
        self.space, self.knots, self.times, self.monotone = space, list(knots), times, monotone
        self.axes = [own[:-1] if wraps else own for own, wraps in zip(knots, space.periodic, strict=True)]
        self.shape = tuple(map(len, self.axes))
        self.size = math.prod(self.shape)

    @cached_property
    def nodes(self) -> Array:
        """`[d, N]`."""
        return np.array([self._spread(axis, own) for axis, own in enumerate(self.axes)])

    @cached_property
    def inner_nodes(self) -> Array:
        return self.nodes - NUDGE * np.array([own.outward * own.gaps.sum(0) for own in self.stencils])

    @property
    def places(self) -> Known:
        """The axes and the time, as formulas read them."""
        return dict(zip(variables("x", len(self.axes)), self.inner_nodes, strict=True)) | {TIME: self.times[:, None]}

    @cached_property
    def volumes(self) -> Array:
        return np.prod([own.gaps.sum(0) / 2 for own in self.stencils], 0)

    @cached_property
    def stencils(self) -> list[Stencil]:
        return [self._stencil(axis) for axis in range(len(self.axes))]

    def _spread(self, axis: int, values: Array) -> Array:
        """Return for every node what is known along one axis, which is the last of `values`."""
        return values[..., np.arange(self.size) // math.prod(self.shape[axis + 1 :]) % self.shape[axis]]

    def _stencil(self, axis: int) -> Stencil:
        if axis in self.space.states:
            none, zeros = sparse.csr_matrix((self.size, self.size)), np.zeros((2, 2, self.size))
            return Stencil(none, none, zeros, zeros[0] + 1, zeros[0, 0])
        steps, wraps, count = np.diff(self.knots[axis]), self.space.periodic[axis], self.shape[axis]
        below, above = gaps = np.array([np.roll(steps, 1), steps] if wraps else [np.r_[0, steps], np.r_[steps, 0]])
        outward = 1.0 * (above == 0) - (below == 0)
        second = 2 * np.divide(1, gaps * (below + above), out=np.zeros_like(gaps), where=gaps > 0)
        first: Array = np.where(
            outward, np.array([[-1], [1]]) * (gaps > 0) / (below + above), second / 2 * [-above, below]
        )
        rows, needs = np.arange(count), np.where(outward, gaps[::-1], gaps)
        places = (np.tile(rows, 3), np.r_[(rows - 1) % count, (rows + 1) % count, rows])
        around = [sparse.identity(math.prod(part)) for part in (self.shape[:axis], self.shape[axis + 1 :])]
        lines = [
            sparse.coo_matrix((np.r_[own.ravel(), -own.sum(0)], places), (count, count)) for own in (first, second)
        ]
        matrices = [reduce(sparse.kron, [around[0], line, around[1]]).tocsr() for line in lines]
        for matrix in matrices:
            matrix.eliminate_zeros()
        return Stencil(*matrices, *(self._spread(axis, own) for own in (np.array([first, second]), needs, outward)))

    def corners(self, points: Array) -> tuple[Array, Array]:
        """Return the nodes around `points [d, ...]` and their shares, linearly along each axis: `[corners, ...]`."""
        indices, shares = np.zeros((1, *points.shape[1:]), np.int32), np.ones((1, *points.shape[1:]))
        for axis, places in enumerate(points):
            if axis in self.space.states:
                indices = indices * self.shape[axis] + np.searchsorted(self.space.states[axis].middles, places)
                continue
            sides, share = self._between(axis, places)
            indices = np.concatenate([indices * self.shape[axis] + own for own in sides])
            shares = np.concatenate([shares * (1 - share), shares * share])
        return indices, shares

    def deposit(self, points: Array) -> Array:
        """Return the nodes' shares of some rows. Each row is split between its neighbours, which keeps the mean."""
        indices, shares = self.corners(points.T)
        return np.bincount(indices.ravel(), shares.ravel(), self.size) / len(points)

    def _between(self, axis: int, places: Array) -> tuple[tuple[Array, Array], Array]:
        index, share = between(self.knots[axis], places)
        return (index, (index + 1) % self.shape[axis]), share

    def resampled(self, values: Array, other: "Lattice") -> Array:
        """Return `values [..., T, N]` at the times and the nodes of another lattice."""
        values = values.reshape(*values.shape[:-1], *self.shape)
        for axis, places in enumerate(other.axes):
            (indices, share), at = self._between(axis, places), axis - len(self.shape)
            before, after = (np.take(values, index, at) for index in indices)
            values = before + share.reshape(-1, *[1] * (-at - 1)) * (after - before)
        return self.retimed(values.reshape(*values.shape[: -len(self.shape)], -1), other.times)

    def retimed(self, values: Array, times: Array) -> Array:
        if len(self.times) == 1:
            return values.copy()
        index, share = between(self.times, times)
        return values[..., index, :] * (1 - share[:, None]) + values[..., index + 1, :] * share[:, None]

    def marginal(self, mass: Array, axis: int) -> Array:
        """Map `[T, N]` to `[T, nodes of the axis]`."""
        return mass.reshape(len(mass), math.prod(self.shape[:axis]), self.shape[axis], -1).sum((1, 3))

    def closed(self, values: Array) -> Array:
        """Return `values [T, N]` on the knots, `[T, ...]`."""
        pads = [(0, 0), *((0, int(wraps)) for wraps in self.space.periodic)]
        return np.pad(values.reshape(len(values), *self.shape), pads, "wrap")


def between(knots: Array, places: Array) -> tuple[Array, Array]:
    """Return each place's interval, and the share of it that lies before."""
    index = np.clip(np.searchsorted(knots, places) - 1, 0, len(knots) - 2)
    return index, np.clip((places - knots[index]) / np.diff(knots)[index], 0, 1)
