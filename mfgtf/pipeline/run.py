"""From a problem to a solution."""

from dataclasses import replace
from typing import Any

from mfgtf import host
from mfgtf.errors import InputError
from mfgtf.files import versions
from mfgtf.files.run_folder import RunFolder
from mfgtf.functions import compiled
from mfgtf.judge import cautions, verdict
from mfgtf.judge.evidence import far_rows
from mfgtf.layers.models.array_model import ArrayModel
from mfgtf.layers.models.model import SolutionModel
from mfgtf.pipeline import programs
from mfgtf.problem.family import require_read
from mfgtf.problem.problem import Problem
from mfgtf.serve import fidelity, readiness
from mfgtf.settings import Settings
from mfgtf.simulate import devices
from mfgtf.simulate.display import Display
from mfgtf.simulate.job import Job
from mfgtf.solution import Solution, load, opened, write_results


def run(problem: Problem, settings: Settings, folder: RunFolder | None, warm_start: Any, show: bool) -> Solution:
    """Solve `problem`, in a claimed `folder` if there is one."""
    compiled.mark_left_over()
    hardware = devices.connect(settings.strategy)
    earlier = (
        None if warm_start is None else (warm_start if isinstance(warm_start, Solution) else load(warm_start)).model
    )
    if earlier and not isinstance(earlier, SolutionModel) and earlier.problem.task != "game":
        raise InputError("warm_start has populations, parameters or formulas, which start afresh. Leave it out.")
    if earlier and earlier.problem.dim != problem.dim:
        raise InputError(
            f"warm_start has dim {earlier.problem.dim} but the problem has {problem.dim}. Use a run of the same dim."
        )
    earlier = earlier if isinstance(earlier, SolutionModel) else None  # a table is no start, and is soon made again
    with Display(show) as display, host.undisturbed():
        problem = require_read(problem).lifted if problem.general else problem
        job = Job(problem, settings, hardware, display, folder)
        model, report, savings = programs.solve(job, earlier)
        if not problem.arrival:
            found = verdict.Verdict(report.verdict, report.verdict_reason)
            report.pronounce(verdict.without_lone_rows(found, far_rows.unmodelled(problem)), settings)
        solution, sound = opened(model, settings, {}, []), report.verdict != "poor"
        if not report.export:
            members = solution.members.items()
            each = {name: readiness.prepare(job, own.model, own.positions, sound, savings) for name, own in members}
            report.record_exports(each, readiness.worst(list(each.values())))
        report.export["dtype"] = fidelity.float_type(solution)
        trained = report.planner == "networks" if isinstance(model, ArrayModel) else bool(job.history)
        names = hardware.names if trained else [hardware.cpu]  # all else is NumPy's work
        report = replace(report, seconds=job.seconds, devices=names, versions=versions.software())
        if job.hurried:
            report.stop_reason = "max_minutes"
        first = next(iter(solution.members.values())).model
        report.warnings = cautions.of(first.problem, first.units.cost, report, settings)
        solution.report, solution.history = report.as_dict(), report.history(job.history)
        if folder:
            display.say("Writing the model and the figures")
            folder.report.unlink(missing_ok=True)
            write_results(solution, folder)
    return solution
