"""The judge of several populations, and of games with no potential: no population may have much to gain alone."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.judge import verdict
from mfgtf.judge.evidence import checks, exploitation
from mfgtf.judge.interface import Conclusion
from mfgtf.judge.report import Report
from mfgtf.judge.verdict import PlayerEvidence, Verdict
from mfgtf.layers.models.ensemble import PopulationsModel
from mfgtf.layers.models.live import LiveModel
from mfgtf.layers.models.model import LEVEL_POINTS, SolutionModel
from mfgtf.planning.candidate import Candidate
from mfgtf.planning.start import Start
from mfgtf.simulate.job import Job
from mfgtf.train.play import Play


@dataclass(frozen=True, kw_only=True)
class Played(Candidate):
    """The potentials of a `play`, as they stand."""

    play: Play

    @classmethod
    def of(cls, play: Play, planner: str) -> "Played":
        return cls(Start(play.systems[0].units, play.joint), planner, play=play)


@dataclass
class PlayAnswer:
    candidate: Played
    weights: dict[str, Array]
    figures: dict[str, Any]
    levels: Array
    verdict: Verdict
    worst: float  # the largest share of its cost that a population saves, with its error


class PlayJudge:
    def __init__(self, job: Job) -> None:
        self.job, self.seconds = job, 0.0

    def judge(self, candidate: Candidate) -> PlayAnswer:
        assert isinstance(candidate, Played)
        began = time.monotonic()
        self.job.display.say("Training each population's best response")
        responses = exploitation.responses_of(candidate.play)
        conduct = [self._conduct(model) for model in candidate.play.models]
        answer = self._answer(candidate, partial(self._scored, candidate, responses, conduct))
        self.seconds += time.monotonic() - began
        self.job.display.say(f"Exploitability {answer.worst:.2%}, {answer.verdict.word}")
        return answer

    def prefers(self, new: PlayAnswer, old: PlayAnswer) -> bool:
        return new.verdict.word == "good" or new.worst < old.worst

    def settles(self, best: PlayAnswer) -> bool:
        return best.verdict.word == "good"

    def conclude(self, best: PlayAnswer) -> Conclusion:
        job, problem, play, models = self.job, self.job.problem, best.candidate.play, best.candidate.play.models
        play.joint.assign(best.weights)
        for model, level in zip(models, best.levels, strict=True):
            LiveModel(model).retrained()
            model.level.assign(np.interp(np.linspace(0, 1, LEVEL_POINTS), play.times, level))
        report = Report.of(job, best.figures, best.candidate.planner, "converged")
        report.judged(job, best.verdict, self.seconds)
        crossing = [
            own["through_walls"] for own in best.figures["populations"].values() if own["through_walls"] is not None
        ]
        report.through_walls = max(crossing, default=None)
        if not problem.selectors:
            return Conclusion(models[0], report)
        return Conclusion(
            PopulationsModel(models, list(problem.members), list(problem.masses_by_name.values())), report
        )

    def _answer(self, candidate: Played, scored: Callable[..., PlayAnswer]) -> PlayAnswer:
        return scored()

    def _conduct(self, model: SolutionModel) -> tuple[float | None, Any]:
        """Return the share of a population that crosses a wall, and its noisy agents against its flow."""
        LiveModel(model).retrained()
        noisy = checks.noisy_agents(model, model.problem.span)[0] if model.problem.diffusion else None
        return checks.through_walls(model), noisy

    def _scored(
        self, candidate: Played, responses: Array | None, conduct: Any, agents: int | None = None, values: Any = None
    ) -> PlayAnswer:
        figures, levels = exploitation.figures(candidate.play, responses, self.job.settings.seed, agents, values)
        if not np.isfinite(figures["objective"]):
            raise SolverError("The costs are not finite on fresh agents. Check them, or use dtype=float64.")
        evidence = []
        for (name, own), (crossing, noisy) in zip(figures["populations"].items(), conduct, strict=True):
            own["through_walls"] = crossing
            saving, error = (own[key] and own[key] / own["scale"] for key in ("exploitability", "exploitability_error"))
            evidence.append(PlayerEvidence(name, saving, error, crossing, noisy))
        worst = max(np.inf if each.saving is None else each.saving + (each.error or 0) for each in evidence)
        return PlayAnswer(candidate, candidate.play.joint.arrays(), figures, levels, verdict.of_play(evidence), worst)
