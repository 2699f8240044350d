"""Checks by simulation that share nothing with training: walls crossed, and where noisy agents end up."""

from collections.abc import Sequence

import numpy as np
from scipy.integrate import cumulative_trapezoid

from mfgtf.backend import Array, tf
from mfgtf.judge.evidence.course import moved
from mfgtf.judge.evidence.match import Comparison, Yardstick
from mfgtf.layers.models.live import LiveModel
from mfgtf.layers.models.model import SolutionModel
from mfgtf.problem.cloud import Cloud
from mfgtf.simulate.walker import Walker

AGENTS = 2048
NOISY_STEPS = 128


def through_walls(model: SolutionModel) -> float | None:
    """Return the share of agents whose paths leave the domain, if there is one. Noisy agents reflect instead."""
    problem = model.problem
    if not problem.domain or problem.diffusion:
        return None
    starts = problem.initial.sample(AGENTS, np.random.default_rng(2), "sobol")
    return float(1 - Walker.of(model.system, model.potential).stays_inside(starts, problem.span[0]).mean())


def limit_binds(model: SolutionModel) -> bool:
    """Say whether a bound on the control holds back more than a few agents."""
    system, potential, times = model.system, model.potential, np.linspace(0, 1, 33)
    starts = model.problem.initial.sample(256, np.random.default_rng(2), "sobol")
    path = Walker.of(system, potential).paths(starts, times * system.units.time, 128).position
    places, times = system.units.points(np.concatenate(path)).T, np.repeat(times, len(starts))
    prepared, scheduled = (
        potential.prepare(potential.tensors()),
        potential.schedule(potential.tensors(), tf.constant(times[None])),
    )
    return system.saturates(places, times, potential.jet(prepared, scheduled, tf.constant(places)).gradient.numpy())


def noisy_agents(model: SolutionModel, times: Sequence[float] | Array, steps: int = 0) -> list[Comparison]:
    """Compare noisy agents under the control with the density that the flow carries, at each time but the first."""
    problem, rng, live, legs = model.problem, np.random.default_rng(2), LiveModel(model), len(times) - 1
    own, *others = np.split(problem.initial.sample(3 * AGENTS // 2, rng), 3)
    between, steps = max(NOISY_STEPS // legs, 8), max(steps, NOISY_STEPS, 8 * legs)
    fine = np.interp(np.arange(legs * between + 1) / between, range(legs + 1), times)
    path = np.array(list(live.wander(own, fine, rng)))
    rates = (
        np.array([live.growth(*pair) for pair in zip(path, fine, strict=True)]) if problem.growth else 0 * path[:, :, 0]
    )
    masses = np.exp(np.clip(cumulative_trapezoid(rates, fine, axis=0, initial=0), -50, 50))
    flowed = (moved(model, Cloud.of(points), np.array(times), steps)[1:] for points in others)
    return [
        Yardstick.of(first[0], second[0]).compare(Cloud.of(path[leg * between], masses[leg * between]))
        for leg, (first, second) in enumerate(zip(*flowed, strict=True), 1)
    ]
