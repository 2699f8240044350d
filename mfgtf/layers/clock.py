"""Functions of time on [0, 1]: a warped clock, and polynomial bases."""

from functools import cache

import numpy as np
import tensorflow as tf
from numpy.polynomial import Legendre, Polynomial

from mfgtf.backend import Array, Tensor, constant

POWERS = 8


def warped(time: Tensor, warp: float) -> Tensor:
    """Return τ = kt / (1 + (k − 1)t), which runs fastest while the crowd is tightest. `1 / warp` undoes it."""
    return time if warp == 1 else warp * time / (1 + (warp - 1) * time)


def warp_rate(time: Tensor, warp: float) -> Tensor:
    """Return dτ/dt."""
    return warp / tf.square(1 + (warp - 1) * time)


def powers(time: Tensor) -> Tensor:
    """Return (2t − 1)ᵏ for k below `POWERS`, `[POWERS, T]`. Doubling keeps the ops few and differentiable at 0."""
    power = 2 * time - 1
    rows = tf.concat([tf.ones_like(power), power], 0)
    while rows.shape[0] < POWERS:
        power = power * power
        rows = tf.concat([rows, rows * power], 0)
    return rows


@cache
def legendre(count: int, derivative: int = 0) -> Array:
    """Return `[count, POWERS]`: the orthonormal polynomials on [0, 1], in `powers`.

    `derivative` = −1 gives their integrals from 0.
    """
    table = np.zeros((count, POWERS))
    for degree in range(count):
        basis = Legendre.basis(degree).convert(kind=Polynomial) * np.sqrt(2 * degree + 1)
        basis = basis.integ(lbnd=-1) if derivative < 0 else basis.deriv(derivative)
        table[degree, : len(basis.coef)] = basis.coef * 2.0**derivative
    return table


def basis(count: int, derivative: int, powers: Tensor) -> Tensor:
    """Return `legendre` at the times of `powers`, `[count, T]`."""
    return constant(legendre(count, derivative), powers) @ powers


def legendre_values(count: int, derivative: int, times: Array) -> Array:
    """Return `legendre` at `times`, `[count, T]`."""
    return legendre(count, derivative) @ np.vander(2 * times - 1, POWERS, increasing=True).T
