"""How far moved points still are from a target, by a network trained to tell them apart.

For clouds that are close, W₂² is about the largest value of (E_target f − E_moved f)² / E |∇f|² over functions f. A
trained f gives a lower estimate of that on held-out rows, and sees far more in many dimensions than distances do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, Weights, total
from mfgtf.clouds.linear_map import Ends
from mfgtf.core.job import Job
from mfgtf.core.optimize.minibatch import Descent, Schedule
from mfgtf.potential.networks.deep import DeepPotential

PLANE_STEPS = 400  # in up to three dimensions
STEPS = 1200
BATCH = 512
RATE = 0.004


class Mismatch(NamedTuple):
    """A mean squared distance as a share of the target's variance, and its standard error."""

    share: float
    error: float


class Critic:
    """One network, compiled once and trained afresh for each check. Its time input tells several targets apart."""

    def __init__(self, job: Job) -> None:
        self.job, self.aside, dim = job, job.aside(), job.problem.dim
        times = int(np.clip(2 * len(job.problem.clouds) - 1, 3, 32))
        self.network = DeepPotential(
            dim, width=32 if dim <= 3 else 64, depth=1, waves=16 * (dim <= 3), time_terms=times, dtype="float64"
        )
        self.untrained, self.descent = self.network.arrays(), Descent.on(self.aside, self.network, self._loss)

    def mismatches(self, seen: Sequence[Ends], held_out: Sequence[Ends]) -> list[Mismatch | None]:
        """Train on `seen` and measure on `held_out`. The source of each is the moved points.

        A critic that the time limit cuts short has seen too little to count, and gives nothing.
        """
        self.job.display.say("Checking the match")
        dim, times = self.job.problem.dim, (np.arange(len(seen)) + 0.5) / len(seen)

        def columns(index: int, *points: Array) -> Array:
            mean, cov = seen[index].target.moments
            scaled = [((rows - mean) / np.sqrt(np.trace(cov) / dim)).T for rows in points]
            return np.concatenate([*scaled, np.full((1, len(points[0])), times[index])])

        def draw(count: int, rng: np.random.Generator) -> list[Array]:
            each = -(-count // len(seen))
            table = np.hstack([columns(i, *(cloud.draw(each, rng) for cloud in ends)) for i, ends in enumerate(seen)])
            return np.split(table[:, rng.permutation(table.shape[1])[:count]], [dim, 2 * dim])

        rows, most = sum(min(map(len, ends)) for ends in seen), (PLANE_STEPS if dim <= 3 else STEPS) * len(seen) ** 0.5
        self.network.assign(self.untrained)
        self.aside.hurried = False
        self.descent.run("critic", draw, Schedule(int(min(most, 10 * rows // BATCH + 100)), BATCH, RATE))
        if self.aside.hurried:
            self.job.hurried = True
            return [None] * len(seen)
        found: list[Mismatch | None] = []
        for index, ends in enumerate(held_out):
            count, rng = min(map(len, ends)), self.job.rng("critic")
            table = columns(index, *(cloud.points[:count] if cloud.even else cloud.draw(count, rng) for cloud in ends))
            given = map(tf.constant, np.split(table, [dim, 2 * dim]))
            apart, steepness = (np.asarray(part) for part in self._parts(self.network.tensors(), *given))
            gap, error, scale = apart.mean(), apart.std() / np.sqrt(count), dim * steepness.mean() + 1e-300
            found.append(Mismatch(float(gap * abs(gap) / scale), float((2 * abs(gap) + error) * error / scale)))
        return found

    def _parts(self, weights: Weights, moved: Tensor, target: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        """Return f at the target less f at the moved points, and the mean of |∇f|² at the two."""
        network, points = self.network, tf.concat([moved, target], 1)
        jet = network.jet(network.prepare(weights), network.schedule(weights, tf.tile(time, [1, 2])), points)
        (at_moved, at_target), slopes = tf.split(jet.phi, 2, 1), tf.split(total(tf.square(jet.gradient)), 2, 1)
        return at_target - at_moved, (slopes[0] + slopes[1]) / 2

    def _loss(self, *given: Tensor) -> Tensor:
        apart, steepness = self._parts(*given)
        return tf.reduce_mean(steepness - 2 * apart) / self.job.problem.dim
