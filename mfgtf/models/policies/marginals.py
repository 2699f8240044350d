"""A crowd's density within bounds. Each axis that has one gets its own marginal, and Gaussians join them.

The Gaussians are of that axis's normal score, Φ⁻¹(F(x)), which has no bound. So the mass within the bounds is one, and
the density at a bound is the crowd's own.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from mfgtf.backend import Array, Tensor, constant, tf
from mfgtf.models.policies.interface import Ask, Weights
from mfgtf.models.policies.mixture import MovingMixture
from mfgtf.problem.external import OUTSIDE
from mfgtf.problem.formulas.tensors import interpolated, picked
from mfgtf.problem.model.game import Game

BINS = 12  # of each half of a marginal
THIN, THICK = 3.0, 1.4  # powers by which the bins' shares grow: from an open end, and from a bound that the crowd is at
TOUCHING = 0.05  # of the crowd: if so many are nearer to a bound than they are wide, the crowd is at that bound
SCORED = 2.5  # the normal score past which the Gaussians are read no further


class Joined:
    """`knots` and `heights` have a row for each of `marginal_times`, of a broken line for each axis with a bound."""

    def __init__(self, game: Game, index: int, weights: Weights) -> None:
        self.game, self.weights, self.gaussians = game, weights, MovingMixture(game, index, weights)
        self.axes = np.flatnonzero(game.walls.any(0)).tolist()

    def log_density(self, ask: Ask) -> Tensor:
        knots, heights = (
            tf.reshape(
                interpolated(self.weights["marginal_times"], self.weights[name], ask.t),
                [len(self.axes), 2 * BINS + 2, -1],
            )
            for name in ("knots", "heights")
        )
        x, widths = picked(ask.x, self.axes)[:, None], knots[:, 1:] - knots[:, :-1]
        shares = tf.minimum(tf.maximum(tf.math.divide_no_nan(x - knots[:, :-1], widths), 0), 1)
        rises, mass = (
            heights[:, 1:] - heights[:, :-1],
            tf.reduce_sum(widths * (heights[:, 1:] + heights[:, :-1]), 1) / 2,
        )
        below = tf.reduce_sum(widths * shares * (heights[:, :-1] + shares * rises / 2), 1) / mass
        height = tf.maximum(
            (heights[:, 0] + tf.reduce_sum(shares * rises, 1)) / mass, 1e-9 / (knots[:, -1] - knots[:, 0])
        )
        least = float(np.exp(-(SCORED**2) / 2) / SCORED / 2.8)
        scores = tf.math.ndtri(tf.minimum(tf.maximum(below, least), 1 - least))
        placing = np.eye(self.game.dim)[:, self.axes]
        place = ask.x * constant(1 - placing.sum(1, keepdims=True), x) + constant(placing, x) @ scores
        own = tf.reduce_sum(tf.math.log(height) + scores * scores / 2 + np.log(2 * np.pi) / 2, 0, True)
        return tf.maximum(own + self.gaussians.log_density(ask._replace(x=place)), OUTSIDE)

    def score(self, ask: Ask) -> Tensor:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(x := tf.identity(ask.x))
            log_density = self.log_density(ask._replace(x=x))
        return tape.gradient(log_density, x)


def density(game: Game, index: int, weights: Weights) -> Joined | MovingMixture:
    return (Joined if "knots" in weights else MovingMixture)(game, index, weights)


def fitted(game: Game, times: Array, paths: Array, count: int) -> tuple[dict[str, Array], Array]:
    """Return the marginals' weights for agents at `paths [T, N, d]`, and `count` of those with their normal scores."""
    scored = paths[:, :count].copy()
    if not len(axes := np.flatnonzero(game.walls.any(0))):
        return {}, scored
    ranked = np.sort(paths[..., axes].swapaxes(1, 2))
    lines = np.array([list(map(_line, own, game.space.low[axes], game.space.high[axes])) for own in ranked])
    knots, heights = np.moveaxis(lines, 2, 0).reshape(2, len(times), -1)
    scored[..., axes] = ndtri((scored[..., axes].argsort(1).argsort(1) + 0.5) / scored.shape[1])
    return {"marginal_times": times, "knots": knots, "heights": heights}, scored


def floor(game: Game, weights: Mapping[str, Array], paths: Array) -> Array:
    """Return the least trusted log-density at the `density_times`: that of the loneliest of some agents."""
    joined = Joined(game, 0, {name: tf.constant(own) for name, own in weights.items()})
    times, rows = weights["marginal_times"][::4], np.concatenate(paths[::4]).T
    ask = Ask(*map(tf.constant, (rows[: game.dim], times.repeat(paths.shape[1])[None], rows[game.dim :])))
    floors = joined.log_density(ask).numpy().reshape(len(times), -1).min(1)
    return np.interp(weights["density_times"], times, floors)[:, None]


def _line(x: Array, low: float, high: float) -> tuple[Array, Array]:
    """Return the knots and the heights for some rising places. Each bin's height stands at its middle."""
    first, near, far, last = np.interp([0, TOUCHING, 1 - TOUCHING, 1], ranks := np.linspace(0, 1, len(x)), x)
    touches = first - low < (near - first) / 20 + 1e-300, high - last < (last - far) / 20 + 1e-300
    rising, falling = (np.linspace(0, 1, BINS + 1) ** (THICK if own else THIN) / 2 for own in touches)
    shares = np.r_[rising, 1 - falling[-2::-1]]
    edges = np.interp(shares, ranks, x) + 1e-4 * (last - first + 1e-30) * (
        shares - touches[1]
    )  # where many stand at one place
    edges[[0, -1]] = np.where(touches, [low, high], edges[[0, -1]])
    edges = np.clip(edges, low, high)
    middles, heights = (
        (edges[1:] + edges[:-1]) / 2,
        np.diff(shares) / np.maximum(np.diff(edges), 1e-5 * (last - first) + 1e-300),
    )
    ends = [
        heights[at] * (heights[at] / heights[at + way]) ** 0.3 if touch else 0.0
        for at, way, touch in zip((0, -1), (1, -1), touches, strict=True)
    ]
    return np.r_[edges[0], middles, edges[-1]], np.r_[ends[0], heights, ends[1]]
