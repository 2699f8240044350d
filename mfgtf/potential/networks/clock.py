"""Functions of time on [0, 1]: a warped clock, and polynomial bases."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import tensorflow as tf
from numpy.polynomial import Legendre, Polynomial

from mfgtf.backend import Array, Tensor, column, constant
from mfgtf.potential.networks.waves import sine_and_cosine

POWERS = 8


def warped(time: Tensor, warp: float) -> Tensor:
    """Return τ = kt / (1 + (k − 1)t), which runs fastest while the crowd is tightest. `1 / warp` undoes it."""
    return time if warp == 1 else warp * time / (1 + (warp - 1) * time)


def warp_rate(time: Tensor, warp: float) -> Tensor:
    """Return dτ/dt."""
    return warp / tf.square(1 + (warp - 1) * time)


def paced(time: Tensor, knots: Sequence[float]) -> Tensor:
    """Return the clock that takes equally long from each of `knots`, which run from 0 to 1, to the next."""
    if not len(knots):
        return time
    legs = (time - column(knots[:-1], time)) / column(np.diff(knots), time)
    return tf.reduce_mean(tf.clip_by_value(legs, 0, 1), 0, keepdims=True)


def unpaced(clock: Tensor, knots: Sequence[float]) -> Tensor:
    if not len(knots):
        return clock
    legs = (len(knots) - 1) * clock - column(np.arange(len(knots) - 1), clock)
    return tf.reduce_sum(tf.clip_by_value(legs, 0, 1) * column(np.diff(knots), clock), 0, keepdims=True)


def pace_rate(time: Tensor, knots: Sequence[float]) -> Tensor | float:
    if not len(knots):
        return 1.0
    rates = 1 / np.diff(knots) / (len(knots) - 1)
    passed = tf.cast(time >= column([-np.inf, *knots[1:-1]], time), time.dtype)
    return tf.reduce_sum(passed * column(np.diff(rates, prepend=0), time), 0, keepdims=True)


def chebyshev(time: Tensor, count: int, reach: float) -> tuple[Tensor, Tensor]:
    """Return `count` Chebyshev polynomials and their rates. [0, 1] spans the share `reach` of their interval."""
    place, degrees = reach * (2 * time - 1), column(np.arange(count), time)
    root = tf.sqrt(1 - place * place)
    sines, cosines = sine_and_cosine(degrees * tf.atan2(root, place))
    return cosines, sines * degrees * (2 * reach / root)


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
