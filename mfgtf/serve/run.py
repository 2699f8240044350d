"""One run, from a problem to its solution and its run folder."""

from collections.abc import Callable, Iterable
from typing import Any

from mfgtf import host
from mfgtf.core import compiled, devices, loop
from mfgtf.core.display import Display
from mfgtf.core.evidence import far_rows
from mfgtf.core.job import Job
from mfgtf.core.report import Report
from mfgtf.io.files import versions
from mfgtf.io.files.run_folder import RunFolder
from mfgtf.problem.family import require_read
from mfgtf.problem.problem import Problem
from mfgtf.serve import cautions, fidelity
from mfgtf.serve.array_model import ArrayModel
from mfgtf.serve.product import ProductOf
from mfgtf.serve.solution import Solution, write_results
from mfgtf.settings import Settings


def run(
    problem: Problem,
    settings: Settings,
    folder: RunFolder | None,
    show: bool,
    products: Callable[[Job], Iterable[loop.Attempts]],
    product_of: ProductOf,
) -> Solution:
    """Solve `problem` by the attempts of some `products`, in a claimed `folder` if there is one."""
    compiled.mark_left_over()
    hardware = devices.connect(settings.strategy)
    with Display(show) as display, host.undisturbed():
        job = Job(require_read(problem).lifted if problem.general else problem, settings, hardware, display, folder)
        answer = loop.best_of(job, products(job))
        solution = _concluded(job, answer, product_of)
        if folder:
            display.say("Writing the model and the figures")
            folder.report.unlink(missing_ok=True)
            write_results(solution, folder)
    return solution


def _concluded(job: Job, answer: loop.Attempt[Any], product_of: ProductOf) -> Solution:
    if not job.problem.arrival:
        answer.finding.errors.append(far_rows.unmodelled(job.problem))
    report, solution = Report.of(job, answer), Solution(answer.model, job.settings, {}, [], product_of)
    report.export["dtype"] = fidelity.float_type(solution)
    trained = report.planner == "networks" if isinstance(answer.model, ArrayModel) else bool(job.history)
    report.devices = job.devices.names if trained else [job.devices.cpu]  # all else is NumPy's work
    report.seconds, report.versions = job.seconds, versions.software()
    if job.hurried:
        report.stop_reason = "max_minutes"
    first = answer.model.parts()[0]
    report.warnings = cautions.of(first.problem, first.units.cost, report, job.settings)
    solution.report, solution.history = report.as_dict(), report.history(job.history)
    return solution
