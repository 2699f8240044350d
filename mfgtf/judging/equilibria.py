"""The judge of several populations, and of games with no potential: no population may have much to gain alone."""

import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mfgtf.backend import Array
from mfgtf.diagnostics import checks, verdict
from mfgtf.diagnostics.report import Report
from mfgtf.diagnostics.verdict import PlayerEvidence, Verdict
from mfgtf.errors import SolverError
from mfgtf.layers.ensemble import PopulationsModel
from mfgtf.layers.model import LEVEL_POINTS, SolutionModel
from mfgtf.planning.candidate import Candidate
from mfgtf.simulation.job import Job
from mfgtf.training import exploitation, first_moves
from mfgtf.training.deep_descent import Softening
from mfgtf.training.play import Play


@dataclass
class PlayAnswer:
    weights: dict[str, Array]
    figures: dict[str, Any]
    levels: Array
    verdict: Verdict
    worst: float  # the largest share of its cost that a population saves


class PlayJudge:
    """All its stages train the potentials of one `play`."""

    def __init__(self, job: Job) -> None:
        self.job, self.seconds = job, 0.0

    @cached_property
    def play(self) -> Play:
        return Play(self.job, *self._first)

    def judge(self, candidate: Candidate) -> PlayAnswer:
        began = time.monotonic()
        self.job.display.say("Training each population's best response")
        answer = self._answer(exploitation.responses_of(self.play))
        self.seconds += time.monotonic() - began
        self.job.display.say(f"Exploitability {answer.worst:.2%}, {answer.verdict.word}")
        return answer

    def prefers(self, new: PlayAnswer, old: PlayAnswer) -> bool:
        return new.verdict.word == "good" or new.worst < old.worst

    def settles(self, best: PlayAnswer) -> bool:
        return best.verdict.word == "good"

    def conclude(self, best: PlayAnswer) -> tuple[Any, Report]:
        job, problem, models = self.job, self.job.problem, self._first[0]
        self.play.joint.assign(best.weights)
        for model, level in zip(models, best.levels, strict=True):
            model.level.assign(np.interp(np.linspace(0, 1, LEVEL_POINTS), self.play.times, level))
        report = Report.of(job, best.figures, "play", "converged")
        report.pronounce(best.verdict, job.settings)
        report.training_seconds, report.bound_seconds = job.seconds - self.seconds, self.seconds
        crossing = [
            own["through_walls"] for own in best.figures["populations"].values() if own["through_walls"] is not None
        ]
        report.through_walls = max(crossing, default=None)
        if not problem.selectors:
            return models[0], report
        return PopulationsModel(models, list(problem.members), list(problem.masses_by_name.values())), report

    def _answer(self, responses: Array | None) -> PlayAnswer:
        return self._scored(responses, self._conduct())

    def _conduct(self) -> list[Any]:
        """Return each population's share that crosses a wall, and its noisy agents against its flow."""
        span = self.job.problem.span
        return [
            (checks.through_walls(model), checks.noisy_agents(model, span)[0] if model.problem.diffusion else None)
            for model in self._first[0]
        ]

    def _scored(
        self, responses: Array | None, conduct: list[Any], agents: int | None = None, values: Any = None
    ) -> PlayAnswer:
        figures, levels = exploitation.figures(self.play, responses, self.job.settings.seed, agents, values)
        if not np.isfinite(figures["objective"]):
            raise SolverError("The costs are not finite on fresh agents. Check them, or use dtype=float64.")
        evidence = []
        for (name, own), (crossing, noisy) in zip(figures["populations"].items(), conduct, strict=True):
            own["through_walls"] = crossing
            saving, error = (own[key] and own[key] / own["scale"] for key in ("exploitability", "exploitability_error"))
            evidence.append(PlayerEvidence(name, saving, error, crossing, noisy))
        worst = max(np.inf if each.saving is None else each.saving for each in evidence)
        return PlayAnswer(self.play.joint.arrays(), figures, levels, verdict.of_play(evidence), worst)

    @cached_property
    def _first(self) -> tuple[list[SolutionModel], Softening]:
        return first_moves.of(self.job)
