"""The stages of a game on a floor plan that is served from its triangles, and their judge."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import shapely

from mfgtf.errors import InputError
from mfgtf.judge.evidence import following, match
from mfgtf.judge.interface import Conclusion, LoneJudge
from mfgtf.judge.report import Report
from mfgtf.layers.models.floor_model import CrowdedFloorModel
from mfgtf.pipeline.loop import Stage
from mfgtf.planning.survey import Survey
from mfgtf.problem.features import FLOOR, FREE_VELOCITY, Features
from mfgtf.problem.restating import restated
from mfgtf.problem.system import System
from mfgtf.simulate.job import Arrays, Job
from mfgtf.solution.floored import Floored

WITHIN_REACH = 0.06  # of the stake: a gap that finer triangles may close
FEW_CORNERS = 40  # of an outline whose flow a network can learn


def takes(survey: Survey) -> bool:
    """Say whether the floor's two axes are the whole problem, and shortest paths are not its answer."""
    problem = survey.problem
    plain = problem.task == "game" and problem.domain and problem.dim == 2 and problem.control is None
    if not plain or survey.job.settings.recipe == "paper" or not survey.blocks or survey.shortest:
        return False
    # Without noise, the mesh can limit the whole velocity, but not the steering apart from a drift.
    limited_apart = problem.limited and survey.blocks.problem.drift and not problem.diffusion
    return not limited_apart and survey.blocks.top_speed(problem) is not None


def suits_a_network(problem: Any) -> bool:
    """Where a crowd squeezes round a corner and must then spread again, a network leaves fewer streaks."""
    region = problem.domain.region
    return bool(region.convex or (not problem.diffusion and shapely.get_num_coordinates(region.shape) <= FEW_CORNERS))


def program(survey: Survey, earlier: object) -> tuple[list[Stage], "FloorJudge"]:
    return [Flux(survey, 1), Flux(survey, 2)], FloorJudge(survey.job)


@dataclass
class Flux:
    handles: ClassVar[Features] = FREE_VELOCITY | FLOOR

    survey: Survey
    effort: int

    def suits(self, best: Any) -> bool:
        near = best is not None and best.report.gap < WITHIN_REACH * best.report.stake
        return best is None or (near and not self.survey.job.settings.fixed_effort)

    def attempt(self, best: Any) -> Any:
        job = self.survey.job
        try:
            return CrowdedFloorModel().restore(job.problem, job.by_chief(f"floor {self.effort}", self._solved, 0.6))
        except InputError as reason:  # a cost that is not convex in the density
            return job.display.say(f"No plan on a mesh: {reason}")

    def _solved(self, late: Callable[[], bool]) -> Arrays:
        from mfgtf.special.floors import flux, hjb  # Numba takes a second to import

        job, blocks = self.survey.job, self.survey.blocks
        assert blocks
        job.display.say("Solving on a mesh")
        units, limit = blocks.units, blocks.top_speed(job.problem) or np.inf
        diffusion = job.problem.diffusion * units.time * units.basis @ units.basis.T
        floor = hjb.Floor(restated(System(blocks.problem, units)), diffusion, limit)
        return flux.served(floor, units, self.effort, job.display.say, late)


@dataclass
class FloorJudge(LoneJudge):
    job: Job

    def judge(self, model: Any) -> Conclusion:
        job, began = self.job, time.monotonic()
        job.display.say("Following fresh agents")
        figures, verdict = following.assessed(model, job.settings.seed)
        job.display.say(f"mesh: objective {figures['objective']:.6g}, {verdict.word}. {verdict.reason}")
        export = {"density": "mesh", "slope_error": float(model.tables["slope_error"])}
        report = Report.of(job, figures | {"export": export}, "mesh", "converged")
        report.match = match.of_flow(job.problem, lambda x: Floored(model, job.settings, {}, []).transport(x).position)
        return Conclusion(model, report.judged(job, verdict, time.monotonic() - began))
