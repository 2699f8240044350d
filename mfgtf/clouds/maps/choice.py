"""The attempts at a map: the linear one, and then the planners that suit the rows, the likeliest first."""

from mfgtf.clouds.linear_map import LinearPlanner
from mfgtf.clouds.maps.convex import ConvexPotential
from mfgtf.clouds.maps.coupling_planner import CouplingPlanner, FarRowsPlanner
from mfgtf.clouds.maps.dual_planner import DualPlanner
from mfgtf.clouds.maps.judge import MANY_ROWS, Map, MapJudge, MapPlanner
from mfgtf.clouds.maps.mixture_planner import Descent, MixturePlanner
from mfgtf.core.job import Job
from mfgtf.core.loop import Attempt
from mfgtf.potential.fitting.start import Start
from mfgtf.potential.networks.deep import DeepPotential
from mfgtf.potential.served.model import SolutionModel

COUPLED_DIM = 3  # up to this dimension a coupling is the best first try,
COUPLED_ROWS = 1000  # from this many rows on
ROWS_A_COLUMN = 20  # with fewer, a mixture or a dual fits noise
DUAL_ROWS = 2000


def chosen(job: Job, earlier: SolutionModel | None, descent: Descent) -> Attempt[None]:
    """Held-out rows choose among the maps, so only the best is assessed in full."""
    judge = MapJudge(job)
    if job.settings.recipe == "paper":
        return judge.assess(judge.tried(MixturePlanner(judge.seen, descent, earlier)))
    best = judge.tried(LinearPlanner(judge.seen))

    def after(planner: MapPlanner) -> Map:
        if job.agreed(judge.settles(best)) or job.out_of_time():
            return best
        new = judge.tried(planner)
        return new if job.agreed(judge.prefers(new, best)) else best

    if job.agreed(judge.far_rows_wait(best)):
        best = after(FarRowsPlanner(judge.seen, judge.whole))
    for planner in _likeliest_first(judge, earlier, descent):
        best = after(planner)
    for harder in (CouplingPlanner(judge.seen, effort=2), DualPlanner(judge.seen, judge.held_out, effort=2)):
        if harder.name == best.planner.name and judge.held_out_rows and not job.settings.fixed_effort:
            best = after(harder)
    return judge.assess(best)


def _likeliest_first(judge: MapJudge, earlier: SolutionModel | None, descent: Descent) -> list[MapPlanner]:
    seen, dim, rows = judge.seen, judge.job.problem.dim, min(map(len, judge.seen))
    warm = earlier and Start(earlier.system.units, earlier.potential, "warm")
    warm_dual = warm if warm and isinstance(warm.potential, ConvexPotential) and warm.potential.width > 1 else None
    warm_fit = warm if warm and type(warm.potential) is DeepPotential else None
    mixture = MixturePlanner(seen, descent, earlier if earlier and not earlier.potential.costly else None)
    order: list[MapPlanner] = [CouplingPlanner(seen, warm_fit)]
    if rows >= max(DUAL_ROWS, ROWS_A_COLUMN * dim):
        order.insert(1 if dim <= COUPLED_DIM else 0, DualPlanner(seen, judge.held_out, warm_dual))
    if mixture.earlier or (ROWS_A_COLUMN * dim <= rows < MANY_ROWS and all(cloud.even for cloud in seen)):
        order.insert(1 if dim <= COUPLED_DIM and rows >= COUPLED_ROWS and not mixture.earlier else 0, mixture)
    return order
