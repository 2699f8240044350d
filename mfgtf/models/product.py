"""Models in formulas as a product. It also takes some problems without them, which `solver` chooses."""

from functools import partial
from typing import Any

import numpy as np

from mfgtf.backend import Array
from mfgtf.core import loop
from mfgtf.core.job import Job
from mfgtf.errors import InputError, SolverError
from mfgtf.models import census, stages
from mfgtf.models.figures import crowds
from mfgtf.models.figures.portrait import Portrait, course_times
from mfgtf.models.gridded import own_density
from mfgtf.models.judge import assessment, family
from mfgtf.models.judge.assessment import Assessment
from mfgtf.models.judge.rig import Rig
from mfgtf.models.model import GameModel
from mfgtf.models.policies.answer import Answer, FamilyAnswer
from mfgtf.models.walked import Walked
from mfgtf.problem.features import PARAMETERS
from mfgtf.problem.model import assembly, soundness
from mfgtf.serve.figures.scene import Scene
from mfgtf.serve.frames import Census
from mfgtf.serve.product import Product
from mfgtf.serve.solution import Solution
from mfgtf.settings import Scoring

FLOW_STEPS = 48, 256  # the fewest and the most of the served transport, under a plain clock
OUT_OF_REACH = 0.2  # a control's error
SHOWN_TIMES, AT_REST_AGENTS = 65, 1 << 16


def takes(job: Job) -> bool:
    """Say whether a problem without formulas is a `Game` whose agents do not feel each other."""
    problem = job.problem
    if problem.task != "game" or problem.feels_crowd or job.settings.recipe == "paper":
        return False
    return not (assembly.obstacle(problem) or ("hamiltonian" in problem.features and problem.dim > soundness.GRID_DIM))


def attempts(job: Job, earlier: object) -> loop.Attempts:
    problem, table = job.problem, None
    best: loop.Attempt[Assessment] | None = None
    if job.settings.recipe == "paper":
        raise InputError("A model in formulas takes no recipe=paper. Leave it out.")
    start = earlier.answer.nearest if isinstance(earlier, GameModel) else None
    if problem.ranges:
        loop.require_handled(problem, stages.BY_LATTICE | PARAMETERS)
        each: Any = (stages.of_family(job, effort, start) for effort in (1, 2))
    else:
        game = getattr(problem, "game", None) or assembly.game_of(problem)  # formulas have theirs already
        each = stages.of_game(job, game, (1, 2), lambda: best.evidence.guess if best else None, start)
    try:
        for solved in each:
            first, best = best is None, loop.better(job, _assessed(job, solved, table), best)
            if not (first and job.agreed(_is_rough(job, best))):
                yield best
            if job.settings.fixed_effort and not (solved.planner == "riccati" and job.agreed(best.evidence.guess)):
                return
            if job.agreed(_is_out_of_reach(best, solved)):
                return
            if isinstance(solved.answer, Answer) and solved.answer.kind == "table":
                table = solved.answer
    except SolverError:  # a later stage has failed
        if best is None:
            raise
    yield from [best] if best else []


def _is_out_of_reach(best: loop.Attempt[Assessment], solved: stages.Solved) -> bool:
    """Say whether networks have stalled at a cost that is right, with a control too far off for more units to mend."""
    right = best.finding.errors[0].word == "good" and best.planner == "networks"
    return right and solved.stop_reason == "stalled" and best.finding.figures["control_error"] > OUT_OF_REACH


def _is_rough(job: Job, attempt: loop.Attempt[Assessment]) -> bool:
    """Say whether a lattice of three axes misses the target, so that the networks get a try though it is good."""
    game = attempt.model.answer.game
    coarse = attempt.planner == "lattice" and len(game.space.smooth) > 2 and not game.features & stages.ON_A_GRID
    missed = coarse and attempt.finding.figures["control_error"] > job.settings.target_error
    return missed and job.problem.general and not (job.settings.fixed_effort or job.problem.ranges or job.out_of_time())


def _assessed(job: Job, solved: stages.Solved, table: Answer | None) -> loop.Attempt[Assessment]:
    """`table` is the last answer on a lattice."""
    answer = solved.answer
    with job.judging("Scoring on fresh agents, and looking for better responses"):
        if isinstance(answer, FamilyAnswer):
            found, rig = family.assess(job, answer), None
        else:
            rig = solved.rig or Rig.of(answer, job.settings.dtype)
            found = assessment.of(answer, job.settings.seed, rig, table=table)
    found = found if job.problem.general else found.of_cost_alone()
    off = f"the controls are off by up to about {found.figures['control_error']:.1%}"
    job.display.say(f"{solved.planner}: objective {found.figures['objective']:.6g}, {found.verdict}; {off}")
    if found.verdict != "good":
        job.display.say(found.worst.reason)
    plain = answer.game.clock.plain and not answer.game.eventful
    most = FLOW_STEPS[1] if plain else max(found.figures["steps"], FLOW_STEPS[1])
    steps = int(np.clip(found.figures["steps"] // 2, FLOW_STEPS[0], most))
    density = "table" if answer.nearest.kind == "table" else "network" if answer.game.uses("density") else "mixture"
    export = {"steps": steps, "density": None if answer.game.watched else density}
    model = GameModel.of(job.problem, answer, steps)
    if rig:
        model.traces()["crowd", None] = rig.simulator
    return loop.Attempt(solved.planner, model, found, found, lambda _: {"export": export}, solved.stop_reason)


class Models(Product):
    def assess(self, solution: Solution, asked: Scoring, seed: int) -> dict[str, Any]:
        answer = solution.model.answer
        if _is_a_grids_flow(solution.model):
            return own_density.assess(solution.problem, answer, seed, asked.agents, asked.steps).figures
        return assessment.of(answer, seed, Rig.of(answer, solution.settings.dtype, asked.agents), asked.steps).figures

    def census(self, solution: Solution, times: Array, count: int | None, seed: int) -> list[Census]:
        return census.taken(solution.model, times, count, seed)

    def scene(self, solution: Solution, axes: Any) -> Scene:
        """A family is shown in the middle of its ranges, and a grid's flow as any other answer to its game."""
        if _is_a_grids_flow(solution.model):
            return Scene(solution, axes, tabulated=True, reversible=False)
        ranges = solution.problem.ranges
        one = solution.at(**ranges.named(ranges.middle)) if ranges else solution
        game, times = one.model.answer.game, np.linspace(*one.problem.span, SHOWN_TIMES)
        way = one.model.shown(times, at_rest=False)
        paths = [way.x[:, at] if own.events.entry else way.lives(at)[0] for at, own in enumerate(game.players)]
        smooth = [game.names[at] for at in game.space.smooth]
        scene = Scene(one, axes or (smooth if len(smooth) == 2 else None), reversible=False, paths=paths)
        portrait = _portrait(one.model, one.model.shown(times, at_rest=True) if game.at_rest else way)
        scene.drawn, scene.stated = partial(crowds.draw, portrait, solution.report), solution.problem
        if (len(smooth) or game.dim) == 1 and not axes:
            scene.outline = partial(
                crowds.outline, _portrait(one.model, way, tabled=False) if game.at_rest else portrait
            )
        return scene


def _is_a_grids_flow(model: GameModel) -> bool:
    return "optimum" in model.answer.nearest.arrays


def _portrait(model: GameModel, crowd: Walked, tabled: bool = True) -> Portrait:
    """A table's own crowd stands in for the simulated one, which is noisy."""
    answer, game = model.answer, model.answer.game

    def steering(index: int, x: Any, time: float, levels: Any) -> Any:
        which: dict[str, Any] = {"aggregates": levels[game.observed]} if game.observed else {}
        which |= {"population": index} if len(game.players) > 1 else {}
        return model.query("velocity" if model.problem.control is None else "control", x, time, **which).popitem()[1]

    foreseen = None if game.common else answer.levels(course_times(game))
    found = Portrait.of(game, crowd, model.traces()["crowd", None].worlds, foreseen, steering)
    if not (tabled and answer.nearest.kind == "table") or game.passing:
        return found
    times, count = (crowd.times[:1], AT_REST_AGENTS) if game.long_run else (crowd.times, census.USUAL)
    return found._replace(tabled=census.tabled(answer, times, count, np.random.default_rng(0))[None])
