"""`solve`: from a problem to a solution, and to a run folder that resumes."""

import json
import os
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfgtf import atomic
from mfgtf.errors import InputError
from mfgtf.files import problem_store, safety
from mfgtf.files.run_folder import RunFolder, identity
from mfgtf.problem.course import Course
from mfgtf.problem.problem import Problem
from mfgtf.settings import OF_THE_PAPERS_NETWORKS, Settings

if TYPE_CHECKING:
    from mfgtf.solution import Solution


def solve(
    problem: Problem,
    out: str | os.PathLike[str] | None = None,
    *,
    warm_start: "Solution | str | os.PathLike[str] | None" = None,
    progress: bool = False,
    **settings: Any,
) -> "Solution":
    """Solve `problem`.

    Args:
        out: a run folder to fill. If it holds this run already, the run resumes or, if finished, is loaded.
        warm_start: a solution, or the run folder of one, to start from.
        progress: show progress on standard error.
        settings: the flags of `mfgtf train`: `seed`, `recipe`, `optimizer`, `max_minutes` and so on.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem is a {type(problem).__name__}. Give an mfgtf.Problem, or use mfgtf.read_problem.")
    chosen = Settings.from_keywords(settings)
    if problem.task == "evacuation" or (problem.general and problem.lifted.general):
        chosen.require_unset(OF_THE_PAPERS_NETWORKS, "A model in formulas" if problem.general else "An evacuation")
    if isinstance(warm_start, str | os.PathLike):
        RunFolder(Path(warm_start)).require_network()
    solution = _solved(problem, out, warm_start, progress, chosen)
    if solution.report.get("verdict") == "poor":
        warnings.warn(f"The answer is poor. {solution.report['verdict_reason']}", stacklevel=2)
    return solution


def _solved(problem: Problem, out: Any, warm_start: Any, progress: bool, chosen: Settings) -> "Solution":
    workers, chief = _role(chosen)
    if out is None or not chief:
        return _run(problem, chosen, None, warm_start, progress and chief)
    folder = RunFolder(Path(out))
    with folder.claim(identity(problem, chosen)):
        if workers or not _finished(folder, chosen):  # the other workers cannot skip ahead with the chief
            return _run(problem, chosen, folder, warm_start, progress)
    from mfgtf.solution import load

    return load(out, trust=bool(safety.unsafe(problem_store.ops(problem))))  # as far as the caller's own functions go


def leave_one_out(solution: "Solution", progress: bool = False) -> list[dict[str, float]]:
    """Train again without each inner snapshot, and return its prediction's W1 beside two plain guesses'."""
    from mfgtf.judge.evidence.course import prediction

    course = solution.problem
    if not isinstance(course, Course) or len(course.times) < 3:
        raise InputError("leave_one_out needs a run on three or more snapshots. Use mfgtf evaluate without it.")
    rows = []
    for index in range(1, len(course.times) - 1):
        if progress:
            print(f"Training without time {course.times[index]:g}", file=sys.stderr, flush=True)
        rows.append(prediction(_run(course.without(index), solution.settings, None, None, False).model, course, index))
    return rows


def is_chief(settings: Settings) -> bool:
    """Say whether this process is the one that writes."""
    return _role(settings)[1]


def _run(*arguments: Any) -> "Solution":
    from mfgtf.pipeline.run import run  # imports TensorFlow, which a refused folder should not wait for

    return run(*arguments)


def _finished(folder: RunFolder, settings: Settings) -> bool:
    if not folder.report.exists():
        return False
    report = atomic.read_json(folder.report)
    more_time = settings.max_minutes is None or 60 * settings.max_minutes > report["training_seconds"]
    return not (report["stop_reason"] == "max_minutes" and more_time and (folder.resumable or not report["iterations"]))


def _role(settings: Settings) -> tuple[bool, bool]:
    """Return whether this process is one of several workers, and whether it is their chief."""
    if settings.strategy != "multiworker" or not os.environ.get("TF_CONFIG"):
        return False, True
    try:
        config = json.loads(os.environ["TF_CONFIG"])
        leader = "chief" if "chief" in config["cluster"] else "worker"
        return True, (config["task"]["type"], int(config["task"]["index"])) == (leader, 0)
    except (ValueError, KeyError, TypeError):
        raise InputError('TF_CONFIG is not JSON with a "cluster" and a "task". Correct it, or unset it.') from None
