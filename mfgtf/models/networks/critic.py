"""Fit Φ to the HJB equation, at points of the crowd's paths."""

import numpy as np

from mfgtf.backend import Array, Tensor, constant, tf
from mfgtf.models.networks import residual
from mfgtf.models.networks.collocation import MIRRORING, Collocation
from mfgtf.models.policies import hjb
from mfgtf.models.policies.interface import Given
from mfgtf.models.policies.jet import Jet
from mfgtf.models.policies.network import Network
from mfgtf.problem.formulas.tensors import Rows


class Critic(Collocation):
    @property
    def free(self) -> bool:
        return not self.game.needs_level(self.index)

    def integrals(self, times: Array, lengths: Array) -> Array:
        """They reach to the horizon, and are what tells two wells apart, between which few agents stand."""
        return np.triu(lengths * np.exp(-self.game.discount * np.maximum(times - times[:, None], 0)))

    def residuals(self, points: Array) -> Array:
        """Return the HJB equation's, in the user's units. Any slope across a bound adds only noise to those."""
        unit = self.packing.arrays[f"{self.index}.costs"][1] / self.game.duration
        return unit * self.at_any(self._rows, points)[0]

    def row(self, network: Network, given: Given, motion: Tensor, *more: Tensor) -> Tensor:
        own = residual.of(network, given, motion)
        found = hjb.with_exits(own.jet, given, own.value)
        if self.game.mirrors[self.index].any():
            found += MIRRORING * self._across(network, given)
        return found / network.weights["costs"][1]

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
