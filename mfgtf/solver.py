"""`solve` and `load`, and which products take a problem, in what order. Nothing else knows all four.

Each product is imported when it is needed, so that a refused folder does not wait for TensorFlow.
"""

import json
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfgtf.errors import InputError
from mfgtf.io.files import problem_store, safety
from mfgtf.io.files.run_folder import RunFolder, identity
from mfgtf.problem.course import Course
from mfgtf.problem.model import assembly, soundness
from mfgtf.problem.problem import Problem
from mfgtf.settings import OF_THE_PAPERS_NETWORKS, Settings

if TYPE_CHECKING:
    from mfgtf.core.job import Job
    from mfgtf.core.loop import Attempts
    from mfgtf.games.survey import Survey
    from mfgtf.serve.model import ServedModel
    from mfgtf.serve.product import Product
    from mfgtf.serve.solution import Solution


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


def load(run: str | os.PathLike[str], trust: bool = False) -> "Solution":
    """Open a run folder. Without `trust`, another's layer or a function that does more than arithmetic is refused."""
    from mfgtf.serve.opening import opened

    return opened(run, trust, product_of)


def leave_one_out(solution: "Solution", progress: bool = False) -> list[dict[str, float]]:
    """Train again without each inner snapshot, and return its prediction's W1 beside two plain guesses'."""
    from mfgtf.clouds.courses.ledger import prediction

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


def product_of(model: "ServedModel") -> "Product":
    """Return the product that scores and draws a model."""
    from mfgtf.floors.model import FloorModel
    from mfgtf.models.model import GameModel

    if isinstance(model, GameModel):
        from mfgtf.models.product import Models

        return Models()
    if isinstance(model, FloorModel):
        from mfgtf.floors.product import Floors

        return Floors()
    if model.problem.task in ("clouds", "course"):
        from mfgtf.clouds.product import Clouds

        return Clouds()
    from mfgtf.games.product import Games

    return Games()


def products(job: "Job", earlier: Any = None) -> Iterator["Attempts"]:
    """Yield each product's attempts in turn. A question is asked only once those before it have fallen short."""
    problem = job.problem
    if problem.general:
        from mfgtf.models import product as models

        yield models.attempts(job, earlier)
    elif problem.task in ("clouds", "course"):
        from mfgtf.clouds import product as clouds
        from mfgtf.games.gaussian.descent import descended

        yield clouds.attempts(job, earlier, descended)
    elif problem.task == "evacuation":
        from mfgtf.floors import product as floors

        yield floors.evacuations(job, earlier)
    elif problem.domain and problem.task == "game" and job.settings.recipe != "paper":
        yield from _on_a_floor(job, earlier)
    else:
        yield from _of_a_game(job, earlier)


def _on_a_floor(job: "Job", earlier: Any) -> list["Attempts"]:
    from mfgtf.floors.product import Floor
    from mfgtf.games import product as games
    from mfgtf.games.survey import Survey

    floor, problem = Floor(job), job.problem
    own, network = floor.attempts(), games.attempts(Survey(job), earlier)
    if floor.shortest or (floor.suits_triangles and not floor.suits_a_network):
        return [own]
    if not floor.suits_triangles:
        return [network]
    # In a convex room a network is smoother, though with noise nothing bounds it.
    smoother = problem.domain and problem.domain.region.convex and not problem.diffusion
    return [network, own] if smoother else [own, network]


def _of_a_game(job: "Job", earlier: Any) -> Iterator["Attempts"]:
    from mfgtf.games import product as games
    from mfgtf.games.linear import closed_form
    from mfgtf.games.survey import Survey
    from mfgtf.models import product as models
    from mfgtf.models.gridded import grid_flow

    survey, problem = Survey(job), job.problem
    if closed_form.takes(job):
        yield closed_form.attempts(job)
    if models.takes(job) and _models_lead(survey, earlier):
        yield models.attempts(job, earlier)
        return
    # The grid's own flow is a surer second try than a larger network that is fitted to it.
    yield games.attempts(survey, earlier, may_refit=lambda: not grid_flow.takes(job))
    if grid_flow.takes(job) and survey.grid and survey.reference:
        yield grid_flow.attempts(job, survey.grid.box, survey.reference.cost, survey.reference.error)
    if models.takes(job) and (problem.dim == 1 or "hamiltonian" in problem.features):
        yield models.attempts(job, earlier)


def _models_lead(survey: "Survey", earlier: Any) -> bool:
    """Say whether a problem without formulas is best solved as a model: a noisy one that the games could not bound.

    On a line a lattice is also the quickest for a stated Hamiltonian, where it cannot stall at a clipped control, and
    for hills over a long horizon.
    """
    from mfgtf.potential.fitting.start import settles_early

    problem = survey.problem
    if "hamiltonian" in problem.features:
        return problem.dim == 1
    if not problem.diffusion:
        hilly = problem.dim == 1 and problem.obstructed and not (earlier or survey.job.settings.fixed_effort)
        return bool(hilly and survey.relaxed and settles_early(survey.relaxed))
    game = assembly.game_of(problem)
    routed = any(term.obstructs for term in problem.running) and not soundness.fits_a_grid(game)
    if earlier or routed or soundness.is_linear_quadratic(game):
        return False
    return bool(problem.drift or problem.steering or not problem.smooth_noise or not survey.blocks)


def _solved(problem: Problem, out: Any, warm_start: Any, progress: bool, chosen: Settings) -> "Solution":
    workers, chief = _role(chosen)
    if out is None or not chief:
        return _run(problem, chosen, None, warm_start, progress and chief)
    folder = RunFolder(Path(out))
    with folder.claim(identity(problem, chosen)):
        if workers or not folder.finished(chosen):  # the other workers cannot skip ahead with the chief
            return _run(problem, chosen, folder, warm_start, progress)
    return load(out, trust=bool(safety.unsafe(problem_store.ops(problem))))  # as far as the caller's own functions go


def _run(problem: Problem, settings: Settings, folder: RunFolder | None, warm_start: Any, show: bool) -> "Solution":
    from mfgtf.serve.run import run

    return run(problem, settings, folder, show, lambda job: products(job, _earlier(problem, warm_start)), product_of)


def _earlier(problem: Problem, warm_start: Any) -> Any:
    """Return the model to start from. Only a model in formulas starts from a table, or from another such model."""
    if warm_start is None:
        return None
    from mfgtf.models.model import GameModel
    from mfgtf.potential.served.model import SolutionModel

    model, general = (
        (load(warm_start) if isinstance(warm_start, str | os.PathLike) else warm_start).model,
        problem.general and problem.lifted.general,
    )
    if general and not isinstance(model, GameModel):
        raise InputError("warm_start is no answer to a model in formulas. Give one that is, or leave it out.")
    if not (general or isinstance(model, SolutionModel) or model.problem.task == "game"):
        raise InputError("warm_start has populations, parameters or formulas, which start afresh. Leave it out.")
    if model.problem.dim != problem.dim:
        raise InputError(
            f"warm_start has dim {model.problem.dim} but the problem has {problem.dim}. Use a run of the same dim."
        )
    return model if general or isinstance(model, SolutionModel) else None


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
