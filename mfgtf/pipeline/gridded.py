"""The stage that serves a grid's own flow, where a network that was fitted to it is not shown good; and its judge."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mfgtf.errors import InputError
from mfgtf.judge.evidence import match, own_density
from mfgtf.judge.interface import Conclusion, LoneJudge
from mfgtf.judge.report import Report
from mfgtf.layers.models.game_model import GameModel
from mfgtf.pipeline.loop import Stage
from mfgtf.planning.survey import Survey
from mfgtf.policies.answer import Answer
from mfgtf.problem import assembly
from mfgtf.problem.features import CROWDING, DRIFT, NOISE, Features
from mfgtf.simulate.job import Arrays, Job
from mfgtf.solution.general import GameSolution
from mfgtf.special.grid import served

STEPS = 192  # of the served transport


def takes(survey: Survey) -> bool:
    problem, settings = survey.problem, survey.job.settings
    plain = problem.task == "game" and problem.dim <= 2 and problem.features <= GridFlow.handles
    if not plain or settings.recipe == "paper" or problem.stated is not problem or assembly.obstacle(problem):
        return False
    return not assembly.game_of(problem).statistics and bool(survey.reference)


def program(survey: Survey, earlier: object) -> tuple[list[Stage], "GridFlowJudge"]:
    return [GridFlow(survey)], GridFlowJudge(survey.job)


@dataclass
class GridFlow:
    handles: ClassVar[Features] = NOISE | DRIFT | CROWDING
    survey: Survey

    def suits(self, best: Any) -> bool:
        return True

    def attempt(self, best: Any) -> Answer | None:
        job = self.survey.job
        try:
            return Answer(assembly.game_of(job.problem), "table", job.by_chief("grid flow", self._solved, 0.7))
        except InputError as reason:
            job.display.say(f"No flow from a finer grid: {reason}")
            return None

    def _solved(self, late: Callable[[], bool]) -> Arrays:
        job, planner, reference = self.survey.job, self.survey.grid, self.survey.reference
        assert planner and reference
        job.display.say("Solving on a finer grid, to serve its own flow")
        units, grid = planner.blocks.units.along(planner.axes[0]), planner.grids[0]
        ends = units.user_points(np.array([grid["low"], grid["high"]]))
        return served.tables(job.problem, np.sort(ends, 0), reference.cost, reference.error, job.display.say, late)


@dataclass
class GridFlowJudge(LoneJudge):
    job: Job

    def judge(self, answer: Any) -> Conclusion:
        job, began = self.job, time.monotonic()
        job.display.say("Following fresh agents")
        figures, verdict = own_density.assessed(job.problem, answer, job.settings.seed)
        job.display.say(f"The grid's own flow: objective {figures['objective']:.6g}, {verdict.word}")
        report = Report.of(job, figures | {"export": {"steps": STEPS, "density": "table"}}, "grid", "converged")
        model = GameModel.of(job.problem, answer, STEPS)
        report.match = match.of_flow(job.problem, lambda x: GameSolution(model, job.settings, {}, []).transport(x)[0])
        return Conclusion(model, report.judged(job, verdict, time.monotonic() - began))
