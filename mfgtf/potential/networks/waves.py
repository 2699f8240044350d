"""Sines and cosines. On a CPU, XLA asks the C library for each alone, which took a fifth of a fit's time."""

import math

import tensorflow as tf

from mfgtf.backend import Tensor
from mfgtf.core import compiled

TERMS = 6  # of each Taylor series, which then reach the rounding of float32


def sine_and_cosine(angles: Tensor) -> tuple[Tensor, Tensor]:
    if angles.dtype == tf.float32 and compiled.tracing.get():
        return _by_series(angles)
    return tf.sin(angles), tf.cos(angles)


@tf.custom_gradient
def _by_series(angles: Tensor) -> Tensor:
    """Sum the series of half the angle from the nearest whole turn, and double that."""
    turns = angles * (0.5 / math.pi)
    half = math.pi * (turns - tf.stop_gradient(tf.round(turns)))
    square, odd, even = half * half, 0.0, 1 / math.factorial(2 * TERMS)
    for term in reversed(range(TERMS)):
        odd, even = 1 / math.factorial(2 * term + 1) - square * odd, 1 / math.factorial(2 * term) - square * even
    odd *= half
    sine, cosine = 2 * odd * even, even * even - odd * odd
    return (sine, cosine), lambda by_sine, by_cosine: by_sine * cosine - by_cosine * sine
