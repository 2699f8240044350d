"""Regress −∇Φ on a plan's velocities. That needs no time steps and no Laplacian, so a deep network is affordable."""

import tensorflow as tf

from mfgtf.backend import Tensor, total
from mfgtf.layers.deep import DeepPotential
from mfgtf.layers.potential import BasePotential
from mfgtf.layers.resnet import Weights
from mfgtf.optimize.minibatch import Descent, Schedule
from mfgtf.planning.plan import Plan
from mfgtf.simulation.job import Job

STEPS = 2500


def regression(job: Job, potential: BasePotential, tolerance: float) -> Descent:
    """Return the descent on `Samples` of a plan.

    An error counts by its square up to `tolerance` and by its size beyond, so where a crowd splits the fit takes one
    side or the other, and does not lead agents down the middle.
    """

    def loss(weights: Weights, position: Tensor, time: Tensor, velocity: Tensor) -> Tensor:
        jet = potential.jet(potential.prepare(weights), potential.schedule(weights, time), position)
        return tf.reduce_mean(tf.sqrt(total(tf.square(jet.gradient + velocity)) + tolerance**2)) - tolerance

    return Descent.on(job, potential, loss)


def deep(job: Job, stage: str, plan: Plan, dim: int, width: int, effort: int, share: float) -> DeepPotential:
    """Return a potential fitted to a game's plan. `effort` multiplies its size and the fit's length."""
    settings = job.settings
    width, depth = settings.width or int(width * effort**0.5), 2 if settings.depth is None else settings.depth
    potential = DeepPotential(dim, width, depth, 16 * effort, 10, 3.0, settings.seed, dtype="float64")
    stage += f"-{effort}" * (effort > 1)
    regression(job, potential, 0.5).run(stage, plan.draw, Schedule(STEPS * effort, 512, 0.015), share=share)
    return potential
