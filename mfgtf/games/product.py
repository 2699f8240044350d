"""The paper's games as a product."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mfgtf.core import devices
from mfgtf.core.job import Job
from mfgtf.core.loop import Attempts
from mfgtf.games import optimum
from mfgtf.games.deep.descent import Softening
from mfgtf.games.duality.bound import Bound
from mfgtf.games.families import lifted
from mfgtf.games.linear import residuals
from mfgtf.games.populations import equilibria, exploitation
from mfgtf.games.populations.play import Play
from mfgtf.games.survey import Survey
from mfgtf.potential.evidence import evaluation, stake
from mfgtf.potential.flow.scoring import Scorer
from mfgtf.potential.served.model import SolutionModel
from mfgtf.potential.served.readiness import OfPotentials
from mfgtf.problem.populations import require_playable
from mfgtf.problem.system import System
from mfgtf.serve.figures.scene import Scene
from mfgtf.serve.solution import Solution
from mfgtf.settings import Scoring

VARIANTS = 5  # values of each parameter, in the page


def attempts(survey: Survey, earlier: SolutionModel | None, may_refit: Callable[[], bool] = lambda: True) -> Attempts:
    if survey.problem.task == "family":
        return lifted.attempts(survey.job)
    if survey.problem.task == "equilibrium":
        return equilibria.attempts(survey.job)
    return optimum.attempts(survey, earlier, may_refit)


class Games(OfPotentials):
    def assess(self, solution: Solution, asked: Scoring, seed: int) -> dict[str, Any]:
        problem, model, models = solution.problem, solution.model, solution.model.parts()
        if problem.task == "equilibrium":
            require_playable(problem)
        if all(own.potential.exact for own in models):
            each = residuals.players(problem, models, seed, asked.steps)
            return residuals.finding(problem, each, asked.steps).figures
        if problem.task == "equilibrium":
            job = Job(problem, replace(solution.settings, max_minutes=None), devices.connect("single"))
            soft = Softening(abs(solution.report["transport"]) + models[0].units.cost)
            play = Play(job, models, soft, legs=asked.steps)
            return exploitation.figures(play, exploitation.responses_of(play), seed, asked.agents)[0]
        system = System(problem, model.units, problem.feels_density)
        scorer = Scorer(system, model.potential, devices.connect("single"), solution.settings.dtype)
        figures = evaluation.evaluate(scorer, seed, asked.agents, asked.steps).figures
        bound = Bound.of(model.system, model.potential, figures, seed, None, stake.constants(model))
        return figures | bound.figures(figures)

    def scene(self, solution: Solution, axes: Any) -> Scene:
        """A family is shown in the middle of its ranges, with other values of each parameter as `variants`."""
        if not (ranges := solution.problem.ranges):
            return Scene(solution, axes)
        middle = ranges.named(ranges.middle)
        scene = Scene(solution.at(**middle), axes, margin=0.7)
        for name, low, high in zip(ranges.names, ranges.low, ranges.high, strict=True):
            values = np.linspace(low, high, VARIANTS).tolist()
            scene.variants[name] = [(value, middle | {name: value}) for value in values]
        scene.family, scene.stated = solution, solution.problem
        return scene
