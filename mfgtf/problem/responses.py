"""How a control u answers to the pull q = Bᵀ∇Φ: it minimises q·u plus its price, within its bounds.

Everything is in the units of `hamiltonian.Actuated`, in which the weight's diagonal is near one.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mfgtf.backend import Array, Tensor, column, constant, tf, total

SMOOTHING = 1e-3  # of a typical pull: under it a power's response is linear, so that its slope is finite
MOST_ITERATIONS = 60

# From directions among the controls `[m, k, N or 1]` and factors `[k, N or 1]`: Σ factor · dᵀBᵀ∇²Φ B d.
# `None` stands for the controls' own axes.
Curvature = Callable[[Tensor | None, Tensor], Tensor]


class Response(Protocol):
    def control(self, pull: Tensor) -> Tensor: ...

    def price(self, control: Tensor) -> Tensor: ...

    def compression(self, pull: Tensor, curvature: Curvature) -> Tensor:
        """Return −tr(∂u/∂q · Bᵀ∇²Φ B)."""


class Radial:
    """The price |u|ᵖ/p, with |u| up to `limit`. Then u = −a q, for a factor a that depends on |q|."""

    def __init__(self, power: float, limit: float | None) -> None:
        self.power, self.limit = power, limit

    def control(self, pull: Tensor) -> Tensor:
        return -self._factor(pull)[0] * pull

    def price(self, control: Tensor) -> Tensor:
        square = total(tf.square(control))
        return square / 2 if self.power == 2 else (square + 1e-16) ** (self.power / 2) / self.power

    def compression(self, pull: Tensor, curvature: Curvature) -> Tensor:
        factor, bend = self._factor(pull)
        return factor * curvature(None, 1.0) + (0.0 if bend is None else bend * curvature(pull[:, None], 1.0))

    def _factor(self, pull: Tensor) -> tuple[Tensor, Tensor | None]:
        """a, and a′/|q| unless a is constant."""
        if self.power == 2 and self.limit is None:
            return 1.0, None
        square = total(tf.square(pull)) + SMOOTHING**2
        exponent = 1 / (self.power - 1) - 1
        factor, slope = square ** (exponent / 2), constant(exponent, square)
        if self.limit is not None:
            most = self.limit * tf.math.rsqrt(square)
            factor, slope = tf.minimum(factor, most), tf.where(factor > most, constant(-1, square), slope)
        return factor, slope * factor / square


class Projected:
    """The price ½uᵀRu, with a `limit` on |u| or on each control. Nesterov's projected steps find u.

    A multiple of the identity needs one step. The result is within the bounds however few are taken.
    """

    def __init__(self, weight: Array, limit: Array) -> None:
        self.weight, self.limit = weight, limit
        least, self.greatest = np.linalg.eigvalsh(weight)[[0, -1]]
        self.root = np.sqrt(self.greatest / least)  # of the condition number
        self.iterations = 0 if self.root < 1 + 1e-9 else int(min(10 * self.root, MOST_ITERATIONS))

    def control(self, pull: Tensor) -> Tensor:
        ahead = control = self._bounded(-constant(np.linalg.inv(self.weight), pull) @ pull)
        for _ in range(self.iterations):
            new = self._bounded(ahead - (constant(self.weight, pull) @ ahead + pull) / self.greatest)
            ahead, control = new + (self.root - 1) / (self.root + 1) * (new - control), new
        return control

    def price(self, control: Tensor) -> Tensor:
        return total(control * (constant(self.weight, control) @ control)) / 2

    def compression(self, pull: Tensor, curvature: Curvature) -> Tensor:
        if self.limit.ndim and not self.iterations:
            return curvature(
                None, tf.cast(tf.abs(pull) < self.greatest * column(self.limit, pull), pull.dtype) / self.greatest
            )
        return traced_product(lambda own: -self.control(own), pull, curvature)

    def _bounded(self, control: Tensor) -> Tensor:
        if self.limit.ndim:
            return tf.minimum(tf.maximum(control, -column(self.limit, control)), column(self.limit, control))
        most = constant(self.limit, control)
        return control * most * tf.math.rsqrt(tf.maximum(total(tf.square(control)), most * most))


def traced_product(function: Callable[[Tensor], Tensor], point: Tensor, curvature: Curvature) -> Tensor:
    """Return tr(J C), for the Jacobian J of `function` at `point` and the form C of `curvature`.

    That is Σ eᵀC j over the axes e and J's rows j: a difference of curvatures along e ± j.
    """
    point = tf.identity(point)
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(point)
        values = tf.unstack(function(point))
    rows = tf.stack([tape.gradient(value, point, unconnected_gradients="zero") for value in values], 1)
    lengths = tf.stop_gradient(tf.sqrt(tf.reduce_sum(rows * rows, 0)) + 1e-6)
    axes = tf.eye(len(values), dtype=rows.dtype)[:, :, None]
    return curvature(
        tf.concat([axes + rows / lengths, axes - rows / lengths], 1), tf.concat([lengths, -lengths], 0) / 4
    )
