"""The tangent of the interactions at the crowd's own density: the field that its agents make."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, constant
from mfgtf.problem.interaction import Interaction
from mfgtf.problem.system import System

SOURCES = 256  # agents who stand for the crowd


class Field:
    """For `terms` whose weights are multiplied by `factor`, and a `crowd [times, d, N]` in solver units."""

    def __init__(self, system: System, terms: Sequence[Interaction], factor: float, crowd: Array) -> None:
        self.units, self.terms = system.units, terms
        self.factor = 2 * factor if system.problem.kind == "control" else factor
        self.sources = self.units.user_points(crowd[:, :, -SOURCES:].swapaxes(1, 2))

    def __call__(self, positions: Tensor) -> Tensor | float:
        """Map `[times, d, N]` to each agent's marginal cost, `[times, N]`."""
        if not self.terms:
            return 0.0
        rows = tf.transpose(positions, [0, 2, 1]) @ constant(self.units.inverse.T, positions) + self.units.center
        return tf.reduce_mean(self._kernel(rows, tf.constant(self.sources)), 2)

    @property
    def convex(self) -> bool:
        """Whether the kernel is positive definite on differences of crowds, as far as these agents show."""
        if not self.terms:
            return True
        rows = tf.constant(self.sources[:: max(len(self.sources) // 3, 1), :64])
        centring = np.eye(64) - 1 / 64
        values = np.linalg.eigvalsh(centring @ self._kernel(rows, rows).numpy() @ centring)
        return bool(values.min() >= -1e-4 * np.abs(values).max())

    def _kernel(self, first: Tensor, second: Tensor) -> Tensor:
        shape = [*first.shape[:2], *second.shape[1:]]
        x, y = (
            tf.reshape(tf.broadcast_to(side, shape), [-1, shape[-1]]) for side in (first[:, :, None], second[:, None])
        )
        return tf.reshape(sum(self.factor * (term.weight or 0) * term.between(x, y) for term in self.terms), shape[:-1])
