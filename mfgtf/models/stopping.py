"""Exits at once: where an agent must leave, or chooses to, its cost to go is the exit's own."""

from typing import NamedTuple

from mfgtf.backend import Tensor, tf, total
from mfgtf.problem.formulas.nodes import Node
from mfgtf.problem.formulas.tensors import Rows
from mfgtf.problem.model.events import Events
from mfgtf.problem.model.rules import Player

Given = dict[str, Tensor]
REMOTE = 50.0  # the exponent of a chance that counts as none


class Edge(NamedTuple):
    """A forced exit's `margin` at some agents, with its gradient and the `nearest` places where it is zero."""

    margin: Tensor
    slope: Tensor
    nearest: Tensor

    @classmethod
    def of(cls, formula: Node, given: Given) -> "Edge":
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(x := tf.identity(given["x"]))
            margin = Rows(given | {"x": x})([formula])
        slope = tf.stop_gradient(tape.gradient(margin, x, unconnected_gradients="zero"))
        return cls(margin, slope, x - slope * tf.math.divide_no_nan(margin, total(slope * slope)))


def bounded(events: Events, rows: Rows, value: Tensor) -> Tensor:
    """Return a cost to go that heeds the exits."""
    if events.optional:
        value = tf.minimum(value, rows([events.optional.cost]))
    if events.forced and events.forced.margin:
        value = tf.where(rows([events.forced.margin]) >= 0, rows([events.forced.cost]), value)
    return value


def at_once(events: Events, rows: Rows, eagerness: Tensor) -> tuple[Tensor, Tensor]:
    """Return 1 for agents who leave where they are, and their counted and minimised costs, `[2, N]`."""
    zero = 0 * rows.like
    leaving, paid = zero > 0, tf.tile(zero, [2, 1])
    for stop in reversed(events.stops):
        own = rows([stop.margin]) >= 0 if stop.margin else eagerness > 0
        leaving, paid = leaving | own, tf.where(own, rows([stop.counted, stop.cost]), paid)
    return tf.cast(leaving, zero.dtype), paid


def crossing(player: Player, rows: Rows, there: Given, length: Tensor) -> tuple[Tensor, Tensor]:
    """Return the chance that a Brownian bridge to `there` meets the forced exit, and what that costs, as above."""
    stop = player.events.forced
    assert stop and stop.margin
    edge, margin = Edge.of(stop.margin, there), rows([stop.margin])
    variance = total(tf.square(rows(player.noise) * edge.slope))
    variance += sum(tf.square(total(rows(own) * edge.slope)) for own in player.columns)
    ratio = 2 * tf.nn.relu(-margin) * tf.nn.relu(-edge.margin) / tf.stop_gradient(variance * length + 1e-20)
    chance = tf.where(ratio < REMOTE, tf.exp(-tf.minimum(ratio, REMOTE)), 0 * length)
    paid = Rows(there | {"x": tf.where(chance > 0, edge.nearest, rows.given["x"])})([stop.counted, stop.cost])
    return chance, paid
