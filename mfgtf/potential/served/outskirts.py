"""The cost to go away from the crowd, in one or two dimensions: a table that takes over from the potential."""

from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor, Weights, column, constant, total
from mfgtf.core.weighted import Weighted
from mfgtf.potential.networks import clock
from mfgtf.potential.networks.lookup import rows
from mfgtf.potential.networks.potential import BasePotential, Jet

WARP = 0.4  # of its clock: Φ changes fastest at the end
# A quadratic B-spline's three pieces and their two derivatives, in the powers of the offset from the nearest node.
PIECES = np.array([[[1 / 8, -1 / 2, 1 / 2], [3 / 4, 0, -1], [1 / 8, 1 / 2, 1 / 2]]]) @ np.array(
    [np.linalg.matrix_power(np.diag([1.0, 2], -1), order) for order in range(3)]
)


@keras.saving.register_keras_serializable("mfgtf")
class Outskirts(Weighted):
    """Quadratic splines of Φ and of its share in the answer, which is nil on the crowd. Beyond them Φ is a plane.

    They are `sure` unless they rest on an estimate of the crowd's far tails.
    """

    def __init__(self, dim: int, times: int, nodes: int, sure: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float64"})
        self.dim, self.times, self.nodes, self.sure = dim, times, nodes, sure
        self._add("table", np.zeros((times * nodes**dim, 2)), trainable=False)
        self._add("frame", np.ones((2 * dim, 1)), trainable=False)  # the first node, and the spacing
        self.built = True

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"dim": self.dim, "times": self.times, "nodes": self.nodes, "sure": self.sure}

    def covers(self, weights: Weights, position: Tensor) -> Tensor:
        first, spacing = tf.split(weights["frame"], 2)
        return tf.reduce_all(tf.abs((position - first) / spacing - (self.nodes - 1) / 2) < self.nodes / 2 - 1, 0)

    def read(self, weights: Weights, position: Tensor, time: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the values `[2, N]` of Φ and of the share, their gradients `[d, 2, N]` and their Laplacians."""
        (first, spacing), dim = tf.split(weights["frame"], 2), self.dim
        across = tf.minimum(tf.maximum((position - first) / spacing, 0.51), self.nodes - 1.51)
        nearest, place = tf.floor(across + 0.5), clock.warped(time, WARP) * (self.times - 1)
        below, strides = tf.minimum(tf.floor(place), self.times - 2), self.nodes ** np.arange(dim, -1, -1)
        steps = np.indices((2, *[3] * dim)).reshape(dim + 1, -1).T @ strides - strides[1:].sum()
        numbers = below * strides[0] + total(nearest * column(strides[1:], place)) + column(steps, place)
        before, after = tf.split(tf.transpose(rows(weights["table"], numbers), [2, 0, 1]), 2, 1)
        near, offset = before + (place - below) * (after - before), across - nearest
        powers = tf.unstack(tf.stack([tf.ones_like(offset), offset, offset * offset], 1))
        bases = [tf.split(constant(PIECES.reshape(9, 3), own) @ own, 3) for own in powers]

        def derivative(axis: int, order: int) -> Tensor:
            own = [basis[order * (index == axis)] for index, basis in enumerate(bases)]
            shares = own[0] if dim == 1 else tf.concat(tf.unstack(own[0][:, None] * own[1]), 0)
            return tf.reduce_sum(near * shares, 1) / spacing[axis] ** order

        slopes = tf.stack([derivative(axis, 1) for axis in range(dim)])
        beyond = tf.pad(total(slopes[:, 0] * (position - first - across * spacing)), [(0, 1), (0, 0)])
        return derivative(0, 0) + beyond, slopes, tf.add_n([derivative(axis, 2) for axis in range(dim)])


class Extended:
    """Stands in for a `potential` in a `Flow`, with the `outskirts` of these `weights` blended in."""

    def __init__(self, potential: BasePotential, outskirts: Outskirts, weights: Weights) -> None:
        self.potential, self.outskirts, self.weights = potential, outskirts, weights

    def __getattr__(self, name: str) -> Any:
        return getattr(self.potential, name)

    def schedule(self, weights: Weights, time: Tensor) -> Weights:
        return self.potential.schedule(weights, time) | {"outskirts": time}

    def jet(self, prepared: Weights, scheduled: Weights, position: Tensor, keep: None = None) -> Any:
        table = self.outskirts.read(self.weights, position, scheduled["outskirts"])
        return _Blend(self.potential.jet(prepared, scheduled, position), *table)


class _Blend:
    """It blends gradients, so that no difference of level pushes anyone. The Laplacian is their divergence."""

    def __init__(self, own: Jet, values: Tensor, slopes: Tensor, laplacians: Tensor) -> None:
        self.own, self.values, self.slopes, self.laplacian, self.share = own, values, slopes, laplacians[:1], values[1:]
        self.volume_rate, self.log_volume = own.volume_rate, own.log_volume

    @cached_property
    def phi(self) -> Tensor:
        return self.own.phi + self.share * (self.values[:1] - self.own.phi)

    @cached_property
    def gradient(self) -> Tensor:
        return self.own.gradient + self.share * self._change

    @cached_property
    def varying_laplacian(self) -> Tensor:
        own = self.own.varying_laplacian
        return own + self.share * (self.laplacian - own + self.volume_rate) + total(self.slopes[:, 1] * self._change)

    @cached_property
    def _change(self) -> Tensor:
        return self.slopes[:, 0] - self.own.gradient
