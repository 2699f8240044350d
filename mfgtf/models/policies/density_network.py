"""A crowd's log-density as a network, for agents who feel it.

It has the form of a neural cost to go, in reversed time: the start's log-density stands where the terminal cost does.
"""

from dataclasses import replace

import numpy as np

from mfgtf.backend import Array, Tensor, tf, total
from mfgtf.models.policies.interface import Ask, Given, Weights
from mfgtf.models.policies.jet import Jet
from mfgtf.models.policies.network import Network
from mfgtf.problem.formulas.nodes import ZERO, called, variables
from mfgtf.problem.formulas.tensors import interpolated, located
from mfgtf.problem.model.game import Game

SHARED = ("center", "spread", "geometric", "mean_square", "level_times")  # with the cost to go
ROOM, STEEPNESS = 1.1, 20.0  # times the furthest agent's distance, past which the density falls; and how fast


def prefix(index: int) -> str:
    """Return what the names of a population's weights begin with."""
    return f"density{index}_"


class DensityNetwork(Network):
    def __init__(self, game: Game, index: int, weights: Weights) -> None:
        own = {name.removeprefix(prefix(index)): weights[name] for name in weights if name.startswith(prefix(index))}
        super().__init__(game, index, own | {name: weights[name] for name in SHARED if name in weights})
        if game.long_run:
            self.player = replace(self.player, terminal=ZERO)
        else:
            self.player = replace(self.player, terminal=called(self.terminal, variables("x", game.dim))[0])

    def terminal(self, state: Tensor) -> Tensor:
        """A start with edges is even, and nothing carries agents over those."""
        start = self.player.initial
        if self.game.long_run:
            return 0 * state[:1]
        if start.bounded:
            return 0 * state[:1] + start.log_density_at(start.sample(1, np.random.default_rng(0)))[0]
        return start.log_density(state)

    def given(self, ask: Ask) -> Given:
        """Return what a `Jet` of this network reads."""
        return {"x": self.game.space.held(ask.x), "t": self.game.duration - ask.t, "moments": ask.moments}

    def log_density(self, ask: Ask) -> Tensor:
        """Past the crowd's `bulk`, where nothing was fitted, it falls faster than the net could rise."""
        jet = Jet(self, self.given(ask))
        if "bulk" not in self.weights:
            return self.levelled(jet)
        middle, reach = tf.split(interpolated(self.weights["bulk_times"], self.weights["bulk"], ask.t), 2)
        beyond = tf.nn.relu(total(tf.square((jet.inputs - middle) / reach)) - 1)
        return self.levelled(jet) - STEEPNESS * tf.square(tf.minimum(beyond, 1e6))

    def bulk(self, times: Array, crowds: Array) -> dict[str, Array]:
        """Return the weights of an ellipsoid at each time, which holds the agents `[times, d, N]`."""
        rows, dtype = [], self.weights["center"].dtype
        for x in (tf.constant(own, dtype) for own in crowds):
            z = Jet(self, {"x": x, "t": 0 * x[:1]}).inputs.numpy().T
            middle, spread = z.mean(0), z.std(0) + 1e-6
            rows.append(np.r_[middle, ROOM * spread * np.linalg.norm((z - middle) / spread, axis=1).max()])
        return {prefix(self.index) + "bulk_times": times, prefix(self.index) + "bulk": np.array(rows)}

    def level_rate(self, ask: Ask) -> Tensor:
        """Return the rate at which its level rises in reversed time, which a `Jet` leaves out."""
        times, level = self.weights["level_times"], self.weights["level"][:, 0]
        rates = (level[1:] - level[:-1]) / (times[1:] - times[:-1])
        return tf.gather(rates, located(times, self.given(ask)["t"][0])[0])[None]

    def score(self, ask: Ask) -> Tensor:
        return Jet(self, self.given(ask)).gradient
