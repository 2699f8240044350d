"""The figures of a flow that must arrive at a cloud: the work it does on the source's rows, and how much is waste."""

from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from mfgtf.backend import Array
from mfgtf.clouds import exact_coupling
from mfgtf.core.evidence.optimum import costs
from mfgtf.potential.served.model import LEVEL_POINTS, SolutionModel
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.points import Points
from mfgtf.problem.problem import Problem

AGENTS, LEGS, COUPLED = 4096, 16, 1000
NUDGE = 0.2  # of the crowd's spread


def starts(problem: Problem) -> Cloud:
    """Return the source's rows, or draws from a start that is no cloud."""
    if isinstance(problem.initial, Points):
        return problem.initial.cloud
    return Cloud.of(problem.initial.sample(1 << 16, np.random.default_rng(0), "sobol"))


def evaluate(
    model: SolutionModel, source: Cloud, seed: int, agents: int | None = None, steps: int | None = None
) -> tuple[dict[str, Any], Array]:
    """Return the report's figures, and Φ's level at equally spaced times.

    Arrival is a constraint, so the objective is the transport cost alone. The lower bound is the least cost of
    getting the same rows to the same places. The level makes Φ's mean zero at the end.
    """
    system, straight = model.system, model.potential.straight
    rows, steps = source.thinned(agents or AGENTS, np.random.default_rng(seed)), steps or max(model.steps, LEGS)
    times = np.linspace(*system.problem.span, 2 if straight else LEGS + 1)
    walked = model.walker().paths(rows.points, times, steps, "phi")
    path, phi, cost = system.units.points(walked.position), walked.value / system.units.cost, system.units.cost
    legs = _leg_costs(path) * system.transport_weight
    # Chords cut corners, by an amount that falls with their length squared.
    missed = 0 * legs[0] if straight else (legs.sum(0) - _leg_costs(path[::2]).sum(0) * system.transport_weight) / 3
    paid = legs.sum(0) + missed
    objective, residual = float(rows.weights @ paid), phi[0] - phi[-1] - paid
    sample = Cloud.of(np.arange(len(rows))[:, None], rows.weights).thinned(COUPLED, np.random.default_rng(seed))
    picked = sample.points[:, 0]
    least = (
        paid[picked] @ sample.weights
        if straight
        else _least_cost(path[[0, -1]][:, picked], sample.weights) * system.transport_weight
    )
    turning = 0.0 if straight else _turning(model, path[0], rows.weights, steps) * system.transport_weight / 2
    gap = max(float(sample.weights @ paid[picked] - least), turning)
    error = float(np.sqrt(rows.weights @ (paid - objective) ** 2 / rows.effective_rows))
    figures = {
        **costs(np.array([objective, 0, 0])),
        "hjb": float(rows.weights @ np.abs(residual - rows.weights @ residual)),
        "standard_error": error,
        "time_step_error": float(rows.weights @ missed) / 4,
        "lower_bound": objective - gap,
        "lower_bound_error": float(np.hypot(error, gap / 4)),
        "gap": gap,
        "gap_error": gap / 4,
        "exploitability": gap,
        "exploitability_error": gap / 4,
    }
    to_go = np.append((legs @ rows.weights)[::-1].cumsum()[::-1], 0)
    level = PchipInterpolator(np.linspace(0, 1, len(times)), to_go - phi @ rows.weights)(
        np.linspace(0, 1, LEVEL_POINTS)
    )
    counts = {"agents": len(rows), "steps": steps, "bound_withheld": None}
    return {name: value * cost for name, value in figures.items()} | counts, level


def _turning(model: SolutionModel, starts: Array, weights: Array, steps: int) -> float:
    """Return the mean square of the move that the map makes by turning the whole crowd.

    In many dimensions a few rows recouple to themselves whatever the map. But an optimal one has a symmetric Jacobian,
    so the mean of its skew part is waste. Two halves of the rows estimate that, and their product has no bias.
    """
    units, walker, count = model.system.units, model.walker(), len(starts)
    if count < 8 * units.dim:
        return 0.0
    nudges = NUDGE * starts.std(0).mean() * np.random.default_rng(0).standard_normal(starts.shape)
    ahead, behind = (
        units.points(walker.walk(units.user_points(starts + side * nudges), *model.problem.span, steps).position)
        for side in (1, -1)
    )
    skews = [np.linalg.lstsq(nudges[half::2], (ahead - behind)[half::2] / 2)[0] for half in (0, 1)]
    first, second = ((starts - weights @ starts) @ (skew - skew.T) / 2 for skew in skews)
    return max(float(weights @ (first * second).sum(1)), 0.0)


def _leg_costs(path: Array) -> Array:
    """Return ½∫|v|² on each chord of paths `[times, N, d]` over a unit time."""
    return (np.diff(path, axis=0) ** 2).sum(2) * (len(path) - 1) / 2


def _least_cost(ends: Array, weights: Array) -> float:
    source, target = (Cloud(points - points.mean(0), weights) for points in ends)
    pairs = exact_coupling.exact(source, target)[0]
    return float(pairs.mass @ ((ends[1][pairs.target] - ends[0][pairs.source]) ** 2).sum(1) / 2)
