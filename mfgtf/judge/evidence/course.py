"""The figures of a flow through snapshots: its cost, its mass, and how well it predicts a time that it has not seen."""

from typing import Any, TypedDict

import numpy as np
from scipy.integrate import cumulative_trapezoid, simpson

from mfgtf.backend import Array
from mfgtf.layers.models.model import LEVEL_POINTS, SolutionModel
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.course import Course
from mfgtf.simulate.scoring import withheld
from mfgtf.simulate.walker import Walker
from mfgtf.special.clouds import exact_coupling
from mfgtf.special.clouds.linear_map import Ends, LinearMap

AGENTS, NODES = 4096, 8  # nodes in each leg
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


def moved(model: SolutionModel, start: Cloud, times: Array, steps: int = 0) -> list[tuple[Cloud, float]]:
    """Return `start` carried from the first of `times` to each, with the factor by which its mass has grown."""
    steps = max(steps, model.steps, NODES * (len(times) - 1))
    walked = Walker.of(model.system, model.potential).paths(start.points, times, steps, "ledger")
    masses = start.weights * np.exp(np.clip(walked.value[:, :, 1].cumsum(0), -50, 50))
    return [(Cloud.of(points, mass), float(mass.sum())) for points, mass in zip(walked.position, masses, strict=True)]


def evaluate(
    model: SolutionModel, course: Course, seed: int, agents: int | None = None, steps: int | None = None
) -> tuple[dict[str, Any], Array]:
    """Return the report's figures, and the level that makes Φ's mean the cost to go. Growth fixes its own."""
    rows, legs = course.clouds[0].cloud.thinned(agents or AGENTS, np.random.default_rng(seed)), len(course.times) - 1
    times = np.interp(np.arange(NODES * legs + 1) / NODES, range(legs + 1), course.times)
    steps = max(steps or model.steps, NODES * legs)
    phi, grown, rate = np.moveaxis(
        Walker.of(model.system, model.potential).paths(rows.points, times, steps, "ledger").value, 2, 0
    )
    paying = rate * np.exp(grown.cumsum(0))
    paid = simpson(paying, x=times, axis=0)
    objective = float(paid @ rows.weights)
    figures = {
        **withheld(NO_BOUND),
        "objective": objective,
        "transport": objective,
        "running": 0.0,
        "terminal": 0.0,
        "hjb": None,
        "standard_error": float(np.sqrt(rows.weights @ (paid - objective) ** 2 / rows.effective_rows)),
        "time_step_error": abs(objective - float(np.trapezoid(paying @ rows.weights, times))) / 4,
        "agents": len(rows),
        "steps": steps,
    }
    spent = cumulative_trapezoid(paying @ rows.weights, times, initial=0)
    level = np.interp(np.linspace(*course.span, LEVEL_POINTS), times, spent[-1] - spent - phi @ rows.weights)
    return figures, level / model.system.units.cost * (not course.growth)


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
