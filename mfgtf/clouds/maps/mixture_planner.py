"""A planner for clouds of few rows: fit a Gaussian mixture to each, and descend on a stiff KL between the two."""

from collections.abc import Callable
from dataclasses import replace

from mfgtf.clouds.linear_map import Ends
from mfgtf.core.job import Job
from mfgtf.potential.fitting.start import Start
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.points import Points
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import KL
from mfgtf.settings import Settings

FINISHING_ITERATIONS = 150

# The games' descent, which the solver lends. It takes its stage's name unless it is the first, and any earlier model.
Descent = Callable[[Job, str | None, Problem, Settings, SolutionModel | None], Start]


class MixturePlanner:
    name = "mixture"

    def __init__(self, ends: Ends, descent: Descent, earlier: SolutionModel | None = None) -> None:
        self.ends, self.descent, self.earlier = ends, descent, earlier

    def start(self, job: Job) -> Start:
        return self._descend(job, None, self.ends, self.earlier, job.settings.iterations)

    def finish(self, job: Job, everything: Ends) -> Start:
        most = job.settings.iterations
        iterations = FINISHING_ITERATIONS if most is None else min(FINISHING_ITERATIONS, most // 4)
        return self._descend(job, "mixture on all rows", everything, self.trained, iterations)

    def _descend(
        self, job: Job, stage: str | None, ends: Ends, earlier: SolutionModel | None, iterations: int | None
    ) -> Start:
        stated = job.problem
        initial = Points.of(ends.source) if isinstance(stated.initial, Points) else stated.initial
        options = {"transport_weight": stated.transport_weight, "horizon": stated.horizon, "proposal": stated.proposal}
        problem = Problem(initial, terminal=[KL(Points.of(ends.target))], **options)  # type: ignore[arg-type]
        start = self.descent(job, stage, problem, replace(job.settings, iterations=iterations), earlier)
        self.trained = SolutionModel.of(problem, start.units, start.potential)
        return start
