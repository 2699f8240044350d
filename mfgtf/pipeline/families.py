"""The stages of a family: the deep descent on its lifted problem, or play where agents meet, with rising effort."""

from dataclasses import dataclass
from typing import Any, ClassVar

from mfgtf.errors import InputError
from mfgtf.judge.families import FamilyAnswer, FamilyJudge, FamilyPlayJudge
from mfgtf.judge.interface import Judge
from mfgtf.pipeline import equilibria
from mfgtf.pipeline.loop import Stage
from mfgtf.planning.candidate import Candidate
from mfgtf.planning.survey import Survey
from mfgtf.problem.family import Family, require_read
from mfgtf.problem.features import (
    ANY_MOTION,
    PARAMETERS,
    Features,
)
from mfgtf.train import deep_stages

LONGER = 2  # than a single problem's descent


def program(survey: Survey, earlier: object) -> tuple[list[Stage], Judge[Any]]:
    job = survey.job
    if job.settings.recipe == "paper":
        raise InputError("recipe=paper takes no parameters. Use the default recipe.")
    lifted = job.on(require_read(job.problem).lifted)
    if lifted.problem.task == "equilibrium":
        return equilibria.rounds(lifted, LONGER), FamilyPlayJudge(lifted)
    assert isinstance(job.problem, Family)
    survey = Survey(lifted)
    return [LiftedDescent(survey, effort=1), LiftedDescent(survey, effort=2)], FamilyJudge(lifted, job.problem)


@dataclass
class LiftedDescent:
    handles: ClassVar[Features] = ANY_MOTION | PARAMETERS
    survey: Survey
    effort: int

    def suits(self, best: FamilyAnswer | None) -> bool:
        """Where there is no bound, as with noise, more effort could show nothing."""
        return best is None or (best.worst.wants(1) and not self.survey.job.settings.fixed_effort)

    def attempt(self, best: FamilyAnswer | None) -> Candidate:
        return deep_stages.descended(self.survey, self.effort, best.candidate if best else None, LONGER)
