"""Whole runs with the default settings, from a new process to the export: seconds, peak memory and the verdict.

The runs are kept under `--out`, where `serving` finds them. Delete one to repeat it.
"""

import json
import runpy
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import mfgtf
from benchmarks import coupled, hard
from benchmarks.timing import Row, once, peak_megabytes
from tests import problems

EXAMPLES = problems.ROOT / "examples"


def wing(pairs: int) -> mfgtf.Problem:
    """Offices empty by a door at each end of their corridor. Forty pairs hold 1,500 people."""
    doors = [[(x, -1), (x, 1)] for x in (-4, 5 * pairs + 4)]
    return problems.evacuation(problems.wing(pairs), doors, 37.5 * pairs, horizon=1000)


def hall() -> mfgtf.Problem:
    """It has two doors in each long side."""
    doors = [[(x - 0.5, y), (x + 0.5, y)] for x in (7.5, 22.5) for y in (0, 20)]
    return problems.evacuation("POLYGON ((0 0, 30 0, 30 20, 0 20, 0 0))", doors, 1000, horizon=600)


CASES: dict[str, Callable[[], mfgtf.Problem]] = {
    "ot": mfgtf.ot,
    "crowd": mfgtf.crowd,
    "gates": hard.GATES,
    "dome": lambda: coupled.PROBLEMS["dome"]().problem,
    "building": problems.building,
    "evacuation": partial(mfgtf.read_problem, EXAMPLES / "evacuation.toml"),
    "room": partial(problems.evacuation, "POLYGON ((0 0, 10 0, 10 10, 0 10, 0 0))", [[(10, 4.5), (10, 5.5)]], 200),
    "hall": hall,
    **{f"wing-{pairs}": partial(wing, pairs) for pairs in (10, 20, 40)},
    "regulator": problems.noisy_regulator,
    "clouds": lambda: hard.known_map(2, 5000).problem,
    "course": lambda: mfgtf.snapshots(problems.lineage(), time="day", growth=1.0, columns=["a", "b"]),
    "cycle": partial(problems.chase, *problems.CYCLE, dim=50, diffusion=0.1),
    "lanes": partial(mfgtf.read_problem, EXAMPLES / "lanes.toml"),
    **{f"ring-{count}": partial(problems.ring, count) for count in (2, 4, 8)},
    "tolls": partial(problems.tolled, parameters=problems.TOLLS),
    "wind": lambda: runpy.run_path(str(EXAMPLES / "wind.py"))["problem"],
}


def solved(name: str, out: Path) -> Row:
    """Solve a case into `out / name` unless that has been done, and return its figures."""
    run, record = out / name, out / f"{name}.json"
    if not (record.exists() and (run / "report.json").exists()):
        command = [sys.executable, "-m", __name__, name, run.resolve(), record.resolve()]
        seconds = once(partial(subprocess.run, command, cwd=problems.ROOT, check=True))
        record.write_text(json.dumps({"s": seconds} | json.loads(record.read_text())))
    report = json.loads((run / "report.json").read_text())
    said = {
        "readying s": report["export"].get("seconds", 0),
        "verdict": f"{report['verdict']}. {report['verdict_reason']}",
    }
    return {"problem": name} | json.loads(record.read_text()) | said


def measure(options: Any) -> Iterator[Row]:
    return (solved(name, options.out) for name in options.cases or CASES if name in CASES)


if __name__ == "__main__":
    mfgtf.solve(CASES[sys.argv[1]](), sys.argv[2])
    Path(sys.argv[3]).write_text(json.dumps({"peak GB": peak_megabytes() / 1024}))
