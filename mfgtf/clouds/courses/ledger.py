"""The figures of a flow through snapshots: its cost, its mass, and how well it predicts a time that it has not seen."""

from typing import Any, TypedDict

import numpy as np
from scipy.integrate import cumulative_trapezoid, simpson

from mfgtf.backend import Array
from mfgtf.clouds import exact_coupling
from mfgtf.clouds.linear_map import Ends, LinearMap
from mfgtf.core.evidence.optimum import costs, withheld
from mfgtf.potential.evidence.conduct import NODES, moved
from mfgtf.potential.served.model import LEVEL_POINTS, SolutionModel
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.course import Course
from mfgtf.problem.model.clock import subdivided

AGENTS = 4096
NO_BOUND = "paths through snapshots are made smooth, not short"


class SnapshotFigures(TypedDict):
    """One entry of the report's `snapshots`: the first snapshot, moved to this one's time."""

    time: float
    mass: float
    moved_mass: float
    energy_distance: float
    energy_distance_floor: float | None
    strays: float
    missed: float


def evaluate(
    model: SolutionModel, course: Course, seed: int, agents: int | None = None, steps: int | None = None
) -> tuple[dict[str, Any], Array]:
    """Return the report's figures, and the level that makes Φ's mean the cost to go. Growth fixes its own."""
    rows, legs = course.clouds[0].cloud.thinned(agents or AGENTS, np.random.default_rng(seed)), len(course.times) - 1
    times = subdivided(course.times, NODES)
    steps = max(steps or model.steps, NODES * legs)
    phi, grown, rate = np.moveaxis(model.walker().paths(rows.points, times, steps, "ledger").value, 2, 0)
    paying = rate * np.exp(grown.cumsum(0))
    paid = simpson(paying, x=times, axis=0)
    objective = float(paid @ rows.weights)
    figures = {
        **withheld(NO_BOUND),
        **costs(np.array([objective, 0, 0])),
        "hjb": None,
        "standard_error": float(np.sqrt(rows.weights @ (paid - objective) ** 2 / rows.effective_rows)),
        "time_step_error": abs(objective - float(np.trapezoid(paying @ rows.weights, times))) / 4,
        "agents": len(rows),
        "steps": steps,
    }
    spent = cumulative_trapezoid(paying @ rows.weights, times, initial=0)
    level = np.interp(np.linspace(*course.span, LEVEL_POINTS), times, spent[-1] - spent - phi @ rows.weights)
    return figures, 0 * level if course.growth else level / model.units.cost


def prediction(model: SolutionModel, course: Course, index: int) -> dict[str, float]:
    """Score a model that has not seen the snapshot `index` of `course`, by W1 from the snapshot before it."""
    before, wanted, after = (points.cloud for points in course.clouds[index - 1 : index + 2])
    start, times = before.thinned(exact_coupling.BLOCK, np.random.default_rng(0)), course.times[index - 1 : index + 2]
    linear, share = LinearMap.between(course, Ends(before, after)), (times[1] - times[0]) / (times[2] - times[0])
    mapped = linear.units.user_points(linear.units.points(start.points) * linear.stretch + linear.shift)
    guesses = {
        "w1": moved(model, start, times[:2])[1][0],
        "w1_staying": start,
        "w1_linear": Cloud(start.points + share * (mapped - start.points), start.weights),
    }
    return {"time": float(times[1])} | {
        name: exact_coupling.earth_movers(guess, wanted) for name, guess in guesses.items()
    }
