"""The stages of a time course: a full fit to its chains, and a smooth one that may predict better."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from mfgtf.errors import InputError
from mfgtf.judge.courses import CourseAnswer, CourseJudge
from mfgtf.layers.models.model import SolutionModel
from mfgtf.pipeline.loop import Stage
from mfgtf.planning.candidate import Candidate
from mfgtf.planning.survey import Survey
from mfgtf.problem.course import Course
from mfgtf.problem.features import (
    CROWDING,
    NOISE,
    SNAPSHOTS,
    Features,
)
from mfgtf.simulate.job import Job
from mfgtf.special.clouds.course_planner import CoursePlanner

SMOOTH_DIM = 16


def program(survey: Survey, earlier: SolutionModel | None) -> tuple[list[Stage], CourseJudge]:
    job = survey.job
    assert isinstance(job.problem, Course)
    if job.settings.recipe == "paper":
        raise InputError("recipe=paper takes two snapshots, without growth or diffusion. Use the default recipe.")
    judge = CourseJudge(job, job.problem)
    return [ChainFit(job, judge.planner, smooth=False), ChainFit(job, judge.planner, smooth=True)], judge


@dataclass
class ChainFit:
    handles: ClassVar[Features] = CROWDING | SNAPSHOTS | NOISE
    job: Job
    planner: CoursePlanner
    smooth: bool

    def suits(self, best: CourseAnswer | None) -> bool:
        spared = all(points.cloud.can_hold_out() for points in self.planner.course.clouds)
        return not self.smooth or (
            spared and self.job.settings.iterations is None and self.job.problem.dim <= SMOOTH_DIM
        )

    def attempt(self, best: CourseAnswer | None) -> Candidate:
        own = copy.copy(self.planner)
        return Candidate(own.start(self.job, self.smooth), own.name, finish=partial(own.finish, self.job))
