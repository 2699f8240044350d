"""What is known of a potential that is to minimise the objective: its cost on fresh agents, and what bounds that."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfgtf.core.evidence import exits, match, optimum
from mfgtf.core.evidence.optimum import COSTS
from mfgtf.core.finding import TOLERANCE, Error, Finding
from mfgtf.core.job import Job
from mfgtf.core.loop import Attempt
from mfgtf.errors import SolverError
from mfgtf.potential.evidence import conduct, evaluation, stake
from mfgtf.potential.evidence.reference import Reference
from mfgtf.potential.fitting.blocks import TIMES, Blocks
from mfgtf.potential.fitting.candidate import Candidate
from mfgtf.potential.flow.scoring import Scorer
from mfgtf.potential.served import readiness
from mfgtf.potential.served.model import LEVEL_POINTS, SolutionModel
from mfgtf.potential.served.trust import Savings
from mfgtf.problem.system import System
from mfgtf.problem.terms import Cost

BEST_RESPONSES = "the agents' best responses"
LARGE_RESIDUAL = 0.3  # of the stake
BLOWN_UP = 20  # times the Gaussian flow's own cost


@dataclass
class Bounds:
    """On the objective's excess over the optimum, as shares of the stake.

    Attributes:
        residual: the HJB residual.
        gap: the most, with its error; and `source`, where that comes from. Without one, it says why it is `withheld`.
        surely_over: the least; and `rival`, what shows that.
        local: whether a better route could have gone unseen.
    """

    residual: float
    gap: float | None = None
    source: str = BEST_RESPONSES
    withheld: str | None = None
    surely_over: float = 0.0
    rival: str = BEST_RESPONSES
    local: bool = False

    def errors(self) -> list[Error]:
        gap, off = self.gap, f"the optimality equation is off by {self.residual:.1%} of the objective"
        if self.surely_over > TOLERANCE:
            return [optimum.excess(self.surely_over, np.inf if gap is None else gap, self.rival)]
        if gap is None or not gap >= 0:
            claim = f"There is no bound, since {self.withheld or 'it is not a number'}; {off}"
            return [Error(claim, 0.0 if self.residual <= LARGE_RESIDUAL else np.inf)]
        errors = [optimum.excess(self.surely_over, gap, self.source)]
        if self.source == self.rival == BEST_RESPONSES and not self.residual <= LARGE_RESIDUAL:
            errors.append(Error(f"A search saves no more than {gap:.1%}, but {off}, so it may have stalled"))
        if self.local:
            errors.append(Error(f"No nearby path saves over {gap:.1%}, but other routes could not be ruled out"))
        return errors


class Appraisal:
    """`figures` are the report's. `savings` is any search for paths that beat the model's."""

    def __init__(self, job: Job, candidate: Candidate) -> None:
        problem, start = job.problem, candidate.start
        self.job, self.candidate, self.model = job, candidate, SolutionModel.of(problem, start.units, start.potential)
        system = System(problem, start.units, problem.feels_density or not start.potential.costly)
        scorer = candidate.scorer or Scorer(system, start.potential, job.devices, job.settings.dtype)
        scored = evaluation.evaluate(scorer, job.settings.seed)
        self.model.level.assign(evaluation.true_level(scored.score, start.potential.warp, LEVEL_POINTS))
        self.figures, self.constants = optimum.withheld(None) | scored.figures, stake.constants(self.model)
        parts = np.array([self.figures[part] for part in COSTS])
        self.stake = optimum.stake_of(self.figures["objective"], parts, self.constants, start.units.cost)
        self.figures["through_walls"], self.conduct = conduct.of(self.model, self.figures["steps"])
        self.bounds = Bounds(self.figures["hjb"] / self.stake)
        self.savings: Savings | None = None

    @property
    def finding(self) -> Finding:
        return Finding(self.figures, [*self.bounds.errors(), *self.conduct])

    def answer(self) -> "Attempt[Appraisal]":
        planner, finding = self.candidate.planner, self.finding
        said = f"{planner}: objective {self.figures['objective']:.6g}, {finding.verdict}"
        self.job.display.say(f"{said}. {finding.worst.claim}." if finding.breaks_a_rule else said)
        return Attempt(planner, self.model, finding, self, self._finished, self.candidate.stop_reason)

    def hold(self, reference: Reference | None) -> None:
        """A reference is global, so it overrules best responses unless they agree with it."""
        if not reference:
            return
        figures, bounds, gap = self.figures, self.bounds, self.figures["gap"]
        error = reference.error + optimum.GRID_ALLOWANCE * self.stake
        error += figures["standard_error"] + figures["time_step_error"]
        excess = figures["objective"] - reference.cost
        loose = reference.floor and excess + error > TOLERANCE * self.stake
        if self.job.agreed(loose and conduct.limit_binds(self.model)):
            return
        if not reference.whole and excess - error <= TOLERANCE * self.stake:
            bounds.local = True
            return
        error = max(error, -excess)  # nothing is under the optimum, so one of the two is off by that much
        most = max(excess, 0) + error
        if gap is None or gap < excess - error or gap + figures["gap_error"] > most:
            figures |= optimum.bounded(figures["objective"], most, error)
            bounds.gap, bounds.source = most / self.stake, reference.source
        bounds.surely_over, bounds.rival, bounds.local = (excess - error) / self.stake, reference.source, False

    def _finished(self, job: Job) -> dict[str, Any]:
        model, problem, walker = self.model, job.problem, self.model.walker()
        first = sum(abs(job.history[0].get(part, np.inf)) for part in COSTS) if job.history else np.inf
        if sum(abs(self.figures[part]) for part in COSTS) > BLOWN_UP * max(first, model.units.cost):
            raise SolverError(
                f"The cost has blown up, to {self.figures['objective']:.3g}, so nothing was exported. Try more steps, "
                "softer costs or dtype=float64."
            )
        return {
            "trained_dim": self.candidate.trained_dim or problem.dim,
            "match": match.of_flow(problem, lambda x: walker.walk(x, *problem.span, model.steps).position),
            "exits": exits.of_flow(problem, lambda x, times: walker.paths(x, times, 4 * model.steps).position),
        } | readiness.readied(job, model, self.finding, self.savings)


def separable_on_its_paths(blocks: Blocks, model: SolutionModel) -> bool:
    """Probes can miss a coupling that lies only where the crowd goes. The blocks' plan is then of another game."""
    if len(blocks.parts) == 1 or not any(isinstance(term, Cost) for term in model.problem.terms):
        return True
    starts = model.problem.initial.sample(64, np.random.default_rng(0), "sobol")
    paths = model.walker().paths(starts, TIMES * model.problem.horizon, model.steps).position
    return blocks.excess(blocks.units.points(np.concatenate(np.nan_to_num(paths).swapaxes(0, 1))).T) is not None
