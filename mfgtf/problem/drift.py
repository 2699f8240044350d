"""A drift f(x, t) that agents pay to deviate from, with its exact divergence."""

from collections.abc import Callable

import numpy as np

from mfgtf.backend import Array, Tensor, column, constant, multiply, tf
from mfgtf.problem.functions.user import UserFunction, time_rows
from mfgtf.units import Units

UNROLLED_AXES = 4  # above this a loop over the axes keeps the graph small


class Drift:
    """The user's drift in solver units, on columns `[d, N]`."""

    def __init__(self, function: UserFunction, units: Units) -> None:
        self.function, self.units = function, units

    def velocity(self, position: Tensor, time: Tensor) -> Tensor:
        points = self.function.user_rows(position, self.units)
        velocity = self.function(points, time_rows(time, points, self.units))
        return multiply(self.units.basis * self.units.time, tf.cast(tf.transpose(velocity), position.dtype))

    def divergence(self, position: Tensor, time: Tensor) -> Tensor:
        return divergence(lambda place: self.velocity(place, time), position)


class LinearDrift:
    """The drift A x in solver units."""

    def __init__(self, matrix: Array, units: Units) -> None:
        self.matrix = units.time * units.basis @ matrix @ units.inverse
        self.shift = units.time * units.basis @ matrix @ units.center

    def velocity(self, position: Tensor, time: Tensor) -> Tensor:
        return constant(self.matrix, position) @ position + column(self.shift, position)

    def divergence(self, position: Tensor, time: Tensor) -> Tensor:
        return constant([[np.trace(self.matrix)]], position)


def divergence(field: Callable[[Tensor], Tensor], position: Tensor) -> Tensor:
    """Return div `field` at columns `[d, N]`, `[1, N]`, by one backward pass for each axis."""
    dim = position.shape[0]

    def add_axis(axis: Tensor, so_far: Tensor) -> tuple[Tensor, Tensor]:
        pick, place = tf.one_hot(axis, dim, dtype=position.dtype)[:, None], tf.identity(position)
        with tf.GradientTape() as tape:
            tape.watch(place)
            component = field(place) * pick
        slope = tape.gradient(component, place, unconnected_gradients="zero")
        return axis + 1, tf.ensure_shape(so_far + tf.reduce_sum(slope * pick, 0, keepdims=True), so_far.shape)

    return _repeat(add_axis, tf.zeros_like(position[:1]), dim)


def _repeat(body: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], value: Tensor, count: int) -> Tensor:
    if count > UNROLLED_AXES:
        return tf.while_loop(lambda index, _: index < count, body, (0, value), maximum_iterations=count)[1]
    for index in range(count):
        value = body(index, value)[1]
    return value
