"""Hamiltonians. Each turns the gradient p of the cost to go into a control, its price and the flow's compression.

H(x, p, t) = max over u of −p·Bu − price(u), apart from the drift's −p·f. Tensors are in solver units, with one agent in
each column.
"""

from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mfgtf.backend import Tensor, column, constant, multiply, tf, total
from mfgtf.functions.user import UserFunction, time_rows
from mfgtf.problem.drift import divergence
from mfgtf.units import Units

SMOOTHING = 1e-3  # of a typical pull: under it a power's response is linear, so that its slope is finite
UNDER_LIMIT = 1 - 1e-6  # which keeps float32's rounding on the right side of a speed limit


class Effort:
    """What a batch of agents do, each part built when first asked for. `jet` has Φ's gradient and curvature."""

    def __init__(self, hamiltonian: Any, position: Tensor, time: Tensor, jet: Any) -> None:
        self.hamiltonian, self.position, self.time, self.jet = hamiltonian, position, time, jet

    @property
    def steering(self) -> Tensor:
        """The velocity that the control adds to the drift."""
        raise NotImplementedError

    @property
    def price(self) -> Tensor:
        """The rate at which each agent pays for it."""
        raise NotImplementedError

    @property
    def compression(self) -> Tensor:
        """−div of `steering`, exactly."""
        raise NotImplementedError

    @property
    def control(self) -> Tensor:
        """u in the user's units, `[m, N]`, where there is a control matrix."""
        raise NotImplementedError

    @property
    def value(self) -> Tensor:
        """H."""
        return -total(self.jet.gradient * self.steering) - self.price

    def _spreading(self) -> Tensor:
        """Return the divergence that `steering` would have if p were the same everywhere."""
        fixed = Costate(self.jet.gradient)
        return divergence(lambda place: self.hamiltonian.at(place, self.time, fixed).steering, self.position)


class Costate:
    """Stands in for a jet where only p is known."""

    def __init__(self, gradient: Tensor) -> None:
        self.gradient = gradient


class Hamiltonian(Protocol):
    def at(self, position: Tensor, time: Tensor, jet: Any) -> Effort: ...


class FreeQuadratic:
    """Agents set their velocity in every direction, at the price λ|u|²/2."""

    def __init__(self, weight: float) -> None:
        self.mobility = 1 / weight

    def at(self, position: Tensor, time: Tensor, jet: Any) -> Effort:
        return _QuadraticEffort(self, position, time, jet)


class _QuadraticEffort(Effort):
    @cached_property
    def steering(self) -> Tensor:
        return -self.hamiltonian.mobility * self.jet.gradient

    @cached_property
    def price(self) -> Tensor:
        return total(tf.square(self.steering)) / (2 * self.hamiltonian.mobility)

    @cached_property
    def compression(self) -> Tensor:
        return self.hamiltonian.mobility * self.jet.varying_laplacian

    @property
    def value(self) -> Tensor:
        return self.price


class Actuated:
    """Agents add B u to their velocity, at the price λ|u|ᵖ/p, with |u| up to `limit`.

    Controls are kept in multiples of `unit`, in which λ is one.
    """

    def __init__(self, matrix: Any, weight: float, power: float, limit: float | None, units: Units) -> None:
        self.matrix, self.power, self.units = matrix, power, units
        self.unit = (units.cost / weight / units.time) ** (1 / power)
        self.limit = None if limit is None else UNDER_LIMIT * limit / self.unit

    def at(self, position: Tensor, time: Tensor, jet: Any) -> Effort:
        return _ActuatedEffort(self, position, time, jet)

    def columns(self, position: Tensor, time: Tensor) -> Tensor:
        """Return B, `[d, m, N]`, or `[d, m, 1]` if it is constant."""
        scale = self.units.basis * self.units.time * self.unit
        if not isinstance(self.matrix, UserFunction):
            return constant((scale @ self.matrix)[:, :, None], position)
        points = self.matrix.user_rows(position, self.units)
        stated = tf.cast(self.matrix(points, time_rows(time, points, self.units)), position.dtype)
        (dim, count), agents = stated.shape[1:], tf.shape(position)[1]
        flat = multiply(scale, tf.reshape(tf.transpose(stated, [1, 2, 0]), [dim, count * agents]))
        return tf.reshape(flat, [dim, count, agents])


class _ActuatedEffort(Effort):
    """The control is u = −a q, for the pull q = Bᵀp and a factor a that depends on |q|."""

    @cached_property
    def steering(self) -> Tensor:
        return self._through(self._scaled_control)

    @cached_property
    def price(self) -> Tensor:
        square, power = total(tf.square(self._scaled_control)), self.hamiltonian.power
        return square / 2 if power == 2 else (square + 1e-16) ** (power / 2) / power

    @property
    def control(self) -> Tensor:
        return self.hamiltonian.unit * self._scaled_control

    @cached_property
    def compression(self) -> Tensor:
        factor, bend = self._response
        compression = factor * self.jet.curvature(self._columns, tf.ones_like(self._columns[0, :, :1]))
        if bend is not None:
            compression += bend * self.jet.curvature(self._through(self._pull)[:, None], 1.0)
        return compression - self._spreading() if isinstance(self.hamiltonian.matrix, UserFunction) else compression

    @cached_property
    def _columns(self) -> Tensor:
        return self.hamiltonian.columns(self.position, self.time)

    @cached_property
    def _pull(self) -> Tensor:
        if isinstance(self.hamiltonian.matrix, UserFunction):
            return tf.reduce_sum(self._columns * self.jet.gradient[:, None], 0)
        return tf.transpose(self._columns[:, :, 0]) @ self.jet.gradient

    @cached_property
    def _scaled_control(self) -> Tensor:
        return -self._response[0] * self._pull

    @cached_property
    def _response(self) -> tuple[Tensor, Tensor | None]:
        """a, and a′/|q| unless a is constant."""
        power, limit = self.hamiltonian.power, self.hamiltonian.limit
        if power == 2 and limit is None:
            return 1.0, None
        square = total(tf.square(self._pull)) + SMOOTHING**2
        exponent = 1 / (power - 1) - 1
        factor, slope = square ** (exponent / 2), constant(exponent, square)
        if limit is not None:
            most = limit * tf.math.rsqrt(square)
            factor, slope = tf.minimum(factor, most), tf.where(factor > most, constant(-1, square), slope)
        return factor, slope * factor / square

    def _through(self, values: Tensor) -> Tensor:
        if isinstance(self.hamiltonian.matrix, UserFunction):
            return tf.reduce_sum(self._columns * values, 1)
        return self._columns[:, :, 0] @ values


class Stated:
    """A user's H(x, p, t), convex in p. The velocity is −∂H/∂p, and its price p·∂H/∂p − H."""

    def __init__(self, function: UserFunction, units: Units) -> None:
        self.function, self.units = function, units

    def at(self, position: Tensor, time: Tensor, jet: Any) -> Effort:
        return _StatedEffort(self, position, time, jet)

    def value_and_slope(self, position: Tensor, time: Tensor, costate: Tensor) -> tuple[Tensor, Tensor]:
        units, points = self.units, self.function.user_rows(position, self.units)
        # At p = 0 a norm has no slope, so p stays a hair from it.
        costate += column(np.full(units.dim, 1e-6), costate)
        with tf.GradientTape() as tape:
            tape.watch(costate)
            stated = tf.cast(tf.transpose(multiply(units.basis.T * units.cost, costate)), points.dtype)
            value = self.function(points, stated, time_rows(time, points, units))
            value = tf.cast(value[None], position.dtype) * (units.time / units.cost)
        return value, tape.gradient(value, costate, unconnected_gradients="zero")


class _StatedEffort(Effort):
    @cached_property
    def steering(self) -> Tensor:
        return -self._stated[1]

    @cached_property
    def price(self) -> Tensor:
        return total(self.jet.gradient * self._stated[1]) - self._stated[0]

    @cached_property
    def compression(self) -> Tensor:
        """tr(H_pp ∇²Φ) is Σ eᵀ∇²Φ h over the axes e and H_pp's rows h: a difference of curvatures along e ± h."""
        costate = tf.identity(self.jet.gradient)
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(costate)
            slopes = tf.unstack(self.hamiltonian.value_and_slope(self.position, self.time, costate)[1])
        rows = tf.stack([tape.gradient(slope, costate, unconnected_gradients="zero") for slope in slopes], 1)
        lengths = tf.stop_gradient(tf.sqrt(tf.reduce_sum(rows * rows, 0)) + 1e-6)
        axes = tf.eye(len(slopes), dtype=rows.dtype)[:, :, None]
        directions = tf.concat([axes + rows / lengths, axes - rows / lengths], 1)
        return self.jet.curvature(directions, tf.concat([lengths, -lengths], 0) / 4) - self._spreading()

    @cached_property
    def _stated(self) -> tuple[Tensor, Tensor]:
        return self.hamiltonian.value_and_slope(self.position, self.time, self.jet.gradient)
