"""The judge of maps between two clouds. Rows held out from both choose between answers, and give the verdict."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mfgtf.clouds.critic import Critic
from mfgtf.clouds.evidence import Evidence, can_tell
from mfgtf.clouds.linear_map import Ends, LinearPlanner
from mfgtf.clouds.maps import arrival
from mfgtf.core.evidence import far_rows, match
from mfgtf.core.evidence.match import Comparison, Yardstick
from mfgtf.core.finding import TOLERANCE, Finding
from mfgtf.core.job import Job
from mfgtf.core.loop import Attempt
from mfgtf.potential.fitting.plan import Planner
from mfgtf.potential.fitting.start import Start
from mfgtf.potential.flow.walker import Walker
from mfgtf.potential.served import readiness
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.cloud import FAR, STRAY_REACH, Cloud
from mfgtf.problem.points import Points
from mfgtf.problem.system import System

MANY_ROWS = 5000  # from here on the rows say more than a mixture fitted to them
CRITIC_ROWS = 12_000


class MapPlanner(Planner, Protocol):
    def finish(self, job: Job, everything: Ends) -> Start:
        """Return the answer of `start`, which it may change in place, brought up to date with the held-out rows."""


@dataclass
class Map:
    planner: MapPlanner
    start: Start
    moved: Cloud  # the source's held-out rows
    comparison: Comparison
    far_error: float
    evidence: Evidence | None = None


class MapJudge:
    """Planners get the `seen` rows of `everything`, and the rest are `held_out`. Only the `whole` has the strays."""

    def __init__(self, job: Job) -> None:
        self.job, self.whole, self.critic = job, _ends(job), Critic(job)
        self.everything = Ends(*(cloud.core for cloud in self.whole))
        (source, new_source), (target, new_target) = (cloud.split(job.rng("held out")) for cloud in self.everything)
        self.seen, self.held_out = Ends(source, target), Ends(new_source, new_target)
        self.held_out_rows = 0 if new_target is target else len(new_target)
        self.starts = new_source.thinned(match.ROWS, job.rng("held out"))
        self.yardstick = Yardstick.of(new_target, target)
        self.judged = 0

    def tried(self, planner: MapPlanner) -> Map:
        found, self.judged = self._compared(planner, planner.start(self.job)), self.judged + 1
        self.job.display.say(f"On held-out rows, {planner.name}: {found.comparison}")
        return found

    def prefers(self, new: Map, old: Map) -> bool:
        """The linear map stays unless it is clearly beaten. The dual's own held-out value is the sharper test."""
        ours, theirs, gain = new.comparison, old.comparison, new.start.gain
        if abs(new.far_error - old.far_error) > TOLERANCE and ours.roughly_alike and theirs.roughly_alike:
            nearer, other = sorted((new, old), key=lambda answer: answer.far_error)
            if nearer.comparison.within_noise or not other.comparison.within_noise:
                return nearer is new
        if gain is not None and old.start.potential.straight:
            return gain > (old.start.gain or 0) and ours.badness < theirs.badness + ours.noise
        margin = ours.noise / 4 if old.planner.name == LinearPlanner.name else 0.0
        return ours.badness < theirs.badness - margin

    def settles(self, best: Map) -> bool:
        if self.far_rows_wait(best):
            return False
        if self.judged == 1:
            return self._linear_suffices
        word = Finding({}, self._evidence(best)._replace(far_error=0.0).errors()).verdict
        return word == "good" or (word == "unchecked" and best.comparison.within_noise)

    def far_rows_wait(self, best: Map) -> bool:
        """Say whether the first answer, the linear map, fails far rows that a flow could serve."""
        served = any(own.beyond(own.points, FAR).sum() > len(own.loners) for own in self.whole)
        return self.judged == 1 and best.far_error > TOLERANCE / 2 and served

    def assess(self, best: Map) -> Attempt[None]:
        """Finishing uses up the held-out rows, which then flatter the answer. So it must pass before and after."""
        job, start, each = self.job, best.start, [self._evidence(best)]
        if self.seen != self.everything and (finished := self._finished(best)):
            start = finished
            each.append(self._evidence(self._compared(best.planner, start)))
        with job.judging("Scoring on the rows"):
            model = SolutionModel.of(job.problem, start.units, start.potential)
            figures, level = arrival.evaluate(model, self.whole.source, job.settings.seed)
        model.level.assign(level)
        spread = np.trace(job.problem.transport_weight @ self.seen.target.moments[1]) / job.problem.horizon
        waste = 2 * figures["gap"] / spread
        linear = self._moved(LinearPlanner(self.seen).start(job), self.starts)
        figures["match"] = match.figures(self.starts, best.moved, self.yardstick, self.held_out_rows, linear)
        finding = Finding(figures, [error for own in each for error in own._replace(waste=waste).errors()])
        return Attempt(best.planner.name, model, finding, None, lambda job: readiness.readied(job, model, finding))

    def _compared(self, planner: MapPlanner, start: Start) -> Map:
        (source, target), moved, far = self.whole, self._carried(start, self.starts), 0.0
        if far_rows.among(self.whole):
            far = far_rows.error(self._carried(start, far_rows.starts(source)), target)
        return Map(planner, start, moved, self.yardstick.compare(self._near(moved)), far)

    def _evidence(self, own: Map) -> Evidence:
        if own.evidence is None:
            job, mismatch, rows = self.job, None, min(cloud.effective_rows for cloud in self.everything)
            if can_tell(rows, self.held_out_rows, job.problem.dim) and not job.out_of_time():
                with job.judging():
                    most = CRITIC_ROWS * (10 if own.start.potential.straight else 1)
                    seen, held_out = (
                        Ends(self._moved(own.start, ends.source.thinned(most, job.rng("critic"))), ends.target)
                        for ends in (self.seen, self.held_out)
                    )
                    (mismatch,) = self.critic.mismatches([seen], [held_out])
            own.evidence = Evidence(own.comparison, mismatch, self.held_out_rows, rows, job.problem.dim, own.far_error)
        return own.evidence

    @cached_property
    def _linear_suffices(self) -> bool:
        """Say whether the linear map matches a few rows better than a fresh sample of the target would."""
        everything = self.everything
        if max(map(len, everything)) >= MANY_ROWS:
            return False
        moved = self._moved(LinearPlanner(everything).start(self.job), everything.source)
        comparison = Yardstick.of(everything.target, everything.target).compare(moved)
        return comparison.energy <= 0 and comparison.within_noise

    def _finished(self, best: Map) -> Start | None:
        """Return the answer brought up to date with all the rows, unless that spoils its match with them."""
        job, rng = self.job, self.job.rng("all rows")
        if best.planner.name != LinearPlanner.name and job.out_of_time():
            return None
        weights = best.start.potential.arrays()
        starts, wanted = (cloud.thinned(match.ROWS, rng) for cloud in self.everything)
        allowed = match.energy_distance(self._moved(best.start, starts), wanted)
        allowed += best.comparison.noise * match.mean_distance(wanted)
        start = best.planner.finish(job, self.everything)
        if job.agreed(match.energy_distance(self._moved(start, starts), wanted) <= allowed):
            return start
        best.start.potential.assign(weights)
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
