"""A linear-quadratic game whose flow is served in closed form. Nothing is compiled."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mfgtf.core.evidence import exits
from mfgtf.core.job import Job
from mfgtf.core.loop import Attempt, Attempts
from mfgtf.games.linear import affine_flow, linear_game, residuals, riccati
from mfgtf.games.populations.model import together
from mfgtf.potential.served import readiness
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.features import FLOOR
from mfgtf.serve.fidelity import POSITION_TOLERANCE

MOST_DIM = 64  # beyond it the matrices would swell the export
CLOSE = 1e-3  # of a cost: the residual of a closed form that its polynomials follow


def takes(job: Job) -> bool:
    """A user who has sized a network or its training gets that."""
    problem, settings = job.problem, job.settings
    if settings.recipe == "paper" or settings.fixed_effort or problem.task not in ("game", "equilibrium"):
        return False
    return problem.features <= riccati.LINEAR - FLOOR and problem.dim <= MOST_DIM and linear_game.suits(problem)


def attempts(job: Job) -> Attempts:
    """There is none if the flow is too stiff."""
    problem = job.problem
    if not job.agreed(models := _models(job)):
        return
    with job.judging(), threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        each = residuals.players(problem, models, job.settings.seed)
    finding = residuals.finding(problem, each)
    faithful = all(own.flow_error < POSITION_TOLERANCE and own.far_residual < CLOSE for own in each)
    if not job.agreed(faithful and finding.errors[0].most < CLOSE):
        return
    for own, player in zip(models, each, strict=True):
        own.level.assign(player.level)
        own.potential.flow_error, own.potential.far_error = player.flow_error, player.far_residual
    model = together(problem, models)

    def finish(job: Job) -> dict[str, Any]:
        goals = exits.of_flow(problem, model.positions) if problem.task == "game" else None
        return {"exits": goals} | readiness.readied(job, model, finding)

    yield Attempt("riccati", model, finding, None, finish)


def _models(job: Job) -> list[SolutionModel]:
    try:
        # The matrices are small, and NumPy's threads and SciPy's would wait for each other.
        with threadpool_limits(1, "blas"), np.errstate(divide="raise", invalid="raise", over="raise"):
            each = [(own.system.units, affine_flow.potential_of(own)) for own in linear_game.regulators(job) or []]
    except (np.linalg.LinAlgError, FloatingPointError):  # a stiff flow has squeezed the crowd to nothing
        return []
    return [SolutionModel.of(own, *found) for own, found in zip(job.problem.members.values(), each, strict=False)]
