"""Costs in the form that a descent can follow: tall ones tamed, and a slope for those that jump."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, total
from mfgtf.problem.terms import Charge, Crowd

Charging = Callable[[Crowd], Charge]
HALVINGS = 14
FEW_AXES = 6
FLAT = 0.1  # of a jump, over the start's spread: a slope too gentle to lead agents out
JUMP = 0.02  # of the costs' range: a change that no halving of its segment shrinks


class Softness(NamedTuple):
    """A cost c counts as ceiling · log(1 + c / ceiling), at places moved by `blur` times standard normal `noise`."""

    ceiling: Tensor
    blur: Tensor
    noise: Tensor


def softened(charge: Charging, crowd: Crowd, softness: Softness, jumps: bool) -> Charge:
    """Return the softened charge. With `jumps`, its gradient is that of the blur, whatever the cost's own.

    Two mirrored samples differ by their mean slope times the distance, unless a jump lies between them. What is left
    over estimates the jump's part of the gradient, and adds no noise where the cost is smooth.
    """
    ceiling, blur, noise = softness

    def tamed(position: Tensor) -> Charge:
        cost, marginal, _ = charge(crowd._replace(position=position))
        lowered = ceiling * tf.math.log1p(tf.nn.relu(cost) / ceiling) - tf.nn.relu(-cost)
        return Charge(lowered, marginal - cost + lowered)

    if not jumps:
        return tamed(crowd.position + blur * noise)
    with tf.GradientTape() as tape:
        tape.watch(crowd.position)
        ahead, behind = (tamed(crowd.position + side * blur * noise) for side in (1, -1))
        cost = (ahead.cost + behind.cost) / 2
    slope = tape.gradient(cost, crowd.position, unconnected_gradients="zero")
    unexplained = (ahead.cost - behind.cost) / (2 * blur) - total(slope * noise)
    push = total(tf.stop_gradient(unexplained * noise) * (crowd.position - tf.stop_gradient(crowd.position)))
    return Charge(cost + push, (ahead.marginal + behind.marginal) / 2)


def has_jumps(charge: Charging, first: Array, second: Array, times: Array) -> bool:
    """Say whether a cost jumps on some segments from `first` to `second`, `[d, N]`, by halving towards its changes.

    In many dimensions a jump's estimated slope is mostly noise, so there it counts only if the cost has no other.
    """
    time = tf.constant(times[None])

    def cost(points: Array) -> Array:
        return charge(Crowd(tf.constant(points), time, 0 * time, tf.ones_like(time))).cost.numpy()

    low, high = cost(first), cost(second)
    changes = [np.abs(high - low)]
    for _ in range(HALVINGS):
        middle = (first + second) / 2
        value = cost(middle)
        early = np.abs(value - low) > np.abs(high - value)
        first, low = np.where(early, first, middle), np.where(early, low, value)
        second, high = np.where(early, middle, second), np.where(early, value, high)
        changes.append(np.abs(high - low))
    lasting = (changes[-1] > 0.5 * changes[-4]) & (changes[-1] > JUMP * changes[0].max())
    if len(first) > FEW_AXES and lasting.any():
        top = tf.constant(np.where(high > low, second, first))
        with tf.GradientTape() as tape:
            tape.watch(top)
            value = charge(Crowd(top, time, 0 * time, tf.ones_like(time))).cost
        lasting &= np.linalg.norm(tape.gradient(value, top, unconnected_gradients="zero"), axis=0) < FLAT * changes[-1]
    return bool(lasting.any())
