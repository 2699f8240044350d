"""Floor plans as a product."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import shapely

from mfgtf.core import loop
from mfgtf.core.evidence import match
from mfgtf.core.job import Arrays, Job
from mfgtf.core.loop import Attempt, Attempts
from mfgtf.errors import InputError
from mfgtf.floors.crowded import following
from mfgtf.floors.evacuation import emptying, queues
from mfgtf.floors.model import CrowdedFloorModel, FloorModel
from mfgtf.floors.shortest.planner import ShortestPathPlanner
from mfgtf.potential.evidence.appraisal import Appraisal, separable_on_its_paths
from mfgtf.potential.evidence.reference import Reference
from mfgtf.potential.fitting import blocks
from mfgtf.potential.fitting.candidate import Candidate
from mfgtf.problem.features import EVACUATION_KEYS, FLOOR, FREE_VELOCITY
from mfgtf.problem.restating import restated
from mfgtf.problem.system import System
from mfgtf.serve.figures.scene import Scene
from mfgtf.serve.product import Product
from mfgtf.serve.solution import Solution
from mfgtf.settings import Scoring

WITHIN_REACH = 0.06  # of the stake: a gap that finer triangles may close
FEW_CORNERS = 40  # of an outline whose flow a network can learn
UNSEARCHED = "best responses are not searched for on a floor plan"


class Floor:
    """A game on a floor plan, with what decides how it is solved."""

    def __init__(self, job: Job) -> None:
        loop.require_handled(job.problem, FREE_VELOCITY | FLOOR)
        self.job, self.problem, self.blocks = job, job.problem, blocks.of_floor(job.problem, job.settings.reduce)

    @cached_property
    def shortest(self) -> ShortestPathPlanner | None:
        """Nothing, unless shortest paths are the optimum."""
        return ShortestPathPlanner.solving(self.job, self.blocks) if self.blocks else None

    @property
    def suits_triangles(self) -> bool:
        """Whether the floor's two axes are the whole problem."""
        problem = self.problem
        if problem.dim > 2 or problem.control is not None or not self.blocks:
            return False
        # Without noise, the mesh can limit the whole velocity, but not the steering apart from a drift.
        limited_apart = problem.limited and self.blocks.problem.drift and not problem.diffusion
        return not limited_apart and self.blocks.top_speed(problem) is not None

    @property
    def suits_a_network(self) -> bool:
        """Where a crowd squeezes round a corner and must then spread again, a network leaves fewer streaks."""
        assert self.problem.domain
        region = self.problem.domain.region
        return region.convex or (
            not self.problem.diffusion and shapely.get_num_coordinates(region.shape) <= FEW_CORNERS
        )

    def attempts(self) -> Attempts:
        job = self.job
        if self.shortest:
            yield self._walked(self.shortest)
            return
        for effort in (1, 2):
            try:
                tables = job.by_chief(f"floor {effort}", partial(self._flux, effort), 0.6)
            except InputError as reason:  # a cost that is not convex in the density
                return job.display.say(f"No plan on a mesh: {reason}")
            yield (answer := self._followed(CrowdedFloorModel().restore(self.problem, tables)))
            if job.agreed(job.settings.fixed_effort or not answer.finding.errors[0].most < WITHIN_REACH):
                return

    def _walked(self, planner: ShortestPathPlanner) -> Attempt[Appraisal]:
        job, candidate = self.job, Candidate(planner.start(), planner.name, trained_dim=2)
        with job.judging("Scoring on fresh agents"):
            appraisal = Appraisal(job, candidate)
            appraisal.bounds.withheld = appraisal.figures["bound_withheld"] = UNSEARCHED
            if job.agreed(separable_on_its_paths(planner.blocks, appraisal.model)):
                appraisal.hold(Reference.of(self.problem, planner))
        return appraisal.answer()

    def _flux(self, effort: int, late: Callable[[], bool]) -> Arrays:
        from mfgtf.floors.crowded import flux, hjb  # Numba takes a second to import

        assert self.blocks
        self.job.display.say("Solving on a mesh")
        units, limit = self.blocks.units, self.blocks.top_speed(self.problem) or np.inf
        diffusion = self.problem.diffusion * units.time * units.basis @ units.basis.T
        floor = hjb.Floor(restated(System(self.blocks.problem, units)), diffusion, limit)
        return flux.served(floor, units, effort, self.job.display.say, late)

    def _followed(self, model: CrowdedFloorModel) -> Attempt[None]:
        job = self.job
        with job.judging("Following fresh agents"):
            finding = following.assess(model, job.settings.seed)
        job.display.say(
            f"mesh: objective {finding.figures['objective']:.6g}, {finding.verdict}. {finding.worst.reason}"
        )

        def finish(_: Job) -> dict[str, Any]:
            return {
                "export": {"density": "mesh", "slope_error": float(model.tables["slope_error"])},
                "match": match.of_flow(self.problem, lambda x: model.positions(x, np.array(self.problem.span))[1]),
            }

        return Attempt("mesh", model, finding, None, finish)


def evacuations(job: Job, earlier: object) -> Attempts:
    from mfgtf.floors.evacuation import equilibrium, tables  # Numba takes a second to import
    from mfgtf.floors.mesh import Mesh

    problem: Any = job.problem
    if job.settings.recipe == "paper" or earlier:
        raise InputError(f"An evacuation takes no {'warm_start' if earlier else 'recipe=paper'}. Leave it out.")
    loop.require_handled(problem, FLOOR | {*EVACUATION_KEYS, "max_speed"})

    def solved(late: Callable[[], bool]) -> Arrays:
        mesh = Mesh.of(problem.domain.region.shape, problem.exits, problem.jam_density**-0.5)
        job.display.say(f"On {len(mesh.cells):,} triangles")
        return tables.served(problem, mesh, equilibrium.solved(problem, mesh, job.display.say, late))

    model = FloorModel().restore(problem, job.by_chief("evacuation", solved, 0.7))
    with job.judging("Following fresh people"):
        finding = emptying.assess(model, job.settings.seed)
    yield Attempt("evacuation", model, finding, None, lambda _: {"export": {"density": "mesh"}})


class Floors(Product):
    """Those answers that are served from triangles. Shortest paths are a potential, like any game's."""

    def assess(self, solution: Solution, asked: Scoring, seed: int) -> dict[str, Any]:
        if solution.problem.task != "evacuation":
            return following.assess(solution.model, seed, asked.agents, asked.steps).figures
        if asked.steps:
            raise InputError("In an evacuation each person chooses their own steps. Leave steps out.")
        return emptying.assess(solution.model, seed, asked.agents).figures

    def scene(self, solution: Solution, axes: Any) -> Scene:
        problem, tables, exits = solution.problem, solution.model.tables, solution.report.get("exits") or {}
        if problem.task != "evacuation":
            return Scene(solution, axes, tabulated=True, reversible=False)
        span = 0.0, min(exits["duration"], problem.horizon)
        scene = Scene(solution, axes, 0.52, span, tabulated=True, reversible=False)
        scene.drawn = partial(queues.draw, problem, tables, exits)
        scene.animated = partial(queues.animation, problem, tables, exits)
        return scene
