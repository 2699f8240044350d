"""Seconds until the true gap first falls under each mark. Compiling counts, and is also shown apart.

The weights are kept at each validation and scored afterwards, off the clock, on 16,384 fresh agents and 16 steps.
"""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks.suite import CASES
from benchmarks.timing import Row
from mfgtf.core import devices
from mfgtf.games.gaussian.trainer import Trainer
from mfgtf.potential.fitting.start import default_start, paper_start
from mfgtf.potential.flow import agents
from mfgtf.settings import Settings

MARKS = (1.0, 0.5, 0.25)  # per cent
RECIPES: dict[str, dict[str, Any]] = {"default": {}, "full": {"reduce": False}, "paper": {"recipe": "paper"}}


def race(case: str, recipe: str, seed: int, minutes: float) -> Row:
    problem, optimum = CASES[case]()
    settings, began, kept = Settings(seed=seed, max_minutes=minutes, **RECIPES[recipe]), time.perf_counter(), []
    start = (paper_start if recipe == "paper" else default_start)(problem, settings)
    trainer = Trainer(problem, settings, start, devices.connect("single"))
    trainer.run(lambda _: kept.append((time.perf_counter() - began, trainer.progress.best_weights)))
    compiling, scorer = trainer.devices.compile_seconds, trainer.full_scorer
    chunks = agents.draw(
        scorer.system, 16384, trainer.devices.chunk(problem.dim), np.random.default_rng(99), "sobol", "float32"
    )
    fresh = trainer.devices.place(chunks)
    curve = [[seconds, 100 * (scorer(weights, 16, fresh).objective / optimum - 1)] for seconds, weights in kept]
    reached = {f"s to {mark:g}%": next((seconds for seconds, gap in curve if gap < mark), "never") for mark in MARKS}
    ending = {"best gap %": min(gap for _, gap in curve), "s in all": curve[-1][0], "compile s": compiling}
    return {"problem": case, "recipe": recipe, "seed": seed, **reached, **ending, "curve": curve}


def draw(rows: list[Row], path: Path) -> None:
    cases = list(dict.fromkeys(row["problem"] for row in rows))
    figure = Figure(figsize=(4.2 * len(cases), 3.6), layout="constrained")
    recipes = list(dict.fromkeys(row["recipe"] for row in rows))
    for axis, case in zip(figure.subplots(1, len(cases), squeeze=False)[0], cases, strict=True):
        for row in (row for row in rows if row["problem"] == case):
            seconds, gaps = np.transpose(row["curve"])
            label = row["recipe"] if row["seed"] == 0 else None
            axis.loglog(seconds, np.maximum(gaps, 0.01), color=f"C{recipes.index(row['recipe'])}", label=label)
        axis.axhline(1, color="grey", linewidth=0.6)
        axis.set(title=case, xlabel="seconds, compiling included", ylabel="gap to the optimum, %")
        axis.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter()
        )
        axis.legend()
    figure.savefig(path, dpi=100)


def measure(options: Any) -> Iterator[Row]:
    rows = []
    for case in options.cases or CASES:
        for recipe in options.recipes:
            for seed in range(options.seeds):
                rows.append(race(case, recipe, seed, options.minutes))
                yield rows[-1]
    draw(rows, options.out / "gaps.png")
