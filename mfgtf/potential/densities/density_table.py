"""The crowd's density in a plane, from a table."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor, Weights, column, constant, total
from mfgtf.core.weighted import Weighted
from mfgtf.potential.flow.dynamics import Instant
from mfgtf.potential.networks import clock
from mfgtf.potential.networks.lookup import rows

CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


@keras.saving.register_keras_serializable("mfgtf")
class DensityTable(Weighted):
    """log ρ at `nodes` × `nodes` points of a box that follows the crowd, at each of `times` that are even on its clock.

    A query moves at its own velocity to the times before and after it, so the table need not follow the crowd's motion.
    """

    knows_absence = True  # of the crowd, however far from it

    def __init__(self, times: int, nodes: int, knots: Sequence[float] = (), **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float64"})
        self.times, self.nodes, self.knots = times, nodes, tuple(map(float, knots))
        self._add("levels", np.zeros(times * nodes * nodes), trainable=False)
        self._add("frames", np.ones((times, 5)), trainable=False)  # the time, the first node, and the spacing
        self.built = True

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"times": self.times, "nodes": self.nodes, "knots": list(self.knots)}

    def log_density(self, weights: Weights, now: Instant) -> Tensor:
        initial, position, velocity, time = now.system.initial, now.state.position, now.flow_velocity, now.time
        place = clock.paced(time, self.knots) * (self.times - 1)
        below = tf.minimum(tf.floor(place), self.times - 2)
        slices = tf.concat([below, below + 1], 0)
        then, first, spacing = tf.split(tf.transpose(rows(weights["frames"], slices), [2, 0, 1]), [1, 2, 2])
        moved = position[:, None] + (then - time) * velocity[:, None]
        across = (moved - first) / spacing
        inside = tf.minimum(tf.maximum(across, 0), self.nodes - 1.001)
        cell = tf.floor(inside)
        corners = constant(CORNERS[:, :, None, None], cell)
        shares = tf.reduce_prod(1 - tf.abs(inside - cell - corners), 1)
        numbers = (
            (slices * self.nodes + cell[0]) * self.nodes + cell[1] + column(CORNERS @ [self.nodes, 1], cell)[:, None]
        )
        levels = tf.reduce_sum(shares * rows(weights["levels"], numbers), 0) - tf.reduce_sum(
            tf.square(across - inside), 0
        )
        found = total(levels * (1 - tf.abs(place - slices)))
        return tf.where(time > 0, found, initial.log_density(position))
