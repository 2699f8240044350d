"""Solve a problem, score the answer on fresh agents, and export it. Repeat the command to resume."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfgtf.cli import flags
from mfgtf.errors import InputError
from mfgtf.io.tables import spelling
from mfgtf.io.tables.options import TableOptions
from mfgtf.serve.figures import summary
from mfgtf.settings import Settings, check_options, option

if TYPE_CHECKING:
    from mfgtf.problem.problem import Problem


@dataclass(frozen=True)
class Task:
    problem: str | None = option(None, str, "ot, crowd, FILE.toml or FILE.py[:NAME].")
    dim: int | None = option(None, int, "The dimension of ot or crowd (2), or the argument of a Python function.", 1)
    out: str | None = option(None, str, "The run folder to write.")

    def __post_init__(self) -> None:
        check_options(self)


@dataclass(frozen=True)
class Clouds:
    source: str | None = option(None, str, "A table of starting points, in place of --problem.")
    target: str | None = option(None, str, "A table of points to arrive at.")
    columns: str | None = option(None, str, "The tables' coordinate columns, with commas between (all numeric ones).")
    target_columns: str | None = option(None, str, "The target's own names for those columns, in the same order.")
    weights: str | None = option(None, str, "The tables' column of weights.")


@dataclass(frozen=True)
class Series:
    snapshots: str | None = option(None, str, "A table of points at several times, in place of --problem.")
    time: str | None = option(None, str, "Its column of times.")
    times: str | None = option(None, str, "The time of each label in that column, as in early=0,late=2.5.")
    growth: str | None = option(None, str, "Let mass follow the snapshots' sizes: a length δ, or auto.")
    diffusion: float | None = option(None, float, "The noise ν between snapshots.")

    def __post_init__(self) -> None:
        check_options(self)
        if not self.snapshots and (given := [name for name, value in asdict(self).items() if value is not None]):
            raise InputError(f"--{given[0]} goes with --snapshots. Add that, or put it in the problem file.")
        if self.snapshots and not self.time:
            raise InputError("--time is missing. Name the column of times, such as --time=day.")

    def keys(self) -> dict[str, Any]:
        """Return the flags as a problem file's keys."""
        pairs = [pair.rpartition("=") for pair in (self.times or "").split(",") if pair.strip()]
        times = {label.strip(): spelling.number(time, ".") for label, _, time in pairs}
        if "" in times or None in times.values():
            raise InputError(f"--times is {self.times!r}. Give a number for each label, as in early=0,late=2.5.")
        growth = self.growth and (spelling.number(self.growth, ".") or self.growth)
        stated = {"time": self.time, "times": times or None, "growth": growth, "diffusion": self.diffusion}
        return {"file": self.snapshots} | stated


@dataclass(frozen=True)
class Earlier:
    warm_start: str | None = option(None, str, "A finished run of a similar problem to start from.")


USAGE = """mfgtf train --problem=ot|crowd|FILE.toml|FILE.py[:NAME] [--dim=D] --out=RUN
       mfgtf train --source=A.csv --target=B.csv --out=RUN
       mfgtf train --snapshots=TABLE --time=COLUMN [--growth=auto] --out=RUN"""
OPTIONS = (Task, Clouds, Series, Settings, Earlier, TableOptions)


def run(task: Task, clouds: Clouds, series: Series, settings: Settings, earlier: Earlier, table: TableOptions) -> None:
    ways = [task.problem, clouds.source or clouds.target, series.snapshots]
    if sum(map(bool, ways)) != 1 or bool(clouds.source) != bool(clouds.target):
        raise InputError("Give either --problem, or both --source and --target, or --snapshots.")
    if not task.out:
        raise InputError("--out is missing. Name a folder for the run, such as --out=runs/first.")
    from mfgtf import solver
    from mfgtf.io.files.run_folder import RunFolder

    if settings.strategy == "multiworker" and ".py" in (task.problem or ""):
        from mfgtf.core import devices

        devices.connect(settings.strategy)  # workers must meet before the user's file runs an op
    problem = _problem(task, clouds, series, table)
    solution = solver.solve(problem, task.out, warm_start=earlier.warm_start, progress=True, **asdict(settings))
    if solver.is_chief(settings):
        folder = RunFolder(Path(task.out))
        print(
            summary.text(
                solution.report, {"run folder": folder.path, "report": folder.page, "SavedModel": folder.saved_model}
            )
        )


def _problem(task: Task, clouds: Clouds, series: Series, table: TableOptions) -> "Problem":
    from mfgtf.io.files import problem_file

    if clouds.target_columns and not clouds.target:
        raise InputError("--target_columns goes with --target. Leave it out.")
    keys = {"columns": flags.listed(clouds.columns), "weights": clouds.weights} | asdict(table)
    keys = {name: value for name, value in keys.items() if value is not None}
    if task.problem:
        if keys:
            raise InputError(
                f"--{next(iter(keys))} goes with --source and --target. Put it in the problem file instead."
            )
        return problem_file.find_problem(task.problem, task.dim)
    if series.snapshots:
        return problem_file.with_tables({"dim": task.dim, "snapshots": series.keys() | keys}, Path())
    source, target = ({"type": "points", "file": file} | keys for file in (clouds.source, clouds.target))
    target["columns"] = flags.listed(clouds.target_columns or clouds.columns)
    return problem_file.with_tables(
        {"dim": task.dim, "initial": source, "terminal": [{"type": "kl", "target": target}]}, Path()
    )
