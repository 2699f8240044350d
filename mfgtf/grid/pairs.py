"""An interaction on a grid, as a field that follows the crowd."""

import numpy as np

from mfgtf.backend import Array, tf
from mfgtf.grid.mesh import Cells
from mfgtf.problem.interaction import Interaction

NODES = 2500  # of the coarser mesh on which pairs are summed
DAMPING = 0.3


class Pairs:
    """`field` is weight × ∫ K(x, y) ρ(y) dy: the marginal cost, and twice what the objective counts."""

    def __init__(self, term: Interaction, weight: float, mesh: Cells) -> None:
        self.volume, (points, self.spread) = mesh.volume, mesh.thinned(NODES)
        pairs = (
            (np.repeat(block, len(points), 0), np.tile(points, (len(block), 1))) for block in np.array_split(points, 16)
        )
        rows = [term.between(tf.constant(x), tf.constant(y)).numpy() for x, y in pairs]
        self.kernel = (weight * np.concatenate(rows).reshape(len(points), -1)).astype(np.float32)
        self.field, self._share = np.zeros((1, *mesh.shape)), 1.0

    def follow(self, density: Array, share: float | None = None) -> None:
        mass = (density * self.volume).reshape(len(density), -1) @ self.spread
        felt = (mass / mass.sum(1, keepdims=True)).astype(np.float32) @ self.kernel
        felt = (felt @ self.spread.T).reshape(density.shape)
        self.field, self._share = self.field + (share or self._share) * (felt - self.field), DAMPING
