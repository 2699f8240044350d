"""Point clouds and time courses as a product."""

from typing import Any

from mfgtf.clouds.courses import judge, ledger
from mfgtf.clouds.maps import arrival, choice
from mfgtf.clouds.maps.mixture_planner import Descent
from mfgtf.core import loop
from mfgtf.core.job import Job
from mfgtf.errors import InputError
from mfgtf.potential.served.model import SolutionModel
from mfgtf.potential.served.readiness import OfPotentials
from mfgtf.problem.course import Course
from mfgtf.problem.features import CROWDING, NOISE, SNAPSHOTS
from mfgtf.serve.solution import Solution
from mfgtf.settings import Scoring


def attempts(job: Job, earlier: SolutionModel | None, descent: Descent) -> loop.Attempts:
    problem = job.problem
    loop.require_handled(problem, CROWDING | SNAPSHOTS | NOISE)
    if not isinstance(problem, Course) or problem.plain:
        yield choice.chosen(job, earlier, descent)
    elif job.settings.recipe == "paper":
        raise InputError("recipe=paper takes two snapshots, without growth or diffusion. Use the default recipe.")
    else:
        yield judge.chosen(job, problem)


class Clouds(OfPotentials):
    def assess(self, solution: Solution, asked: Scoring, seed: int) -> dict[str, Any]:
        problem = solution.problem
        if isinstance(problem, Course) and not problem.plain:
            return ledger.evaluate(solution.model, problem, seed, asked.agents, asked.steps)[0]
        return arrival.evaluate(solution.model, arrival.starts(problem), seed, asked.agents, asked.steps)[0]
