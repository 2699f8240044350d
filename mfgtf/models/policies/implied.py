"""Under common noise: the aggregates and the prices that read a control, from the time and those that are observed.

Each is its own path, plus functions of time times each observed aggregate and a bend in it.
"""

import numpy as np

from mfgtf.backend import Tensor, column, constant, tf
from mfgtf.models.policies.interface import Weights
from mfgtf.models.policies.time_terms import TimeTerms
from mfgtf.problem.formulas.tensors import interpolated, picked
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.space import FAR

TERMS = 7  # functions of time


def observed_among(game: Game, levels: Tensor) -> Tensor:
    """Return the rows of some levels that an `Ask` has."""
    return picked(levels, game.seen) if game.seen else None


def features(game: Game, weights: Weights, t: Tensor, observed: Tensor) -> Tensor:
    """Return what the `slopes` multiply."""
    z = (observed - weights["center"][game.dim :]) / weights["spread"][game.dim :]
    shapes, terms = tf.concat([z, tf.sqrt(1 + z * z) - 1], 0), TimeTerms(t, game.duration).with_one(TERMS)
    return tf.reshape(shapes[:, None] * terms, [2 * len(game.seen) * TERMS, -1])


def levels(game: Game, weights: Weights, t: Tensor, observed: Tensor) -> Tensor:
    """Return all the game's. `weights` are any population's."""
    if not game.implied:
        return observed
    found = interpolated(weights["times"], weights["levels"], t)
    if game.seen:
        found += weights["slopes"] @ features(game, weights, t, observed)
        placing = np.eye(game.width)[:, game.seen]
        found = found * column(1 - placing.sum(1), t) + constant(placing, t) @ observed
    low, high = (column(own, t) for own in game.ranges.clip(-FAR, FAR))
    return tf.minimum(tf.maximum(found, low), high)
