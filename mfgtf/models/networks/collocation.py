"""Fit a network to its equation along the crowd's paths.

The residual's integral along a path counts most, since it is the network's own error at the path's end.
"""

import numpy as np

from mfgtf.backend import Array
from mfgtf.models.networks.fitting import CHUNK, Batch, Fitting, Mixed, softening
from mfgtf.models.networks.training_crowd import Walk

POINTS = 16  # of each path
ALIKE = CHUNK // POINTS  # paths that share their times, and make up a group
FEWEST_GROUPS, MOST_GROUPS = 6, 14  # in a batch, which has about as many points as there are weights
HELD_OUT = 4  # groups
POINTWISE = 0.1  # the weight of the residual at each point, beside its integrals
MIRRORING = 2.5  # the weight of the condition at a bound where agents reflect


class Collocation(Fitting):
    @property
    def free(self) -> bool:
        """Whether the residual's mean at each time is left to a level. Otherwise the slopes are bent to mend it."""
        return False

    def integrals(self, times: Array, lengths: Array) -> Array:
        """Return the matrix that maps a path's residuals to the network's error at each of its points."""
        raise NotImplementedError

    def columns(self, points: Array, rng: np.random.Generator) -> list[Array]:
        """Return all that a row reads."""
        return [points]

    def step(self, walk: Walk, rng: np.random.Generator, settling: bool) -> tuple[float, list[Array]]:
        """Take a step on some of the paths. Return the loss, their points, and those of the paths held out."""
        groups = int(np.clip(2 * (self.size // CHUNK // 2), FEWEST_GROUPS, MOST_GROUPS))
        agents = np.resize(rng.permutation(walk.states.shape[2]), (groups + HELD_OUT, 1, ALIKE))
        batch, held_out = (self._batch(walk, own, rng) for own in np.split(agents, [groups]))
        return self.descend(batch, held_out, settling), [batch.columns[0], held_out.columns[0]]

    def _batch(self, walk: Walk, agents: Array, rng: np.random.Generator) -> Batch:
        steps, groups, free = len(walk.times) - 1, len(agents), self.free
        places = (np.arange(POINTS) + rng.random((groups, 1))) * steps / POINTS
        points = walk.points(places.repeat(ALIKE), agents.repeat(POINTS, 1).ravel())
        lengths = np.diff(walk.times)[places.astype(int)] * steps / POINTS / self.game.duration
        each = zip(points[0, ::ALIKE].reshape(groups, -1), lengths, strict=True)
        roots = np.array([self._root(*own) for own in each], self.packing.dtype)

        def mixing(errors: Array) -> Mixed:
            errors = errors.reshape(groups, POINTS, ALIKE)
            with np.errstate(all="ignore"):
                weights = softening(errors - free * np.median(np.nan_to_num(errors), 2, keepdims=True))
            shares = free * weights**2 / ((weights**2).sum(2, keepdims=True) + 1e-300)
            centring = (weights[..., None] * (np.eye(ALIKE) - shares[:, :, None])).astype(roots.dtype)

            def mixed(rows: Array) -> Array:
                centred = centring @ rows.T.reshape(groups, POINTS, ALIKE, -1)
                return (roots @ centred.reshape(groups, POINTS, -1)).reshape(rows.shape[::-1])

            return mixed

        return Batch(self.columns(points, rng), mixing)

    def _root(self, times: Array, lengths: Array) -> Array:
        """Return R, where |Rr|² sums the squares of a path's residuals r and of their integrals."""
        integrals = self.integrals(times, lengths)
        return np.linalg.cholesky(2 * integrals.T @ integrals + POINTWISE * np.eye(POINTS)).T
