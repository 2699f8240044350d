"""The one stage of an evacuation, and its judge."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from mfgtf.errors import InputError
from mfgtf.judge.evidence import emptying
from mfgtf.judge.interface import Conclusion, LoneJudge
from mfgtf.judge.report import Report
from mfgtf.layers.models.floor_model import FloorModel
from mfgtf.pipeline.loop import Stage
from mfgtf.planning.survey import Survey
from mfgtf.problem.features import EVACUATION_KEYS, FLOOR, Features
from mfgtf.simulate.job import Arrays, Job


def program(survey: Survey, earlier: object) -> tuple[list[Stage], "EvacuationJudge"]:
    job = survey.job
    if job.settings.recipe == "paper" or earlier:
        raise InputError(f"An evacuation takes no {'warm_start' if earlier else 'recipe=paper'}. Leave it out.")
    return [Foresight(job)], EvacuationJudge(job)


@dataclass
class Foresight:
    handles: ClassVar[Features] = FLOOR | {*EVACUATION_KEYS, "max_speed"}
    job: Job

    def suits(self, best: Any) -> bool:
        return True

    def attempt(self, best: Any) -> Any:
        return FloorModel().restore(self.job.problem, self.job.by_chief("evacuation", self._solved, 0.7))

    def _solved(self, late: Callable[[], bool]) -> Arrays:
        from mfgtf.special.floors import equilibrium, tables  # Numba takes a second to import
        from mfgtf.special.floors.mesh import Mesh

        problem: Any = self.job.problem
        mesh = Mesh.of(problem.domain.region.shape, problem.exits, problem.jam_density**-0.5)
        self.job.display.say(f"On {len(mesh.cells):,} triangles")
        return tables.served(problem, mesh, equilibrium.solved(problem, mesh, self.job.display.say, late))


@dataclass
class EvacuationJudge(LoneJudge):
    job: Job

    def judge(self, model: Any) -> Conclusion:
        job, began = self.job, time.monotonic()
        job.display.say("Following fresh people")
        figures, verdict = emptying.assessed(model, job.settings.seed)
        report = Report.of(job, figures | {"export": {"density": "mesh"}}, "evacuation", "converged")
        return Conclusion(model, report.judged(job, verdict, time.monotonic() - began))
