"""Whole runs of models in formulas whose controls are known: seconds, and the true error beside the stated one."""

import shutil
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import mfgtf
from benchmarks import errors
from benchmarks.errors import Known
from benchmarks.timing import Row, in_own_process, once
from tests import textbook

CASES: dict[str, Callable[[], Known]] = {
    "herd": errors.herd,
    "saver": lambda: Known(textbook.saver(), textbook.saver_control),
    "investors": errors.investors,
    "ridge-10": partial(errors.ridge, 10),
    "tangle-12": partial(errors.tangle, 12),
    "tangle-30": partial(errors.tangle, 30),
    "crowded-10": lambda: Known(textbook.crowded(10), lambda x, t: -np.tanh(x)),
}


def whole_run(name: str, out: Path) -> Row:
    known = CASES[name]()
    shutil.rmtree(out / name, ignore_errors=True)
    seconds, solution = once(lambda: mfgtf.solve(known.problem, out / name)), mfgtf.load(out / name)
    row = {"problem": name, "dim": known.problem.dim, "s": seconds}
    row |= {key: solution.report[key] for key in ("planner", "verdict")}
    true = textbook.control_errors(solution, known.control).max()
    return row | {"control %": 100 * true, "stated %": 100 * solution.report["control_error"]}


def measure(options: Any) -> Iterator[Row]:
    return (in_own_process(whole_run, name, options.out) for name in options.cases or CASES if name in CASES)
