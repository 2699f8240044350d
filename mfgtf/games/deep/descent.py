"""The general stage's training: minibatch descent on J itself, for a deep potential under any motion.

Tall costs start tamed, so that agents can find their way out of them, and the ceiling rises over the first half.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.job import Job
from mfgtf.core.optimize.minibatch import Descent, Schedule
from mfgtf.games.deep import polylines
from mfgtf.games.deep.noisy_rollouts import NoisyRollouts
from mfgtf.games.deep.rollouts import Rollouts, Shape
from mfgtf.potential.flow.walker import Walker
from mfgtf.potential.networks.diffused import DiffusedPotential
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.problem.domain import Walls
from mfgtf.problem.system import System
from mfgtf.settings import Settings

FIRST_CEILING, LAST_CEILING = 10, 1000  # times a typical cost
PROBES = 3  # directions of the Jacobian, where a cost feels the density
TOLERANCE = 0.0015  # what is left is then under 0.5%, unless the error falls more slowly than the root of the steps
VALUE_WEIGHT = 0.3
LAST_BLUR = 0.1  # of the first
WALL_MARGIN = 0.0015  # of the length of the crowd's way
WALL_STIFFNESS = 3000  # of the crowd's kinetic energy, for each such length
NOISY_STIFFNESS = 60  # where agents cannot help brushing a wall, and reflect


@dataclass(frozen=True)
class Softening:
    """A `typical` cost, the first `ceiling` on a cost as a multiple of it, and the first `blur` of one that jumps."""

    typical: float
    ceiling: float = LAST_CEILING
    blur: float = 0.0


def descend(
    job: Job,
    stage: str,
    system: System,
    potential: BasePotential,
    shape: Shape,
    schedule: Schedule,
    soft: Softening,
    share: float,
) -> None:
    """Train `potential` in place, within `share` of the time that is left."""
    loss = rollouts(with_walls(system, potential), potential, for_settings(shape, job.settings, soft))
    Descent.on(job, potential, loss, partial(conditions, loss, soft)).run(stage, loss.draw, schedule, share=share)


def tolerance(settings: Settings) -> float:
    """Return the share of a typical cost that the later half of a descent must gain for it to go on."""
    return min(TOLERANCE, (settings.target_gap or np.inf) / 4)


def for_settings(shape: Shape, settings: Settings, soft: Softening) -> Shape:
    return replace(shape, legs=max(4 * settings.steps, 8) if settings.steps else shape.legs, jumps=soft.blur > 0)


def rollouts(system: System, potential: BasePotential, shape: Shape) -> Rollouts:
    shape = replace(shape, probes=min(int(system.moves.sum()), PROBES) * system.problem.feels_density)
    if isinstance(potential, DiffusedPotential):
        return NoisyRollouts(system, potential, shape)
    return Rollouts(system, potential, shape)


def conditions(loss: Rollouts, soft: Softening, progress: Array, rng: np.random.Generator) -> list[Array]:
    """Return the nodes, the ceiling and the blur of each step."""
    shifts, rise = rng.uniform(-0.5, 0.5, len(progress)), np.minimum(2 * progress, 1)
    return [
        np.array([polylines.nodes(loss.shape.legs, loss.potential.guide_warp or 1.0, shift) for shift in shifts]),
        soft.typical * soft.ceiling * (LAST_CEILING / soft.ceiling) ** rise,
        soft.blur * (1 + LAST_BLUR - progress),
    ]


def with_walls(system: System, potential: BasePotential) -> System:
    """Return the system with a cost for nearing any wall, sized by how far the crowd goes. It is no part of J."""
    problem = system.problem
    if not problem.domain:
        return system
    starts = system.units.user_points(system.initial.sample(256, np.random.default_rng(0), "sobol"))
    path = Walker(system, potential).paths(starts, np.linspace(*problem.span, 17)).position[:, :, problem.domain.axes]
    length = max(
        np.linalg.norm(np.diff(path, axis=0), axis=2).sum(0).mean(), 0.05 * problem.domain.region.shape.area**0.5
    )
    energy = np.diag(problem.transport_weight)[problem.domain.axes].mean() * (length / problem.horizon) ** 2
    stiffness = NOISY_STIFFNESS if problem.diffusion else WALL_STIFFNESS
    walls = Walls(problem.domain, stiffness * energy / length, WALL_MARGIN * length)
    return system.with_terms([*problem.running, walls], problem.terminal)
