"""The planner for a crowd that pays only for its effort on a floor plan, and for ending far from the nearest goal.

Each agent then takes its shortest path at a steady pace, so the answer is a closed form on the whole floor.
"""

from typing import Any

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.display import Display
from mfgtf.core.job import Job
from mfgtf.floors.geodesics import Geodesics
from mfgtf.floors.shortest.wayfinding import WayfindingPotential
from mfgtf.potential.fitting.blocks import Blocks
from mfgtf.potential.fitting.fit_blocks import beside_the_rest
from mfgtf.potential.fitting.start import Start
from mfgtf.problem.geometry.goals import Goals
from mfgtf.problem.problem import Problem
from mfgtf.problem.restating import restated
from mfgtf.problem.system import System
from mfgtf.problem.terms import NearestGoal, Quadratic

AGENTS, CHECKED, ENDS, LANDMARKS = 16_384, 256, 1024, 6
ORIGINS = 2048  # starts that are kept, for those who go back past a corner
MARGIN = 0.0014  # of a typical way's length: what a caller's thousand steps of the midpoint rule may cut off a corner
MARGIN_PRICE = 0.009  # of the cost, which the margin may add
EXACT = 0.004  # the share of the cost that agents may be able to save by ending behind a wall


class ShortestPathPlanner:
    """`plane` is the problem on the one block, in its units."""

    name, evidence = "shortest", "a sum over shortest paths"
    whole = keeps_limit = True

    def __init__(
        self, display: Display, blocks: Blocks, plane: Problem, goals: Goals, weight: float, limit: float
    ) -> None:
        assert plane.domain
        self.blocks, self.goals, self.weight, self.limit = blocks, goals, weight, limit
        self.counter = display.counter
        self.ways = Geodesics(plane.domain.region.shape, goals.shape, progress=self.counter("Shortest paths"))
        starts = plane.initial.sample(AGENTS, np.random.default_rng(0), "sobol")
        lengths = self.ways.lengths(starts)
        stranded = float(np.isinf(lengths).mean())  # a few are in the least margin
        self.starts, self.lengths = starts[np.isfinite(lengths)], lengths[np.isfinite(lengths)]
        self.costs = self._costs(self.lengths)
        self.saving = self._saving_behind_walls() if stranded < 1e-3 else np.inf

    @classmethod
    def solving(cls, job: Job, blocks: Blocks) -> "ShortestPathPlanner | None":
        """Return the planner, or `None` unless shortest paths are this problem's optimum."""
        problem, limit = blocks.problem, blocks.top_speed(job.problem)
        if not problem.domain or blocks.axes != [[0, 1]] or job.problem.diffusion or problem.drift or not limit:
            return None
        plane = restated(System(problem, blocks.units.along([0, 1])))
        if plane.running or len(plane.terminal) != 1 or not plane.domain or not (aim := _aim(plane.terminal[0])):
            return None
        job.display.say("Mapping the shortest paths")
        planner = cls(job.display, blocks, plane, *aim, limit)
        return planner if job.agreed(planner.saving <= EXACT * planner.costs.sum() / AGENTS) else None

    @property
    def cost(self) -> tuple[float, float]:
        """The block's share of the optimum, with the offset, and its error."""
        error = self.saving + abs(self.costs[: len(self.costs) // 2].mean() - self.costs.mean())
        return float(self.costs.mean()) * self.blocks.units.cost + self.blocks.offset, error * self.blocks.units.cost

    def start(self) -> Start:
        """Return the potential of paths that keep a margin from the walls, if that closes no door."""
        import shapely

        margin = MARGIN * np.sqrt(np.mean(self.lengths**2))
        for _ in range(6):
            ways = Geodesics(self.ways.floor, self.goals.shape, margin, self.counter("Paths clear of the walls"))
            clear = shapely.contains_xy(ways.free, *self.starts.T)
            with np.errstate(invalid="ignore"):
                excess = self._costs(ways.lengths(self.starts[clear])).sum() / self.costs[clear].sum() - 1
            if excess <= MARGIN_PRICE:
                break
            margin *= np.clip(0.95 * MARGIN_PRICE / np.nan_to_num(excess, nan=np.inf), 0.4, 0.9)
        limit = self.limit if np.isfinite(self.limit) else None
        potential = WayfindingPotential.of(ways, self.weight, limit, self.starts[:ORIGINS], self.counter("Indexing"))
        return beside_the_rest(self.blocks, potential)

    def _costs(self, lengths: Array) -> Array:
        pace = np.minimum(self.weight * lengths / (1 + self.weight), self.limit)
        return (pace**2 + self.weight * (lengths - pace) ** 2) / 2

    def _saving_behind_walls(self) -> float:
        """Return at most what agents would save by ending at a wall: near a goal, but out of its sight.

        The way to such an end is no shorter than the difference of two ways to any third place. While that bound is
        too loose, the end that it favours most becomes one more such place.
        """
        import shapely
        from scipy.spatial.distance import cdist

        starts, costs, floor = self.starts[:CHECKED], self.costs[:CHECKED], self.ways.floor
        near = self.ways.free.intersection(self.goals.shape.buffer(np.sqrt(2 * costs.max() / self.weight) + 1e-9))
        ends = shapely.get_coordinates(shapely.segmentize(near, near.length / ENDS))
        short = np.linalg.norm(ends - self.goals.nearest(ends)[1], axis=1)
        ways, landmark = cdist(starts, ends), self.ways
        for _ in range(LANDMARKS):
            with np.errstate(invalid="ignore"):
                apart = np.abs(landmark.lengths(starts)[:, None] - (own := landmark.lengths(ends)))
            ways = np.fmax(ways, np.where(np.isfinite(own), apart, 0))
            savings = costs[:, None] - np.where(ways <= self.limit, ways**2 + self.weight * short**2, np.inf) / 2
            if (saving := float(np.maximum(savings.max(1), 0).mean())) <= EXACT / 2 * costs.mean():
                break
            end = shapely.Point(ends[np.maximum(savings, 0).sum(0).argmax()])
            landmark = Geodesics(floor, end, progress=self.counter("Paths to an end behind a wall"))
        return saving


def _aim(term: Any) -> tuple[Goals, float] | None:
    """Return the goals and the weight of a cost that is a squared distance."""
    import shapely

    if isinstance(term, NearestGoal):
        return term.goals, term.weight or 0.0
    if (
        isinstance(term, Quadratic)
        and term.form[0, 0] > 0
        and np.allclose(term.form / term.form[0, 0], np.eye(2), atol=1e-6)
    ):
        return Goals("center", shapely.Point(term.center)), (term.weight or 0) * term.form[0, 0]
    return None
