"""An interaction on a grid, as a field that follows the crowd."""

from functools import reduce

import numpy as np

from mfgtf.backend import Array, tf
from mfgtf.eulerian.continuity import along
from mfgtf.eulerian.mesh import Mesh
from mfgtf.problem.interaction import Interaction

NODES = 2500  # of the coarser mesh on which pairs are summed
DAMPING = 0.3


class Pairs:
    """`field` is weight × ∫ K(x, y) ρ(y) dy: the marginal cost, and twice what the objective counts."""

    def __init__(self, term: Interaction, weight: float, mesh: Mesh) -> None:
        count = min(mesh.cells, int(NODES ** (1 / mesh.dim)))
        nodes = [np.linspace(centers[0], centers[-1], count) for centers in mesh.centers]
        points = np.stack(np.meshgrid(*nodes, indexing="ij"), -1).reshape(-1, mesh.dim)
        pairs = (
            (np.repeat(block, len(points), 0), np.tile(points, (len(block), 1))) for block in np.array_split(points, 16)
        )
        rows = [term.between(tf.constant(x), tf.constant(y)).numpy() for x, y in pairs]
        self.kernel = (weight * np.concatenate(rows).reshape(len(points), -1)).astype(np.float32)
        self.spread = np.maximum(1 - np.abs(np.linspace(0, count - 1, mesh.cells)[:, None] - np.arange(count)), 0)
        self.field, self._share = np.zeros((1, *mesh.shape)), 1.0

    def follow(self, density: Array) -> None:
        space = range(1, density.ndim)
        mass = reduce(lambda values, axis: along(self.spread.T, values, axis), space, density)
        flat = mass.reshape(len(mass), -1)
        felt = ((flat / flat.sum(1, keepdims=True)).astype(np.float32) @ self.kernel).reshape(mass.shape)
        felt = reduce(lambda values, axis: along(self.spread, values, axis), space, felt)
        self.field, self._share = self.field + self._share * (felt - self.field), DAMPING
