"""The HJB equation of a network, under a given control."""

from itertools import zip_longest

import numpy as np

from mfgtf.backend import Tensor, constant, tf, total
from mfgtf.models.policies.interface import Given
from mfgtf.models.policies.jet import Jet
from mfgtf.models.process import Process
from mfgtf.models.stopping import Edge
from mfgtf.problem.formulas.tensors import Rows

PATIENCE = 0.01  # of the horizon: the time over which staying is weighed against leaving
INDIFFERENT = 0.03  # of what the costs come to: a loss by staying for the whole horizon that counts as none
LEAVING = 3.0  # the weight of Φ's distance from an exit's cost, where agents take that


def residual(jet: Jet, given: Given, motion: Tensor = None) -> Tensor:
    """Return ∂Φ/∂t − discount·Φ, plus the running cost and Φ's expected change by moving."""
    discount = jet.network.game.discount
    return jet.rate + hamiltonian(jet, given, motion) - (discount * jet.value if discount else 0)


def eagerness(jet: Jet, given: Given, rate: Tensor) -> Tensor:
    """Return what is over zero where an agent takes the optional exit. `rate` is the `residual`.

    One who is all but indifferent stays, or the networks' own error would decide.
    """
    loss, over = jet.network.game.duration * rate, jet.value - _cost(jet, given)
    return tf.minimum(over + PATIENCE * loss, tf.maximum(loss, over) - INDIFFERENT * jet.network.costs[1])


def with_exits(jet: Jet, given: Given, rate: Tensor) -> Tensor:
    """Return the residual over the horizon, or where an agent leaves at once, Φ's distance from what that costs."""
    found, events = jet.network.game.duration * rate, jet.network.player.events
    if events.optional:
        gap = _cost(jet, given) - jet.value
        found = tf.where(PATIENCE * found > gap, LEAVING * gap, found)
    if events.forced and events.forced.margin:
        edge = Edge.of(events.forced.margin, given)
        there = given | {"x": edge.nearest}
        gap = Rows(there)([events.forced.cost]) - Jet(jet.network, there).value
        # Few agents stand past the edge, so those near it count too. With random signs no residual makes up for it.
        near = tf.exp(-total(tf.abs(edge.nearest - given["x"]) / jet.lengths))
        near *= tf.sign(total(tf.abs(edge.slope)))
        signs = constant(np.random.default_rng(0).choice([-1, 1], gap.shape), gap)
        found = tf.where(edge.margin >= 0, LEAVING * gap, found + LEAVING * signs * near * gap)
    return found


def _cost(jet: Jet, given: Given) -> Tensor:
    stop = jet.network.player.events.optional
    assert stop
    return Rows(given)([stop.cost])


def hamiltonian(jet: Jet, given: Given, motion: Tensor = None) -> Tensor:
    network, rows, phi = jet.network, Rows(given), _Phi(jet, given, motion)
    return rows([network.player.running]) + Process(network.game, network.index).apply(phi, rows) + phi.drifting


class _Phi:
    """A network as a `process.Smooth`. Under common noise its inputs include the aggregates, which move too."""

    def __init__(self, jet: Jet, given: Given, motion: Tensor) -> None:
        game, self.jet, self.given = jet.network.game, jet, given
        self.value, self.gradient, self.drifting, self.noises = jet.value, jet.gradient[: game.dim], 0.0, []
        if game.seen:
            drift, *self.noises = tf.split(motion, 1 + game.common)
            self.drifting = total(drift * jet.gradient[game.dim :])

    def at(self, x: Tensor) -> Tensor:
        return Jet(self.jet.network, self.given | {"x": x}).value

    def curvature(self, noise: Tensor | None, shared: list[Tensor], common: list[Tensor]) -> Tensor:
        if self.noises:
            shared = [tf.concat([own, 0 * self.noises[0]], 0) for own in shared]
            common = [tf.concat(pair, 0) for pair in zip_longest(common, self.noises, fillvalue=0 * self.gradient)]
        return self.jet.diffusion(noise, [*shared, *common])
