"""A time course: chain the snapshots, fit, check every snapshot on held-out rows, and finish on all the rows."""

import copy
import time

import numpy as np

from mfgtf.diagnostics import course as figures_of
from mfgtf.diagnostics import critic, match, verdict
from mfgtf.diagnostics.course import SnapshotFigures
from mfgtf.diagnostics.match import Yardstick
from mfgtf.diagnostics.report import Report
from mfgtf.diagnostics.verdict import CloudEvidence, Verdict
from mfgtf.errors import InputError
from mfgtf.layers.model import SolutionModel
from mfgtf.pipeline.clouds import CRITIC_ROWS, split
from mfgtf.planning.clouds.course_planner import CoursePlanner
from mfgtf.planning.clouds.linear_map import Ends
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.course import Course
from mfgtf.serving import accuracy
from mfgtf.simulation.job import Job

SMOOTH_DIM = 16


def solve(job: Job, earlier: SolutionModel | None) -> tuple[SolutionModel, Report]:
    course = job.problem
    assert isinstance(course, Course)
    if job.settings.recipe == "paper":
        raise InputError("recipe=paper takes two snapshots, without growth or diffusion. Use the default recipe.")
    seen, held_out = map(
        list, zip(*(split(points.cloud, job.rng("held out")) for points in course.clouds), strict=True)
    )
    planner = _fitted(job, course, seen, held_out)
    start = planner.result
    model, began = SolutionModel.of(course, start.units, start.potential), time.monotonic()
    job.display.say("Checking every snapshot")
    (word, reason), matches = _judged(job, model, course, seen, held_out)
    judging_seconds = time.monotonic() - began
    if seen != held_out and not job.out_of_time():
        planner.finish(job)
    job.display.say("Scoring on the rows")
    training_seconds, export = job.seconds, accuracy.choose_steps(model)
    figures, level = figures_of.evaluate(model, course, job.settings.seed)
    model.level.assign(level)
    limited = job.settings.iterations is not None and word == "poor"
    report = Report.of(job, figures, planner.name, "max_iterations" if limited else "converged", export)
    report.verdict, report.verdict_reason, report.snapshots = word, reason, matches
    report.training_seconds, report.bound_seconds = training_seconds, judging_seconds
    report.growth, report.terminal_kl_weight = planner.growth and planner.growth * planner.length, None
    return model, report


def _fitted(job: Job, course: Course, seen: list[Cloud], held_out: list[Cloud]) -> CoursePlanner:
    """Return the full fit, unless a smooth one matches every snapshot too, and predicts new paths better."""
    full = CoursePlanner(job, course, seen)
    full.prepare(job)
    smooth = copy.copy(full)
    full.start(job, smooth=False)
    spared = all(own is not rest for own, rest in zip(held_out, seen, strict=True))
    if not spared or job.settings.iterations is not None or course.dim > SMOOTH_DIM or job.out_of_time():
        return full
    start = smooth.start(job, smooth=True)
    own, rival = full.losses(job, held_out, [smooth, full])
    if not own < rival:
        return full
    model = SolutionModel.of(course, start.units, start.potential)
    carried = figures_of.moved(model, seen[0].thinned(match.ROWS, job.rng("checks")), course.times)
    yardsticks = map(Yardstick.of, held_out, seen)
    matched = all(own.compare(cloud).within_noise for own, (cloud, _) in zip(yardsticks, carried, strict=True))
    return smooth if job.devices.from_chief(b"matched" if matched else b"") else full


def _judged(
    job: Job, model: SolutionModel, course: Course, seen: list[Cloud], held_out: list[Cloud]
) -> tuple[Verdict, list[SnapshotFigures]]:
    """Carry the first snapshot's held-out rows to every later one. The worst match decides."""
    rng, matches, comparisons = job.rng("checks"), [], []
    carried = figures_of.moved(model, held_out[0].thinned(match.ROWS, rng), course.times)
    for index, (cloud, mass) in list(enumerate(carried))[1:]:
        yardstick = Yardstick.of(held_out[index], seen[index])
        comparisons.append(found := yardstick.compare(cloud))
        spared, own = held_out[index] is not seen[index], yardstick.seen.thinned(len(cloud), rng)
        matches.append(
            SnapshotFigures(
                time=float(course.times[index]),
                mass=float(course.masses[index]),
                moved_mass=mass,
                energy_distance=match.energy_distance(cloud, yardstick.held_out),
                energy_distance_floor=match.energy_distance(own, yardstick.held_out) if spared else None,
                strays=found.strays,
                missed=found.missed,
            )
        )
    worst = 1 + int(np.argmax([found.badness - 4 * found.noise for found in comparisons]))
    rows, mismatch = min(len(held_out[i]) * (held_out[i] is not seen[i]) for i in (0, worst)), None
    if verdict.can_tell(min(len(seen[0]), len(seen[worst])), rows, course.dim):
        trained = figures_of.moved(model, seen[0].thinned(CRITIC_ROWS, rng), course.times[: worst + 1])[-1][0]
        mismatch = critic.mismatch(job, "critic", Ends(trained, seen[worst]), Ends(carried[worst][0], held_out[worst]))
    word, reason = verdict.of_clouds(CloudEvidence(comparisons[worst - 1], mismatch, None, rows))
    return Verdict(
        word, f"At time {course.times[worst]:g}, the worst matched: {reason[0].lower()}{reason[1:]}"
    ), matches
