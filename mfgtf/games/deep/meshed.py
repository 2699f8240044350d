"""The planner for a floor that a network serves, as beside other axes or rivals: solve it on triangles, and fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.job import Arrays, Job
from mfgtf.games.deep.gridded import GridPlanner
from mfgtf.grid.refinement import solve_on_floor
from mfgtf.grid.triangles import Triangles
from mfgtf.potential.fitting import fit
from mfgtf.potential.fitting.blocks import Blocks
from mfgtf.potential.fitting.plan import Plan, Samples
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.geometry.region import jutting_corners
from mfgtf.problem.problem import Problem
from mfgtf.problem.restating import restated
from mfgtf.problem.system import System

TOLERANCE, ROUGH = 0.004, 0.03  # a plan that leaves out the noise is no reference
APART = 0.03  # of the floor's size: corners that are nearer make one turn
BUSY = 0.05  # of the crowd's own density, at a corner that it turns round
ROUND_CORNERS = fit.Detail(steps=4000, waves=32, frequency=4.5)


@dataclass(frozen=True)
class MeshPlan:
    """Triangles with these `corners [n, 3, 2]`, their `mass [steps, n]`, and −∇Φ at each corner."""

    corners: Array
    mass: Array
    heading: Array  # `[2, steps, n, 3]`

    def draw(self, count: int, rng: np.random.Generator) -> Samples:
        steps, (step, cell) = len(self.mass), np.unravel_index(self._cells.draw(count, rng)[:, 0], self.mass.shape)
        shares, late = rng.dirichlet(np.ones(3), count), rng.uniform(-0.5, 0.5, count)
        other = np.clip(step + np.sign(late).astype(int), 0, steps - 1)
        own_say, other_say = (1 - np.abs(late)) * self.mass[step, cell], np.abs(late) * self.mass[other, cell]
        own, others = ((self.heading[:, each, cell] * shares).sum(2) for each in (step, other))
        velocity = (own_say * own + other_say * others) / (own_say + other_say)
        return Samples(np.einsum("nkd,nk->dn", self.corners[cell], shares), (step + 0.5 + late)[None] / steps, velocity)

    @cached_property
    def _cells(self) -> Cloud:
        held = np.flatnonzero(self.mass > 1e-7 * self.mass.max())
        return Cloud.of(held[:, None], self.mass.ravel()[held])


class MeshPlanner(GridPlanner):
    """The block that holds the floor has triangles, and any other a grid."""

    name, evidence = "mesh", "a solution on a mesh"

    def __init__(self, job: Job, blocks: Blocks, rough: bool) -> None:
        self.limit = None if blocks.problem.drift else blocks.top_speed(job.problem)
        self.keeps_limit = self.limit is not None
        super().__init__(job, blocks, rough)
        if self.turns:
            self.detail = ROUND_CORNERS

    @property
    def turns(self) -> int:
        """How many corners the crowd turns round."""
        return sum(int(grid.get("turns", 0)) for grid in self.grids)

    def _solution(self, job: Job, system: System, number: int, rough: bool) -> Arrays:
        if not (problem := restated(system)).domain:
            return super()._solution(job, system, number, rough)
        return job.by_chief(f"mesh {number}", partial(_solved, job, problem, self.limit or np.inf), 0.4)

    def _flow(self, grid: Arrays) -> Plan:
        if "corners" not in grid:
            return super()._flow(grid)
        return MeshPlan(grid["corners"], grid["mass"], grid["heading_at_corners"])


def _solved(job: Job, problem: Problem, limit: float, late: Callable[[], bool]) -> Arrays:
    job.display.say("Planning on a mesh")
    assert problem.domain
    tolerance = ROUGH if job.problem.diffusion else TOLERANCE
    found = solve_on_floor(problem, limit, tolerance, job.display.say, late)
    triangles, heading = found.triangles, np.moveaxis(found.heading[1:-1], -1, 0)
    mass = found.density[1:-1] * triangles.areas
    return {
        "corners": triangles.corners,
        "mass": mass.astype(np.float32),
        "heading_at_corners": triangles.at_corners(heading, mass + 1e-30).astype(np.float32),
        "turns": np.array(_turns(problem.domain.region.shape, triangles, mass.mean(0))),
        "global": np.array(True),
        "objective": np.array(found.objective),
        "error": np.array(found.error),
    }


def _turns(floor: Any, triangles: Triangles, mass: Array) -> int:
    density, corners, turns = mass / triangles.areas, jutting_corners(floor)[0], np.zeros((0, 2))
    crowding = triangles.at_corners(density, triangles.areas).max(1)[triangles.find(corners)]
    for corner in corners[crowding > BUSY * (mass @ density)]:
        if (np.linalg.norm(turns - corner, axis=1) > APART * floor.area**0.5).all():
            turns = np.vstack([turns, corner])
    return len(turns)
