"""Latency and rows a second of each kind of answer, through TensorFlow's C loader. It needs a C compiler.

It measures the exports of `runs`, and solves those that are missing. `--cases` may also name run folders of your own.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import mfgtf
from benchmarks import runs
from benchmarks.timing import Row
from tests import problems

ROWS, MOST_NUMBERS = 1000, 10_000  # in a batch. One word of a command line holds no more.
FEW, MANY, BRIEF = 2, 100, 20  # repeats, and the milliseconds under which a query gets many
TIMED = ("phi", "serving_default", "exact_density", "transport")
KINDS = ("crowd", "dome", "building", "evacuation", "clouds", "course", "cycle", "ring-8", "lanes", "tolls")


def milliseconds(program: Path, model: Path, queries: list[tuple[str, dict[str, Any]]]) -> list[float]:
    """Return the time of each signature on its inputs. Loading takes seconds, so one process answers many."""

    def run(chosen: Any, repeats: int) -> list[float]:
        command = [str(program), str(model)]
        for signature, inputs in (queries[index] for index in chosen):
            command += [signature, str(len(inputs["x"]))]
            command += [f"{name}={','.join(f'{value:.6g}' for value in np.ravel(own))}" for name, own in inputs.items()]
        done = subprocess.run(command, env=os.environ | {"REPEAT": str(repeats)}, capture_output=True, check=True)
        return [json.loads(line)["milliseconds"] for line in done.stdout.splitlines()]

    times = np.array(run(range(len(queries)), FEW))
    if len(brief := np.flatnonzero(times < BRIEF)):
        times[brief] = run(brief, MANY)
    return times.tolist()


def measure(options: Any) -> Iterator[Row]:
    program = options.out.resolve() / "query"
    subprocess.run(["make", "-sC", problems.ROOT / "export", f"PYTHON={sys.executable}", f"OUT={program}"], check=True)
    for name in options.cases or KINDS:
        run = options.out / runs.solved(name, options.out)["problem"] if name in runs.CASES else Path(name)
        solution = mfgtf.load(run)
        (first, last), rng = solution.problem.span, np.random.default_rng(0)
        which: Any = {own.name: own.examples(ROWS, rng) for own in solution.problem.selectors}
        x, late = solution.problem.starts(ROWS, rng, *which.values()), np.full(ROWS, first + 0.9 * (last - first))
        there, row = solution.transport(x, first, late, **which).position, {"problem": run.name}
        row["density"] = solution.report["export"]["density"]
        batch = min(ROWS, MOST_NUMBERS // solution.problem.dim)
        at, way = {"x": there, "t": late} | which, {"x": x, "t0": 0 * late + first, "t1": late} | which
        queries = [
            (signature, {key: values[:count] for key, values in (way if signature == "transport" else at).items()})
            for signature in TIMED
            for count in (1, batch)
        ]
        times = milliseconds(program, run / "saved_model/1", queries)
        for signature, one, many in zip(TIMED, times[::2], times[1::2], strict=True):
            row[signature] = f"{float(f'{one:.2g}'):g} ms; {float(f'{1000 * batch / many:.2g}'):,.0f}/s"
        yield row
