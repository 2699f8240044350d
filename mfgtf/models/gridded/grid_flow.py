"""The attempt that serves a grid's own flow, where a network that was fitted to it is not shown good."""

from collections.abc import Callable
from typing import Any

from mfgtf.backend import Array
from mfgtf.core import loop
from mfgtf.core.evidence import match
from mfgtf.core.job import Arrays, Job
from mfgtf.errors import InputError
from mfgtf.models.gridded import own_density, tables
from mfgtf.models.model import GameModel
from mfgtf.models.policies.answer import Answer
from mfgtf.problem.features import CROWDING, DRIFT, NOISE
from mfgtf.problem.model import assembly

STEPS = 192  # of the served transport


def takes(job: Job) -> bool:
    problem = job.problem
    plain = problem.task == "game" and problem.dim <= 2 and problem.features <= NOISE | DRIFT | CROWDING
    if not plain or job.settings.recipe == "paper" or problem.stated is not problem or assembly.obstacle(problem):
        return False
    return not assembly.game_of(problem).statistics


def attempts(job: Job, box: Array, cost: float, error: float) -> loop.Attempts:
    """A coarser grid over this `box` has found that `cost`, with its `error`."""
    problem = job.problem

    def solved(late: Callable[[], bool]) -> Arrays:
        job.display.say("Solving on a finer grid, to serve its own flow")
        return tables.tables(problem, box, cost, error, job.display.say, late)

    try:
        answer = Answer(assembly.game_of(problem), "table", job.by_chief("grid flow", solved, 0.7))
    except InputError as reason:
        return job.display.say(f"No flow from a finer grid: {reason}")
    with job.judging("Following fresh agents"):
        finding = own_density.assess(problem, answer, job.settings.seed)
    job.display.say(f"The grid's own flow: objective {finding.figures['objective']:.6g}, {finding.verdict}")
    model = GameModel.of(problem, answer, STEPS)

    def finish(_: Job) -> dict[str, Any]:
        moved = match.of_flow(problem, lambda x: model.query("transport", x, *problem.span)["position"])
        return {"export": {"steps": STEPS, "density": "table"}, "match": moved}

    yield loop.Attempt("grid", model, finding, None, finish)
