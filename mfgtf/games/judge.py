"""The judge of games: the objective on fresh agents, against agents' best responses and any global plan's optimum."""

from functools import partial

from mfgtf.core import loop
from mfgtf.core.finding import TOLERANCE
from mfgtf.core.loop import Attempt
from mfgtf.games.deep.gridded import GridPlanner
from mfgtf.games.duality import responses
from mfgtf.games.duality.bound import Bound
from mfgtf.games.survey import Survey
from mfgtf.potential.evidence.appraisal import Appraisal, separable_on_its_paths
from mfgtf.potential.evidence.reference import Reference
from mfgtf.potential.fitting.candidate import Candidate
from mfgtf.problem.system import System

DOUBTFUL_RESIDUAL = 0.05  # of the stake: an HJB residual that calls for another stage, where nothing else is known


def assess(survey: Survey, candidate: Candidate) -> Attempt[Appraisal]:
    with survey.job.judging("Scoring on fresh agents"):
        appraisal = Appraisal(survey.job, candidate)
        _search_for_responses(survey, appraisal)
        _consult_plans(survey, appraisal)
    return appraisal.answer()


def wants(best: Attempt[Appraisal], effort: int) -> bool:
    """Say whether a stage of this effort may do better. A user who has fixed the effort gets no more."""
    job, bounds = best.evidence.job, best.evidence.bounds
    if _cut_short(best.evidence):
        return False
    wanting = best.finding.verdict == "poor" or loop.misses_target(job, best.finding)
    if effort > 1:
        return wanting and not job.settings.fixed_effort
    return wanting or bounds.surely_over > TOLERANCE / 2 or bounds.residual > DOUBTFUL_RESIDUAL


def _cut_short(appraisal: Appraisal) -> bool:
    """Say whether it has used up the iterations that the user allows, so that no stage follows."""
    return appraisal.job.settings.iterations is not None and appraisal.candidate.stop_reason == "max_iterations"


def _search_for_responses(survey: Survey, appraisal: Appraisal) -> None:
    figures, bounds, model = appraisal.figures, appraisal.bounds, appraisal.model
    system = System(survey.problem, appraisal.candidate.start.units)
    found = Bound.of(system, model.potential, figures, survey.job.settings.seed, survey, appraisal.constants)
    if found.gap is not None:
        bounds.gap = (found.gap + found.doubt) / appraisal.stake
    elif appraisal.candidate.start.origin == "solved":
        bounds.gap = (figures["standard_error"] + figures["time_step_error"]) / appraisal.stake
        bounds.source = "its closed form"
    bounds.withheld, bounds.surely_over = found.withheld, (found.surely_over or 0) / appraisal.stake
    bounds.local = not found.searched_widely and survey.problem.may_hide_a_better_way
    figures |= found.figures(figures)
    if found.landscape:
        appraisal.savings = partial(responses.savings, found.landscape, model.potential)


def _consult_plans(survey: Survey, appraisal: Appraisal) -> None:
    """Hold an answer against a global plan, unless nothing could hide from its best responses."""
    job, problem, hidden = survey.job, survey.problem, survey.problem.may_hide_a_better_way
    if job.agreed(job.settings.recipe == "paper" or (loop.settles(job, appraisal.finding) and not hidden)):
        return
    if survey.blocks and job.agreed(not separable_on_its_paths(survey.blocks, appraisal.model)):
        return
    # A rough grid may be enough: noise makes a fine one slow, and an answer that was cut short is often far off.
    noisy, cut_short = bool(problem.diffusion) and not hidden, _cut_short(appraisal)
    if (noisy or cut_short) and survey.blocks and not (problem.domain or job.out_of_time()):
        appraisal.hold(Reference.of(problem, GridPlanner.solving(job, survey.blocks, rough=True)))
        finding = appraisal.finding
        if job.agreed((noisy and loop.settles(job, finding)) or (cut_short and finding.verdict == "poor")):
            return
    appraisal.hold(survey.reference or survey.closed_form)
