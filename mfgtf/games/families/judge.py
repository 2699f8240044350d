"""The judge of a family: the verdict is that of the worst of some values that no agent was trained on.

Its `job` is that of the lifted problem. The report's objective and gap are those at the worst values.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.finding import Finding
from mfgtf.core.job import Job
from mfgtf.core.loop import Attempt
from mfgtf.games import judge as single
from mfgtf.games.families import slices
from mfgtf.games.families.model import FamilyModel
from mfgtf.games.populations.equilibria import Scored
from mfgtf.games.populations.play import Play
from mfgtf.games.survey import Survey
from mfgtf.potential.evidence import evaluation
from mfgtf.potential.evidence.appraisal import Appraisal
from mfgtf.potential.fitting.candidate import Candidate
from mfgtf.potential.fitting.start import Start
from mfgtf.potential.flow import agents
from mfgtf.potential.flow.scoring import Scorer
from mfgtf.potential.served import readiness
from mfgtf.potential.served.model import LEVEL_POINTS, SolutionModel
from mfgtf.problem.selection import ByParameters
from mfgtf.problem.system import System

INSIDE = 8  # random values, beside the corners
JUDGED = 4  # those with the largest HJB residuals, which then get best responses
SWEEP, AGENTS = 9, 256


def assess(job: Job, ranges: ByParameters, candidate: Candidate) -> Attempt[Attempt[Appraisal]]:
    """Its evidence is the answer at the worst values."""
    start, problem = candidate.start, job.problem
    with job.judging("Scoring across the parameters"):
        lifted = SolutionModel.of(problem, start.units, start.potential)
        system = System(problem, start.units, problem.feels_density)
        scorer = candidate.scorer or Scorer(system, start.potential, job.devices, job.settings.dtype)
        scored = evaluation.evaluate(scorer, job.settings.seed)
        lifted.level.assign(evaluation.true_level(scored.score, start.potential.warp, LEVEL_POINTS))
        parts_at, tried = partial(_parts, job, scorer, scored.figures["steps"]), _untrained(job, ranges)
        parts = parts_at(tried)
        values = np.array(job.chiefs(tried[np.argsort(-parts[:, 3] / np.abs(parts[:, :3]).sum(1))[:JUDGED]].tolist()))
        answers = [_at(job, lifted, own) for own in values]
        findings = [own.finding for own in answers]
        worst, finding = _summed_up(ranges, values, findings, len(tried), lambda rows: parts_at(rows)[:, :3].sum(1))
    job.display.say(f"{finding.verdict}. {finding.worst.reason}")
    model = FamilyModel(lifted)
    return Attempt(
        candidate.planner, model, finding, answers[worst], lambda whole: readiness.readied(whole, model, finding)
    )


def of_play(job: Job, ranges: ByParameters, play: Play, score: Callable[..., Scored]) -> Scored:
    """For agents who meet others. One best response serves all values."""
    values = _untrained(job, ranges)
    findings, levels = zip(*(score(2 * AGENTS, own) for own in values), strict=True)

    def objectives(rows: Array) -> Array:
        scores = (play.scores(play.weights, AGENTS, job.settings.seed, values=own) for own in rows)
        return np.array([np.sum(each[:3], 0).mean(0) @ play.masses for each in scores])

    return Scored(_summed_up(ranges, values, findings, len(values), objectives)[1], np.mean(levels, 0))


def _at(job: Job, lifted: SolutionModel, values: Array) -> Attempt[Appraisal]:
    model = slices.at(lifted, values)
    candidate = Candidate(Start(model.system.units, model.potential, "descended"), "")
    return single.assess(Survey(job.aside().on(model.problem)), candidate)


def _parts(job: Job, scorer: Scorer, steps: int, values: Array) -> Array:
    """Return the objective's parts and the HJB residual of the same agents at each row of parameters."""
    system, dtype = scorer.system, job.settings.dtype
    (chunk,) = agents.draw(system, AGENTS, AGENTS, job.rng("held out"), "sobol", dtype)
    x = system.units.user_points(chunk.position.T)[:, : -values.shape[1]]
    places = (system.units.points(np.c_[x, np.tile(own, (AGENTS, 1))]).T.astype(dtype, "C") for own in values)
    placed = job.devices.place([chunk._replace(position=own) for own in places])
    return scorer(scorer.layout.flatten(scorer.potential.arrays()), steps, placed).parts


def _untrained(job: Job, ranges: ByParameters) -> Array:
    corners = list(itertools.product(*zip(ranges.low, ranges.high, strict=True)))
    return np.vstack([corners, ranges.examples(INSIDE, job.rng("held out"))])


def _summed_up(
    ranges: ByParameters, values: Array, findings: Sequence[Finding], count: int, objectives: Callable[[Array], Array]
) -> tuple[int, Finding]:
    """Return the index of the worst of the `values` that were judged among `count`, and the family's finding."""
    order = sorted(range(len(values)), key=lambda at: findings[at].rank, reverse=True)
    worst, named = findings[order[0]], ranges.named(values[order[0]])
    judged = [
        ranges.named(values[at]) | {"objective": findings[at].figures["objective"], "verdict": findings[at].verdict}
        for at in order
    ]
    family = {"worst": named, "costs": _sweeps(ranges, objectives), "judged": judged}
    place = ", ".join(f"{name} = {value:.4g}" for name, value in named.items())
    errors = [own.at(f"{place}, the worst of {count} values") for own in worst.errors]
    return order[0], Finding(worst.figures | {"parameters": family}, errors)


def _sweeps(ranges: ByParameters, objectives: Callable[[Array], Array]) -> dict[str, Any]:
    """Return the objective along each parameter's range, with the others in the middle of theirs."""
    found = {}
    for index, name in enumerate(ranges.names):
        values = np.tile(ranges.middle, (SWEEP, 1))
        values[:, index] = np.linspace(ranges.low[index], ranges.high[index], SWEEP)
        found[name] = {"values": values[:, index].tolist(), "objective": objectives(values).tolist()}
    return found
