"""Solve a problem, score the answer on fresh agents, and export it. Repeat the command to resume."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from mfgtf.diagnostics import summary
from mfgtf.errors import InputError
from mfgtf.files.options import TableOptions
from mfgtf.training.settings import Settings, check_options, option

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
    weights: str | None = option(None, str, "The tables' column of weights.")


@dataclass(frozen=True)
class Earlier:
    warm_start: str | None = option(None, str, "A finished run of a similar problem to start from.")


USAGE = """mfgtf train --problem=ot|crowd|FILE.toml|FILE.py[:NAME] [--dim=D] --out=RUN
       mfgtf train --source=A.csv --target=B.csv --out=RUN"""
OPTIONS = (Task, Clouds, Settings, Earlier, TableOptions)


def run(task: Task, clouds: Clouds, settings: Settings, earlier: Earlier, table: TableOptions) -> None:
    if bool(task.problem) == bool(clouds.source or clouds.target) or bool(clouds.source) != bool(clouds.target):
        raise InputError("Give either --problem, or both --source and --target.")
    if not task.out:
        raise InputError("--out is missing. Name a folder for the run, such as --out=runs/first.")
    from mfgtf import solver
    from mfgtf.files.run_folder import RunFolder

    if os.environ.get("TF_CONFIG") and ".py" in (task.problem or ""):
        from mfgtf.training import devices

        devices.connect(settings.strategy)  # workers must meet before the user's file runs an op
    problem = _problem(task, clouds, table)
    solution = solver.solve(problem, task.out, warm_start=earlier.warm_start, progress=True, **asdict(settings))
    if solver.is_chief(settings):
        folder = RunFolder(Path(task.out))
        print(
            summary.text(
                solution.report, {"run folder": folder.path, "report": folder.page, "SavedModel": folder.saved_model}
            )
        )


def _problem(task: Task, clouds: Clouds, table: TableOptions) -> "Problem":
    from mfgtf.files import problem_file

    columns = clouds.columns and [name.strip() for name in clouds.columns.split(",")]
    keys = {"columns": columns, "weights": clouds.weights} | asdict(table)
    keys = {name: value for name, value in keys.items() if value is not None}
    if task.problem:
        if keys:
            raise InputError(
                f"--{next(iter(keys))} goes with --source and --target. Put it in the problem file instead."
            )
        return problem_file.find_problem(task.problem, task.dim)
    source, target = ({"type": "points", "file": file} | keys for file in (clouds.source, clouds.target))
    return problem_file.with_tables(
        {"dim": task.dim, "initial": source, "terminal": [{"type": "kl", "target": target}]}, Path()
    )
