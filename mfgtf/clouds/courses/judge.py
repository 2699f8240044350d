"""The judge of time courses. The first snapshot's held-out rows are carried to every later one, and each counts."""

import copy
from functools import cache, cached_property

from mfgtf.clouds.courses import ledger
from mfgtf.clouds.courses.course_planner import CoursePlanner
from mfgtf.clouds.courses.ledger import SnapshotFigures
from mfgtf.clouds.critic import Critic
from mfgtf.clouds.evidence import Evidence, can_tell
from mfgtf.clouds.linear_map import Ends
from mfgtf.clouds.maps.judge import CRITIC_ROWS
from mfgtf.core.evidence import far_rows, match
from mfgtf.core.evidence.match import Yardstick
from mfgtf.core.finding import SURELY_OFF, Error, Finding, largest_first
from mfgtf.core.job import Job
from mfgtf.core.loop import Attempt
from mfgtf.potential.evidence import conduct
from mfgtf.potential.evidence.conduct import moved
from mfgtf.potential.served import readiness
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.course import Course

SMOOTH_DIM = 16


def chosen(job: Job, course: Course) -> Attempt[None]:
    """A full fit to the chains may follow their rows' sampling noise, so a smooth one is tried too."""
    judge = CourseJudge(job, course)

    def fitted(smooth: bool) -> tuple[CoursePlanner, SolutionModel]:
        start = (planner := copy.copy(judge.planner)).start(job, smooth)
        return planner, SolutionModel.of(course, start.units, start.potential)

    best, spared = fitted(smooth=False), all(points.cloud.can_hold_out() for points in course.clouds)
    if spared and job.settings.iterations is None and course.dim <= SMOOTH_DIM and not job.out_of_time():
        rival = fitted(smooth=True)
        best = rival if job.agreed(judge.prefers(rival[1], best[1])) else best
    return judge.assess(*best)


def at_snapshot(time: float, rows: Evidence, mass_error: float, *others: Error) -> list[Error]:
    """`mass_error` is a share of the snapshot's mass."""
    mass = Error.measured(f"The moved mass is off by {mass_error:.1%}", abs(mass_error), limit=SURELY_OFF)
    return [own.at(f"time {time:g}, the worst") for own in (*rows.errors(), mass, *others)]


class CourseJudge:
    def __init__(self, job: Job, course: Course) -> None:
        self.job, self.course, self.critic = job, course, Critic(job)
        self.seen, self.held_out = zip(*(cloud.split(job.rng("held out")) for cloud in course.followed), strict=True)
        self.planner = CoursePlanner(job, course, list(self.seen))

    def prefers(self, new: SolutionModel, old: SolutionModel) -> bool:
        """A later fit must match every snapshot too, and predict the paths of held-out rows better."""
        own, rival = self.planner.losses(self.job, list(self.held_out), [new.potential, old.potential])
        if not own < rival:
            return False
        starts = self.seen[0].thinned(match.ROWS, self.job.rng("checks"))
        carried = zip(self._yardsticks, moved(new, starts, self.course.times), strict=True)
        return all(yardstick.compare(cloud).within_noise for yardstick, (cloud, _) in carried)

    def assess(self, planner: CoursePlanner, model: SolutionModel) -> Attempt[None]:
        """Finishing uses up the held-out rows, which then flatter the answer. So it must pass before and after."""
        job = self.job
        with job.judging("Checking every snapshot"):
            errors, snapshots = self._examined(model)
        if self.seen != self.held_out and not job.out_of_time():
            planner.finish(job)
            with job.judging("Checking every snapshot"):
                more, last = self._examined(model)
            errors += more
            for first, final in zip(snapshots, last, strict=True):
                first["moved_mass"] = final["moved_mass"]
        with job.judging("Scoring on the rows"):
            figures, level = ledger.evaluate(model, self.course, job.settings.seed)
        model.level.assign(level)
        growth = self.planner.growth and self.planner.growth * self.planner.length
        finding = Finding(figures | {"snapshots": snapshots, "growth": growth, "terminal_kl_weight": None}, errors)
        return Attempt(planner.name, model, finding, None, lambda job: readiness.readied(job, model, finding))

    @cached_property
    def _yardsticks(self) -> list[Yardstick]:
        return list(map(Yardstick.of, self.held_out, self.seen))

    def _examined(self, model: SolutionModel) -> tuple[list[Error], list[SnapshotFigures]]:
        job, course, rng = self.job, self.course, self.job.rng("checks")
        carried = moved(model, self.held_out[0].thinned(match.ROWS, rng), course.times)
        trained = moved(model, self.seen[0].thinned(CRITIC_ROWS, rng), course.times)
        spared = [0 if own is rest else len(own) for own, rest in zip(self.held_out, self.seen, strict=True)]
        sizes = [points.cloud.effective_rows for points in course.clouds]
        later = range(1, len(course.times))
        told = [i for i in later if can_tell(min(sizes[0], sizes[i]), min(spared[0], spared[i]), course.dim)]
        mismatches = {}
        if told and not job.out_of_time():
            pairs = (
                [Ends(ends[i][0], rows[i]) for i in told]
                for ends, rows in ((trained, self.seen), (carried, self.held_out))
            )
            mismatches = dict(zip(told, self.critic.mismatches(*pairs), strict=True))
        noisy = conduct.noisy_agents(model, course.times) if course.diffusion else []
        first, errors, figures = course.clouds[0].cloud, [], []
        everyone = cache(lambda: moved(model, far_rows.starts(first), course.times))
        for index in later:
            cloud, mass, yardstick = carried[index][0], trained[index][1], self._yardsticks[index]
            found, rows = yardstick.compare(cloud), (min(spared[0], spared[index]), min(sizes[0], sizes[index]))
            ends = Ends(first, course.clouds[index].cloud)
            far = far_rows.error(everyone()[index][0], ends.target) if far_rows.among(ends) else 0.0
            evidence = Evidence(found, mismatches.get(index), *rows, course.dim, far)
            off = mass / course.masses[index] - 1
            errors.append(at_snapshot(course.times[index], evidence, off, *noisy[index - 1 : index]))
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
        return largest_first(errors), figures
