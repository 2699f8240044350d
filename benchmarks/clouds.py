"""Seconds to an accuracy on known maps and thin shapes: whole solves, each under a time limit or none."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import mfgtf
from benchmarks.hard import CLOUDS, Trial
from benchmarks.timing import Row


def race(trials: dict[str, Callable[[], Trial]], options: Any) -> Iterator[Row]:
    warnings.simplefilter("ignore")
    for name in (name for name in trials if name in (options.cases or trials)):
        problem, error = trials[name]()
        for limit in options.limits:
            for seed in range(options.seeds):
                began = time.perf_counter()
                solution = mfgtf.solve(problem, seed=seed, max_minutes=limit / 60 or None)
                found = {"s": time.perf_counter() - began, "error %": error(solution)}
                said = {key: solution.report[key] for key in ("objective", "planner", "verdict")}
                yield {"problem": name, "limit s": limit or "none", "seed": seed} | found | said


def measure(options: Any) -> Iterator[Row]:
    return race(CLOUDS, options)
