"""The stage of a linear-quadratic game whose flow is served in closed form, and its judge. Nothing is compiled."""

import time
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from threadpoolctl import threadpool_limits

from mfgtf.errors import SolverError
from mfgtf.judge import verdict
from mfgtf.judge.evidence import exits, residuals
from mfgtf.judge.interface import Conclusion, LoneJudge
from mfgtf.judge.report import Report
from mfgtf.layers.models.ensemble import PopulationsModel
from mfgtf.layers.models.model import SolutionModel
from mfgtf.pipeline.loop import Stage
from mfgtf.planning import affine, riccati
from mfgtf.planning.survey import Survey
from mfgtf.problem.features import FLOOR, Features
from mfgtf.serve.accuracy import POSITION_TOLERANCE
from mfgtf.simulate.job import Job
from mfgtf.solution import Solution
from mfgtf.train import linear_game

MOST_DIM = 64  # beyond it the matrices would swell the export
CLOSE = 1e-3  # of a cost: the residual of a closed form that its polynomials follow


def takes(survey: Survey) -> bool:
    """A user who has sized a network or its training gets that."""
    problem, settings = survey.problem, survey.job.settings
    if settings.recipe == "paper" or settings.fixed_effort or problem.task not in ("game", "equilibrium"):
        return False
    return problem.features <= AffineFlow.handles and problem.dim <= MOST_DIM and linear_game.suits(problem)


def program(survey: Survey, earlier: object) -> tuple[list[Stage], "ResidualJudge"]:
    return [AffineFlow(survey.job)], ResidualJudge(survey.job)


@dataclass
class AffineFlow:
    handles: ClassVar[Features] = riccati.LINEAR - FLOOR
    job: Job

    def suits(self, best: Any) -> bool:
        return True

    def attempt(self, best: Any) -> list[SolutionModel] | None:
        try:
            # The matrices are small, and NumPy's threads and SciPy's would wait for each other.
            with threadpool_limits(1, "blas"), np.errstate(divide="raise", invalid="raise", over="raise"):
                regulators = linear_game.regulators(self.job) or []
                each = [(own.system.units, affine.potential_of(own)) for own in regulators]
        except (np.linalg.LinAlgError, FloatingPointError):  # a stiff flow has squeezed the crowd to nothing
            each = []
        if not self.job.agreed(each):
            return None
        return [
            SolutionModel.of(own, *found) for own, found in zip(self.job.problem.members.values(), each, strict=True)
        ]


@dataclass
class ResidualJudge(LoneJudge):
    job: Job

    def judge(self, models: Any) -> Conclusion:
        job, problem, began = self.job, self.job.problem, time.monotonic()
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            each = residuals.players(problem, models, job.settings.seed)
        saving = float(np.max([own.saving / own.scale for own in each]))
        faithful = all(own.flow_error < POSITION_TOLERANCE and own.far_residual < CLOSE for own in each)
        if not job.agreed(faithful and saving < CLOSE):
            raise SolverError("The flow is too stiff to be served in closed form.")
        for model, own in zip(models, each, strict=True):
            model.level.assign(own.level)
            model.potential.flow_error, model.potential.far_error = own.flow_error, own.far_residual
        report = Report.of(job, residuals.figures(problem, each), "riccati", "converged")
        if problem.task == "game" and problem.aim:
            starts = problem.initial.sample(exits.AGENTS, np.random.default_rng(4), "sobol")
            paths = Solution(models[0], job.settings, {}, []).positions(starts, np.linspace(*problem.span, exits.TIMES))
            report.exits = exits.of_paths(problem, paths)
        report.judged(job, verdict.of_closed_form(saving, problem.task == "game"), time.monotonic() - began)
        if not problem.selectors:
            return Conclusion(models[0], report)
        return Conclusion(
            PopulationsModel(models, list(problem.members), list(problem.masses_by_name.values())), report
        )
