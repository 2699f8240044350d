"""Cells over space and the problem's horizon, and the regular grid of them over a box."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from mfgtf.backend import Array
from mfgtf.problem.distributions import Distribution


class Cells:
    """Cells of any form, and equal steps in time. Arrays are `[time, *shape]`."""

    steps: int
    horizon: float

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def volume(self) -> Any:
        """That of every cell, or of each."""
        raise NotImplementedError

    @property
    def points(self) -> Array:
        """The cells' centres, `[cells, d]`."""
        raise NotImplementedError

    def thinned(self, most: int) -> tuple[Array, sparse.csr_array]:
        """Return at most so many nodes, and the map from values at those to values in the cells."""
        raise NotImplementedError

    @property
    def times(self) -> Array:
        return np.linspace(0, self.horizon, self.steps + 1)

    @property
    def middles(self) -> Array:
        return (self.times[1:] + self.times[:-1]) / 2

    def log_density(self, crowd: Distribution) -> Array:
        return crowd.log_density_at(self.points).reshape(self.shape)


class ScatteredCells(Cells):
    """Cells in no order."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.points),)

    def thinned(self, most: int) -> tuple[Array, sparse.csr_array]:
        nodes = np.random.default_rng(0).permutation(self.points)[:most]
        return nodes, sparse.eye_array(len(nodes), format="csr")[KDTree(nodes).query(self.points)[1]]


@dataclass(frozen=True, eq=False)
class Mesh(Cells):
    """`cells` along each axis of the box from `low` to `high`."""

    low: Array
    high: Array
    cells: int
    steps: int
    horizon: float

    @property
    def dim(self) -> int:
        return len(self.low)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.cells,) * self.dim

    @property
    def spacing(self) -> Array:
        return (self.high - self.low) / self.cells

    @property
    def volume(self) -> float:
        return float(np.prod(self.spacing))

    @property
    def centers(self) -> list[Array]:
        return [low + (np.arange(self.cells) + 0.5) * size for low, size in zip(self.low, self.spacing, strict=True)]

    @cached_property
    def points(self) -> Array:
        return _lattice(self.centers)

    def thinned(self, most: int) -> tuple[Array, sparse.csr_array]:
        count = min(self.cells, int(most ** (1 / self.dim)))
        spread = np.maximum(1 - np.abs(np.linspace(0, count - 1, self.cells)[:, None] - np.arange(count)), 0)
        nodes = _lattice([np.linspace(centers[0], centers[-1], count) for centers in self.centers])
        return nodes, sparse.csr_array(reduce(sparse.kron, [sparse.csr_array(spread)] * self.dim))

    def with_cells(self, cells: int) -> "Mesh":
        return replace(self, cells=cells, steps=max(cells // 2, 4))

    def density(self, crowd: Distribution) -> Array:
        """Return a distribution's density at the centres, scaled to mass one."""
        log_density = self.log_density(crowd)
        density = np.exp(log_density - log_density.max())
        return density / density.sum() / self.volume


def _lattice(axes: list[Array]) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


@dataclass(frozen=True)
class Fields:
    """In the user's units. `density` is at `mesh.times`, and the rest at `mesh.middles`; vectors have a last axis of d.

    With diffusion `velocity` is the control, `flow` is the smooth flow that carries the density, and `log_middle`
    is the log-density at the middles.
    """

    mesh: Mesh
    density: Array
    velocity: Array
    potential: Array
    flow: Array | None = None
    log_middle: Array | None = None
