"""The planner, the objective and the verdict of twenty problems across all products, beside their record.

An objective is as it was if it lies within half a per cent of its size, beyond its own errors from sampling and from
the time step. `--record` writes the record anew.
"""

import json
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import mfgtf
from benchmarks import hard
from benchmarks.runs import CASES as RUNS
from benchmarks.timing import Row
from tests import problems, textbook

RECORD, SAME = Path(__file__).with_suffix(".json"), 0.005


def swimmers() -> mfgtf.Problem:
    """A noisy crowd in one dimension, which minds its density."""
    start, goal = mfgtf.Gaussian([-2], 0.2), mfgtf.KL(mfgtf.Gaussian([2], 0.3), 4)
    return mfgtf.Problem(start, [mfgtf.Entropy(0.5), mfgtf.Obstacle(3, center=[0], cov=0.3)], [goal], diffusion=0.2)


CASES: dict[str, Callable[[], mfgtf.Problem]] = {
    **{name: RUNS[name] for name in ("ot", "crowd", "gates", "dome", "regulator", "cycle", "ring-2", "wind")},
    "swimmers": swimmers,
    "oil": partial(mfgtf.read_problem, problems.ROOT / "examples" / "oil.toml"),
    "herd": textbook.herd,
    "herds": textbook.FAMILY,
    "households": partial(textbook.households, states=2),
    "shocked": textbook.shocked,
    "clouds": lambda: hard.known_map(2, 5000).problem,
    "few rows": lambda: mfgtf.snapshots(list(np.random.default_rng(0).normal(size=(2, 400, 3)) ** [[[1]], [[3]]])),
    "course": RUNS["course"],
    "building": problems.building,
    "corner": problems.corner,
    "two doors": problems.two_doors,
}


def measure(options: Any) -> Iterator[Row]:
    warnings.simplefilter("ignore")
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    for name in (name for name in CASES if name in (options.cases or CASES)):
        began, report = time.perf_counter(), mfgtf.solve(CASES[name]()).report
        found = {key: report[key] for key in ("planner", "objective", "verdict")}
        old, size = record.get(name, found), sum(abs(report[part]) for part in ("transport", "running", "terminal"))
        slack = SAME * size + report["standard_error"] + report["time_step_error"]
        same = old["verdict"] == found["verdict"] and abs(old["objective"] - found["objective"]) <= slack
        recorded = f"{old['planner']}, {old['objective']:.6g}, {old['verdict']}"
        yield {"problem": name, **found, "s": time.perf_counter() - began, "recorded": recorded, "as it was": same}
        if options.record:
            record[name] = found
            RECORD.write_text(json.dumps(record, indent=1) + "\n")
