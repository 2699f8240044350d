"""The planner for a crowd that pays only for its effort on a floor plan, and for ending far from one goal.

Each agent then takes its shortest path at a steady pace. With ℓ that path's length, w the goal's weight and τ the time
left, Φ = ½wℓ²/(1 + wτ). That is exact, and known off the crowd's own paths too, so the fit learns to lead strays back.
"""

from dataclasses import dataclass

import numpy as np

from mfgtf.backend import Array
from mfgtf.geometry.geodesics import Geodesics
from mfgtf.planning import fit_blocks
from mfgtf.planning.blocks import Blocks, restated
from mfgtf.planning.plan import Samples
from mfgtf.planning.start import Start
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System
from mfgtf.problem.terms import Quadratic
from mfgtf.simulation.job import Job

MOST_CORNERS = 600
AGENTS, CHECKED, ENDS, SAMPLES = 8192, 256, 512, 1 << 17
MARGIN, STRAYING = 0.003, (0.002, 0.06)  # of the mean path's length
EXACT = 0.005  # the share of the cost that agents may be able to save by ending behind a wall


@dataclass(frozen=True)
class _Pool:
    samples: Samples

    def draw(self, count: int, rng: np.random.Generator) -> Samples:
        picks = rng.integers(self.samples.time.size, size=count)
        return Samples(*(part[:, picks] for part in self.samples))


class ShortestPathPlanner:
    """`plane` is the problem on the one block, in its units."""

    name, evidence = "shortest", "a sum over shortest paths"
    whole = True

    def __init__(self, blocks: Blocks, plane: Problem, goal: Array, weight: float, limit: float = np.inf) -> None:
        assert plane.domain
        self.blocks, self.axes, self.initial, self.weight = blocks, blocks.axes, plane.initial, weight
        self.limit, self.keeps_limit = limit, bool(np.isfinite(limit))
        self.ways = Geodesics(plane.domain.region.shape, goal)
        self.starts = self.initial.sample(AGENTS, np.random.default_rng(0), "sobol")
        self.lengths = self.ways.first_leg(self.starts)[1]
        with np.errstate(invalid="ignore"):
            pace = self._pace(self.lengths, 1.0)
            self.costs = (pace**2 + weight * (self.lengths - pace) ** 2) / 2
        self.saving = self._saving_behind_walls() if np.isfinite(self.lengths).all() else np.inf

    @classmethod
    def solving(cls, job: Job, blocks: Blocks) -> "ShortestPathPlanner | None":
        """Return the planner, or `None` unless shortest paths are this problem's optimum."""
        import shapely

        problem = blocks.problem
        if not problem.domain or blocks.axes != [[0, 1]] or problem.diffusion or problem.drift:
            return None
        plane = restated(System(problem, blocks.units.along([0, 1])))
        if plane.running or len(plane.terminal) != 1 or not isinstance(term := plane.terminal[0], Quadratic):
            return None
        if not plane.domain or shapely.get_num_coordinates(plane.domain.region.shape) > MOST_CORNERS:
            return None
        if not term.form[0, 0] > 0 or not np.allclose(term.form / term.form[0, 0], np.eye(2), atol=1e-6):
            return None
        planner = cls(blocks, plane, term.center, (term.weight or 0) * term.form[0, 0], _limit(job.problem, blocks))
        return planner if planner.saving < EXACT * planner.costs.mean() else None

    @property
    def cost(self) -> tuple[float, float]:
        """The block's share of the optimum, with the offset, and its error."""
        error = self.saving + abs(np.subtract(*self.costs.reshape(2, -1).mean(1)))
        return float(self.costs.mean()) * self.blocks.units.cost + self.blocks.offset, error * self.blocks.units.cost

    def start(self, job: Job, effort: int = 1) -> Start:
        return fit_blocks.fitted(job, self.blocks, [self._plan(job.rng("shortest paths"))], [], effort)

    def _plan(self, rng: np.random.Generator) -> _Pool:
        """Return agents on and beside paths that keep a margin from the walls."""
        length, weight = self.lengths.mean(), self.weight
        ways, time = self.ways.keeping_off(MARGIN * length), rng.random(SAMPLES)
        starts = self.initial.sample(SAMPLES, rng)
        whole = np.nan_to_num(ways.first_leg(starts)[1], posinf=1.0) + 1e-12
        position = ways.along(starts, time * self._pace(whole, 1.0) / whole)
        position += length * np.geomspace(*STRAYING, SAMPLES)[:, None] * rng.standard_normal((SAMPLES, 2))
        corner, left = ways.first_leg(position)
        heading = ways.corners[corner] - position
        with np.errstate(invalid="ignore"):
            pace = weight * (left - (1 - time) * self._pace(left, 1 - time)) / np.linalg.norm(heading, axis=1)
        kept = np.isfinite(pace)
        return _Pool(Samples(position[kept].T, time[None, kept], heading[kept].T * pace[kept]))

    def _pace(self, length: Array, time_left: Array | float) -> Array:
        """Return the best speed. Φ's slope is the weight times what will be left of the way."""
        return np.minimum(self.weight * length / (1 + self.weight * time_left), self.limit)

    def _saving_behind_walls(self) -> float:
        """Return what agents would save, on average, by ending at a wall: near the goal, but out of its sight."""
        import shapely

        goal, floor = self.ways.corners[0], self.ways.floor
        near = floor.intersection(shapely.Point(goal).buffer(np.sqrt(2 * self.costs.max() / self.weight) + 1e-9))
        ends = shapely.get_coordinates(shapely.segmentize(near, near.length / ENDS))
        ways = self.ways.between(self.starts[:CHECKED], ends)
        ways[ways > self.limit] = np.inf
        least = np.min(ways**2 + self.weight * np.square(ends - goal).sum(1), 1, initial=np.inf) / 2
        return float(np.maximum(self.costs[:CHECKED] - least, 0).mean())


def _limit(problem: Problem, blocks: Blocks) -> float:
    """Return the top speed in the block's units, if that is the same in every direction and of that block alone."""
    steering, units = problem.steering, blocks.units
    if not steering or not isinstance(steering.max_speed, float) or steering.control is not None or problem.dim > 2:
        return np.inf
    scales = np.linalg.svd(units.basis)[1]
    return steering.max_speed * units.time * scales[0] if np.allclose(scales, scales[0]) else np.inf
