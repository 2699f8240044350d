"""Under common noise: fit the levels that read a control to what each world's agents make of them."""

import numpy as np

from mfgtf.backend import Array, tf
from mfgtf.models.networks.levels import Levels
from mfgtf.models.networks.training_crowd import WORLD, Walk
from mfgtf.models.policies import implied

RIDGE = 0.003  # of the features' mean square, so that what no world shows stays as it is


class ImpliedLevels(Levels):
    def _change(self, walk: Walk) -> Array:
        """Move the slopes, and return the change of the path that is left."""
        game, arrays = self.game, self.packing.arrays
        made = np.moveaxis(walk.steps.levels[:, :, ::WORLD], 1, 0).astype(float)  # `[K, times, worlds]`
        weights = {name: tf.constant(own, "float64") for name, own in self.packing.own(0).items()}
        t = tf.constant(walk.times.repeat(made.shape[2])[None])
        observed = implied.observed_among(game, tf.constant(made.reshape(len(made), -1)))
        misses = made - implied.levels(game, weights, t, observed).numpy().reshape(made.shape)
        if game.prices:
            misses[game.prices] = -made[game.prices] / self._effects(self._means(walk)).T[:, :, None]
        misses = np.nan_to_num(misses, posinf=0, neginf=0)
        if game.seen:
            features = np.nan_to_num(implied.features(game, weights, t, observed)).reshape(-1, *made.shape[1:])
            apart = (features - features.mean(2, keepdims=True)).reshape(len(features), -1)
            gram = apart @ apart.T
            gram += (RIDGE * gram.diagonal().mean() + 1e-300) * np.eye(len(gram))
            slopes = np.linalg.solve(gram, apart @ misses.reshape(len(misses), -1).T).T
            misses -= np.tensordot(slopes, features, 1)
            self._slopes = slopes
        return (misses.mean(2).T + arrays["levels"]).clip(*game.ranges) - arrays["levels"]

    def _move(self, change: Array) -> None:
        super()._move(change)
        if self.game.seen:
            self.packing.arrays["slopes"] = self.packing.arrays["slopes"] + self.shares[:, None] * self._slopes
