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
        job, began, evidence = self.job, time.monotonic(), []
        job.display.say("Training each population's best response")
        figures, levels = exploitation.figures(self.play, job.settings.seed)
        if not np.isfinite(figures["objective"]):
            raise SolverError("The costs are not finite on fresh agents. Check them, or use dtype=float64.")
        for (name, own), model in zip(figures["populations"].items(), self._first[0], strict=True):
            own["through_walls"] = checks.through_walls(model)
            saving = [
                None if own[key] is None else own[key] / own["scale"]
                for key in ("exploitability", "exploitability_error")
            ]
            noisy = checks.noisy_agents(model, job.problem.span)[0] if model.problem.diffusion else None
            evidence.append(PlayerEvidence(name, saving[0], saving[1], own["through_walls"], noisy))
        self.seconds += time.monotonic() - began
        found, worst = (
            verdict.of_play(evidence),
            max(np.inf if each.saving is None else each.saving for each in evidence),
        )
        job.display.say(f"Exploitability {worst:.2%}, {found.word}")
        return PlayAnswer(self.play.joint.arrays(), figures, levels, found, worst)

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
        if not problem.selector:
            return models[0], report
        return PopulationsModel(models, list(problem.members), list(problem.masses_by_name.values())), report

    @cached_property
    def _first(self) -> tuple[list[SolutionModel], Softening]:
        return first_moves.of(self.job)
