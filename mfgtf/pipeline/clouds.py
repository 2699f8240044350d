"""The stages of arriving at a cloud: the linear map, and then the planners that suit the rows, the likeliest first."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Protocol

from mfgtf.judge.clouds import MANY_ROWS, CloudAnswer, CloudJudge
from mfgtf.layers.convex import ConvexPotential
from mfgtf.layers.deep import DeepPotential
from mfgtf.layers.models.model import SolutionModel
from mfgtf.pipeline.loop import Stage
from mfgtf.planning.candidate import Candidate
from mfgtf.planning.plan import Planner
from mfgtf.planning.start import Start
from mfgtf.planning.survey import Survey
from mfgtf.problem.features import (
    CROWDING,
    SNAPSHOTS,
    Features,
)
from mfgtf.simulate.job import Job
from mfgtf.special.clouds.coupling_planner import CouplingPlanner, FarRowsPlanner
from mfgtf.special.clouds.dual_planner import DualPlanner
from mfgtf.special.clouds.linear_map import Ends, LinearPlanner
from mfgtf.special.gaussian.mixture import MixturePlanner

COUPLED_DIM = 3  # up to this dimension a coupling is the best first try,
COUPLED_ROWS = 1000  # from this many rows on
ROWS_A_COLUMN = 20  # with fewer, a mixture or a dual fits noise
DUAL_ROWS = 2000


class CloudPlanner(Planner, Protocol):
    def finish(self, job: Job, everything: Ends) -> Start:
        """Return the answer of `start`, brought up to date with the rows that were held out."""


def program(survey: Survey, earlier: SolutionModel | None) -> tuple[list[Stage], CloudJudge]:
    job = survey.job
    judge = CloudJudge(job)
    seen, held_out, stage = judge.seen, judge.held_out, partial(Planned, judge)
    if job.settings.recipe == "paper":
        return [stage(MixturePlanner(seen, earlier))], judge
    rows, dim = min(map(len, seen)), job.problem.dim
    warm = earlier and Start(earlier.system.units, earlier.potential, "warm")
    warm_dual = warm if warm and isinstance(warm.potential, ConvexPotential) and warm.potential.width > 1 else None
    warm_fit = warm if warm and type(warm.potential) is DeepPotential else None
    mixture = MixturePlanner(seen, earlier if earlier and not earlier.potential.costly else None)
    order: list[CloudPlanner] = [CouplingPlanner(seen, warm_fit)]
    if rows >= max(DUAL_ROWS, ROWS_A_COLUMN * dim):
        order.insert(int(dim <= COUPLED_DIM), DualPlanner(seen, held_out, warm_dual))
    if mixture.earlier or (ROWS_A_COLUMN * dim <= rows < MANY_ROWS and all(cloud.even for cloud in seen)):
        order.insert(int(dim <= COUPLED_DIM and rows >= COUPLED_ROWS and not mixture.earlier), mixture)
    harder: list[CloudPlanner] = [CouplingPlanner(seen, effort=2), DualPlanner(seen, held_out, effort=2)]
    far = ForFarRows(judge, FarRowsPlanner(seen, judge.whole))
    return [
        stage(LinearPlanner(seen)),
        far,
        *map(stage, order),
        *(stage(planner, again=True) for planner in harder),
    ], judge


@dataclass
class Planned:
    """A planner's answer. One that tries `again`, with more effort, must have given the best so far."""

    handles: ClassVar[Features] = CROWDING | SNAPSHOTS
    judge: CloudJudge
    planner: CloudPlanner
    again: bool = False

    def suits(self, best: CloudAnswer | None) -> bool:
        leads = best is not None and best.candidate.planner == self.planner.name
        return not self.again or (leads and self.judge.held_out_rows > 0 and not self.judge.job.settings.fixed_effort)

    def attempt(self, best: CloudAnswer | None) -> Candidate:
        job, planner = self.judge.job, self.planner
        return Candidate(planner.start(job), planner.name, finish=partial(planner.finish, job, self.judge.everything))


class ForFarRows(Planned):
    def suits(self, best: CloudAnswer | None) -> bool:
        return best is not None and self.judge.far_rows_wait(best)
