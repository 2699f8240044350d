"""How far moved points still are from a target, by a network trained to tell them apart.

For clouds that are close, W₂² is about the largest value of 2 (E_target f − E_moved f) − E |∇f|² over functions f. A
trained f gives a lower estimate of that on held-out rows, and sees far more in many dimensions than distances do.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, total
from mfgtf.layers.deep import DeepPotential
from mfgtf.layers.resnet import Weights
from mfgtf.optimize.minibatch import Descent, Schedule
from mfgtf.planning.clouds.linear_map import Ends
from mfgtf.simulation.job import Job

PLANE_STEPS, STEPS, BATCH, RATE = 400, 1200, 512, 0.004


class Mismatch(NamedTuple):
    """A mean squared distance as a share of the target's variance, and its standard error."""

    share: float
    error: float


def mismatch(job: Job, stage: str, seen: Ends, held_out: Ends) -> Mismatch:
    """Train on `seen` and measure on `held_out`. The source of each is the moved points."""
    (mean, cov), dim = seen.target.moments, job.problem.dim
    critic = DeepPotential(dim, 32 if dim <= 3 else 64, 1, 16 * (dim <= 3), 3, dtype="float64")

    def columns(points: Array) -> Array:
        return ((points - mean) / np.sqrt(np.trace(cov) / dim)).T

    def terms(weights: Weights, moved: Tensor, target: Tensor) -> Tensor:
        points, middle = tf.concat([moved, target], 1), tf.fill([1, 1], tf.constant(0.5, moved.dtype))
        jet = critic.jet(critic.prepare(weights), critic.schedule(weights, middle), points)
        (at_moved, at_target), slopes = tf.split(jet.phi, 2, 1), tf.split(total(tf.square(jet.gradient)), 2, 1)
        return (2 * (at_moved - at_target) + (slopes[0] + slopes[1]) / 2) / dim

    def draw(count: int, rng: np.random.Generator) -> list[Array]:
        return [columns(cloud.draw(count, rng)) for cloud in seen]

    aside = job.aside()
    steps = min(PLANE_STEPS if dim <= 3 else STEPS, 10 * min(map(len, seen)) // BATCH + 100)
    Descent.on(aside, critic, lambda *given: tf.reduce_mean(terms(*given))).run(
        stage, draw, Schedule(steps, BATCH, RATE)
    )
    count, rng = min(map(len, held_out)), job.rng(stage)
    pairs = (cloud.points[:count] if cloud.even else cloud.draw(count, rng) for cloud in held_out)
    values = -terms(critic.tensors(), *(tf.constant(columns(points), tf.float64) for points in pairs)).numpy()
    return Mismatch(float(values.mean()), float(values.std() / np.sqrt(count)))
