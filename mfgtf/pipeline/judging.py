"""From a trained potential to a scored model with its verdict."""

import time
from dataclasses import dataclass
from typing import NamedTuple

from mfgtf.diagnostics import bound, checks, evaluation, match, verdict
from mfgtf.diagnostics.report import Report
from mfgtf.diagnostics.verdict import GameEvidence
from mfgtf.layers.model import LEVEL_POINTS, SolutionModel
from mfgtf.planning.start import Start
from mfgtf.serving import accuracy
from mfgtf.simulation.job import Job
from mfgtf.simulation.scoring import Scorer

GRID_ALLOWANCE = 0.002  # of the objective: what a grid may be off by while its last refinement shows nothing


class Reference(NamedTuple):
    """The optimum by a global plan, with its error and where it comes from."""

    cost: float
    error: float
    source: str


@dataclass
class Answer:
    model: SolutionModel
    report: Report
    evidence: GameEvidence

    @property
    def good(self) -> bool:
        return self.report.verdict == "good"

    def rank(self) -> tuple[bool, float]:
        """The cheapest comes first, unless it got there by breaking the rules."""
        noisy = self.evidence.noisy
        cheats = (self.report.through_walls or 0) > 2 * verdict.MOST_THROUGH_WALLS or bool(
            noisy and not noisy.roughly_alike
        )
        return cheats, self.report.objective


def judge(
    job: Job,
    start: Start,
    planner: str,
    stop_reason: str | None,
    reference: Reference | None,
    scorer: Scorer | None = None,
) -> Answer:
    """Score a potential, give it its true level and its step count, and report on it."""
    job.display.say("Scoring on fresh agents")
    training_seconds, potential, settings = job.seconds, start.potential, job.settings
    model = SolutionModel.of(job.problem, start.units, potential)
    scored = evaluation.evaluate(scorer or Scorer(model.system, potential, job.devices, settings.dtype), settings.seed)
    model.level.assign(evaluation.true_level(scored.score, potential.warp, LEVEL_POINTS))
    export, bounding = accuracy.choose_steps(model), time.monotonic()
    bounded = bound.estimate(model.system, potential, scored.figures, settings.seed)
    report = Report.of(job, scored.figures | bounded, planner, stop_reason, export)
    report.training_seconds, report.match = training_seconds, match.of_model(model)
    report.through_walls, scale = checks.through_walls(model), _scale(report, model)
    gap, source = None if report.gap is None else report.gap / scale, "the agents' best responses"
    if gap is None and start.origin == "solved":
        gap, source = (report.standard_error + report.time_step_error) / scale, "its closed form"
    noisy = checks.noisy_arrival(model) if potential.steers else None
    evidence = GameEvidence(
        gap, source, None, report.bound_withheld, scored.figures["hjb"] / scale, report.through_walls, noisy
    )
    answer = Answer(model, report, evidence)
    rejudge(job, answer, reference)
    report.bound_seconds = time.monotonic() - bounding
    return answer


def rejudge(job: Job, answer: Answer, reference: Reference | None) -> None:
    """Set the verdict. A reference is global, so it overrules best responses unless they agree with it."""
    report, scale = answer.report, _scale(answer.report, answer.model)
    if reference:
        error = reference.error + GRID_ALLOWANCE * scale + report.standard_error + report.time_step_error
        excess = report.objective - reference.cost
        error = max(error, -excess)  # nothing is under the optimum, so one of the two is off by that much
        if report.gap is None or not excess - error <= report.gap <= max(excess, 0) + error:
            report.gap, report.gap_error, report.bound_withheld = max(excess, 0) + error, error, None
            report.lower_bound, report.lower_bound_error = report.objective - report.gap, error
            answer.evidence = answer.evidence._replace(gap=report.gap / scale, source=reference.source)
        answer.evidence = answer.evidence._replace(beaten_by=(excess - error) / scale)
        if target := job.settings.target_gap:
            report.target_gap_met = report.gap <= target * abs(report.objective)
    report.verdict, report.verdict_reason = verdict.of_game(answer.evidence)


def _scale(report: Report, model: SolutionModel) -> float:
    """Return what a gap is a share of: the objective, unless its parts cancel or the crowd hardly moves."""
    return max(abs(report.objective), report.size / 2, 0.01 * model.system.units.cost)
