"""The stated errors of the controls and the aggregates beside the true ones, on forty runs of models in formulas.

Half of the models couple their axes, and half of the runs are cut short.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import mfgtf
from benchmarks.timing import Row, in_own_process
from tests import textbook

FIRST_SEED = 10  # the judge's factors were set on the seeds from 0 to 3
SMALL = 0.01  # a control's error, under which the stated and the true one count as alike
TIMES = np.linspace(0, 0.99, 34)  # shares of the horizon
ON_NETWORKS = ({}, {}, {"iterations": 4}, {"iterations": 9})
ON_A_LATTICE = ({}, {}, {"max_minutes": 1e-4}, {"max_minutes": 0.01})


class Known(NamedTuple):
    problem: mfgtf.Problem
    control: Callable[..., Any]
    aggregates: Callable[..., Any] | None = None
    doubt: float = 0.0  # by which those aggregates may themselves be off


def tangle(dim: int) -> Known:
    own = textbook.Tangle(dim)
    return Known(own.problem(), own.control, own.aggregates, 2 * own.error)


def market() -> Known:
    exact = mfgtf.solve(textbook.market())
    return Known(textbook.market(50), exact.control, exact.aggregates)


def herd() -> Known:
    problem = textbook.herd(controls={"u": (-50, 50)})
    return Known(problem, textbook.herd_control, lambda times: (1.5 * times - 1)[:, None])


def ridge(dim: int) -> Known:
    return Known(textbook.ridge(dim), textbook.ridge_control)


def investors() -> Known:
    return Known(textbook.investors(), textbook.investors_control, textbook.investors_log_wealth)


COUPLED: dict[str, tuple[Callable[[], Known], Any]] = {
    "tangle-2": (partial(tangle, 2), ON_A_LATTICE),
    "tangle-4": (partial(tangle, 4), ON_NETWORKS),
    "tangle-8": (partial(tangle, 8), ON_NETWORKS),
    "market": (market, ON_NETWORKS),
    "investors": (investors, ON_NETWORKS),
}
APART: dict[str, tuple[Callable[[], Known], Any]] = {
    "herd": (herd, ON_A_LATTICE),
    "saver": (lambda: Known(textbook.saver(), textbook.saver_control), ON_A_LATTICE),
    "ridge-1": (partial(ridge, 1), ON_A_LATTICE),
    "ridge-2": (partial(ridge, 2), ON_A_LATTICE),
    "ridge-5": (partial(ridge, 5), ON_NETWORKS),
}


def runs(name: str) -> Row:
    warnings.simplefilter("ignore")
    made, settings = (COUPLED | APART)[name]
    known, rows = made(), []
    for seed, own in enumerate(settings, FIRST_SEED):
        report = (solution := mfgtf.solve(known.problem, seed=seed, **own)).report
        true, stated = textbook.control_errors(solution, known.control), np.array([*report["control_errors"].values()])
        ratios = np.where(np.maximum(true, stated) < SMALL, 1, stated / true)
        worst, covered = np.abs(np.log(ratios + 1e-9)).argmax(), 0.0
        if known.aggregates:
            times = TIMES * known.problem.horizon
            missed = np.abs(solution.aggregates(times) - known.aggregates(times)).max(0) - known.doubt
            covered = max(missed / [level["error"] or np.inf for level in report["aggregates"].values()])
        row = {"problem": name, "run": ", ".join(f"{key}={value}" for key, value in own.items()) or "finished"}
        row |= {"planner": report["planner"], "verdict": report["verdict"], "control %": 100 * true[worst]}
        row |= {"stated %": 100 * stated[worst], "aggregate over stated": covered, "s": report["seconds"]}
        rows.append(row | {"right": bool(0.5 <= ratios[worst] <= 2 and covered <= 1)})
    return {"rows": rows}


def measure(options: Any) -> Iterator[Row]:
    for name in (own for own in COUPLED | APART if not options.cases or own in options.cases):
        yield from in_own_process(runs, name)["rows"]
