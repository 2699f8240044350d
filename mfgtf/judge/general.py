"""The judge of any `Game`: of one population or several, and of a family at values that it was not solved for."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mfgtf.judge import verdict
from mfgtf.judge.evidence import assessment
from mfgtf.judge.evidence.assessment import Assessment
from mfgtf.judge.interface import Conclusion
from mfgtf.judge.report import Report
from mfgtf.layers.models.game_model import GameModel
from mfgtf.policies.answer import Answer, AnyAnswer, FamilyAnswer
from mfgtf.simulate.job import Job

FLOW_STEPS = 48, 256  # the fewest and the most of the served transport, under a plain clock


class Attempt(NamedTuple):
    answer: AnyAnswer
    planner: str
    stop_reason: str = "converged"


@dataclass(frozen=True)
class Judged:
    attempt: Attempt
    found: Assessment
    parameters: dict[str, Any] | None = None

    @property
    def rank(self) -> tuple[int, float]:
        return verdict.WORDS.index(self.found.verdict.word), self.found.share


class GeneralJudge:
    def __init__(self, job: Job) -> None:
        self.job, self.seconds = job, 0.0
        self.table: Answer | None = None  # the last answer on a lattice

    def judge(self, attempt: Any) -> Judged:
        job, began, answer = self.job, time.monotonic(), attempt.answer
        job.display.say("Scoring on fresh agents, and looking for better responses")
        if isinstance(answer, FamilyAnswer):
            judged = self._across(attempt, answer)
        else:
            judged = Judged(attempt, assessment.of(answer, job.settings.seed, job.settings.dtype, table=self.table))
            self.table = answer if answer.kind == "table" else self.table
        self.seconds += time.monotonic() - began
        figures = judged.found.figures
        off = f"the control is off by about {figures['control_error']:.1%}"
        job.display.say(f"{attempt.planner}: objective {figures['objective']:.6g}, {judged.found.verdict.word}; {off}")
        return judged

    def _across(self, attempt: Attempt, answer: FamilyAnswer) -> Judged:
        """Judge it at the values that lie furthest from those that it was solved for, and from each other."""
        problem: Any = self.job.problem
        ranges, known, each = problem.ranges, list(answer.nodes), []
        candidates = ranges.examples(512, self.job.rng("parameters"))
        for _ in range(2 + len(ranges.names)):
            distances = np.linalg.norm((candidates[:, None] - np.array(known)) / (ranges.high - ranges.low), axis=2)
            known.append(values := candidates[distances.min(1).argmax()])
            fixed = answer.at(problem.at(ranges.named(values)).game, values)
            found = assessment.of(fixed, self.job.settings.seed, self.job.settings.dtype)
            each.append(Judged(attempt, found, {"worst": ranges.named(values)}))
        worst = max(each, key=lambda own: own.rank)
        checked = [own.parameters["worst"] | {"objective": own.found.figures["objective"]} for own in each]  # type: ignore[index]
        return Judged(attempt, worst.found, {**worst.parameters, "ranges": ranges.describe(), "checked": checked})  # type: ignore[dict-item]

    def prefers(self, new: Judged, old: Judged) -> bool:
        return new.rank <= old.rank

    def settles(self, best: Judged) -> bool:
        target, figures = self.job.settings.target_gap, best.found.figures
        return best.found.verdict.word == "good" and not (
            target and figures["gap"] > target * abs(figures["objective"])
        )

    def conclude(self, best: Judged) -> Conclusion:
        job, (answer, planner, stop_reason) = self.job, best.attempt
        report = Report.of(job, best.found.figures, planner, stop_reason)
        report.judged(job, best.found.verdict, self.seconds).parameters = best.parameters
        most = FLOW_STEPS[1] if answer.game.clock.plain else max(report.steps, FLOW_STEPS[1])
        steps = int(np.clip(report.steps // 2, FLOW_STEPS[0], most))
        report.export = {
            "steps": steps,
            "density": None if answer.game.watched else "table" if answer.nearest.kind == "table" else "mixture",
        }
        return Conclusion(GameModel.of(job.problem, answer, steps), report)
