"""Seconds to a gap on problems that couple all their dimensions, against each agent's own best path."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

import mfgtf
from benchmarks.clouds import race
from benchmarks.hard import Trial, game
from benchmarks.timing import Row

AGENTS, GUESSES, LEGS, WAVES, STEPS, WEIGHT = 48, 6, 192, 24, 400, 25.0
NEURAL_OC = 1333.0  # what its released network pays on `swap`, to within 10
NEURAL_OC_SWARM = 1607.0


def crossing(start: Any, variance: float, running: Callable[[Any], Any]) -> Trial:
    """Agents go from about `start` to its opposite. The search for their best paths shares no code with the solver."""
    goal, times = -np.asarray(start, float), np.linspace(0, 1, LEGS + 1)
    problem = mfgtf.Problem(
        mfgtf.Gaussian(start, variance), [lambda x, t, level: running(x)], [mfgtf.Quadratic(WEIGHT, goal)]
    )
    x, waves = problem.initial.sample(AGENTS, np.random.default_rng(1), "sobol"), np.arange(1, WAVES + 1)
    bends = np.c_[times / np.sqrt(1 + WEIGHT), np.sin(np.pi * np.outer(times, waves)) * np.sqrt(2) / np.pi / waves]

    def paid(paths: Any) -> Any:
        rates = running(tf.reshape(paths[:, 1:] + paths[:, :-1], [-1, len(goal)]) / 2)
        effort = LEGS * tf.reduce_sum(tf.square(paths[:, 1:] - paths[:, :-1]), [1, 2])
        missed = WEIGHT * tf.reduce_sum(tf.square(paths[:, -1] - goal), 1)
        return (effort + missed) / 2 + tf.reduce_mean(tf.reshape(rates, [-1, LEGS]), 1)

    @tf.function(jit_compile=True, autograph=False)
    def step(base: Any, series: Any, drift: Any, rate: Any) -> tuple[Any, ...]:
        with tf.GradientTape() as tape:
            tape.watch(series)
            cost = paid(base + bends @ series)
        slope = tape.gradient(cost, series)
        drift = 0.85 * drift + 0.15 * slope / (
            tf.norm(tf.reshape(slope, [base.shape[0], -1]), axis=1)[:, None, None] + 1e-9
        )
        return series - rate * drift, drift, cost

    def error(solution: mfgtf.Solution) -> float:
        own, rng = solution.positions(x, times).swapaxes(0, 1), np.random.default_rng(0)
        straight = x[:, None] + times[:, None] * (goal - x)[:, None] * WEIGHT / (1 + WEIGHT)
        base, size = tf.constant(np.concatenate([own, *[straight] * (GUESSES - 1)])), np.linalg.norm(goal)
        series = (
            size * rng.normal(size=(len(base), WAVES + 1, len(goal))) / np.r_[9, waves**2][:, None] / len(goal) ** 0.5
        )
        series[:AGENTS] = 0
        state, best = [tf.constant(series), tf.constant(0 * series)], np.inf
        for rate in size * np.geomspace(0.08, 0.001, STEPS):
            *state, cost = step(base, state[0], state[1], tf.constant(rate))
            best = np.fmin(best, cost.numpy())
        return float(100 * (np.mean(paid(tf.constant(own))) / np.reshape(best, (GUESSES, -1)).min(0).mean() - 1))

    return Trial(problem, error)


def dome(x: Any) -> Any:
    """An ellipsoid across the way, a little to one side."""
    stretched = (x - np.linspace(0, 0.3, x.shape[1])) * np.linspace(1.3, 0.7, x.shape[1])
    return 250 * tf.sigmoid((2 - tf.sqrt(tf.reduce_sum(stretched**2, 1) + 1e-6)) / 0.12)


def window(x: Any) -> Any:
    off = tf.sqrt((x[:, 1] - 2) ** 2 + (x[:, 2] + 1) ** 2 + 1e-6)
    return 300 * tf.sigmoid((0.3 - tf.abs(x[:, 0])) / 0.08) * tf.sigmoid((off - 0.8) / 0.08)


def junction(x: Any) -> Any:
    """Four carts keep apart, and off an island in the middle."""
    carts = tf.unstack(tf.reshape(x, [-1, 4, 2]), axis=1)
    pairs = [first - second for index, first in enumerate(carts) for second in carts[:index]]
    return 150 * tf.add_n([tf.exp(-tf.minimum(2 * tf.reduce_sum(apart**2, 1), 40)) for apart in [*pairs, *carts]])


def swap() -> Trial:
    """Twelve agents change places in pairs, as in Onken et al. (2022). A collision's cost jumps, so no search is sure.

    The error is how much more ours pay than the network released with that paper's NeuralOC, and may be negative.
    """
    east = np.array([[2, 2], [10, 0], [5, 5], [-4, 2], [5, -5], [2, -2]])
    west = np.array([[0, 0], [-10, 0], [-5, -5], [-6, -1], [-5, 5], [-2, -2]])
    start, goal = (np.hstack(sides).ravel() for sides in ((west, east), (east, west)))
    first, second = np.triu_indices(12, 1)
    differences = np.eye(12)[:, first] - np.eye(12)[:, second]

    def collisions(x: Any, t: Any, log_density: Any) -> Any:
        squares = tf.add_n([tf.square(x[:, axis::2] @ tf.constant(differences, x.dtype)) for axis in (0, 1)])
        return 1e5 * tf.reduce_sum(tf.where(squares < 1, tf.exp(-2 * tf.minimum(squares, 1)), 0 * squares), 1)

    return game(mfgtf.Problem(mfgtf.Gaussian(start, 1), [collisions], [mfgtf.Quadratic(300, goal)]), NEURAL_OC)


def swarm() -> Trial:
    """Fifty drones fly past two blocks, as in the same paper. Here a block costs more the deeper one is in it.

    The error is how much more ours pay than its released network.
    """
    lines = {(2, 6): np.arange(-2, 5), (4, 8): np.arange(-2, 5), (3, 7): np.arange(-2.5, 4), (3, 5): [-2, -1, 1, 2]}
    top = [(along, *place) for place, line in lines.items() for along in line]
    goal = np.vstack([top, np.subtract(top, [0, 0.5, 3])])
    start = np.c_[goal[:, 0], -goal[:, 1], 10 - goal[:, 2]]
    first, second = np.triu_indices(50, 1)
    differences = np.eye(50)[:, first] - np.eye(50)[:, second]

    def dangers(x: Any, t: Any, log_density: Any) -> Any:
        axes = east, north, up = [x[:, axis::3] for axis in range(3)]
        depths = [
            tf.minimum(tf.minimum(half - tf.abs(east - middle), thick - tf.abs(north)), height - up)
            for middle, half, thick, height in ((0, 2, 0.5, 7), (3, 1, 1, 4))
        ]
        squares = tf.add_n([tf.square(axis @ tf.constant(differences, x.dtype)) for axis in axes])
        near = tf.where(squares < 0.04, tf.exp(-50 * tf.minimum(squares, 0.04)), 0 * squares)
        return 1e7 * tf.reduce_sum(tf.nn.relu(1 + 10 * tf.maximum(*depths)), 1) + 25e3 * tf.reduce_sum(near, 1)

    ends = [mfgtf.Quadratic(900, goal.ravel())]
    return game(mfgtf.Problem(mfgtf.Gaussian(start.ravel(), 0.01), [dangers], ends), NEURAL_OC_SWARM)


PROBLEMS: dict[str, Callable[[], Trial]] = {
    "window": lambda: crossing([-3.5, 0, 0], 0.15, window),
    "dome": lambda: crossing([-4, *[0] * 7], 0.1, dome),
    "junction": lambda: crossing([3, 0.5, -0.5, 3, -4, 0, 0, -2.5], 0.08, junction),
    "dome-40": lambda: crossing([-4, *[0] * 39], 0.02, dome),
    "swap": swap,
    "swarm": swarm,
}


def measure(options: Any) -> Iterator[Row]:
    return race(PROBLEMS, options)
