"""The judge of a family: the verdict is that of the worst of some values that no agent was trained on."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfgtf.backend import Array
from mfgtf.judge import verdict
from mfgtf.judge.equilibria import PlayAnswer, Played, PlayJudge
from mfgtf.judge.evidence import evaluation
from mfgtf.judge.games import GameAnswer, GameJudge
from mfgtf.judge.interface import Conclusion
from mfgtf.judge.report import Report
from mfgtf.judge.verdict import Verdict
from mfgtf.layers.models.ensemble import FamilyModel
from mfgtf.layers.models.model import LEVEL_POINTS, SolutionModel
from mfgtf.planning import slices
from mfgtf.planning.candidate import Candidate
from mfgtf.planning.start import Start
from mfgtf.planning.survey import Survey
from mfgtf.problem.family import Family
from mfgtf.problem.selection import ByParameters
from mfgtf.problem.system import System
from mfgtf.simulate import agents
from mfgtf.simulate.job import Job
from mfgtf.simulate.scoring import Scorer

INSIDE = 8  # random values, beside the corners
JUDGED = 4  # those with the largest HJB residuals, which then get best responses
SWEEP, AGENTS = 9, 256


@dataclass
class FamilyAnswer:
    candidate: Candidate
    lifted: SolutionModel
    figures: dict[str, Any]
    worst: GameAnswer
    verdict: Verdict


class FamilyJudge:
    """`job` is that of the lifted problem."""

    def __init__(self, job: Job, family: Family) -> None:
        self.job, self.family, self.seconds = job, family, 0.0

    def judge(self, candidate: Candidate) -> FamilyAnswer:
        job, start, ranges, began = self.job, candidate.start, self.family.ranges, time.monotonic()
        job.display.say("Scoring across the parameters")
        lifted = SolutionModel.of(job.problem, start.units, start.potential)
        scorer = candidate.scorer or Scorer(
            System(job.problem, start.units, job.problem.feels_density),
            start.potential,
            job.devices,
            job.settings.dtype,
        )
        scored = evaluation.evaluate(scorer, job.settings.seed)
        lifted.level.assign(evaluation.true_level(scored.score, start.potential.warp, LEVEL_POINTS))
        tried = _untrained(job, ranges)
        parts = self._parts(scorer, tried, scored.figures["steps"])
        order = np.argsort(-parts[:, 3] / np.abs(parts[:, :3]).sum(1))[:JUDGED]
        judged = [(values, self._judged(lifted, values)) for values in np.array(job.chiefs(tried[order].tolist()))]
        judged.sort(key=lambda pair: -(np.inf if pair[1].evidence.gap is None else pair[1].evidence.gap))
        worst, named, family = _summed_up(
            ranges, judged, len(tried), lambda rows: self._parts(scorer, rows, scored.figures["steps"])[:, :3].sum(1)
        )
        self.seconds += time.monotonic() - began
        job.display.say(f"{named.word}. {named.reason}")
        return FamilyAnswer(candidate, lifted, family, worst, named)

    def prefers(self, new: FamilyAnswer, old: FamilyAnswer) -> bool:
        ours, theirs = (sum(np.sum(own["objective"]) for own in each.figures["costs"].values()) for each in (new, old))
        return self.settles(new) or bool(ours <= theirs)

    def settles(self, best: FamilyAnswer) -> bool:
        return best.verdict.word == "good"

    def conclude(self, best: FamilyAnswer) -> Conclusion:
        """The report's objective and gap are those at the worst values."""
        report = Report.of(self.job.on(self.family), best.worst.figures, best.candidate.planner, "converged")
        report.judged(self.job, best.verdict, self.seconds).parameters = best.figures
        return Conclusion(FamilyModel(best.lifted), report)

    def _judged(self, lifted: SolutionModel, values: Array) -> GameAnswer:
        model = slices.at(lifted, values)
        judge = GameJudge(Survey(self.job.aside().on(model.problem)))
        return judge.judge(Candidate(Start(model.system.units, model.potential, "descended"), ""))

    def _parts(self, scorer: Scorer, values: Array, steps: int) -> Array:
        """Return the objective's parts and the HJB residual of the same agents at each row of parameters."""
        system, job = scorer.system, self.job
        (chunk,) = agents.draw(system, AGENTS, AGENTS, job.rng("held out"), "sobol", job.settings.dtype)
        x = system.units.user_points(chunk.position.T)[:, : self.family.dim]
        places = (
            system.units.points(np.c_[x, np.tile(own, (AGENTS, 1))]).T.astype(job.settings.dtype, "C") for own in values
        )
        placed = job.devices.place([chunk._replace(position=own) for own in places])
        return scorer(scorer.layout.flatten(scorer.potential.arrays()), steps, placed).parts


class FamilyPlayJudge(PlayJudge):
    """For agents who meet others. `job` is that of the lifted problem, and one best response serves all values."""

    def conclude(self, best: PlayAnswer) -> Conclusion:
        model, report, _ = super().conclude(best)
        report.dim = best.candidate.play.dim
        return Conclusion(FamilyModel(model), report)

    def _answer(self, candidate: Played, scored: Callable[..., PlayAnswer]) -> PlayAnswer:
        play, seed, ranges = candidate.play, self.job.settings.seed, candidate.play.ranges
        assert ranges
        judged = [(values, scored(2 * AGENTS, values)) for values in _untrained(self.job, ranges)]
        judged.sort(key=lambda pair: -pair[1].worst)

        def objectives(rows: Array) -> Array:
            scores = (play.scores(play.weights, AGENTS, seed, values=own) for own in rows)
            return np.array([np.sum(each[:3], 0).mean(0) @ play.masses for each in scores])

        worst, named, family = _summed_up(ranges, judged, len(judged), objectives)
        levels = np.mean([answer.levels for _, answer in judged], 0)
        return replace(worst, figures=worst.figures | {"parameters": family}, levels=levels, verdict=named)


def _untrained(job: Job, ranges: ByParameters) -> Array:
    corners = list(itertools.product(*zip(ranges.low, ranges.high, strict=True)))
    return np.vstack([corners, ranges.examples(INSIDE, job.rng("held out"))])


def _summed_up(
    ranges: ByParameters, judged: Sequence[tuple[Array, Any]], count: int, objectives: Callable[[Array], Array]
) -> tuple[Any, Verdict, dict[str, Any]]:
    """Return the worst answer of those `judged` among `count` values, the verdict, and the report's `parameters`."""
    found = verdict.worst([answer.verdict for _, answer in judged])
    values, worst = next(pair for pair in judged if pair[1].verdict == found)
    place = ", ".join(f"{name} = {value:.4g}" for name, value in ranges.named(values).items())
    reason = f"At {place}, the worst of {count} values: {found.reason[0].lower()}{found.reason[1:]}"
    listed = [
        ranges.named(own) | {"objective": each.figures["objective"], "verdict": each.verdict.word}
        for own, each in judged
    ]
    family = {"worst": ranges.named(values), "costs": _sweeps(ranges, objectives), "judged": listed}
    return worst, Verdict(found.word, reason), family


def _sweeps(ranges: ByParameters, objectives: Callable[[Array], Array]) -> dict[str, Any]:
    """Return the objective along each parameter's range, with the others in the middle of theirs."""
    found = {}
    for index, name in enumerate(ranges.names):
        values = np.tile(ranges.middle, (SWEEP, 1))
        values[:, index] = np.linspace(ranges.low[index], ranges.high[index], SWEEP)
        found[name] = {"values": values[:, index].tolist(), "objective": objectives(values).tolist()}
    return found
