"""Arriving at a cloud: planners take turns, and held-out rows choose between their answers."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mfgtf.diagnostics import arrival, critic, match, verdict
from mfgtf.diagnostics.match import Comparison, Yardstick
from mfgtf.diagnostics.report import Report
from mfgtf.diagnostics.verdict import CloudEvidence
from mfgtf.layers.convex import ConvexPotential
from mfgtf.layers.deep import DeepPotential
from mfgtf.layers.model import SolutionModel
from mfgtf.pipeline.mixture import MixturePlanner
from mfgtf.planning.clouds.coupling_planner import CouplingPlanner
from mfgtf.planning.clouds.dual_planner import DualPlanner
from mfgtf.planning.clouds.linear_map import Ends, LinearPlanner
from mfgtf.planning.plan import Planner
from mfgtf.planning.start import Start
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.points import Points
from mfgtf.problem.system import System
from mfgtf.serving import accuracy
from mfgtf.simulation.job import Job
from mfgtf.simulation.walker import Walker

MANY_ROWS = 5000  # from here on the rows say more than a mixture fitted to them
COUPLED_DIM, COUPLED_ROWS = 3, 1000  # up to this dimension and from these rows, a coupling is the best first try
ROWS_A_COLUMN = 20  # with fewer, a mixture or a dual fits noise
DUAL_ROWS, CRITIC_ROWS = 2000, 12_000
MOST_HELD_OUT = 8192


class CloudPlanner(Planner, Protocol):
    def finish(self, job: Job, everything: Ends) -> Start:
        """Return the answer of `start`, brought up to date with the rows that were held out."""


@dataclass
class Candidate:
    planner: CloudPlanner
    start: Start
    moved: Cloud  # the source's held-out rows
    comparison: Comparison
    evidence: CloudEvidence | None = None


def solve(job: Job, earlier: SolutionModel | None) -> tuple[SolutionModel, Report]:
    return _Contest(job, earlier).result()


class _Contest:
    def __init__(self, job: Job, earlier: SolutionModel | None) -> None:
        self.job, self.earlier, self.everything = job, earlier, _ends(job)
        (source, new_source), (target, new_target) = (split(cloud, job.rng("held out")) for cloud in self.everything)
        self.seen, self.held_out = Ends(source, target), Ends(new_source, new_target)
        self.held_out_rows = 0 if new_target is target else len(new_target)
        self.starts, self.yardstick = (
            new_source.thinned(match.ROWS, job.rng("held out")),
            Yardstick.of(new_target, target),
        )
        self.judging_seconds = 0.0

    def result(self) -> tuple[SolutionModel, Report]:
        job, linear = self.job, self._attempt(LinearPlanner(self.seen))
        best = self._winner(linear)
        evidence = self._evidence(best)
        start = best.start if self.seen == self.everything else _finished(job, best, self.everything)
        job.display.say("Scoring on the rows")
        training_seconds, model = job.seconds, SolutionModel.of(job.problem, start.units, start.potential)
        export = accuracy.choose_steps(model)
        figures, level = arrival.evaluate(model, self.everything.source, job.settings.seed)
        model.level.assign(level)
        spread = np.trace(job.problem.transport_weight @ self.seen.target.moments[1]) / job.problem.horizon
        word, reason = verdict.of_clouds(evidence._replace(waste=2 * figures["gap"] / spread))
        limited = job.settings.iterations is not None and word == "poor"
        report = Report.of(job, figures, best.planner.name, "max_iterations" if limited else "converged", export)
        report.verdict, report.verdict_reason = word, reason
        report.training_seconds, report.bound_seconds = training_seconds, self.judging_seconds
        report.match = match.figures(self.starts, best.moved, self.yardstick, self.held_out_rows, linear.moved)
        return model, report

    def _winner(self, linear: Candidate) -> Candidate:
        """Try the planners in turn while the best answer is poor, and then the best planner with more effort."""
        job, best = self.job, linear
        if job.settings.recipe == "paper":
            return self._attempt(MixturePlanner(self.seen, self.earlier))
        if _linear_suffices(job, self.everything):
            return linear
        for planner in _planners(job, self.seen, self.held_out, self.earlier):
            if job.out_of_time():
                return best
            best = _better(self._attempt(planner), best)
            if not self._is_poor(best):
                return best
        fixed = job.settings.iterations is not None or job.settings.width or not self.held_out_rows
        if isinstance(best.planner, CouplingPlanner | DualPlanner) and not fixed and not job.out_of_time():
            return _better(self._attempt(best.planner.with_effort(2)), best)
        return best

    def _attempt(self, planner: CloudPlanner) -> Candidate:
        start = planner.start(self.job)
        moved = _moved(self.job, start, self.starts)
        comparison = self.yardstick.compare(moved)
        self.job.display.say(f"On held-out rows, {planner.name}: {comparison}")
        return Candidate(planner, start, moved, comparison)

    def _is_poor(self, candidate: Candidate) -> bool:
        word = verdict.of_clouds(self._evidence(candidate)).word
        doubtful = word == "poor" or (word == "unchecked" and not candidate.comparison.within_noise)
        return bool(self.job.devices.from_chief(b"poor" if doubtful else b""))

    def _evidence(self, candidate: Candidate) -> CloudEvidence:
        if candidate.evidence is None:
            job, began, mismatch = self.job, time.monotonic(), None
            if verdict.can_tell(min(map(len, self.everything)), self.held_out_rows, job.problem.dim):
                job.display.say("Checking the match")
                most = CRITIC_ROWS * (10 if candidate.start.potential.straight else 1)
                seen, held_out = (
                    Ends(_moved(job, candidate.start, ends.source.thinned(most, job.rng("critic"))), ends.target)
                    for ends in (self.seen, self.held_out)
                )
                mismatch = critic.mismatch(job, "critic", seen, held_out)
            candidate.evidence = CloudEvidence(candidate.comparison, mismatch, 0.0, self.held_out_rows)
            self.judging_seconds += time.monotonic() - began
        return candidate.evidence


def _ends(job: Job) -> Ends:
    """Return the clouds. A start that is not one is sampled."""
    initial, target = job.problem.initial, job.problem.target.cloud
    if isinstance(initial, Points):
        return Ends(initial.cloud, target)
    return Ends(Cloud.of(initial.sample(max(len(target), 4 * MANY_ROWS), job.rng("start"), "sobol")), target)


def split(cloud: Cloud, rng: np.random.Generator) -> tuple[Cloud, Cloud]:
    """Return the rows to plan on and those to check with, which are the same if none can be spared."""
    if not cloud.can_hold_out():
        return cloud, cloud
    count = min(len(cloud) // 5, int(np.clip(len(cloud) // 10, 1000, MOST_HELD_OUT)))
    held, rest = np.split(rng.permutation(len(cloud)), [count])
    return cloud.take(np.sort(rest)), cloud.take(held)


def _planners(job: Job, seen: Ends, held_out: Ends, earlier: SolutionModel | None) -> Iterator[CloudPlanner]:
    """Yield the planners that suit these clouds, the likeliest first."""
    rows, dim = min(len(cloud) for cloud in seen), job.problem.dim
    warm = earlier and Start(earlier.system.units, earlier.potential, "warm")
    warm_dual = warm if warm and isinstance(warm.potential, ConvexPotential) and warm.potential.width > 1 else None
    warm_fit = warm if warm and isinstance(warm.potential, DeepPotential) else None
    mixture = MixturePlanner(seen, earlier if earlier and not earlier.potential.costly else None)
    order: list[CloudPlanner] = [CouplingPlanner(seen, warm_fit)]
    if rows >= max(DUAL_ROWS, ROWS_A_COLUMN * dim):
        order.insert(int(dim <= COUPLED_DIM), DualPlanner(seen, held_out, warm_dual))
    if mixture.earlier or (ROWS_A_COLUMN * dim <= rows < MANY_ROWS and all(cloud.even for cloud in seen)):
        order.insert(int(dim <= COUPLED_DIM and rows >= COUPLED_ROWS and not mixture.earlier), mixture)
    yield from order


def _linear_suffices(job: Job, everything: Ends) -> bool:
    """Say whether the linear map matches a few rows better than a fresh sample of the target would."""
    if max(len(cloud) for cloud in everything) >= MANY_ROWS:
        return False
    moved = _moved(job, LinearPlanner(everything).start(job), everything.source)
    comparison = Yardstick.of(everything.target, everything.target).compare(moved)
    return comparison.energy <= 0 and comparison.within_noise


def _better(new: Candidate, old: Candidate) -> Candidate:
    """The linear map stays unless it is clearly beaten. The dual's own held-out value is the sharper test of that."""
    ours, theirs = new.comparison, old.comparison
    if new.start.gain is not None and old.start.potential.straight:
        return new if new.start.gain > (old.start.gain or 0) and ours.badness < theirs.badness + ours.noise else old
    margin = ours.noise / 4 if isinstance(old.planner, LinearPlanner) else 0.0
    return new if ours.badness < theirs.badness - margin else old


def _finished(job: Job, best: Candidate, everything: Ends) -> Start:
    """Return the best answer brought up to date with all the rows, unless that spoils its match with them."""
    rng, weights = job.rng("all rows"), best.start.potential.arrays()
    starts, wanted = (cloud.thinned(match.ROWS, rng) for cloud in everything)
    before = match.energy_distance(_moved(job, best.start, starts), wanted)
    if job.out_of_time() and not isinstance(best.planner, LinearPlanner):
        return best.start
    start = best.planner.finish(job, everything)
    allowed = best.comparison.noise * match.mean_distance(wanted)
    if match.energy_distance(_moved(job, start, starts), wanted) <= before + allowed:
        return start
    best.start.potential.assign(weights)
    return best.start


def _moved(job: Job, start: Start, cloud: Cloud) -> Cloud:
    walker = Walker.of(System(job.problem, start.units), start.potential)
    return Cloud(walker.walk(cloud.points, *job.problem.span).position, cloud.weights)
