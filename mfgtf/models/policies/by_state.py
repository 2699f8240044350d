"""The density of a crowd that has axes of states, or whose mass changes.

It is that of the other axes, times the mass, times each state's chance there, which is by Fisher's linear discriminant.
"""

from dataclasses import replace

import numpy as np

from mfgtf.backend import Array, Tensor, column, tf, total
from mfgtf.models.policies import marginals
from mfgtf.models.policies.interface import Ask, Weights
from mfgtf.problem.formulas.tensors import interpolated, picked
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.space import Space

RARE = 1e-3  # the least chance of a state that is trusted


class ByState:
    """Each `state0`, `state1`, ... has at `state_times` the logits' slopes and constants, `[values, k + 1]`."""

    def __init__(self, game: Game, index: int, weights: Weights) -> None:
        self.game, self.index, self.weights = game, index, weights
        self.smooth = marginals.density(smooth_part(game), index, weights) if game.space.smooth else None

    def log_density(self, ask: Ask) -> Tensor:
        game, weights = self.game, self.weights
        x = picked(ask.x, game.space.smooth) if self.smooth else ask.x[:0]
        found = self.smooth.log_density(ask._replace(x=x)) if self.smooth else 0 * ask.t
        for axis, own in game.space.states.items():
            table = interpolated(weights["state_times"], weights[f"state{axis}"], ask.t)
            table = tf.reshape(table, [len(own.values), x.shape[0] + 1, -1])
            chances = tf.nn.log_softmax(tf.reduce_sum(table[:, :-1] * x, 1) + table[:, -1], 0)
            found += total(chances * tf.cast(tf.equal(ask.x[axis : axis + 1], column(own.values, x)), x.dtype))
        if self.index in game.flows:
            mass = weights["levels"][:, game.flows[self.index].mass, None]
            found += tf.math.log(interpolated(weights["times"], mass, ask.t) + 1e-30)
        return found

    def score(self, ask: Ask) -> Tensor:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(x := tf.identity(ask.x))
            log_density = self.log_density(ask._replace(x=x))
        return tape.gradient(log_density, x, unconnected_gradients="zero")


def smooth_part(game: Game) -> Game:
    """Return a game that has the other axes' space, and is good for nothing else."""
    space, kept = game.space, game.space.smooth
    names = [game.names[axis] for axis in kept]
    return replace(game, names=names, space=Space(space.low[kept], space.high[kept], space.periodic[kept]))


def fitted(game: Game, times: Array, paths: Array) -> dict[str, Array]:
    """Return the states' weights for agents at `paths [T, N, d]`."""
    found = {"state_times": times} if game.space.states else {}
    for axis, own in game.space.states.items():
        each = (_logits(x[:, game.space.smooth], np.searchsorted(own.middles, x[:, axis]), own.values) for x in paths)
        found[f"state{axis}"] = np.array(list(each))
    return found


def _logits(x: Array, places: Array, values: Array) -> Array:
    members = np.eye(len(values))[:, places] + 1e-6 / len(x)
    middle, sizes = x.mean(0), members.sum(1)
    means = members @ (x - middle) / sizes[:, None]
    apart = x - middle - means[places]
    slopes = np.linalg.solve(apart.T @ apart / len(x) + np.diag(0.01 * x.var(0) + 1e-100), means.T).T
    return np.c_[slopes, np.log(sizes) - (slopes * (means / 2 + middle)).sum(1)].ravel()
