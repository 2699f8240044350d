"""Problems far from any Gaussian flow, each with a measure of an answer's true error in per cent."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy.spatial import KDTree
from scipy.special import softmax

import mfgtf
from mfgtf.backend import Array
from mfgtf.grid.options import GridSettings
from mfgtf.grid.solver import solve_on_grid


class Trial(NamedTuple):
    problem: mfgtf.Problem
    error: Callable[[mfgtf.Solution], float]


def known_map(dim: int, rows: int, bend: float = 1.0) -> Trial:
    """Two Gaussians, moved by the gradient of a log-sum-exp and of ridges: no family that the solver uses.

    The error is the unexplained variance: 100 E|T − T*|² over the target's variance.
    """
    rng = np.random.default_rng(dim)
    corners, ridges = rng.normal(size=(12, dim)), rng.normal(size=(2 * dim, dim)) / np.sqrt(dim)
    middle = rng.normal(size=dim) / np.sqrt(dim)

    def source(count: int) -> Array:
        return rng.normal(size=(count, dim)) + rng.choice([-1, 1], (count, 1)) * middle

    def truth(x: Array) -> Array:
        pull = softmax(3 * x @ corners.T / np.sqrt(dim), 1) @ corners + 0.3 * np.tanh(3 * x @ ridges.T - 2) @ ridges
        return 0.5 * x + bend * pull

    def error(solution: mfgtf.Solution, x: Array = source(2048)) -> float:  # noqa: B008
        return float(100 * ((solution.transport(x).position - truth(x)) ** 2).sum(1).mean() / truth(x).var(0).sum())

    return Trial(mfgtf.snapshots([source(rows), truth(source(rows))]), error)


def shape(draw: Callable[[int, np.random.Generator], Array], rows: int = 10_000) -> Trial:
    """A Gaussian to a thin shape. The error is the share of strays beyond the 1% that the shape's own points have."""
    rng = np.random.default_rng(0)
    tree = KDTree(draw(20_000, rng))
    far = np.quantile(tree.query(draw(5000, rng))[0], 0.99)

    def error(solution: mfgtf.Solution, x: Array = rng.normal(size=(4000, 2))) -> float:  # noqa: B008
        return float(100 * np.mean(tree.query(solution.transport(x).position)[0] > far) - 1)

    return Trial(mfgtf.snapshots([rng.normal(size=(rows, 2)), draw(rows, rng)]), error)


def circles(count: int, rng: np.random.Generator) -> Array:
    angle, radius = rng.uniform(0, 2 * np.pi, count), rng.integers(1, 4, count) + 0.08 * rng.normal(size=count)
    return radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]


def comb(count: int, rng: np.random.Generator) -> Array:
    return np.c_[rng.integers(-2, 3, count) + rng.uniform(-0.15, 0.15, count), rng.uniform(-2, 2, count)]


def fence(x: Any, t: Any, log_density: Any) -> Any:
    """In metres: a fence along x = 0, with a narrow gate at y = 30 and a wide one at y = −55."""
    gates = sum(tf.sigmoid((half - tf.abs(x[:, 1] - place)) / 1.5) for place, half in ((30, 6), (-55, 12)))
    return 2.0 * tf.sigmoid((6 - tf.abs(x[:, 0])) / 1.5) * (1 - gates)


def far_fence(x: Any, t: Any, log_density: Any) -> Any:
    """Its only gate is far from the straight way."""
    return 2.0 * tf.sigmoid((6 - tf.abs(x[:, 0])) / 1.5) * tf.sigmoid((tf.abs(x[:, 1] - 55) - 8) / 1.5)


def hedge(x: Any, t: Any, log_density: Any) -> Any:
    """Half a ring, open towards the crowd."""
    return 2.0 * tf.sigmoid((5 - tf.abs(tf.sqrt(x[:, 0] ** 2 + x[:, 1] ** 2 + 1) - 30)) / 1.5) * tf.sigmoid(x[:, 0] / 3)


def walk(wall: Any, dim: int = 2, **options: Any) -> mfgtf.Problem:
    """A hundred and twenty metres in ten minutes."""
    start = np.pad([-60.0, 0], (0, dim - 2))
    arrive = mfgtf.KL(mfgtf.Gaussian(-start, 50), 6)
    return mfgtf.Problem(mfgtf.Gaussian(start, 50), [wall], [arrive], horizon=600, transport_weight=2, **options)


@cache
def grid_optimum(build: Callable[[], mfgtf.Problem]) -> float:
    problem = build()
    return solve_on_grid(problem, GridSettings(256 if problem.diffusion else 128)).report["objective"]


def game(problem: mfgtf.Problem, optimum: float | Callable[[], mfgtf.Problem]) -> Trial:
    """The error is the gap to the optimum: a number, or that of a problem on a fine grid."""
    least = grid_optimum(optimum) if callable(optimum) else optimum
    return Trial(problem, lambda solution: 100 * (solution.report["objective"] / least - 1))


GATES, HEDGE, NOISY_GATES = partial(walk, fence), partial(walk, hedge), partial(walk, fence, diffusion=0.2)
CLOUDS: dict[str, Callable[[], Trial]] = {
    "circles": lambda: shape(circles),
    "comb": lambda: shape(comb),
    "map-2": lambda: known_map(2, 20_000),
    "map-8": lambda: known_map(8, 50_000),
    "map-32": lambda: known_map(32, 200_000),
}
GAMES: dict[str, Callable[[], Trial]] = {
    "gates": lambda: game(GATES(), GATES),
    "gates-20": lambda: game(GATES(20), GATES),
    "hedge": lambda: game(HEDGE(), HEDGE),
    "noisy-gates": lambda: game(NOISY_GATES(), NOISY_GATES),
}
