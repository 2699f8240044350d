"""The attempts at a game or a control problem that minimises an objective, cheapest first."""

from collections.abc import Callable

from mfgtf.core import loop
from mfgtf.core.loop import Attempt, Attempts
from mfgtf.errors import InputError
from mfgtf.games import judge
from mfgtf.games.deep import stages
from mfgtf.games.deep.meshed import MeshPlanner
from mfgtf.games.gaussian.descent import GaussianDescent
from mfgtf.games.gaussian.growth import MAX_GROWTHS
from mfgtf.games.survey import Survey
from mfgtf.potential.evidence.appraisal import Appraisal
from mfgtf.potential.fitting.candidate import Candidate
from mfgtf.potential.fitting.start import settles_early
from mfgtf.potential.networks.deep import MANY_AXES
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.features import ANY_MOTION, FLOOR, FREE_VELOCITY

OUT_OF_REACH = 0.1  # of the stake: a gap that a second descent will not close
TOO_SHARP = 256  # steps of RK4, for a flow that has gained by the first descent's few legs
LOST_A_WAY = 0.05  # of the stake: a smaller gap shows that no route was lost

Best = Attempt[Appraisal] | None


def attempts(survey: Survey, earlier: SolutionModel | None, may_refit: Callable[[], bool]) -> Attempts:
    """`may_refit` says whether to fit a larger network to the grid, where a first has fallen short."""
    job, problem, best = survey.job, survey.problem, None
    loop.require_handled(problem, ANY_MOTION, FREE_VELOCITY | FLOOR)
    gaussian, in_the_open = GaussianDescent(survey, earlier), not problem.domain

    def judged(candidate: Candidate | None) -> Attempts:
        nonlocal best
        if candidate:
            best = loop.better(job, judge.assess(survey, candidate), best)
            yield best

    if job.settings.recipe == "paper":
        if problem.domain or problem.steering or not problem.smooth_noise:
            raise InputError(
                "recipe=paper takes no domain, dynamics, power, max_speed or hamiltonian, and noise only with a "
                "weight that is one number and a start without edges. Use the default recipe."
            )
        yield from judged(gaussian.candidate())
        return
    if in_the_open and job.agreed(_may_be_riccatis(survey)):
        yield from judged(stages.closed_form(survey))
    if problem.features <= FREE_VELOCITY and job.agreed(gaussian.suits()):
        yield from judged(gaussian.candidate())
    for _ in range(MAX_GROWTHS):
        if best and (widened := best.evidence.candidate.widened) and job.agreed(loop.misses_target(job, best.finding)):
            yield from judged(widened())
    for effort in (1, 2) if problem.features <= FREE_VELOCITY | FLOOR else ():
        if job.agreed(_wants_a_plan(survey, best, effort)) and (effort == 1 or may_refit()):
            yield from judged(stages.planned(survey, effort))
    for effort in (1, 2) if in_the_open else ():
        if job.agreed(_wants_a_descent(survey, best, effort)):
            yield from judged(stages.descended(survey, effort, best.evidence.candidate if best else None))
        if effort == 1 and not problem.diffusion and job.agreed(_has_lost_a_way(best)):
            yield from judged(stages.imitated(survey))


def _may_be_riccatis(survey: Survey) -> bool:
    """Over a short horizon, free agents have the Gaussian flow instead."""
    free = survey.relaxed
    if survey.problem.obstructed:
        return False
    return not (free and free.smooth_noise and free.state_matrix is None) or settles_early(free)


def _wants_a_plan(survey: Survey, best: Best, effort: int) -> bool:
    """A solution on a grid chooses the basin for a descent."""
    if best is None:
        return bool(survey.blocks)
    # On a floor, what is left is the room that a network gives the corners, and a larger one gives as much.
    at_its_best = best.planner == MeshPlanner.name and not best.finding.breaks_a_rule
    return judge.wants(best, effort) and not at_its_best and bool(survey.blocks)


def _wants_a_descent(survey: Survey, best: Best, effort: int) -> bool:
    """That is the general stage: a Riccati solution and a deep correction, fitted to searched routes and trained."""
    if best and (not judge.wants(best, effort) or best.evidence.candidate.start.origin == "planned"):
        return False
    if best is None or effort == 1 or not survey.landscape:
        return bool(survey.landscape)
    hopeless = best.evidence.bounds.surely_over > OUT_OF_REACH and best.finding.figures["steps"] < TOO_SHARP
    slow = survey.landscape.system.dim > MANY_AXES and not loop.misses_target(survey.job, best.finding)  # an hour
    return not (hopeless or slow)


def _has_lost_a_way(best: Best) -> bool:
    if best is None or best.evidence.candidate.start.origin != "descended" or not judge.wants(best, 1):
        return False
    gap = best.evidence.bounds.gap
    return not (best.evidence.job.settings.fixed_effort or (gap is not None and gap < LOST_A_WAY))
