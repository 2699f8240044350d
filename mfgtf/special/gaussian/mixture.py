"""A planner for clouds of few rows: fit a Gaussian mixture to each, and descend on a stiff KL between the two."""

from dataclasses import replace

from mfgtf.layers.models.model import SolutionModel
from mfgtf.planning.local import GaussianFlow, WarmStart
from mfgtf.planning.plan import Planner
from mfgtf.planning.start import Start
from mfgtf.problem.points import Points
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import KL
from mfgtf.simulate.job import Job
from mfgtf.special.clouds.linear_map import Ends
from mfgtf.special.gaussian import session

FINISHING_ITERATIONS = 150


class MixturePlanner:
    name = "mixture"

    def __init__(self, ends: Ends, earlier: SolutionModel | None = None) -> None:
        self.ends, self.earlier = ends, earlier

    def start(self, job: Job) -> Start:
        planner = WarmStart(self.earlier) if self.earlier else GaussianFlow()
        return self._descend(job, session.FIRST, self.ends, planner, job.settings.iterations)

    def finish(self, job: Job, everything: Ends) -> Start:
        iterations = min(
            FINISHING_ITERATIONS,
            FINISHING_ITERATIONS if job.settings.iterations is None else job.settings.iterations // 4,
        )
        return self._descend(job, "mixture on all rows", everything, WarmStart(self.trained), iterations)

    def _descend(self, job: Job, stage: str, ends: Ends, planner: Planner, iterations: int | None) -> Start:
        stated = job.problem
        initial = Points.of(ends.source) if isinstance(stated.initial, Points) else stated.initial
        options = {"transport_weight": stated.transport_weight, "horizon": stated.horizon, "proposal": stated.proposal}
        problem = Problem(initial, terminal=[KL(Points.of(ends.target))], **options)  # type: ignore[arg-type]
        settings = replace(job.settings, iterations=iterations)
        trainer = session.begin(job, stage, problem, settings, planner.start(job.on(problem)))
        session.finish(job, stage, trainer, job.history)
        self.trained = SolutionModel.of(problem, trainer.start.units, trainer.start.potential)
        return trainer.start
