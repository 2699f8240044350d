"""Minimise one function for each column, by Barzilai-Borwein steps."""

from collections.abc import Callable

import tensorflow as tf

from mfgtf.backend import Tensor, total

SHORTEST, LONGEST = 1e-6, 1e4  # step lengths, for functions whose curvature is near one


def minimise(
    function: Callable[[Tensor], tuple[Tensor, Tensor]],
    point: Tensor,
    tolerance: Tensor | float,
    most: int,
    unsettled_share: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Return the minimisers `[d, N]` and the next steps' lengths. `function` gives values `[1, N]` and gradients.

    A column stops once its squared gradient is under `tolerance`, so no column affects another. The search ends after
    `most` steps, or when no more than `unsettled_share` of the columns are still moving.
    """

    def unsettled(gradient: Tensor) -> Tensor:
        return total(gradient * gradient) > tolerance

    def goes_on(index: Tensor, point: Tensor, gradient: Tensor, *_: Tensor) -> Tensor:
        moving = tf.reduce_sum(tf.cast(unsettled(gradient), tf.float32))
        return (index < most) & (moving > unsettled_share * tf.cast(tf.shape(point)[1], tf.float32))

    def step(index: Tensor, point: Tensor, gradient: Tensor, length: Tensor, ceiling: Tensor) -> tuple[Tensor, ...]:
        trial = point - length * gradient
        value, slope = function(trial)
        change = slope - gradient
        # A step may rise, as far as a fading memory of earlier values. Near the minimum rounding hides the values'
        # differences, but a slope that still points onward proves a fall.
        accepted = unsettled(gradient) & ((value <= ceiling) | (total(slope * gradient) >= 0))
        fitted = -length * total(gradient * change) / (total(change * change) + 1e-30)
        fitted = tf.where(fitted > 0, fitted, 2 * length)
        length = tf.where(accepted, tf.minimum(fitted, 10 * length), tf.minimum(fitted, length / 2))
        state = (
            tf.where(accepted, trial, point),
            tf.where(accepted, slope, gradient),
            tf.minimum(tf.maximum(length, SHORTEST), LONGEST),
            tf.where(accepted, 0.7 * ceiling + 0.3 * value, ceiling),
        )
        return index + 1, *(tf.ensure_shape(new, old.shape) for new, old in zip(state, first, strict=True))

    value, gradient = function(point)
    first = (point, gradient, 0.7 * tf.ones_like(value), value)
    _, point, _, length, _ = tf.while_loop(goes_on, step, (0, *first))
    return point, length
