"""Solve a problem in one or two dimensions on a grid, as a reference that is independent of the network."""

import sys
from pathlib import Path

from mfgtf.cli.train import Task
from mfgtf.errors import InputError
from mfgtf.grid.options import GridSettings, require_solvable
from mfgtf.serve.figures import summary

USAGE = "mfgtf grid --problem=ot|crowd|FILE.toml|FILE.py[:NAME] --out=RUN"
OPTIONS = (Task, GridSettings)


def run(task: Task, settings: GridSettings) -> None:
    if not (task.problem and task.out):
        raise InputError(f"--problem and --out are both needed. Use: {USAGE}")
    from mfgtf import atomic
    from mfgtf.io.files import problem_file
    from mfgtf.io.files.run_folder import RunFolder, identity

    problem, folder = problem_file.find_problem(task.problem, task.dim), RunFolder(Path(task.out))
    require_solvable(problem)
    with folder.claim(identity(problem, settings)):
        if not folder.report.exists():
            from mfgtf.grid.solver import solve_on_grid

            solve_on_grid(problem, settings, lambda line: print(line, file=sys.stderr, flush=True)).write(folder)
    print(summary.text(atomic.read_json(folder.report), {"fields": folder.grid, "report": folder.page}))
