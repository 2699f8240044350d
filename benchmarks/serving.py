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

ROWS, SECONDS = 1000, 1.0
TIMED = ("phi", "serving_default", "exact_density", "transport")
KINDS = ("crowd", "gates", "dome", "building", "evacuation", "clouds", "course", "ring-2", "wind")


def milliseconds(program: Path, model: Path, signature: str, inputs: dict[str, Any]) -> float:
    words = [f"{name}={','.join(f'{value:.6g}' for value in np.ravel(values))}" for name, values in inputs.items()]

    def run(repeats: int) -> float:
        command = [str(program), str(model), signature, str(len(inputs["x"])), *words]
        done = subprocess.run(command, env=os.environ | {"REPEAT": str(repeats)}, capture_output=True, check=True)
        return json.loads(done.stdout)["milliseconds"]

    first = run(3)
    return run(int(1000 * SECONDS / first)) if first < 100 * SECONDS else first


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
        for signature in TIMED:
            inputs = (
                {"x": x, "t0": 0 * late + first, "t1": late} if signature == "transport" else {"x": there, "t": late}
            )
            one, many = (
                milliseconds(
                    program, run / "saved_model/1", signature, {k: v[:count] for k, v in (inputs | which).items()}
                )
                for count in (1, ROWS)
            )
            row[signature] = f"{float(f'{one:.2g}'):g} ms; {float(f'{1000 * ROWS / many:.2g}'):,.0f}/s"
        yield row
