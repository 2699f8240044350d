"""Find where an answer holds: round the crowd, and as far beyond as pushed agents pay what Φ says."""

from collections.abc import Callable
from typing import TypedDict

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array
from mfgtf.layers.coverage import TIMES, Coverage
from mfgtf.layers.live import LiveModel
from mfgtf.layers.model import SolutionModel
from mfgtf.simulation.walker import Walker

ROOM = 1.15  # times the distance from the paths within which all but one in 200 of the crowd stay
PUSHED, PUSH_TIMES = 512, (0.0, 0.25, 0.5, 0.75)
LARGEST_PUSH = 3  # of the start's spread, along every axis
OFF, MOST_OFF = 0.1, 0.01  # a Φ that misses what an agent pays by this share, and the share of agents that may
SMALL = 0.1  # of the mean cost to go: under this, an error counts against it and not the agent's own


class TrustFigures(TypedDict):
    """How many of the start's spreads the trusted region reaches beyond the crowd, and Φ's mean error there."""

    trusted_reach: float
    trusted_error: float | None


def cover(model: SolutionModel, positions: Callable[[Array, Array], Array], explore: bool = True) -> TrustFigures:
    """Give the model its coverage. `positions(x, times)` follows agents, and `explore` looks beyond the crowd."""
    problem, units, rng = model.problem, model.system.units, np.random.default_rng(3)
    count, times = int(np.clip(2048 // problem.dim, 4, 256)), np.linspace(0, 1, 2 * TIMES - 1)
    starts = problem.initial.sample(count + int(np.clip(16384 // problem.dim, 64, 768)), rng, "sobol")
    paths = np.nan_to_num(units.points(positions(starts, units.origin + units.time * times)))
    coverage, spread = Coverage(problem.dim, count), paths[0].std(0)
    coverage.assign({"paths": paths[::2, :count], "spread": spread})

    def distance(points: Array, time: float) -> Array:
        return coverage.distance(coverage.tensors(), tf.constant(points.T), tf.constant([[time]], tf.float64)).numpy()

    own = np.array([np.quantile(distance(*pair), 0.995) for pair in zip(paths[:, count:], times, strict=True)])
    radius = ROOM * np.maximum.reduce([np.pad(own, 1)[shift : shift + len(own) : 2] for shift in range(3)])
    figures: TrustFigures = {"trusted_reach": 0.0, "trusted_error": None}
    if explore and problem.task == "game" and not (problem.feels_crowd or problem.diffusion):
        found = []
        for time in PUSH_TIMES:
            near = paths[round(time * (len(times) - 1)), rng.integers(len(starts), size=PUSHED)]
            push = rng.uniform(0, LARGEST_PUSH, (PUSHED, 1)) * rng.standard_normal(near.shape) * model.system.moves
            points = near + spread * push
            points, errors = _errors(model, points, time, rng)
            beyond = np.sqrt(np.maximum(distance(points, time) ** 2 - np.interp(time, times[::2], radius) ** 2, 0))
            found.append((beyond, errors))
        beyond, errors = np.hstack(found)
        reach = _reach(beyond, errors > OFF)
        radius = np.hypot(radius, reach)
        figures = {"trusted_reach": reach, "trusted_error": float(np.minimum(errors[beyond <= reach], 1).mean())}
    coverage.assign({"radius": radius})
    model.coverage = coverage
    return figures


def _errors(model: SolutionModel, points: Array, time: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the points, and by what share Φ misses what an agent pays from each. On a floor, half are anywhere."""
    units, domain = model.system.units, model.problem.domain
    x, now = units.user_points(points), time * units.time
    walker = Walker.of(model.system, model.potential)
    if domain:
        x[::2, domain.axes] = rng.uniform(domain.region.bounds[0], domain.region.bounds[1], (len(x[::2]), 2))
        x = x[domain.contains(x)]
    paid = walker.walk(x, now, units.time, max(96, 2 * model.potential.least_steps), "paid").value
    with np.errstate(all="ignore"):
        errors = np.abs(LiveModel(model).phi(x, now) - paid) / np.maximum(
            np.abs(paid), SMALL * np.nanmedian(np.abs(paid))
        )
    if domain:
        errors[~walker.stays_inside(x, now)] = np.inf
    return units.points(x), np.nan_to_num(errors, nan=np.inf)


def _reach(beyond: Array, off: Array) -> float:
    """Return the largest distance within which few are off, both overall and in its outer quarter."""
    order = np.argsort(beyond)
    beyond, wrong = beyond[order], np.cumsum(off[order])
    counts = np.arange(1, len(beyond) + 1)
    inner = counts * 3 // 4
    sound = (wrong <= MOST_OFF * counts) & (wrong - wrong[np.maximum(inner - 1, 0)] <= 2 * MOST_OFF * (counts - inner))
    return float(beyond[sound].max(initial=0))
