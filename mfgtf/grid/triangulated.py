"""The splitting on a floor's triangles, so that walls are exact and corners can have small cells.

Each triangle has one density and one momentum. They keep their mass against every function that is linear in each
triangle and continuous at the middles of its sides (Crouzeix and Raviart, 1973), which lets nothing through a wall.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from mfgtf.backend import Array
from mfgtf.grid.mesh import ScatteredCells
from mfgtf.grid.splitting import Scales, Splitting, stretched, terminal_scale
from mfgtf.grid.triangles import Triangles
from mfgtf.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class FloorCells(ScatteredCells):
    triangles: Triangles
    steps: int
    horizon: float

    @property
    def volume(self) -> Array:
        return self.triangles.areas

    @property
    def points(self) -> Array:
        return self.triangles.centers


def factored(matrix: sparse.sparray) -> Callable[[Array], Array]:
    """Return the solver of a symmetric, positive definite system."""
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve


class FloorContinuity:
    """See `Continuity`. A triangle's fields count in the distance by its area over its `step`."""

    def __init__(self, initial: Array, cells: FloorCells, lengths: Array, step: Array) -> None:
        self.initial, self.terminal_scale, steps, count = initial, terminal_scale(cells), cells.steps, len(initial)
        rates = steps * np.r_[np.diff(np.eye(steps + 1), axis=0), -np.eye(steps + 1)[-1:] / self.terminal_scale]
        means = (np.eye(steps, steps + 1) + np.eye(steps, steps + 1, 1)) / 2
        self.rates = rates
        # In these modes across time the normal equations come apart, into one sparse system for each.
        stiffnesses, modes = linalg.eigh(means.T @ means, rates.T @ rates)
        self.in_time, self.at_first = [rates @ modes, *[means @ modes] * 2], steps * modes[0]
        parts = [cells.triangles.from_sides[at : at + count] for at in range(0, 3 * count, count)]
        parts = [part * length for part, length in zip(parts, [1, *lengths], strict=True)]
        self.gather = sparse.hstack([part.T * cells.volume for part in parts], "csr")
        self.spread = sparse.vstack([part * step[:, None] for part in parts], "csr")
        mass, bending = (self.gather[:, own] @ self.spread[own] for own in (slice(count), slice(count, None)))
        self.solvers = [factored(mass + max(each, 1e-10) * bending) for each in stiffnesses]

    def project(self, fields: list[Array], change: bool = False) -> tuple[list[Array], Array]:
        tested = [field.T @ modes for field, modes in zip(fields, self.in_time, strict=True)]
        if not change:
            tested[0] += np.outer(self.initial, self.at_first)
        defects = (self.gather @ np.concatenate(tested)).T
        multiplier = np.array([solve(defect) for solve, defect in zip(self.solvers, defects, strict=True)]).T
        moves = zip(fields, self.in_time, np.split(self.spread @ multiplier, 3), strict=True)
        return [(field - modes @ move.T).astype(field.dtype) for field, modes, move in moves], multiplier


class FloorSplitting(Splitting):
    """`starts` are many agents of the crowd, and `occupancy` is about how dense each triangle will be."""

    cells: FloorCells
    continuity: FloorContinuity

    def __init__(
        self, problem: Problem, cells: FloorCells, scales: Scales, starts: Array, occupancy: Array, limit: float
    ) -> None:
        initial = np.bincount(cells.triangles.find(starts), minlength=len(occupancy)) / len(starts) / cells.volume
        step = (occupancy / scales.density).astype(np.float32)
        self.limit = float(limit * cells.horizon / scales.lengths[0])
        continuity = FloorContinuity(initial / scales.density, cells, scales.lengths, step)
        super().__init__(problem, cells, scales, continuity, step)

    def iterate(self, count: int) -> dict[str, float]:
        """The objective also pays, at the present prices, for what the iterate still lacks of keeping its mass.

        That makes its error of second order, which matters where a speed limit holds the crowd back.
        """
        row, own = super().iterate(count), [self.density, *(part * self.density[:-1] for part in self.velocity)]
        lacking = sum(
            (price * (flow - has)).sum(0) for flow, price, has in zip(*self.flows_and_prices(), own, strict=True)
        )
        row["objective"] += (
            float(lacking @ self.cells.volume) / self.cells.steps * self.scales.density * self.scales.cost
        )
        return row

    def follow(self, coarser: "FloorSplitting") -> None:
        """Start from a finished iteration in the same scales."""
        holders = coarser.cells.triangles.find(self.cells.points)
        own = [
            flow[:, holders] - self.step * price[:, holders]
            for flow, price in zip(*coarser.flows_and_prices(), strict=True)
        ]
        self.start_from(stretched(own, coarser.cells, self.cells))

    def flows_and_prices(self) -> tuple[list[Array], list[Array]]:
        """Return the density and the momenta, and −∂ₜΦ and −∇Φ, all in the scales."""
        flows = self.continuity.project(self.anchor)[0]
        return flows, [(flow - anchor) / self.step for flow, anchor in zip(flows, self.anchor, strict=True)]
