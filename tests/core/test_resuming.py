"""Interrupted runs, the one clock, and what a run leaves as it found it."""

import contextlib
import threading
import time
import warnings

import numpy as np
import pytest
import tensorflow as tf

import mfgtf
from benchmarks import hard
from mfgtf.clouds.courses import chains
from mfgtf.clouds.courses.course_planner import CoursePlanner
from mfgtf.core import loop
from mfgtf.core.devices import Devices
from mfgtf.core.finding import Error, Finding
from mfgtf.core.job import Job
from mfgtf.core.optimize.minibatch import Descent, Schedule
from mfgtf.io.files.run_folder import RunFolder
from mfgtf.problem.cloud import Cloud
from mfgtf.settings import Settings
from tests import problems


def test_a_stage_resumes_only_from_what_it_began_from(tmp_path):
    potential, folder = mfgtf.DeepPotential(1, 1, 0, 0, 3, dtype="float64"), RunFolder(tmp_path)
    job, first, draws = Job(mfgtf.ot(), Settings(), Devices(), folder=folder), potential.arrays(), []
    descent = Descent.on(job, potential, lambda weights, aim: tf.reduce_mean((weights["linear"][0, 0] - aim) ** 2))

    def run(start, aim):
        potential.assign(first | {"linear": first["linear"] + start})
        draws.clear()
        descent.run("fit", lambda count, rng: draws.append(count) or [np.full((1, count), aim)], Schedule(25, 4, 0.01))
        return len(draws) > 1, np.sign(potential.arrays()["linear"][0, 0] - start)

    assert [run(0, 9), run(0, 9), run(5, 9), run(5, -9)] == [(True, 1), (False, 1), (True, 1), (True, -1)]


def test_many_snapshots_with_growth_are_planned_roughly_once_the_time_is_up():
    rng = np.random.default_rng(0)
    course = mfgtf.snapshots([rng.normal(size=(2000, 2)) + index for index in range(5)], growth="auto")
    job = Job(course, Settings(max_minutes=0), Devices())
    planner = CoursePlanner(job, course, [points.cloud for points in course.clouds])
    assert job.hurried and all(len(leg.leaving) <= 2 * chains.HURRIED_ROWS for leg in planner.plan.legs)


def test_linking_snapshots_in_threads_never_touches_the_hosts_warning_filters(monkeypatch):
    rng, callers, catch = np.random.default_rng(0), set(), warnings.catch_warnings
    monkeypatch.setattr(warnings, "catch_warnings", lambda **k: callers.add(threading.current_thread()) or catch(**k))
    clouds = [Cloud.of(rng.normal(size=(100, 2))) for _ in range(4)]
    import ot  # noqa: F401  (so that its own imports do not count)

    filters = warnings.filters[:]
    chains.plan(clouds, np.linspace(0, 1, 4), np.ones(4), 1.0, 0.5, rng)
    assert callers == {threading.current_thread()} and warnings.filters == filters


def test_a_worker_follows_the_chiefs_opinions_and_not_its_own():
    class Worker(Devices):
        def agreed(self, opinion):
            return not opinion

    def answers():
        """The chief takes each to be better than the last, and is content with the first that is not good."""
        for count, gap in enumerate([0.01, 0.5, 0.01]):
            yield loop.Attempt(str(count), None, Finding({"objective": count}, [Error("It is off", most=gap)]), None)

    assert loop.best_of(Job(mfgtf.ot(), Settings(), Worker()), [answers()]).planner == "1"


class Killed(BaseException):
    pass


KINDS = {
    "game": (mfgtf.crowd, {"iterations": 75, "width": 8}),
    "walls": (hard.GATES, {"iterations": 8, "width": 8}),
    "vehicle": (
        lambda: mfgtf.Problem(mfgtf.Gaussian([1, 0], 1), terminal=[mfgtf.Quadratic()], transport_power=3),
        {"iterations": 8, "width": 8},
    ),
    "clouds": (lambda: hard.known_map(6, 15_000).problem, {"iterations": 12, "width": 16}),
    "course": problems.TRAINED["lineage"],
}


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_a_run_interrupted_anywhere_exports_what_its_report_says(tmp_path, monkeypatch, kind, seed):
    """The first seed kills it at a random checkpoint, and the second lets the time run out there."""
    (build, settings), write = KINDS[kind], Job.write
    problem, left = build(), [np.random.default_rng([seed, len(kind)]).integers(1, 7)]

    def interrupting(job, stage, writer, force):
        write(job, stage, writer, True)
        left[0] -= bool(job.folder)
        if not left[0] and not seed:
            raise Killed
        if not left[0]:
            job._clock["began"] = min(job._clock["began"], time.monotonic() - 3600)

    with monkeypatch.context() as patch, contextlib.suppress(Killed):
        patch.setattr(Job, "write", interrupting)
        mfgtf.solve(problem, tmp_path, max_minutes=60, **settings)
    solution, served = mfgtf.solve(problem, tmp_path, **settings), tf.saved_model.load(str(tmp_path / "saved_model/1"))
    stored, x = mfgtf.load(tmp_path), problem.initial.sample(64, np.random.default_rng(0))
    report, again = stored.report, stored.evaluate(seed=0)
    assert left[0] <= 0 and report["stop_reason"] != "max_minutes"
    assert again["objective"] == pytest.approx(
        report["objective"], abs=4 * report["standard_error"] + 1e-3 * report["objective"]
    )
    found = served.signatures["velocity"](x=tf.constant(x, tf.float32), t=tf.fill([64], np.float32(problem.span[0])))
    np.testing.assert_allclose(found["velocity"], solution.velocity(x, problem.span[0]), rtol=1e-2, atol=1e-3)
