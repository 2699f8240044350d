"""Where a crowd on a floor plan goes, when it gets there, and where it is densest on the way."""

from collections.abc import Callable
from typing import Any, TypedDict

import numpy as np
from scipy.spatial import KDTree

from mfgtf.backend import Array
from mfgtf.problem.problem import Problem

AGENTS, TIMES = 2048, 65
NEIGHBOURS = 40  # over whom a density is averaged
RADIUS = (0.02, 0.1)  # of the mean distance at the start: the least and the most that counts as having arrived


class ExitFigures(TypedDict):
    """The report's `exits`. `arrived` is the share of the crowd within `radius` of a goal, at equally spaced times."""

    goals: list[dict[str, Any]]
    radius: float
    arrived: list[float]
    half_arrived: float | None
    nine_tenths_arrived: float | None
    greatest_density: dict[str, Any]


def of_flow(problem: Problem, positions: Callable[[Array, Array], Array]) -> ExitFigures | None:
    """Return the figures of a crowd that has goals. `positions(x, times)` follows agents."""
    if not problem.aim:
        return None
    starts = problem.initial.sample(AGENTS, np.random.default_rng(4), "sobol")
    return of_paths(problem, positions(starts, np.linspace(*problem.span, TIMES)))


def of_paths(problem: Problem, paths: Array) -> ExitFigures:
    """`paths [TIMES, N, d]` are some agents' at equally spaced times.

    A quadratic cost stops agents a little short, so the radius is half as much again as most of them end at.
    """
    wanted, times = problem.aim, np.linspace(*problem.span, TIMES)
    assert wanted
    paths = paths[:, :, wanted.axes]
    paths = paths[:, np.isfinite(paths).all((0, 2))]
    chosen, nearest = wanted.goals.nearest(paths.reshape(-1, 2))
    distance = np.linalg.norm(paths - nearest.reshape(paths.shape), axis=2)
    radius = float(np.clip(1.5 * np.quantile(distance[-1], 0.95), *np.multiply(RADIUS, distance[0].mean())))
    there = np.logical_or.accumulate(distance <= radius)
    arrived, shares = there.mean(1), np.bincount(chosen[-paths.shape[1] :], minlength=len(wanted.goals.parts))
    reaches = np.array([KDTree(crowd).query(crowd, [NEIGHBOURS + 1])[0][:, 0] for crowd in paths])
    densities = NEIGHBOURS / paths.shape[1] / (np.pi * reaches**2 + 1e-300) * ~there
    when, who = np.unravel_index(densities.argmax(), densities.shape)

    def time_of(share: float) -> float | None:
        return float(np.interp(share, arrived + 1e-12 * np.arange(TIMES), times)) if arrived[-1] >= share else None

    return {
        "goals": [
            {"place": list(part.representative_point().coords[0]), "share": float(share / shares.sum())}
            for part, share in zip(wanted.goals.parts, shares, strict=True)
        ],
        "radius": radius,
        "arrived": arrived.tolist(),
        "half_arrived": time_of(0.5),
        "nine_tenths_arrived": time_of(0.9),
        "greatest_density": {"value": float(densities.max()), "time": times[when], "place": paths[when, who].tolist()},
    }
