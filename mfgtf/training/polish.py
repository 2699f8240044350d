"""Lower J itself from a fitted potential. Regression does not see the divergence, so what it leaves is mostly density.

There is no HJB penalty here: where a network cannot be exact, the penalty would buy a smaller residual with a higher J.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, constant
from mfgtf.layers.potential import BasePotential
from mfgtf.optimize.minibatch import ROUND, Descent, Draw, Schedule
from mfgtf.problem.domain import Walls
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System
from mfgtf.simulation import agents
from mfgtf.simulation.job import Job
from mfgtf.simulation.scoring import Scorer
from mfgtf.simulation.walker import Walker
from mfgtf.training.objective import Objective, Penalty
from mfgtf.units import Units

RATE = 3e-4
# Time steps and agents. With half the steps, training learns to cheat the density's integral at a wall or a corner.
IN_THE_OPEN, ON_A_FLOOR = (range(44, 49), 64), (range(92, 97), 32)
LEANS = np.geomspace(0.8, 1.25, ROUND)  # each step has another time grid, or agents learn to jump walls between stages
HELD_OUT, HELD_OUT_STEPS = 1024, 192
MARGIN, STIFFNESS = 0.0015, 3000  # of the length of the crowd's way; of its kinetic energy for each such length


def polish(job: Job, stage: str, units: Units, potential: BasePotential, steps: int, effort: int, share: float) -> None:
    """Train `potential` in place, and keep the result if it scores lower on held-out agents and a finer time grid."""
    system, dtype = System(job.problem, units, job.problem.feels_density), job.settings.dtype
    held_out = job.devices.place(agents.draw(system, HELD_OUT, 256, job.rng(stage), "sobol", dtype))
    if job.problem.domain:
        system = System(_with_walls(job.problem, system, potential), units, system.tracks_density)
    scorer = Scorer(system, potential, job.devices, dtype)

    def score() -> float:
        value = scorer(scorer.layout.flatten(potential.arrays()), HELD_OUT_STEPS, held_out).objective
        return value if np.isfinite(value) else np.inf

    before, weights = score(), potential.arrays()
    time_steps, batch = ON_A_FLOOR if job.problem.domain else IN_THE_OPEN
    descent, draw = on_agents(job, system, potential, time_steps, batch)
    descent.run(stage, draw, Schedule(steps * effort, batch, RATE / effort, hold=0.1), share=share)
    if not score() < before:
        potential.assign(weights)


def on_agents(
    job: Job,
    system: System,
    potential: BasePotential,
    time_steps: Sequence[int],
    batch: int,
    penalty: Penalty | None = None,
    alphas: Any = (0, 0, 0),
) -> tuple[Descent, Draw]:
    """Return the descent on an `Objective`, and what draws its agents."""
    objective = Objective(system, potential, penalty, max(time_steps), job.settings.dtype)

    def value_and_gradient(flat: Tensor, *arrays: Tensor) -> Tensor:
        result = objective(flat, tf.constant(False), constant(alphas, flat), tf.cast(arrays[0], tf.int32), *arrays[1:])
        return tf.concat([result[:1], result[2:]], 0)

    def draw(count: int, rng: np.random.Generator) -> list[Array]:
        chunks = agents.draw(system, count, job.devices.share(batch), rng, "matched", job.settings.dtype)
        return [np.concatenate(arrays, 1) for arrays in zip(*chunks, strict=True)]

    def times(*_: Any) -> list[Array]:
        grids = ((time_steps[step % len(time_steps)], float(LEANS[7 * step % ROUND])) for step in range(ROUND))
        return [np.stack(field) for field in zip(*(objective.timetable.times(*grid) for grid in grids), strict=True)]

    return Descent(job, potential, value_and_gradient, times), draw


def _with_walls(problem: Problem, system: System, potential: BasePotential) -> Problem:
    """Return the problem with a cost for nearing a wall, sized by how far the crowd goes."""
    assert problem.domain
    starts = system.units.user_points(system.initial.sample(256, np.random.default_rng(0), "sobol"))
    path = Walker(system, potential).paths(starts, np.linspace(*problem.span, 17)).position[:, :, problem.domain.axes]
    length = max(
        np.linalg.norm(np.diff(path, axis=0), axis=2).sum(0).mean(), 0.05 * problem.domain.region.shape.area**0.5
    )
    energy = np.diag(problem.transport_weight)[problem.domain.axes].mean() * (length / problem.horizon) ** 2
    walled = copy.copy(problem)
    walled.running = [*problem.running, Walls(problem.domain, STIFFNESS * energy / length, MARGIN * length)]
    return walled
