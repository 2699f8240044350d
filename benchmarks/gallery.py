"""Each example as it stands: its seconds, its verdict and its stated error. Their pictures go under `--out`."""

import runpy
import shutil
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import mfgtf
from benchmarks.timing import Row, in_own_process, once
from tests.problems import ROOT

EXAMPLES = ROOT / "examples"
PICTURES = {"ladder": "states", "school": "queues", "two_assets": "crowd"}  # of a run, where not its aggregates


def shown(path: Path, out: Path) -> Row:
    """A script draws its own picture, and may solve several problems. The least favourable verdict is given."""
    warnings.simplefilter("ignore")
    picture, reports, solve = out / f"{path.stem}.png", [], mfgtf.solve
    names = runpy.run_path(str(path)) if path.suffix == ".py" else {"problem": mfgtf.read_problem(path)}

    def recorded(*arguments: Any, **named: Any) -> mfgtf.Solution:
        reports.append((solution := solve(*arguments, **named)).report)
        return solution

    shutil.rmtree(run := out / path.stem, ignore_errors=True)
    with mock.patch("mfgtf.solve", recorded):
        seconds = once(partial(names["main"], picture) if "main" in names else partial(recorded, names["problem"], run))
    if "main" not in names:
        shutil.copy(run / "figures" / f"{PICTURES.get(path.stem, 'aggregates')}.png", picture)
    worst = max(reports, key=lambda own: ["good", "unchecked", "poor"].index(own["verdict"]))
    row = {"example": path.name, "solves": len(reports), "s": seconds, "control": worst["control_error"]}
    return row | {"verdict": f"{worst['verdict']}. {worst['verdict_reason']}"}


def measure(options: Any) -> Iterator[Row]:
    (out := options.out / "gallery").mkdir(exist_ok=True)
    paths = {path.stem: path for pattern in ("*.toml", "*.py") for path in sorted(EXAMPLES.glob(pattern))}
    return (in_own_process(shown, paths[name], out) for name in options.cases or paths if name in paths)
