"""The judge of games: the objective on fresh agents, against agents' best responses and any global plan's optimum."""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mfgtf.errors import SolverError
from mfgtf.judge import verdict
from mfgtf.judge.evidence import bound, checks, evaluation, exits, match, responses, stake
from mfgtf.judge.interface import Conclusion
from mfgtf.judge.report import Report
from mfgtf.judge.verdict import GameEvidence, Verdict
from mfgtf.layers.models.model import LEVEL_POINTS, SolutionModel
from mfgtf.planning.blocks import TIMES, Blocks
from mfgtf.planning.candidate import Candidate
from mfgtf.planning.gridded import GridPlanner
from mfgtf.planning.survey import Reference, Survey
from mfgtf.problem.system import System
from mfgtf.problem.terms import Cost
from mfgtf.serve.trust import Savings
from mfgtf.settings import Settings
from mfgtf.simulate.scoring import SIZE, Scorer
from mfgtf.simulate.walker import Walker

DOUBTFUL_RESIDUAL = 0.05  # of the objective: an HJB residual that calls for another stage, where nothing else is known
BLOWN_UP = 20  # times the Gaussian flow's own cost


@dataclass
class GameAnswer:
    """`figures` are the report's. Those of the `evidence` are shares of `scale`."""

    candidate: Candidate
    model: SolutionModel
    figures: dict[str, Any]
    evidence: GameEvidence
    scale: float
    settings: Settings
    savings: Savings | None

    @property
    def verdict(self) -> Verdict:
        return verdict.of_game(self.evidence)

    @property
    def misses_target(self) -> bool:
        gap, target = self.figures["gap"], self.settings.target_gap
        return bool(target and gap is not None and gap > target * abs(self.figures["objective"]))

    @property
    def cut_short(self) -> bool:
        """Whether it has used up the iterations that the user allows, so that no stage follows."""
        return self.settings.iterations is not None and self.candidate.stop_reason == "max_iterations"

    def wants(self, effort: int) -> bool:
        """Say whether a stage of this effort may do better. A user who has fixed the effort gets no more."""
        settings, word = self.settings, self.verdict.word
        if self.cut_short:
            return False
        if effort > 1:
            return not settings.fixed_effort and (word == "poor" or self.misses_target)
        shown = self.evidence.surely_over or 0
        return (
            word == "poor"
            or self.misses_target
            or shown > verdict.TOLERANCE / 2
            or self.evidence.residual > DOUBTFUL_RESIDUAL
        )


class GameJudge:
    def __init__(self, survey: Survey) -> None:
        self.survey, self.job, self.seconds = survey, survey.job, 0.0

    def judge(self, candidate: Candidate) -> GameAnswer:
        job, problem, start = self.job, self.job.problem, candidate.start
        job.display.say("Scoring on fresh agents")
        began, model = time.monotonic(), SolutionModel.of(problem, start.units, start.potential)
        system = System(problem, start.units, problem.feels_density or not start.potential.costly)
        scored = evaluation.evaluate(
            candidate.scorer or Scorer(system, start.potential, job.devices, job.settings.dtype), job.settings.seed
        )
        model.level.assign(evaluation.true_level(scored.score, start.potential.warp, LEVEL_POINTS))
        figures = scored.figures
        constants = stake.constants(model)
        scale = stake.of(figures["objective"], np.array([figures[part] for part in SIZE]), constants, start.units.cost)
        whole = System(problem, start.units)
        found = bound.Bound.of(whole, start.potential, figures, job.settings.seed, self.survey, constants)
        evidence = GameEvidence(
            gap=None if found.gap is None else (found.gap + found.doubt) / scale,
            source=verdict.BEST_RESPONSES,
            surely_over=found.surely_over and found.surely_over / scale,
            withheld=found.withheld,
            residual=figures["hjb"] / scale,
            through_walls=checks.through_walls(model),
            noisy=checks.noisy_agents(model, problem.span, figures["steps"])[0] if start.potential.steers else None,
            local=not found.searched_widely and problem.may_hide_a_better_way,
        )
        if found.gap is None and start.origin == "solved":
            error = figures["standard_error"] + figures["time_step_error"]
            evidence = evidence._replace(gap=error / scale, source="its closed form")
        savings = partial(responses.savings, found.landscape, start.potential) if found.landscape else None
        answer = GameAnswer(candidate, model, figures | found.figures(figures), evidence, scale, job.settings, savings)
        self._consult_plans(answer)
        self.seconds += time.monotonic() - began
        broken = verdict.breach(answer.evidence)
        said = f"{candidate.planner}: objective {figures['objective']:.6g}, {answer.verdict.word}"
        job.display.say(f"{said}. {broken}" if broken else said)
        return answer

    def prefers(self, new: GameAnswer, old: GameAnswer) -> bool:
        """The cheaper is better, unless it got there by breaking the rules."""
        ours, theirs = ((verdict.breach(each.evidence) is not None, each.figures["objective"]) for each in (new, old))
        return ours <= theirs

    def settles(self, best: GameAnswer) -> bool:
        return best.verdict.word == "good" and not best.misses_target

    def conclude(self, best: GameAnswer) -> Conclusion:
        job, model, candidate = self.job, best.model, best.candidate
        first = sum(abs(job.history[0].get(part, float("inf"))) for part in SIZE) if job.history else float("inf")
        if sum(abs(best.figures[part]) for part in SIZE) > BLOWN_UP * max(first, model.system.units.cost):
            raise SolverError(
                f"The cost has blown up, to {best.figures['objective']:.3g}, so nothing was exported. Try more steps, "
                "softer costs or dtype=float64."
            )
        report = Report.of(job, best.figures, candidate.planner, candidate.stop_reason)
        report.judged(job, best.verdict, self.seconds)
        report.trained_dim, report.through_walls = candidate.trained_dim or job.problem.dim, best.evidence.through_walls
        walker, problem = Walker.of(model.system, model.potential), job.problem
        report.match = match.of_flow(problem, lambda x: walker.walk(x, *problem.span, model.steps).position)
        if problem.aim:
            starts = problem.initial.sample(exits.AGENTS, np.random.default_rng(4), "sobol")
            paths = walker.paths(starts, np.linspace(*problem.span, exits.TIMES), 4 * model.steps).position
            report.exits = exits.of_paths(problem, paths)
        return Conclusion(model, report, best.savings)

    def _consult_plans(self, answer: GameAnswer) -> None:
        """Hold an answer against a global plan, unless nothing could hide from its best responses."""
        survey, job, hidden = self.survey, self.job, self.job.problem.may_hide_a_better_way
        if job.agreed(job.settings.recipe == "paper" or (self.settles(answer) and not hidden)):
            return
        if survey.blocks and job.agreed(not _separable_on_its_paths(survey.blocks, answer.model)):
            return
        # A rough grid may be enough: noise makes a fine one slow, and an answer that was cut short is often far off.
        noisy = bool(job.problem.diffusion) and not hidden
        if (noisy or answer.cut_short) and survey.blocks and not (job.problem.domain or job.out_of_time()):
            self._hold(answer, survey.optimum(GridPlanner.solving(job, survey.blocks, rough=True)))
            if job.agreed((noisy and self.settles(answer)) or (answer.cut_short and answer.verdict.word == "poor")):
                return
        self._hold(answer, survey.reference or survey.closed_form)

    def _hold(self, answer: GameAnswer, reference: Reference | None) -> None:
        """A reference is global, so it overrules best responses unless they agree with it."""
        if not reference:
            return
        figures, scale, gap = answer.figures, answer.scale, answer.figures["gap"]
        error = (
            reference.error + verdict.GRID_ALLOWANCE * scale + figures["standard_error"] + figures["time_step_error"]
        )
        excess = figures["objective"] - reference.cost
        loose = reference.floor and excess + error > verdict.TOLERANCE * scale
        if self.job.agreed(loose and checks.limit_binds(answer.model)):
            return
        if not reference.whole and excess - error <= verdict.TOLERANCE * scale:
            answer.evidence = answer.evidence._replace(local=True)
            return
        error = max(error, -excess)  # nothing is under the optimum, so one of the two is off by that much
        most = max(excess, 0) + error
        if gap is None or gap < excess - error or gap + figures["gap_error"] > most:
            figures |= {"gap": most, "gap_error": error, "bound_withheld": None}
            figures |= {"lower_bound": figures["objective"] - most, "lower_bound_error": error}
            answer.evidence = answer.evidence._replace(gap=most / scale, source=reference.source)
        surely_over = (excess - error) / scale
        answer.evidence = answer.evidence._replace(surely_over=surely_over, rival=reference.source, local=False)


def _separable_on_its_paths(blocks: Blocks, model: SolutionModel) -> bool:
    """Probes can miss a coupling that lies only where the crowd goes. The blocks' plan is then of another game."""
    if len(blocks.parts) == 1 or not any(isinstance(term, Cost) for term in model.problem.terms):
        return True
    starts = model.problem.initial.sample(64, np.random.default_rng(0), "sobol")
    paths = Walker.of(model.system, model.potential).paths(starts, TIMES * model.problem.horizon, model.steps).position
    return blocks.excess(blocks.units.points(np.concatenate(np.nan_to_num(paths).swapaxes(0, 1))).T) is not None
