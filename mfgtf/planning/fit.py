"""Regress −∇Φ on a plan's velocities. That needs no time steps and no Laplacian, so a deep network is affordable."""

import tensorflow as tf

from mfgtf.backend import Tensor, total
from mfgtf.layers.potential import BasePotential
from mfgtf.layers.resnet import Weights
from mfgtf.planning.descent import Descent
from mfgtf.planning.job import Job


def regression(job: Job, potential: BasePotential, tolerance: float) -> Descent:
    """Return the descent on `Samples` of a plan.

    An error counts by its square up to `tolerance` and by its size beyond, so where a crowd splits the fit takes one
    side or the other, and does not lead agents down the middle.
    """

    def loss(weights: Weights, position: Tensor, time: Tensor, velocity: Tensor) -> Tensor:
        jet = potential.jet(potential.prepare(weights), potential.schedule(weights, time), position)
        return tf.reduce_mean(tf.sqrt(total(tf.square(jet.gradient + velocity)) + tolerance**2)) - tolerance

    return Descent.on(job, potential, loss)
