"""Paths as polylines: cheap enough to differentiate thousands of times, and unable to jump a wall.

A leg takes one velocity, at the middle that the last leg's velocity predicts. That is of second order, for one call of
the network. Costs of position are then sampled along each leg, at places that shift from step to step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, constant
from mfgtf.potential.networks import clock
from mfgtf.problem.hamiltonian import Effort
from mfgtf.problem.system import System

END_SHARE = 0.25  # of the legs: those that crowd towards the end, where a stiff terminal cost makes the gain soar
_map = tf.nest.map_structure


def nodes(legs: int, warp: float, shift: float = 0.0) -> Array:
    """Return the times at which legs meet, moved by `shift` of a leg. A first leg of no length finds the velocity."""
    fine = np.sin(np.linspace(0, np.pi / 2, 513)) ** 2
    marks = np.r_[0, 0, (np.arange(1, legs) + shift) / legs, 1]
    return np.interp(marks, (1 - END_SHARE) * fine + END_SHARE * clock.warped(fine, warp), fine)


def legs(nodes: Array | Tensor) -> tuple[Array | Tensor, Array | Tensor]:
    """Return the middle and the length of each leg."""
    return (nodes[1:] + nodes[:-1]) / 2, nodes[1:] - nodes[:-1]


def moved(system: System, effort: Effort, position: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """Return the end of a leg from `position` under this effort, and the velocity that predicts the next middle.

    The drift is taken where this effort leads. At the predicted middle, the last leg's control would act twice.
    """
    velocity = effort.steering
    if system.drift:
        middle = position + length / 2 * (velocity + system.drift.velocity(position, effort.time))
        velocity += system.drift.velocity(middle, effort.time)
    return position + length * velocity, tf.where(length > 0, velocity, tf.stop_gradient(velocity))


def scan(leg: Callable[[Any, Any, Any], Any], constants: Any, rows: Any, state: Any) -> Any:
    """Return the state after each `leg(constants, row, state)`, stacked, for the `rows` along their first axis.

    Its gradient repeats each leg. A tape would store all that a leg computes, which takes longer.
    """
    count = tf.nest.flatten(rows)[0].shape[0]
    structure = (constants, rows, state)

    def buffers(like: Any) -> Any:
        return _map(lambda value: tf.TensorArray(value.dtype, count, element_shape=value.shape), like)

    def at(index: Tensor, tables: Any) -> Any:
        return _map(lambda table: tf.gather(table, index), tables)

    def written(index: Tensor, records: Any, values: Any) -> Any:
        return _map(lambda record, value: record.write(index, value), records, values)

    @tf.custom_gradient
    def run(*flat: Tensor) -> Any:
        constants, rows, first = tf.nest.pack_sequence_as(structure, flat)

        def forward(index: Tensor, state: Any, visited: Any) -> Any:
            state = leg(constants, at(index, rows), state)
            return index + 1, state, written(index, visited, state)

        visited = tf.while_loop(lambda index, *_: index < count, forward, (0, first, buffers(first)))[2]
        after = _map(lambda record: record.stack(), visited)

        def pull_back(*seeds: Tensor) -> list[Tensor]:
            by_after = tf.nest.pack_sequence_as(first, seeds)
            before = _map(lambda one, rest: tf.concat([one[None], rest[:-1]], 0), first, after)

            def backward(index: Tensor, by_constants: Any, by_rows: Any, by_state: Any) -> Any:
                sources = (constants, at(index, rows), at(index, before))
                with tf.GradientTape() as tape:
                    tape.watch(sources)
                    state = leg(*sources)
                seed = _map(tf.add, by_state, at(index, by_after))
                more, by_row, by_state = tape.gradient(state, sources, seed, unconnected_gradients="zero")
                return index - 1, _map(tf.add, by_constants, more), written(index, by_rows, by_row), by_state

            last = (count - 1, _map(tf.zeros_like, constants), buffers(at(0, rows)), _map(tf.zeros_like, first))
            _, by_constants, by_rows, by_first = tf.while_loop(lambda index, *_: index >= 0, backward, last)
            return tf.nest.flatten((by_constants, _map(lambda record: record.stack(), by_rows), by_first))

        return tf.nest.flatten(after), pull_back

    return tf.nest.pack_sequence_as(state, run(*tf.nest.flatten(structure)))


def along(ends: Tensor, offset: Tensor, count: int) -> Tensor:
    """Return `count` evenly spaced values on each leg, `[rows, legs · count · N]`, from `ends [legs + 1, rows, N]`.

    `offset [1, N]`, from 0 to 1, places each agent's first.
    """
    shares = (constant(np.arange(count)[:, None], offset) + offset) / count
    ends = tf.transpose(ends, [1, 0, 2])[:, :, None]
    return tf.reshape(ends[:, :-1] + shares * (ends[:, 1:] - ends[:, :-1]), [ends.shape[0], -1])


def leg_means(values: Tensor, count: int, agents: int) -> Tensor:
    """Map values at the places of `along`, `[1, legs · count · N]`, to each leg's mean, `[legs, N]`."""
    return tf.add_n(tf.unstack(tf.reshape(values, [-1, count, agents]), axis=1)) / count
