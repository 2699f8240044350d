"""Hamiltonians. Each turns the gradient p of the cost to go into a control, its price and the flow's compression.

H(x, p, t) = max over u of −p·Bu − price(u), apart from the drift's −p·f. Tensors are in solver units, with one agent in
each column.
"""

from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mfgtf.backend import Array, Tensor, column, constant, multiply, tf, total
from mfgtf.problem import responses
from mfgtf.problem.drift import divergence
from mfgtf.problem.functions.user import UserFunction, time_rows
from mfgtf.units import Units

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
        """−div of `steering`, exactly, without the part that the jet's `log_volume` accounts for."""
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
    """Agents add B u to their velocity, at the price ½uᵀRu or λ|u|ᵖ/p, within a `limit` on |u| or on each control.

    The solver's controls are `scale`⁻¹ u, in which R is the identity as far as the limit's shape allows.
    """

    def __init__(self, matrix: Any, weight: Array, power: float, limit: Array | None, units: Units) -> None:
        self.matrix, self.units = matrix, units
        weight, identity = weight * units.time / units.cost, np.eye(len(weight))
        even = np.allclose(weight / weight[0, 0], identity, rtol=0, atol=1e-12)
        if limit is not None and limit.ndim:
            self.scale = np.diag(np.diag(weight) ** -0.5)
        elif limit is not None or even:
            self.scale = identity * np.diag(weight).mean() ** (-1 / power)
        else:
            self.scale = np.linalg.inv(np.linalg.cholesky(weight)).T
        self.response: responses.Response = responses.Radial(power, None)
        if limit is not None:
            bound = UNDER_LIMIT * limit / (np.diag(self.scale) if limit.ndim else self.scale[0, 0])
            self.response = (
                responses.Radial(power, float(bound))
                if even and not limit.ndim
                else responses.Projected(self.scale @ weight @ self.scale, bound)
            )
        self.fixed = None if isinstance(matrix, UserFunction) else units.time * units.basis @ matrix @ self.scale

    @cached_property
    def mobility(self) -> float | None:
        """c, if B Bᵀ is c times the identity."""
        if self.fixed is None:
            return None
        square = self.fixed @ self.fixed.T
        mobility = float(np.diag(square).mean())
        return mobility if np.allclose(square / mobility, np.eye(len(square)), rtol=0, atol=1e-9) else None

    def at(self, position: Tensor, time: Tensor, jet: Any) -> Effort:
        return _ActuatedEffort(self, position, time, jet)

    def columns(self, position: Tensor, time: Tensor) -> Tensor:
        """Return B, `[d, m, N]`, or `[d, m, 1]` if it is constant."""
        if self.fixed is not None:
            return constant(self.fixed[:, :, None], position)
        points = self.matrix.user_rows(position, self.units)
        stated = tf.cast(self.matrix(points, time_rows(time, points, self.units)), position.dtype)
        (dim, count), agents = stated.shape[1:], tf.shape(position)[1]
        by_control = multiply(self.scale.T, tf.reshape(tf.transpose(stated, [2, 1, 0]), [count, dim * agents]))
        by_axis = tf.transpose(tf.reshape(by_control, [count, dim, agents]), [1, 0, 2])
        flat = multiply(self.units.basis * self.units.time, tf.reshape(by_axis, [dim, count * agents]))
        return tf.reshape(flat, [dim, count, agents])


class _ActuatedEffort(Effort):
    @cached_property
    def steering(self) -> Tensor:
        if self.hamiltonian.fixed is None:
            return tf.reduce_sum(self._columns * self._scaled_control, 1)
        return multiply(self.hamiltonian.fixed, self._scaled_control)

    @cached_property
    def price(self) -> Tensor:
        return self.hamiltonian.response.price(self._scaled_control)

    @property
    def control(self) -> Tensor:
        return multiply(self.hamiltonian.scale, self._scaled_control)

    @cached_property
    def compression(self) -> Tensor:
        compression = self.hamiltonian.response.compression(self._pull, self._curvature)
        if self.hamiltonian.fixed is None:
            return compression - self._spreading()
        return compression + (self.hamiltonian.mobility or 0.0) * self.jet.volume_rate

    def _curvature(self, directions: Tensor | None, factors: Tensor) -> Tensor:
        """See `responses.Curvature`."""
        if directions is not None:
            return self.jet.curvature(tf.reduce_sum(self._columns[:, :, None] * directions, 1), factors)
        if self.hamiltonian.mobility and not tf.is_tensor(factors):
            return factors * self.hamiltonian.mobility * (self.jet.varying_laplacian - self.jet.volume_rate)
        return self.jet.curvature(self._columns, factors * tf.ones_like(self._columns[0, :, :1]))

    @cached_property
    def _columns(self) -> Tensor:
        return self.hamiltonian.columns(self.position, self.time)

    @cached_property
    def _pull(self) -> Tensor:
        if self.hamiltonian.fixed is None:
            return tf.reduce_sum(self._columns * self.jet.gradient[:, None], 0)
        return multiply(self.hamiltonian.fixed.T, self.jet.gradient)

    @cached_property
    def _scaled_control(self) -> Tensor:
        return self.hamiltonian.response.control(self._pull)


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
        def slope(costate: Tensor) -> Tensor:
            return self.hamiltonian.value_and_slope(self.position, self.time, costate)[1]

        return responses.traced_product(slope, self.jet.gradient, self.jet.curvature) - self._spreading()

    @cached_property
    def _stated(self) -> tuple[Tensor, Tensor]:
        return self.hamiltonian.value_and_slope(self.position, self.time, self.jet.gradient)
