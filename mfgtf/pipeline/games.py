"""The stages of a game or a control problem, cheapest first."""

from dataclasses import dataclass
from typing import ClassVar

from mfgtf.errors import InputError
from mfgtf.judge.games import GameAnswer, GameJudge
from mfgtf.judge.verdict import breach
from mfgtf.layers.deep import MANY_AXES
from mfgtf.layers.models.model import SolutionModel
from mfgtf.pipeline import gridded
from mfgtf.pipeline.loop import Stage
from mfgtf.planning.candidate import Candidate
from mfgtf.planning.meshed import MeshPlanner
from mfgtf.planning.start import settles_early
from mfgtf.planning.survey import Survey
from mfgtf.problem.features import (
    ANY_MOTION,
    FLOOR,
    FREE_VELOCITY,
    NOISE,
    Features,
)
from mfgtf.special.gaussian.gaussian_descent import GaussianDescent
from mfgtf.special.gaussian.growth import MAX_GROWTHS
from mfgtf.train import deep_stages

OUT_OF_REACH = 0.1  # of the objective: a gap that a second descent will not close
TOO_SHARP = 256  # steps of RK4, for a flow that has gained by the first descent's few legs
LOST_A_WAY = 0.05  # of the objective: a smaller gap shows that no route was lost


def program(survey: Survey, earlier: SolutionModel | None) -> tuple[list[Stage], GameJudge]:
    problem, job = survey.problem, survey.job
    if job.settings.recipe == "paper":
        if problem.domain or problem.steering or not problem.smooth_noise:
            raise InputError(
                "recipe=paper takes no domain, dynamics, power, max_speed or hamiltonian, and noise only with a "
                "weight that is one number and a start without edges. Use the default recipe."
            )
        return [GaussianDescent(survey, earlier)], GameJudge(survey)
    stages: list[Stage] = [
        Riccati(survey),
        ShortestPaths(survey),
        GaussianDescent(survey, earlier),
        *[Widening()] * MAX_GROWTHS,
        GridPlan(survey, effort=1),
        GridPlan(survey, effort=2),
        DeepDescent(survey, effort=1),
        Imitation(survey),
        DeepDescent(survey, effort=2),
    ]
    return stages, GameJudge(survey)


@dataclass
class Riccati:
    """The closed form of a linear-quadratic problem. Over a short horizon, free agents have the Gaussian flow."""

    handles: ClassVar[Features] = ANY_MOTION
    survey: Survey

    def suits(self, best: GameAnswer | None) -> bool:
        free = self.survey.relaxed
        if self.survey.problem.obstructed:
            return False
        return not (free and free.smooth_noise and free.state_matrix is None) or settles_early(free)

    def attempt(self, best: GameAnswer | None) -> Candidate | None:
        return deep_stages.closed_form(self.survey)


@dataclass
class ShortestPaths:
    """The closed form of a walk to the nearest goal of a floor plan."""

    handles: ClassVar[Features] = FREE_VELOCITY - NOISE | FLOOR
    survey: Survey

    def suits(self, best: GameAnswer | None) -> bool:
        return bool(self.survey.problem.domain)

    def attempt(self, best: GameAnswer | None) -> Candidate | None:
        planner = self.survey.shortest
        return Candidate(planner.start(), planner.name, trained_dim=2) if planner else None


class Widening:
    """More units and agents for a Gaussian descent that has ended short of the user's target gap."""

    handles: ClassVar[Features] = FREE_VELOCITY

    def suits(self, best: GameAnswer | None) -> bool:
        return best is not None and best.misses_target and best.candidate.widened is not None

    def attempt(self, best: GameAnswer) -> Candidate | None:
        return best.candidate.widened() if best.candidate.widened else None


@dataclass
class GridPlan:
    """A fit to a solution on a grid, which chooses the basin, and then a descent on J."""

    handles: ClassVar[Features] = FREE_VELOCITY | FLOOR
    survey: Survey
    effort: int

    def suits(self, best: GameAnswer | None) -> bool:
        survey = self.survey
        if (best and not best.wants(self.effort)) or not survey.blocks or survey.shortest:
            return False
        if self.effort > 1 and gridded.takes(survey):  # the grid's own flow is the surer second try
            return False
        # On a floor, what is left is the room that a network gives the corners, and a larger one gives as much.
        return not (best and best.candidate.planner == MeshPlanner.name and not breach(best.evidence))

    def attempt(self, best: GameAnswer | None) -> Candidate | None:
        return deep_stages.planned(self.survey, self.effort)


@dataclass
class DeepDescent:
    """The general stage: a Riccati solution and a deep correction, fitted to searched routes and trained on J."""

    handles: ClassVar[Features] = ANY_MOTION
    survey: Survey
    effort: int

    def suits(self, best: GameAnswer | None) -> bool:
        if best and (not best.wants(self.effort) or best.candidate.start.origin == "planned"):
            return False
        landscape = self.survey.landscape
        if best is None or not landscape:
            return bool(landscape)
        hopeless = (best.evidence.surely_over or 0) > OUT_OF_REACH and best.figures["steps"] < TOO_SHARP
        slow = landscape.system.dim > MANY_AXES and not best.misses_target  # it would take an hour
        return self.effort == 1 or not (hopeless or slow)

    def attempt(self, best: GameAnswer | None) -> Candidate:
        return deep_stages.descended(self.survey, self.effort, best.candidate if best else None)


@dataclass
class Imitation:
    """A close fit to many routes, where a descent has lost some of them."""

    handles: ClassVar[Features] = ANY_MOTION - NOISE
    survey: Survey

    def suits(self, best: GameAnswer | None) -> bool:
        if best is None or best.candidate.start.origin != "descended" or not best.wants(1):
            return False
        near = best.evidence.gap is not None and best.evidence.gap < LOST_A_WAY
        return not (near or best.settings.fixed_effort)

    def attempt(self, best: GameAnswer | None) -> Candidate | None:
        return deep_stages.imitated(self.survey)
