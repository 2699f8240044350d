"""The judge of time courses. The first snapshot's held-out rows are carried to every later one, and each counts."""

import time
from dataclasses import dataclass
from functools import cache, cached_property

from mfgtf.judge import verdict
from mfgtf.judge.clouds import CRITIC_ROWS
from mfgtf.judge.evidence import checks, far_rows, match
from mfgtf.judge.evidence import course as figures_of
from mfgtf.judge.evidence.course import SnapshotFigures
from mfgtf.judge.evidence.critic import Critic
from mfgtf.judge.evidence.match import Yardstick
from mfgtf.judge.interface import Conclusion
from mfgtf.judge.report import Report
from mfgtf.judge.verdict import CloudEvidence, SnapshotEvidence
from mfgtf.layers.models.model import SolutionModel
from mfgtf.planning.candidate import Candidate
from mfgtf.problem.course import Course
from mfgtf.simulate.job import Job
from mfgtf.special.clouds.course_planner import CoursePlanner
from mfgtf.special.clouds.linear_map import Ends


@dataclass
class CourseAnswer:
    candidate: Candidate
    model: SolutionModel


class CourseJudge:
    def __init__(self, job: Job, course: Course) -> None:
        self.job, self.course, self.critic, self.seconds = job, course, Critic(job), 0.0
        self.seen, self.held_out = zip(*(cloud.split(job.rng("held out")) for cloud in course.followed), strict=True)
        self.planner = CoursePlanner(job, course, list(self.seen))

    def judge(self, candidate: Candidate) -> CourseAnswer:
        return CourseAnswer(candidate, SolutionModel.of(self.course, candidate.start.units, candidate.start.potential))

    def prefers(self, new: CourseAnswer, old: CourseAnswer) -> bool:
        """A later fit must match every snapshot too, and predict the paths of held-out rows better."""
        own, rival = self.planner.losses(self.job, list(self.held_out), [new.model.potential, old.model.potential])
        if not own < rival:
            return False
        starts = self.seen[0].thinned(match.ROWS, self.job.rng("checks"))
        carried = zip(self._yardsticks, figures_of.moved(new.model, starts, self.course.times), strict=True)
        return all(yardstick.compare(cloud).within_noise for yardstick, (cloud, _) in carried)

    def settles(self, best: CourseAnswer) -> bool:
        """A fit that matches the snapshots may still follow their rows' sampling noise."""
        return False

    def conclude(self, best: CourseAnswer) -> Conclusion:
        """Finishing uses up the held-out rows, which then flatter the answer. So it must pass before and after."""
        job, model, planner = self.job, best.model, self.planner
        evidence, matches = self._examined(model)
        findings = [verdict.of_course(evidence)]
        if best.candidate.finish and self.seen != self.held_out and not job.out_of_time():
            best.candidate.finish()
            evidence, last = self._examined(model)
            findings.append(verdict.of_course(evidence))
            for first, final in zip(matches, last, strict=True):
                first["moved_mass"] = final["moved_mass"]
        job.display.say("Scoring on the rows")
        training_seconds = job.seconds
        figures, level = figures_of.evaluate(model, self.course, job.settings.seed)
        model.level.assign(level)
        report = Report.of(job, figures, best.candidate.planner, "converged")
        report.pronounce(verdict.worst(findings), job.settings)
        report.snapshots, report.training_seconds, report.bound_seconds = matches, training_seconds, self.seconds
        report.growth, report.terminal_kl_weight = planner.growth and planner.growth * planner.length, None
        return Conclusion(model, report)

    @cached_property
    def _yardsticks(self) -> list[Yardstick]:
        return list(map(Yardstick.of, self.held_out, self.seen))

    def _examined(self, model: SolutionModel) -> tuple[list[SnapshotEvidence], list[SnapshotFigures]]:
        job, course, began, rng = self.job, self.course, time.monotonic(), self.job.rng("checks")
        job.display.say("Checking every snapshot")
        carried = figures_of.moved(model, self.held_out[0].thinned(match.ROWS, rng), course.times)
        trained = figures_of.moved(model, self.seen[0].thinned(CRITIC_ROWS, rng), course.times)
        spared = [len(own) * (own is not rest) for own, rest in zip(self.held_out, self.seen, strict=True)]
        sizes = [points.cloud.effective_rows for points in course.clouds]
        later = range(1, len(course.times))
        told = [i for i in later if verdict.can_tell(min(sizes[0], sizes[i]), min(spared[0], spared[i]), course.dim)]
        mismatches = {}
        if told and not job.out_of_time():
            pairs = (
                [Ends(moved[i][0], rows[i]) for i in told]
                for moved, rows in ((trained, self.seen), (carried, self.held_out))
            )
            mismatches = dict(zip(told, self.critic.mismatches(*pairs), strict=True))
        noisy = checks.noisy_agents(model, course.times) if course.diffusion else [None] * len(later)
        first, evidence, figures = course.clouds[0].cloud, [], []
        everyone = cache(lambda: figures_of.moved(model, far_rows.starts(first), course.times))
        for index in later:
            cloud, mass, yardstick = carried[index][0], trained[index][1], self._yardsticks[index]
            found, rows = yardstick.compare(cloud), (min(spared[0], spared[index]), min(sizes[0], sizes[index]))
            ends = Ends(first, course.clouds[index].cloud)
            far = far_rows.error(everyone()[index][0], ends.target) if far_rows.among(ends) else 0.0
            of_rows = CloudEvidence(found, mismatches.get(index), None, *rows, course.dim, far)
            evidence.append(
                SnapshotEvidence(course.times[index], of_rows, mass / course.masses[index] - 1, noisy[index - 1])
            )
            own = yardstick.seen.thinned(len(cloud), rng)
            figures.append(
                SnapshotFigures(
                    time=float(course.times[index]),
                    mass=float(course.masses[index]),
                    moved_mass=mass,
                    energy_distance=match.energy_distance(cloud, yardstick.held_out),
                    energy_distance_floor=match.energy_distance(own, yardstick.held_out) if spared[index] else None,
                    strays=found.strays,
                    missed=found.missed,
                )
            )
        self.seconds += time.monotonic() - began
        return evidence, figures
