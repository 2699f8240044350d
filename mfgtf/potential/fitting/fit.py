"""Regress −∇Φ on a plan's velocities. That needs no time steps and no Laplacian, so a deep network is affordable."""

from dataclasses import dataclass
from typing import Any

import tensorflow as tf

from mfgtf.backend import Array, Tensor, Weights, multiply, total
from mfgtf.core.job import Job
from mfgtf.core.optimize.minibatch import Descent, Schedule
from mfgtf.potential.fitting.plan import Plan
from mfgtf.potential.networks.deep import DeepPotential
from mfgtf.potential.networks.potential import BasePotential


@dataclass(frozen=True)
class Detail:
    """Of a deep fit: its `steps`, and the number and the typical `frequency` of its `waves`."""

    steps: int = 2500
    waves: int = 16
    frequency: float = 3.0
    width: int = 48


def regression(job: Job, potential: BasePotential, tolerance: float, metric: Array | None = None) -> Descent:
    """Return the descent on `Samples` of a plan.

    An error counts by its square up to `tolerance` and by its size beyond, so where a crowd splits the fit takes one
    side or the other, and does not lead agents down the middle.
    """

    def loss(weights: Weights, position: Tensor, time: Tensor, velocity: Tensor) -> Tensor:
        jet = potential.jet(potential.prepare(weights), potential.schedule(weights, time), position)
        error = jet.gradient + velocity if metric is None else multiply(metric, jet.gradient + velocity)
        return tf.reduce_mean(tf.sqrt(total(tf.square(error)) + tolerance**2)) - tolerance

    return Descent.on(job, potential, loss)


def deep(job: Job, stage: str, plan: Plan, dim: int, detail: Detail, effort: int, share: float) -> DeepPotential:
    """Return a potential fitted to a game's plan. `effort` multiplies its size and the fit's length."""
    settings = job.settings
    width, depth = settings.width or int(detail.width * effort**0.5), 2 if settings.depth is None else settings.depth
    waves: Any = {"waves": detail.waves * effort, "frequency": detail.frequency}
    potential = DeepPotential(dim, width, depth, **waves, time_terms=10, seed=settings.seed, dtype="float64")
    stage += f"-{effort}" if effort > 1 else ""
    regression(job, potential, 0.5).run(stage, plan.draw, Schedule(detail.steps * effort, 512, 0.015), share=share)
    return potential
