"""Best responses of agents who cannot take any path they like: each nudges the costate that it steers by."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, constant
from mfgtf.layers import rk4
from mfgtf.layers.clock import legendre_values
from mfgtf.layers.dynamics import Flow
from mfgtf.problem.hamiltonian import Costate
from mfgtf.simulation.devices import Kernel

Paid = Callable[[Tensor], tuple[Any, Any]]  # from changes `[modes, d, N]` to each agent's cost and its gradient


def shooter(
    flow: Flow, starts: Array, times: Array, steps: int, modes: int, charges: Callable[[Tensor], Tensor]
) -> Paid:
    """Take `steps` steps from each of `times` to the next. `charges` prices the positions at those times.

    The second half of the agents ignore what the network has learned, and so pick their own way round an obstacle.
    """
    system, legs = flow.system, len(times)
    nodes = np.interp(np.arange(legs * steps + 1) / steps, range(legs + 1), [0, *times])
    lengths = np.diff(nodes)[:, None]
    leads, weights = (np.ravel(lengths * row) for row in rk4.TABLEAU)
    moments = np.repeat(nodes[:-1], rk4.STAGES) + leads
    schedule = flow.potential.schedule(flow.weights, tf.constant(moments[None]))
    clock, shapes = tf.constant(np.c_[moments, leads, weights]), legendre_values(modes, 0, moments).T

    afresh = np.repeat([0.0, 1.0], starts.shape[1] // 2)

    def stage_at(index: Tensor) -> rk4.Stage:
        return rk4.Stage(*tf.split(tf.gather(clock, index)[:, None], 3))

    def paid(change: Tensor) -> Tensor:
        def slope_at(index: Tensor, stage: rk4.Stage, state: Any, visited: Any) -> Any:
            position, now = state[0], {name: tf.gather(rows, [index], axis=1) for name, rows in schedule.items()}
            nudge = tf.tensordot(tf.gather(constant(shapes, change), index), change, 1)
            jet: Any = flow.potential.jet(flow.prepared, now, position)
            costate = jet.gradient + nudge - afresh * jet.learned_gradient
            effort = system.hamiltonian.at(position, stage.time, Costate(costate))
            drift = system.drift.velocity(position, stage.time) if system.drift else 0.0
            return (effort.steering + drift, effort.price), visited.write(index, position)

        with tf.GradientTape() as tape:
            tape.watch(change)
            first = tf.constant(starts)
            visited = tf.TensorArray(first.dtype, len(moments), element_shape=first.shape)
            (last, price), visited = rk4.integrate(slope_at, stage_at, len(moments), (first, 0 * first[:1]), visited)
            path = tf.concat([visited.stack()[rk4.STAGES * steps :: rk4.STAGES * steps], last[None]], 0)
            cost = price + charges(path)
        return tf.concat([cost, tf.reshape(tape.gradient(cost, change), [-1, starts.shape[1]])], 0)

    kernel = Kernel(paid, quiet=True)

    def split(change: Tensor) -> tuple[Array, Array]:
        rows = kernel.attempt(lambda: kernel(change), [change])
        return rows[0], rows[1:].reshape(change.shape)

    return split
