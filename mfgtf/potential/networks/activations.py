"""Activations, each with its first two derivatives."""

from collections.abc import Callable
from itertools import count

import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor

Keep = Callable[[str, Tensor], Tensor]  # see `BasePotential.jet`
Activation = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]  # σ, σ′ and σ″


def log_cosh(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The paper's σ(x) = log(eˣ + e⁻ˣ)."""
    slope = tf.tanh(x)
    # On the side that `sign` picks, σ is exactly this smooth expression, so autodiff is right at 0 too.
    sign = tf.where(x < 0, -tf.ones_like(x), tf.ones_like(x))
    return sign * x - tf.math.log(1 + sign * slope) + float(np.log(2)), slope, 1 - slope * slope


def kept_log_cosh(keep: Keep) -> Activation:
    """Return `log_cosh` for the layers of one network, in a form whose adjoint repeats no logarithm and no tanh."""
    layers = count()

    def activation(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        layer, (value, slope, _) = next(layers), log_cosh(tf.stop_gradient(x))
        value, slope = keep(f"value_{layer}", value), keep(f"slope_{layer}", slope)

        def pull_back(by_value: Tensor, by_slope: Tensor) -> Tensor:
            return by_value * slope + by_slope * (1 - slope * slope)

        results = tf.custom_gradient(lambda _: ((value, slope), pull_back))(x)
        return results[0], results[1], 1 - results[1] * results[1]

    return activation


def hyperbola(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """σ(x) = √(1 + x²): the same smoothed |x|, for one reciprocal root."""
    square = 1 + x * x
    inverse = tf.math.rsqrt(square)
    return square * inverse, x * inverse, inverse * inverse * inverse


def ramp(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """σ(x) = (x + √(1 + x²))/2: a smoothed max(x, 0), convex and rising."""
    value, slope, curvature = hyperbola(x)
    return (x + value) / 2, (1 + slope) / 2, curvature / 2


def silu(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """σ(x) = x / (1 + e⁻ˣ)."""
    half = x / 2
    gate = tf.tanh(half)
    bell = 1 - gate * gate
    return half * (1 + gate), (1 + gate + half * bell) / 2, bell * (1 - half * gate) / 2
