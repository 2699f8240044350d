"""The judge of maps between two clouds. Rows held out from both choose between answers, and give the verdict."""

import time
from dataclasses import dataclass

import numpy as np

from mfgtf.judge import verdict
from mfgtf.judge.evidence import arrival, far_rows, match
from mfgtf.judge.evidence.critic import Critic
from mfgtf.judge.evidence.match import Comparison, Yardstick
from mfgtf.judge.interface import Conclusion
from mfgtf.judge.report import Report
from mfgtf.judge.verdict import CloudEvidence
from mfgtf.layers.models.model import SolutionModel
from mfgtf.planning.candidate import Candidate
from mfgtf.planning.start import Start
from mfgtf.problem.cloud import FAR, STRAY_REACH, Cloud
from mfgtf.problem.points import Points
from mfgtf.problem.system import System
from mfgtf.simulate.job import Job
from mfgtf.simulate.walker import Walker
from mfgtf.special.clouds.linear_map import Ends, LinearPlanner

MANY_ROWS = 5000  # from here on the rows say more than a mixture fitted to them
CRITIC_ROWS = 12_000


@dataclass
class CloudAnswer:
    candidate: Candidate
    moved: Cloud  # the source's held-out rows
    comparison: Comparison
    far_error: float
    evidence: CloudEvidence | None = None


class CloudJudge:
    """Planners get the `seen` rows of `everything`, and the rest are `held_out`. Only the `whole` has the strays."""

    def __init__(self, job: Job) -> None:
        self.job, self.whole, self.critic = job, _ends(job), Critic(job)
        self.everything = Ends(*(cloud.core for cloud in self.whole))
        (source, new_source), (target, new_target) = (cloud.split(job.rng("held out")) for cloud in self.everything)
        self.seen, self.held_out = Ends(source, target), Ends(new_source, new_target)
        self.held_out_rows = 0 if new_target is target else len(new_target)
        self.starts = new_source.thinned(match.ROWS, job.rng("held out"))
        self.yardstick = Yardstick.of(new_target, target)
        self.judged, self.seconds = 0, 0.0

    def judge(self, candidate: Candidate) -> CloudAnswer:
        answer, self.judged = self._compared(candidate, candidate.start), self.judged + 1
        self.job.display.say(f"On held-out rows, {candidate.planner}: {answer.comparison}")
        return answer

    def prefers(self, new: CloudAnswer, old: CloudAnswer) -> bool:
        """The linear map stays unless it is clearly beaten. The dual's own held-out value is the sharper test."""
        ours, theirs, gain = new.comparison, old.comparison, new.candidate.start.gain
        if abs(new.far_error - old.far_error) > verdict.TOLERANCE and ours.roughly_alike and theirs.roughly_alike:
            nearer, other = sorted((new, old), key=lambda answer: answer.far_error)
            if nearer.comparison.within_noise or not other.comparison.within_noise:
                return nearer is new
        if gain is not None and old.candidate.start.potential.straight:
            return gain > (old.candidate.start.gain or 0) and ours.badness < theirs.badness + ours.noise
        return ours.badness < theirs.badness - ours.noise / 4 * (old.candidate.planner == LinearPlanner.name)

    def settles(self, best: CloudAnswer) -> bool:
        if self.far_rows_wait(best):
            return False
        if self.judged == 1:
            return self._linear_suffices()
        word = verdict.of_clouds(self._evidence(best, best.candidate.start)._replace(far_error=0.0)).word
        return word == "good" or (word == "unchecked" and best.comparison.within_noise)

    def far_rows_wait(self, best: CloudAnswer) -> bool:
        """Say whether the first answer, the linear map, fails far rows that a flow could serve."""
        served = any(own.beyond(own.points, FAR).sum() > len(own.loners) for own in self.whole)
        return self.judged == 1 and best.far_error > verdict.TOLERANCE / 2 and served

    def conclude(self, best: CloudAnswer) -> Conclusion:
        """Finishing uses up the held-out rows, which then flatter the answer. So it must pass before and after."""
        job, start = self.job, best.candidate.start
        findings = [self._evidence(best, start)]
        if self.seen != self.everything and (finished := self._finished(best)):
            start = finished
            findings.append(self._evidence(self._compared(best.candidate, start), start))
        job.display.say("Scoring on the rows")
        training_seconds, model = job.seconds, SolutionModel.of(job.problem, start.units, start.potential)
        figures, level = arrival.evaluate(model, self.whole.source, job.settings.seed)
        model.level.assign(level)
        spread = np.trace(job.problem.transport_weight @ self.seen.target.moments[1]) / job.problem.horizon
        waste = 2 * figures["gap"] / spread
        found = verdict.worst([verdict.of_clouds(each._replace(waste=waste)) for each in findings])
        report = Report.of(job, figures, best.candidate.planner, "converged")
        report.pronounce(found, job.settings)
        report.training_seconds, report.bound_seconds = training_seconds, self.seconds
        linear = self._moved(LinearPlanner(self.seen).start(job), self.starts)
        report.match = match.figures(self.starts, best.moved, self.yardstick, self.held_out_rows, linear)
        return Conclusion(model, report)

    def _compared(self, candidate: Candidate, start: Start) -> CloudAnswer:
        moved = self._carried(start, self.starts)
        source, target = self.whole
        far = (
            far_rows.error(self._carried(start, far_rows.starts(source)), target) if far_rows.among(self.whole) else 0.0
        )
        return CloudAnswer(candidate, moved, self.yardstick.compare(self._near(moved)), far)

    def _evidence(self, answer: CloudAnswer, start: Start) -> CloudEvidence:
        if answer.evidence is None:
            job, began, mismatch = self.job, time.monotonic(), None
            rows = min(cloud.effective_rows for cloud in self.everything)
            if verdict.can_tell(rows, self.held_out_rows, job.problem.dim) and not job.out_of_time():
                most = CRITIC_ROWS * (10 if start.potential.straight else 1)
                seen, held_out = (
                    Ends(self._moved(start, ends.source.thinned(most, job.rng("critic"))), ends.target)
                    for ends in (self.seen, self.held_out)
                )
                (mismatch,) = self.critic.mismatches([seen], [held_out])
            answer.evidence = CloudEvidence(
                answer.comparison, mismatch, None, self.held_out_rows, rows, job.problem.dim, answer.far_error
            )
            self.seconds += time.monotonic() - began
        return answer.evidence

    def _linear_suffices(self) -> bool:
        """Say whether the linear map matches a few rows better than a fresh sample of the target would."""
        everything = self.everything
        if max(map(len, everything)) >= MANY_ROWS:
            return False
        moved = self._moved(LinearPlanner(everything).start(self.job), everything.source)
        comparison = Yardstick.of(everything.target, everything.target).compare(moved)
        return comparison.energy <= 0 and comparison.within_noise

    def _finished(self, best: CloudAnswer) -> Start | None:
        """Return the answer brought up to date with all the rows, unless that spoils its match with them."""
        job, candidate, rng = self.job, best.candidate, self.job.rng("all rows")
        if not candidate.finish or (candidate.planner != LinearPlanner.name and job.out_of_time()):
            return None
        weights = candidate.start.potential.arrays()
        starts, wanted = (cloud.thinned(match.ROWS, rng) for cloud in self.everything)
        allowed = match.energy_distance(self._moved(candidate.start, starts), wanted)
        allowed += best.comparison.noise * match.mean_distance(wanted)
        if job.agreed(match.energy_distance(self._moved(start := candidate.finish(), starts), wanted) <= allowed):
            return start
        candidate.start.potential.assign(weights)
        return None

    def _moved(self, start: Start, cloud: Cloud) -> Cloud:
        return self._near(self._carried(start, cloud))

    def _near(self, moved: Cloud) -> Cloud:
        """Return the rows to compare with the target's core. Those that go to its strays count in `far_error`."""
        target = self.whole.target
        gone = target.beyond(moved.points, STRAY_REACH) if len(target.strays) else np.zeros(0, bool)
        return moved.without(np.flatnonzero(gone)) if gone.sum() < len(moved) / 2 else moved

    def _carried(self, start: Start, cloud: Cloud) -> Cloud:
        walker = Walker.of(System(self.job.problem, start.units), start.potential)
        return Cloud(walker.walk(cloud.points, *self.job.problem.span).position, cloud.weights)


def _ends(job: Job) -> Ends:
    """Return the clouds. A start that is not one is sampled."""
    initial, target = job.problem.initial, job.problem.target.cloud
    if isinstance(initial, Points):
        return Ends(initial.cloud, target)
    return Ends(Cloud.of(initial.sample(max(len(target), 4 * MANY_ROWS), job.rng("start"), "sobol")), target)
