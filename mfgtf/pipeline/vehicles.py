"""Agents with dynamics or another price of effort: start from a Riccati solution, and descend on J from there."""

from mfgtf.diagnostics.report import Report
from mfgtf.errors import InputError
from mfgtf.layers.model import SolutionModel
from mfgtf.pipeline.judging import judge
from mfgtf.planning.riccati import RiccatiPlanner
from mfgtf.planning.start import Start
from mfgtf.problem.problem import Problem
from mfgtf.problem.steering import MAX_DIM
from mfgtf.problem.terms import Quadratic
from mfgtf.simulation.job import Job
from mfgtf.training.feedback import FeedbackTraining

EFFORTS = (1, 2)


def takes(problem: Problem) -> bool:
    """Say whether a problem goes this way. So does a linear drift under quadratic costs, which this solves outright."""
    plain = not (problem.diffusion or problem.domain) and problem.dim <= MAX_DIM
    quadratic = all(isinstance(term, Quadratic) for term in (*problem.running, *problem.terminal))
    return bool(problem.steering) or (problem.state_matrix is not None and plain and quadratic)


def solve(job: Job, earlier: SolutionModel | None) -> tuple[SolutionModel, Report]:
    if job.settings.recipe == "paper":
        raise InputError("recipe=paper takes no dynamics, power, max_speed or hamiltonian. Use the default recipe.")
    planner = RiccatiPlanner()
    start = planner.start(job)
    training = FeedbackTraining(job, start)
    for effort in EFFORTS:
        if training.solved():
            start = Start(start.units, start.potential, "solved")
        else:
            training.run(effort)
        answer = judge(job, start, planner.name, "converged", None, training.scorer)
        wanting = answer.report.verdict == "poor" or answer.report.target_gap_met is False
        if job.settings.iterations is not None:
            answer.report.stop_reason = "max_iterations" if wanting else "converged"
            break
        if not job.devices.from_chief(b"more" if wanting else b"") or job.out_of_time():
            break
    return answer.model, answer.report
