"""Verdicts beside true errors, on runs that are finished, cut short, or starved of capacity.

Runs alternate between two halves, so that an allowance set on one can be checked on the other.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import mfgtf
from benchmarks import hard, suite
from benchmarks.hard import Trial, game
from benchmarks.timing import Row, in_own_process

SETTINGS: dict[str, dict[str, Any]] = {
    "finished": {},
    "untrained": {"iterations": 0},
    "cut short": {"iterations": 12},
    "starved": {"width": 2, "iterations": 100},
}


def restated(problem: mfgtf.Problem, *more: Any, **options: Any) -> mfgtf.Problem:
    running = [*problem.running, *more]
    return mfgtf.Problem(
        problem.initial, running, problem.terminal, transport_weight=problem.transport_weight, **options
    )


def congested() -> mfgtf.Problem:
    return restated(mfgtf.crowd(), mfgtf.Congestion(5))


def repelling() -> mfgtf.Problem:
    return restated(mfgtf.crowd(), mfgtf.Interaction("gaussian", 5, 0.7))


def cubic_price() -> Trial:
    """Each agent's speed s solves s² = 2(r − s), where r is its distance from the goal."""
    problem = mfgtf.Problem(mfgtf.Gaussian([1, 0], 2), terminal=[mfgtf.Quadratic(2)], transport_power=3)
    far = np.linalg.norm(problem.initial.sample(1 << 16, np.random.default_rng(0), "sobol"), axis=1)
    speed = np.sqrt(1 + 2 * far) - 1
    return game(problem, float(np.mean(speed**3 / 3 + (far - speed) ** 2)))


TRIALS: dict[str, Callable[[], Trial]] = {
    "ot-10": lambda: game(mfgtf.ot(10), suite.OT),
    "crowd": lambda: game(mfgtf.crowd(), suite.CROWD),
    "product-4": lambda: game(*suite.ot_squared()),
    "congested": lambda: game(congested(), congested),
    "repelling": lambda: game(repelling(), repelling),
    "noisy-ot": lambda: game(restated(mfgtf.ot(), diffusion=0.1), 11.089),
    "gates": hard.GAMES["gates"],
    "cubic": cubic_price,
    "map-2": lambda: hard.known_map(2, 5000),
    "map-8": lambda: hard.known_map(8, 20_000),
}


def runs(name: str) -> Row:
    warnings.simplefilter("ignore")
    (problem, error), rows = TRIALS[name](), []
    for index, (how, settings) in enumerate(SETTINGS.items()):
        solution = mfgtf.solve(problem, seed=index, **settings)
        report, half = solution.report, "AB"[(index + list(TRIALS).index(name)) % 2]
        gap = "none" if report["gap"] is None or problem.arrival else 100 * report["gap"] / abs(report["objective"])
        found = {"error %": error(solution), "verdict": report["verdict"], "gap %": gap}
        rows.append(
            {"problem": name, "run": how, "half": half}
            | found
            | {"verdict's share": report["bound_seconds"] / report["seconds"]}
        )
    return {"rows": rows}


def measure(options: Any) -> Iterator[Row]:
    for name in (name for name in TRIALS if name in (options.cases or TRIALS)):
        yield from in_own_process(runs, name)["rows"]
