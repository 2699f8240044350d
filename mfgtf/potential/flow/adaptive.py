"""Embedded Runge-Kutta pairs, with steps of their own for every agent.

Agents who have arrived leave the batch, so one stiff path does not slow the rest, and no row affects another.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, constant

LONGEST = 1 / 8  # of the horizon
CAUTION, MOST_GROWTH = 0.75, 3  # factors on the next step. After a refused one it does not grow.
HASTE = 20  # e-foldings by which the tolerance widens over the second half of an agent's steps
FAR = 50  # a state beyond this counts its error in proportion
MOST_SLOPES = 1800  # over the horizon, beyond `least` steps. They bound the time for a flow too stiff to follow.


class Pair(NamedTuple):
    """A method of this `order`, whose last stage is the next step's first, and the weights of one an order `lower`.

    `log_slack` is how much more a logarithm may be off than a position, in solver lengths.
    """

    rows: list[list[float]]
    lower: list[float]
    order: int
    log_slack: float

    @property
    def tableau(self) -> Array:
        return np.array([np.pad(row, (0, len(self.lower) - len(row))) for row in [[], *self.rows]])


DORMAND_PRINCE = Pair(
    rows=[
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ],
    lower=[5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40],
    order=5,
    log_slack=5,
)
# Kutta's 3/8 rule, for a slope that jumps. No order helps there, and this estimate of the error sees the jump better.
THREE_EIGHTHS = Pair(
    rows=[[1 / 3], [-1 / 3, 1], [1, -1, 1], [1 / 8, 3 / 8, 3 / 8, 1 / 8]],
    lower=[1 / 12, 1 / 2, 1 / 4, 0, 1 / 6],
    order=4,
    log_slack=10,
)


def integrate(
    slope_at: Callable[[Tensor, Tensor], Tensor],
    state: Tensor,
    start: Tensor,
    end: Tensor,
    allowed: Tensor,
    least: int = 1,
    pair: Pair = DORMAND_PRINCE,
) -> tuple[Tensor, Tensor]:
    """Carry `state [k, N]` between times `[1, N or 1]`, and return it with each agent's count of steps, `[1, N]`.

    `slope_at(time, state)` is its rate of change, and `allowed [k, 1]` one step's error. Under `least` steps over the
    horizon the flow is unstable.
    """
    rows, zero, stages, table = state.shape[0], tf.zeros_like(state[:1]), len(pair.lower), pair.tableau
    most_steps = MOST_SLOPES // len(pair.rows) + 2 * least
    budget = tf.stop_gradient(tf.math.ceil(most_steps * tf.sqrt(tf.abs(end - start)))) + 1 + zero
    tableau, leads, weights = (constant(values, state) for values in (table, table.sum(1), table[-1] - pair.lower))

    def step(count: Tensor, agents: Tensor, going: Tensor, arrived: Tensor) -> tuple[Tensor, ...]:
        state, slope, time, end, length, growth, most = tf.split(going, [rows, rows, 1, 1, 1, 1, 1])
        left = tf.abs(end - time)
        shortest = left / tf.square(most - count)
        length = tf.stop_gradient(tf.minimum(tf.maximum(length, shortest), left))
        signed = length * tf.sign(end - time)

        def stage(index: Tensor, slopes: Tensor, _: Tensor) -> tuple[Tensor, ...]:
            reached = state + signed * tf.reduce_sum(tableau[index][:, None, None] * slopes, 0)
            own = tf.one_hot(index, stages, dtype=state.dtype)[:, None, None]
            slopes += own * slope_at(time + leads[index] * signed, reached)
            return index + 1, tf.ensure_shape(slopes, [stages, rows, None]), tf.ensure_shape(reached, [rows, None])

        first = (tf.cast(count > 0, tf.int32), tf.pad(slope[None], [(0, stages - 1), (0, 0), (0, 0)]), state)
        _, slopes, reached = tf.while_loop(lambda index, *_: index < stages, stage, first)
        error = tf.reduce_max(tf.abs(signed * tf.reduce_sum(weights[:, None, None] * slopes, 0)) / allowed, 0, True)
        error /= tf.maximum(tf.reduce_max(tf.abs(state), 0, True) / FAR, 1)
        error *= tf.exp(-HASTE * tf.nn.relu(2 * count / most - 1))
        sound = tf.math.is_finite(tf.reduce_sum(reached, 0, True) + error)
        error = tf.stop_gradient(tf.where(sound, error, 1e9 + 0 * time))
        taken = (error <= 1) | (length <= shortest)
        state, slope = tf.where(taken & sound, reached, state), tf.where(taken, slopes[-1], slopes[0])
        done = (taken & (length >= left))[0]
        factor = tf.minimum(tf.maximum(CAUTION * (error + 1e-9) ** (-1 / pair.order), 0.2), growth)
        pace = [tf.minimum(length * factor, LONGEST), 1 + (MOST_GROWTH - 1) * tf.cast(taken, time.dtype)]
        slope = tf.where(sound, slope, tf.where(count > 0, going[rows : 2 * rows], 0 * state))
        going = tf.transpose(tf.concat([state, slope, tf.where(taken, time + signed, time), end, *pace, most], 0))
        leaving, staying = tf.where(done)[:, 0], tf.where(~done)[:, 0]
        results = tf.gather(tf.transpose(tf.concat([state, count + 1 + 0 * time], 0)), leaving)
        arrived = tf.tensor_scatter_nd_update(arrived, tf.gather(agents, leaving)[:, None], results)
        return count + 1, tf.gather(agents, staying), tf.transpose(tf.gather(going, staying)), arrived

    going = tf.concat([state, 0 * state, start + zero, end + zero, LONGEST / 2 + zero, MOST_GROWTH + zero, budget], 0)
    first: Any = (constant(0, state), tf.range(tf.shape(state)[1]), going, tf.transpose(tf.concat([state, zero], 0)))
    shapes = tuple(map(tf.TensorShape, ([], [None], [2 * rows + 5, None], [None, rows + 1])))
    arrived = tf.transpose(tf.while_loop(lambda _, agents, *__: tf.size(agents) > 0, step, first, shapes)[3])
    return arrived[:rows], arrived[rows:]
