"""Checks by simulation that share nothing with training: walls crossed, and where noisy agents end up."""

from collections.abc import Sequence

import numpy as np
from scipy.integrate import cumulative_trapezoid

from mfgtf.backend import Array, tf
from mfgtf.core.evidence import optimum
from mfgtf.core.evidence.match import Comparison, Yardstick
from mfgtf.core.finding import Error
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.model.clock import subdivided
from mfgtf.serve.live import LiveModel

AGENTS = 2048
NOISY_STEPS = 128
NODES = 8  # the fewest steps between two snapshots


def through_walls(model: SolutionModel) -> float | None:
    """Return the share of agents whose paths leave the domain, if there is one. Noisy agents reflect instead."""
    problem = model.problem
    if not problem.domain or problem.diffusion:
        return None
    starts = problem.initial.sample(AGENTS, np.random.default_rng(2), "sobol")
    return float(1 - model.walker().stays_inside(starts, problem.span[0]).mean())


def limit_binds(model: SolutionModel) -> bool:
    """Say whether a bound on the control holds back more than a few agents."""
    system, potential, times = model.system, model.potential, np.linspace(0, 1, 33)
    starts = model.problem.initial.sample(256, np.random.default_rng(2), "sobol")
    path = model.walker().paths(starts, times * system.units.time, 128).position
    places, times = system.units.points(np.concatenate(path)).T, np.repeat(times, len(starts))
    prepared = potential.prepare(potential.tensors())
    scheduled = potential.schedule(potential.tensors(), tf.constant(times[None]))
    return system.saturates(places, times, potential.jet(prepared, scheduled, tf.constant(places)).gradient.numpy())


def noisy_agents(model: SolutionModel, times: Sequence[float] | Array, steps: int = 0) -> list[Error]:
    """Compare noisy agents under the control with the density that the flow carries, at each time but the first."""
    problem, rng, legs = model.problem, np.random.default_rng(2), len(times) - 1
    own, *others = np.split(problem.initial.sample(3 * AGENTS // 2, rng), 3)
    between, steps = max(NOISY_STEPS // legs, NODES), max(steps, NOISY_STEPS)
    fine = subdivided(np.asarray(times), between)
    path = np.array(list(model.wander(own, fine, rng)))
    rates = (
        np.array([LiveModel(model).growth(*pair) for pair in zip(path, fine, strict=True)])
        if problem.growth
        else 0 * path[:, :, 0]
    )
    masses = np.exp(np.clip(cumulative_trapezoid(rates, fine, axis=0, initial=0), -50, 50))
    flowed = (moved(model, Cloud.of(points), np.array(times), steps)[1:] for points in others)
    found = [
        Yardstick.of(first[0], second[0]).compare(Cloud.of(path[leg * between], masses[leg * between]))
        for leg, (first, second) in enumerate(zip(*flowed, strict=True), 1)
    ]
    return [astray(own) for own in found]


def astray(noisy: Comparison) -> Error:
    claim = "Noisy agents who follow the control are not where the density is"
    return Error.measured(claim, 0.0 if noisy.roughly_alike else np.inf, rule=True)


def of(model: SolutionModel, steps: int = 0) -> tuple[float | None, list[Error]]:
    """Return the share of agents who cross a wall, and the errors against the game's rules."""
    crossing = through_walls(model)
    errors = [] if crossing is None else [optimum.crossing(crossing)]
    if model.potential.steers:
        errors += noisy_agents(model, model.problem.span, steps)
    return crossing, errors


def moved(model: SolutionModel, start: Cloud, times: Array, steps: int = 0) -> list[tuple[Cloud, float]]:
    """Return `start` carried from the first of `times` to each, with the factor by which its mass has grown."""
    steps = max(steps, model.steps, NODES * (len(times) - 1))
    walked = model.walker().paths(start.points, times, steps, "ledger")
    masses = start.weights * np.exp(np.clip(walked.value[:, :, 1].cumsum(0), -50, 50))
    return [(Cloud.of(points, mass), float(mass.sum())) for points, mass in zip(walked.position, masses, strict=True)]
