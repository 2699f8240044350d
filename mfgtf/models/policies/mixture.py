"""A crowd's density as Gaussians whose shares, means and shapes change linearly between some times."""

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import logsumexp

from mfgtf.backend import Array, Tensor, constant, tf
from mfgtf.models.policies.interface import Ask, Weights
from mfgtf.problem.formulas.tensors import interpolated
from mfgtf.problem.model.clock import spaced
from mfgtf.problem.model.game import Game

SIZES = (1, 4, 16)
ROUNDS, FIRST_ROUNDS = 3, 20  # of expectation and maximisation, at each later time and at the first that is fitted
WORTH = 0.01  # in log-likelihood: what each e-fold of the Gaussians must gain
OUTLIERS = 1e-3  # the share of the crowd that lies outside what is trusted
FLOOR_TIMES = 129  # at which that is sampled. Between them it goes with the Gaussians' heights.
FARTHEST = 1e15  # spreads, whose square float32 still holds


class MovingMixture:
    """Under common noise it is the density of the state and the aggregates together, over all the noise's paths."""

    def __init__(self, game: Game, index: int, weights: Weights) -> None:
        self.game, self.weights = game, weights

    def log_density(self, ask: Ask) -> Tensor:
        return tf.reduce_logsumexp(self._parts(ask)[0], 0, keepdims=True)

    def score(self, ask: Ask) -> Tensor:
        heights, white, whiteners = self._parts(ask)
        pulls = tf.reduce_sum(whiteners * white[:, :, None], 1)
        return -tf.reduce_sum(tf.nn.softmax(heights, 0)[:, None] * pulls, 0)

    def _parts(self, ask: Ask) -> tuple[Tensor, Tensor, Tensor]:
        x = self.game.space.held(ask.x) if self.game.space.periodic.any() else ask.x
        x = tf.concat([x, ask.observed], 0) if self.game.seen else x
        shares, means, whiteners = (
            interpolated(self.weights["density_times"], self.weights[name], ask.t)
            for name in ("shares", "means", "whiteners")
        )
        count, dim, agents = self.weights["shares"].shape[1], x.shape[0], tf.shape(x)[1]
        whiteners = tf.reshape(whiteners, [count, dim, dim, agents])
        white = tf.reduce_sum(whiteners * (x - tf.reshape(means, [count, dim, agents]))[:, None], 2)
        white = tf.where(tf.abs(white) < FARTHEST, white, constant(FARTHEST, white))
        diagonal = tf.reduce_sum(whiteners * constant(np.eye(dim)[:, :, None], x), 2)
        heights = tf.reduce_sum(tf.math.log(diagonal) - white * white / 2, 1) - dim / 2 * np.log(2 * np.pi)
        return heights + tf.math.log(shares + 1e-30), white, whiteners


def weights_of(times: Array, shares: Array, means: Array, covs: Array) -> dict[str, Array]:
    """Return the weights of Gaussians that are known at `times`: `[T, C]`, `[T, C, d]` and `[T, C, d, d]`."""
    rng, roots = np.random.default_rng(0), np.linalg.cholesky(covs)
    whiteners, floors, noise = np.linalg.inv(roots), [], rng.standard_normal((4096, means.shape[2]))
    tried = spaced(times, FLOOR_TIMES)
    for own in zip(*(part[tried] for part in (shares, means, whiteners, roots)), strict=True):
        counts = np.diff(np.round(np.append(0, own[0].cumsum()) * len(noise))).astype(int)
        pieces = zip(np.split(noise, counts.cumsum()[:-1]), own[1], own[3], strict=True)
        points = np.concatenate([piece @ root.T + mean for piece, mean, root in pieces])
        floors.append(np.quantile(logsumexp(_heights(points, *own[:3]), 0), OUTLIERS))
    heights = (shares * np.log(np.diagonal(whiteners, axis1=2, axis2=3)).sum(2)).sum(1)
    floor = heights + np.interp(range(len(times)), tried, floors - heights[tried])
    tables = {"shares": shares, "means": means, "whiteners": whiteners, "floor": floor}
    return {"density_times": times} | {name: table.reshape(len(times), -1) for name, table in tables.items()}


def fitted(times: Array, paths: Array, between: Array | None = None) -> dict[str, Array]:
    """Return the weights for agents at `paths [T, N, d]`, with as many Gaussians as held-out agents bear out.

    Any times `between` those get covariances that change evenly, as they do when noise spreads a narrow start.
    """
    least = 1e-4 * np.maximum(paths.std(1), 1e-4 * paths.std((0, 1)) + 1e-100) ** 2
    own, held_out = np.array_split(paths[-1], 2)
    sizes = [size for size in SIZES if size == 1 or len(own) > 8 * size * paths.shape[2]]
    trials = [_fit(own, _seeded(own, size), FIRST_ROUNDS, least[-1])[0] for size in sizes]
    scores = [logsumexp(_heights(held_out, *_whitened(fit)), 0).mean() for fit in trials]
    belonging = _seeded(paths[-1], sizes[int(np.argmax(scores - WORTH * np.log(sizes)))])
    fits: list[tuple[Array, Array, Array]] = []
    for points, floor in zip(paths[::-1], least[::-1], strict=True):  # each agent keeps its Gaussian, as a first guess
        fit, belonging = _fit(points, belonging, ROUNDS if fits else FIRST_ROUNDS, floor)
        fits.append(fit)
    parts = [np.array(part) for part in zip(*fits[::-1], strict=True)]
    if between is None:
        return weights_of(times, *parts)
    shown = np.union1d(times, between)
    return weights_of(shown, *(make_interp_spline(times, part, k=1)(shown) for part in parts))


def _seeded(points: Array, count: int) -> Array:
    white = (points - points.mean(0)) / (points.std(0) + 1e-300)
    distances = (white[:count] ** 2).sum(1)[:, None] - 2 * white[:count] @ white.T
    return np.eye(count)[:, distances.argmin(0)]


def _fit(points: Array, belonging: Array, rounds: int, least: Array) -> tuple[tuple[Array, Array, Array], Array]:
    for _ in range(rounds if len(belonging) > 1 else 1):
        belonging = belonging + 1e-6 / len(belonging)
        sizes = belonging.sum(1)
        means = belonging @ points / sizes[:, None]
        covs = np.array([(points - m).T * own @ (points - m) for m, own in zip(means, belonging, strict=True)])
        fit = sizes / sizes.sum(), means, covs / sizes[:, None, None] + np.diag(least)
        heights = _heights(points, *_whitened(fit))
        belonging = np.exp(heights - heights.max(0))
        belonging /= belonging.sum(0)
    return fit, belonging


def _whitened(fit: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    return fit[0], fit[1], np.linalg.inv(np.linalg.cholesky(fit[2]))


def _heights(points: Array, shares: Array, means: Array, whiteners: Array) -> Array:
    squares = np.array([(((points - mean) @ own.T) ** 2).sum(1) for mean, own in zip(means, whiteners, strict=True)])
    volumes = np.log(np.diagonal(whiteners, axis1=1, axis2=2)).sum(1) - points.shape[1] / 2 * np.log(2 * np.pi)
    return (np.log(shares + 1e-300) + volumes)[:, None] - squares / 2
