"""The policy of a neural cost to go: the Hamiltonian's minimum where that has a closed form, or a second network."""

from collections.abc import Callable

import numpy as np

from mfgtf.backend import Tensor, column, constant, tf
from mfgtf.models.policies import hjb, implied
from mfgtf.models.policies.interface import Ask, Given, Weights
from mfgtf.models.policies.jet import REACH, Jet, Layers
from mfgtf.problem.formulas.tensors import Rows, interpolated
from mfgtf.problem.model.game import Game


def input_count(game: Game) -> int:
    return game.dim + len(game.seen)


class Network:
    """Its weights are those of `models.networks.first_weights`, and these.

    Attributes:
        center, spread: of the inputs, and which of those are `geometric`.
        control_units: see `problem.model.scales`.
        last_levels: the game's, at the horizon.
        level: Φ's, at `level_times`.
        costs: the net's unit, a residual's, and the terminal cost's middle and spread along the paths.
        actor_reach: the spreads past which the control stays as it is. One that grew on could carry agents off.
        pivot: the terminal cost at which its factor counts for nothing.
    """

    densities_at: Callable[[Ask], Given]  # which its equilibrium sets

    def __init__(self, game: Game, index: int, weights: Weights) -> None:
        self.game, self.index, self.player, self.weights = game, index, game.players[index], weights
        self.layers = Layers(weights)

    @property
    def costs(self) -> list[Tensor]:
        return tf.unstack(self.weights["costs"])

    def value(self, given: Given) -> Tensor:
        return self.levelled(Jet(self, given))

    def levelled(self, jet: Jet) -> Tensor:
        level = interpolated(self.weights["level_times"], self.weights["level"], jet.moments.t)
        return jet.value + jet.moments.spread(level)

    def eagerness(self, given: Given) -> Tensor:
        """`given` has the control."""
        jet = Jet(self, given)
        return hjb.eagerness(jet, given, hjb.residual(jet, given))

    def control(self, given: Given, jet: Jet | None = None) -> Tensor:
        jet, player, inverse = jet or Jet(self, given), self.player, self.game.inverse_prices[self.index]
        if "actor_output" in self.weights:
            return self._acted(jet)
        rest = tf.tile(tf.zeros_like(given["t"]), [len(player.controls), 1])
        slope = self._slope(given, rest, jet.gradient[: self.game.dim])
        if inverse is None:  # each control has a price of its own, which varies
            unit = self.weights["control_units"]
            return -slope * unit / tf.maximum(self._slope(given, rest + unit) - self._slope(given, rest), 1e-30)
        diagonal = np.count_nonzero(inverse) == len(inverse)
        return -column(np.diag(inverse), slope) * slope if diagonal else -constant(inverse, slope) @ slope

    def _slope(self, given: Given, control: Tensor, costate: Tensor = None) -> Tensor:
        """Return the Hamiltonian's gradient by the control. Without a `costate` it is that of the cost alone."""
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(control)
            rows = Rows(given | {"u": control})
            paid = rows([self.player.steering_cost])
            drift = None if costate is None else rows(self.player.drift)
        if drift is None:
            return tape.gradient(paid, control)
        return tape.gradient([paid, drift], control, [tf.ones_like(paid), costate])

    def _acted(self, jet: Jet) -> Tensor:
        layers, player = self.layers, self.player
        terms = jet.time.with_one(self.weights["actor_first"].shape[1] - jet.inputs.shape[0])
        reach = self.weights.get("actor_reach", REACH)  # which a model before format 6 lacks
        seen = tf.concat([tf.minimum(tf.maximum(jet.inputs, -reach), reach), jet.moments.spread(terms)], 0)
        first = tf.tanh(layers.forward("actor_first", seen))
        second = tf.tanh(layers.forward("actor_second", tf.concat([first, seen[-1:]], 0)))
        raw = tf.minimum(tf.maximum(layers.forward("actor_output", tf.concat([first, second, seen], 0)), -20), 20)
        below, above = np.isfinite(player.low), np.isfinite(player.high)
        low, high = np.where(below, player.low, 0), np.where(above, player.high, 0)
        unit = self.weights.get("control_units", 1.0)  # which a model before format 5 lacks
        forms = [  # each spans decades, so that a control's unit need be known only roughly
            (below & above, lambda: column(low, raw) + column(high - low, raw) * tf.sigmoid(2 * raw)),
            (below & ~above, lambda: column(low, raw) + unit * tf.exp(raw)),
            (~below & above, lambda: column(high, raw) - unit * tf.exp(raw)),
            (~below & ~above, lambda: unit * (tf.exp(raw) - tf.exp(-raw)) / 2),
        ]
        return tf.add_n([column(mask, raw) * form() for mask, form in forms if mask.any()])

    def terminal(self, state: Tensor) -> Tensor:
        """Return the terminal cost at columns of the state, with any aggregates under it."""
        game, zero = self.game, tf.zeros_like(state[:1])
        if game.common:
            levels = implied.levels(game, self.weights, zero + game.duration, state[game.dim :])
        else:
            levels = self.weights["last_levels"] + zero
        given = {"x": state[: game.dim], "t": zero + game.duration, "level": levels}
        if self.player.terminal.uses("density"):
            given |= self.densities_at(Ask(given["x"], given["t"]))
        return Rows(given)([self.player.terminal])
