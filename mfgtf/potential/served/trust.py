"""Find where an answer holds: round the crowd, and as far beyond as Φ and its paths are near an agent's best."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import tensorflow as tf
from scipy.spatial.distance import cdist

from mfgtf.backend import Array
from mfgtf.potential.served.coverage import TIMES, Coverage, between
from mfgtf.potential.served.model import SolutionModel
from mfgtf.serve.live import LiveModel

ROOM = 1.15  # times the distance from the paths within which all but one in 200 of the crowd stay
PUSHED, PUSH_TIMES = 512, np.arange(5) * 3 / 16
LARGEST_PUSH = 3  # of the start's spread, along every axis
OFF, MOST_OFF = 0.1, 0.01  # a Φ that misses what an agent pays by this share, and the share of agents that may
SMALL = 0.1  # of the mean cost to go: under this, an error counts against it and not the agent's own

# From agents `[d, N]` and a time, in solver units: what the first few of them save on their best paths.
Savings = Callable[[Array, float], Array]


class TrustFigures(TypedDict):
    """By how many of the start's spreads the region always reaches beyond the crowd, and Φ's mean error in it."""

    trusted_reach: float
    trusted_error: float | None


def cover(
    model: SolutionModel,
    explore: bool = True,
    savings: Savings | None = None,
) -> TrustFigures:
    """Give the model its coverage. `explore` looks beyond the crowd."""
    problem, units, rng = model.problem, model.system.units, np.random.default_rng(3)
    count, times = int(np.clip(2048 // problem.dim, 4, 256)), np.linspace(0, 1, 2 * TIMES - 1)
    starts = problem.initial.sample(count + int(np.clip(16384 // problem.dim, 64, 768)), rng, "sobol")
    paths = np.nan_to_num(units.points(model.positions(starts, units.origin + units.time * times)))
    coverage, spread = Coverage(problem.dim, count), paths[0].std(0)
    coverage.assign({"paths": (kept := tf.constant(paths[::2, :count])), "spread": spread})

    def distance(points: Array, time: float) -> Array:
        """As the `coverage` has it, for many agents at one time."""
        return cdist(points / spread, between(kept, tf.constant([time], tf.float64))[0] / spread).min(1)

    own = np.array([np.quantile(distance(*pair), 0.995) for pair in zip(paths[:, count:], times, strict=True)])
    radius = ROOM * np.maximum.reduce([np.pad(own, 1)[shift : shift + len(own) : 2] for shift in range(3)])
    figures: TrustFigures = {"trusted_reach": 0.0, "trusted_error": None}
    if model.potential.exact:  # its residual has been checked this far out
        figures = {"trusted_reach": LARGEST_PUSH * problem.dim**0.5, "trusted_error": model.potential.far_error}
        radius = np.hypot(radius, figures["trusted_reach"])
    elif explore and problem.task == "game" and not (problem.feels_crowd or problem.diffusion):
        found = []
        for time in PUSH_TIMES:
            near = paths[round(time * (len(times) - 1)), rng.integers(len(starts), size=PUSHED)]
            push = rng.uniform(0, LARGEST_PUSH, (PUSHED, 1)) * rng.standard_normal(near.shape) * model.system.moves
            points, phi, paid = _followed(model, near + spread * push, time, rng)
            beyond = np.sqrt(np.maximum(distance(points, time) ** 2 - np.interp(time, times[::2], radius) ** 2, 0))
            found.append(_Pushed(time, points, beyond, phi, paid))
        reaches, errors = np.array([each.reach(savings) for each in found]).T
        reaches = np.minimum(reaches, max(each.beyond.max() for each in found))
        around = (np.searchsorted(PUSH_TIMES, times[::2], side) - (side == "right") for side in ("left", "right"))
        radius = np.hypot(radius, np.minimum(*(reaches.take(nearest, mode="clip") for nearest in around)))
        figures = {"trusted_reach": float(reaches.min()), "trusted_error": float(errors.mean())}
    coverage.assign({"radius": radius})
    model.coverage = coverage
    return figures


@dataclass(frozen=True)
class _Pushed:
    """Agents at `points` at one time, how far `beyond` the crowd each is, its Φ and what it pays, in solver units."""

    time: float
    points: Array
    beyond: Array
    phi: Array
    paid: Array

    def reach(self, savings: Savings | None) -> tuple[float, float]:
        """Return how far out few are off, first by what they pay and then by their best paths, and the error there."""
        errors = self._errors(self.paid, slice(None))
        reach = _reach(self.beyond, errors > OFF)
        if savings and reach:
            rows = np.flatnonzero(self.beyond <= reach)
            rows = rows[: len(saved := savings(self.points[rows].T, self.time))]
            errors[rows] = self._errors(self.paid[rows] - saved, rows)
            reach = min(reach, _reach(self.beyond[rows], errors[rows] > OFF))
        return reach, float(np.minimum(errors[self.beyond <= max(reach, self.beyond.min())], 1).mean())

    def _errors(self, least: Array, rows: Any) -> Array:
        """Return by what share Φ, or what is paid, misses the `least` that these rows could pay."""
        with np.errstate(all="ignore"):
            scale = np.maximum(np.abs(least), SMALL * np.nanmedian(np.abs(self.paid)))
            return np.nan_to_num(
                np.maximum(np.abs(self.phi[rows] - least), self.paid[rows] - least) / scale, nan=np.inf
            )


def _followed(model: SolutionModel, points: Array, time: float, rng: np.random.Generator) -> tuple[Array, ...]:
    """Return the points, their Φ and what each pays, or NaN through a wall. On a floor, half are anywhere."""
    units, domain = model.system.units, model.problem.domain
    x, now = units.user_points(points), time * units.time
    walker = model.walker()
    if domain:
        x[::2, domain.axes] = rng.uniform(domain.region.bounds[0], domain.region.bounds[1], (len(x[::2]), 2))
        x = x[domain.contains(x)]
    paid = walker.walk(x, now, units.time, max(96, 2 * model.potential.least_steps), "paid").value
    if domain:
        paid[~walker.stays_inside(x, now)] = np.nan
    return units.points(x), LiveModel(model).phi(x, now) / units.cost, paid / units.cost


def _reach(beyond: Array, off: Array) -> float:
    """Return the largest distance within which few are off, overall and in its outer quarter, or else no limit."""
    order = np.argsort(beyond)
    beyond, wrong = beyond[order], np.cumsum(off[order])
    counts = np.arange(1, len(beyond) + 1)
    inner = counts * 3 // 4
    sound = (wrong <= MOST_OFF * counts) & (wrong - wrong[np.maximum(inner - 1, 0)] <= 2 * MOST_OFF * (counts - inner))
    return np.inf if sound[-1] else float(beyond[sound].max(initial=0))
