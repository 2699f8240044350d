"""A regular grid of cells over a box and the problem's horizon."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfgtf.backend import Array, tf
from mfgtf.problem.distributions import Distribution


@dataclass(frozen=True, eq=False)
class Mesh:
    """`cells` along each axis of the box from `low` to `high`, and `steps` in time. Arrays are `[time, x₁, x₂]`."""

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

    @property
    def times(self) -> Array:
        return np.linspace(0, self.horizon, self.steps + 1)

    @property
    def middles(self) -> Array:
        return (self.times[1:] + self.times[:-1]) / 2

    @cached_property
    def points(self) -> Array:
        """The cells' centres, `[cells, d]`."""
        return np.stack(np.meshgrid(*self.centers, indexing="ij"), -1).reshape(-1, self.dim)

    def with_cells(self, cells: int) -> "Mesh":
        return replace(self, cells=cells, steps=max(cells // 2, 4))

    def log_density(self, crowd: Distribution) -> Array:
        return crowd.log_density(tf.constant(self.points.T)).numpy().reshape(self.shape)

    def density(self, crowd: Distribution) -> Array:
        """Return a distribution's density at the centres, scaled to mass one."""
        log_density = self.log_density(crowd)
        density = np.exp(log_density - log_density.max())
        return density / density.sum() / self.volume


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
