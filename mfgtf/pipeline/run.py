"""From a problem to a solution, by the route that its kind takes."""

from dataclasses import replace
from types import ModuleType
from typing import Any

from mfgtf import host
from mfgtf.diagnostics import cautions
from mfgtf.errors import InputError
from mfgtf.files import versions
from mfgtf.files.run_folder import RunFolder
from mfgtf.pipeline import clouds, courses, games, vehicles
from mfgtf.problem.course import Course
from mfgtf.problem.problem import Problem
from mfgtf.settings import Settings
from mfgtf.simulation import devices
from mfgtf.simulation.display import Display
from mfgtf.simulation.job import Job
from mfgtf.solution import Solution, load, write_results


def run(problem: Problem, settings: Settings, folder: RunFolder | None, warm_start: Any, show: bool) -> Solution:
    """Solve `problem`, in a claimed `folder` if there is one."""
    hardware = devices.connect(settings.strategy)
    earlier = (
        None if warm_start is None else (warm_start if isinstance(warm_start, Solution) else load(warm_start)).model
    )
    if earlier and earlier.potential.dim != problem.dim:
        raise InputError(
            f"warm_start has dim {earlier.potential.dim} but the problem has {problem.dim}. Use a run of the same dim."
        )
    with Display(show) as display, host.undisturbed():
        job = Job(problem, settings, hardware, display, folder)
        model, report = _route(problem).solve(job, earlier)
        report = replace(report, seconds=job.seconds, devices=hardware.names, versions=versions.software())
        if job.hurried:
            report.stop_reason = "max_minutes"
        report.warnings = cautions.of(model.system, report, settings)
        solution = Solution(model, settings, report.as_dict(), _history(job.history, report.as_dict()))
        if folder:
            display.say("Writing the model and the figures")
            folder.report.unlink(missing_ok=True)
            write_results(solution, folder)
    return solution


def _route(problem: Problem) -> ModuleType:
    if isinstance(problem, Course) and not problem.plain:
        return courses
    return clouds if problem.arrival else vehicles if vehicles.takes(problem) else games


def _history(rows: list[dict[str, float]], report: dict[str, Any]) -> list[dict[str, float]]:
    """Return the stages' rows with the same columns in each, and the answer's own objective in the last."""
    parts = ("objective", "transport", "running", "terminal", "hjb")
    columns = ["iteration", "evaluations", "seconds", "agents", "steps", *parts, "coarse_objective", "penalty"]
    if not rows or "objective" not in rows[-1]:
        own = {name: report[name] for name in (*parts, "agents", "steps") if report[name] is not None}
        rows = [*rows, own | {"iteration": report["iterations"], "seconds": report["training_seconds"]}]
    columns += ["loss"] * any("loss" in row for row in rows)
    return [{name: row.get(name, float("nan")) for name in columns} for row in rows]
