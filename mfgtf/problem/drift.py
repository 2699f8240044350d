"""A drift f(x, t) that agents pay to deviate from, with its exact divergence."""

from collections.abc import Callable

from mfgtf.backend import Tensor, multiply, tf
from mfgtf.problem.functions import UserFunction, time_rows
from mfgtf.problem.units import Units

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
        """Return div f, `[1, N]`, by one backward pass for each axis."""
        points = self.function.user_rows(position, self.units)
        times, dim = time_rows(time, points, self.units), self.units.dim

        def add_axis(axis: Tensor, so_far: Tensor) -> tuple[Tensor, Tensor]:
            pick = tf.one_hot(axis, dim, dtype=points.dtype)
            with tf.GradientTape() as tape:
                tape.watch(points)
                component = self.function(points, times) * pick
            slope = tape.gradient(component, points, unconnected_gradients="zero")
            return axis + 1, so_far + tf.reduce_sum(slope * pick, 1)

        divergence = _repeat(add_axis, tf.zeros_like(times), dim)
        return tf.cast(divergence[None], position.dtype) * self.units.time


def _repeat(body: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], value: Tensor, count: int) -> Tensor:
    if count > UNROLLED_AXES:
        return tf.while_loop(lambda index, _: index < count, body, (0, value), maximum_iterations=count)[1]
    for index in range(count):
        value = body(index, value)[1]
    return value
