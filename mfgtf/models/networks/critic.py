"""Fit Φ to the HJB equation, at points of the crowd's paths.

The residual's integral from each point to the horizon counts most. It is the error of Φ at that point, and it is what
tells two wells apart, between which few agents stand.
"""

import numpy as np

from mfgtf.backend import Array, Tensor, constant, tf
from mfgtf.models.networks import residual
from mfgtf.models.networks.fitting import CHUNK, Batch, Fitting, Mixed, softening
from mfgtf.models.networks.training_crowd import Walk
from mfgtf.models.policies import hjb
from mfgtf.models.policies.interface import Given
from mfgtf.models.policies.jet import Jet
from mfgtf.models.policies.network import Network
from mfgtf.problem.formulas.tensors import Rows

POINTS = 16  # of each path
ALIKE = CHUNK // POINTS  # paths that share their times, and make up a group
FEWEST_GROUPS, MOST_GROUPS = 6, 14  # in a batch, which has about as many points as there are weights
HELD_OUT = 4  # groups
POINTWISE = 0.1  # the weight of the residual at each point, beside its integrals
MIRRORING = 2.5  # the weight of Φ's slope across a bound where agents reflect


class Critic(Fitting):
    def step(self, walk: Walk, rng: np.random.Generator, settling: bool) -> tuple[float, list[Array]]:
        """Take a step on some of the paths. Return the loss, their points, and those of the paths held out."""
        groups = int(np.clip(2 * (self.size // CHUNK // 2), FEWEST_GROUPS, MOST_GROUPS))
        agents = np.resize(rng.permutation(walk.states.shape[2]), (groups + HELD_OUT, 1, ALIKE))
        batch, held_out = (self._batch(walk, own, rng) for own in np.split(agents, [groups]))
        return self.descend(batch, held_out, settling), [batch.columns[0], held_out.columns[0]]

    def _batch(self, walk: Walk, agents: Array, rng: np.random.Generator) -> Batch:
        steps, groups = len(walk.times) - 1, len(agents)
        places = (np.arange(POINTS) + rng.random((groups, 1))) * steps / POINTS
        points = walk.points(places.repeat(ALIKE), agents.repeat(POINTS, 1).ravel())
        lengths = np.diff(walk.times)[places.astype(int)] * steps / POINTS / self.game.duration
        each = zip(points[0, ::ALIKE].reshape(groups, -1), lengths, strict=True)
        roots = np.array([self._root(*own) for own in each], self.packing.dtype)
        free = not self.game.needs_level(self.index)

        def mixing(errors: Array) -> Mixed:
            errors = errors.reshape(groups, POINTS, ALIKE)
            with np.errstate(all="ignore"):
                weights = softening(errors - free * np.median(np.nan_to_num(errors), 2, keepdims=True))
            # The mean at each time is left to Φ's level. Otherwise the control would be bent to mend it.
            shares = free * weights**2 / ((weights**2).sum(2, keepdims=True) + 1e-300)
            centring = (weights[..., None] * (np.eye(ALIKE) - shares[:, :, None])).astype(roots.dtype)

            def mixed(rows: Array) -> Array:
                centred = centring @ rows.T.reshape(groups, POINTS, ALIKE, -1)
                return (roots @ centred.reshape(groups, POINTS, -1)).reshape(rows.shape[::-1])

            return mixed

        return Batch([points], mixing)

    def residuals(self, points: Array) -> Array:
        """Return the HJB equation's, in the user's units. Any slope across a bound adds only noise to those."""
        padded = np.pad(points, [(0, 0), (0, -points.shape[1] % CHUNK)], "edge")
        unit = self.packing.arrays[f"{self.index}.costs"][1] / self.game.duration
        return unit * self.values([padded])[: points.shape[1]]

    def row(self, network: Network, given: Given, motion: Tensor, *more: Tensor) -> Tensor:
        own = residual.of(network, given, motion)
        found = hjb.with_exits(own.jet, given, own.value)
        if self.game.mirrors[self.index].any():
            found += MIRRORING * self._across(network, given)
        return found / network.weights["costs"][1]

    def _root(self, times: Array, lengths: Array) -> Array:
        """Return R, where |Rr|² sums the squares of a path's residuals r and of their discounted integrals."""
        onward = np.triu(lengths * np.exp(-self.game.discount * np.maximum(times - times[:, None], 0)))
        return np.linalg.cholesky(2 * onward.T @ onward + POINTWISE * np.eye(POINTS)).T

    def _across(self, network: Network, given: Given) -> Tensor:
        """Where agents reflect, Φ has no slope across the bound. Each point is taken to one such bound.

        The signs are random, so that no residual within the bounds can make up for a slope.
        """
        game, x, rng = self.game, given["x"], np.random.default_rng(0)
        faces = rng.choice(np.argwhere(game.mirrors[self.index]), x.shape[1])
        across, spread = np.eye(game.dim)[:, faces[:, 1]], network.weights["spread"][: game.dim]
        ends = np.array([game.space.low, game.space.high])[faces[:, 0], faces[:, 1]]
        there = tf.where(across > 0, constant(ends[None], x), x)
        slope = Jet(network, given | {"x": there}).gradient[: game.dim] * spread
        near = tf.exp(-tf.reduce_sum(tf.abs(there - x) / spread, 0, True) / 2)
        if (forced := network.player.events.forced) and forced.margin:  # nobody reflects where they leave
            near *= tf.cast(Rows(given | {"x": there})([forced.margin]) < 0, near.dtype)
        return near * tf.reduce_sum(slope * constant(across * rng.choice([-1, 1], x.shape[1]), x), 0, True)
