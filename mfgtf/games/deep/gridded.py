"""The planner for games that part into blocks of one or two axes: solve each on a grid, and fit a deep potential."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import ndimage

from mfgtf.backend import Array
from mfgtf.core.job import Arrays, Job
from mfgtf.errors import InputError, SolverError
from mfgtf.grid.options import GridSettings
from mfgtf.grid.solver import TooCoarse, solve_on_grid
from mfgtf.potential.fitting import fit, fit_blocks
from mfgtf.potential.fitting.blocks import Blocks
from mfgtf.potential.fitting.plan import Plan, Samples
from mfgtf.potential.fitting.start import Start
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.restating import restated
from mfgtf.problem.system import System

CELLS, NOISY_CELLS, MOST_CELLS = 88, 160, 400
ITERATIONS, TOLERANCE = 600, 1e-3
TEMPER = 0.5  # the power of the density by which a control is sampled: noisy agents stray, and must be led back


@dataclass(frozen=True)
class GridPlan:
    """`velocity [steps, *cells, d]` at the middles of equal steps, drawn by `mass`, over a box from `low` to `high`."""

    mass: Array
    velocity: Array
    carrier: Array  # the velocity at which the mass moves
    low: Array
    high: Array

    def draw(self, count: int, rng: np.random.Generator) -> Samples:
        step, *cell = np.unravel_index(self._cells.draw(count, rng)[:, 0], self.mass.shape)
        place = np.array(cell) + rng.uniform(-0.5, 0.5, (len(cell), count))
        at = np.vstack([step, place])
        mass, *momenta = (ndimage.map_coordinates(field, at, order=1, mode="nearest") for field in self._weighted)
        velocity, carrier = np.split(np.array(momenta) / mass, 2)
        spacing, late = (self.high - self.low) / self.mass.shape[1:], rng.uniform(-0.5, 0.5, (1, count))
        position = self.low[:, None] + (place + 0.5) * spacing[:, None] + carrier * late / len(self.mass)
        return Samples(position, (step + 0.5 + late) / len(self.mass), velocity)

    @cached_property
    def _cells(self) -> Cloud:
        held = np.flatnonzero(self.mass > 1e-7 * self.mass.max())
        return Cloud.of(held[:, None], self.mass.ravel()[held])

    @cached_property
    def _weighted(self) -> list[Array]:
        """A grid's velocity means little where it is empty, so neighbours count by a power of their mass."""
        emphasis = self.mass**0.25 + 1e-30
        return [
            emphasis,
            *(emphasis * part for field in (self.velocity, self.carrier) for part in np.moveaxis(field, -1, 0)),
        ]


class GridPlanner:
    """`effort` multiplies the network's size and the fit's length."""

    name, evidence = "grid", "a solution on a grid"
    detail = fit.Detail()
    keeps_limit = False  # whether its cost allows for a speed limit

    def __init__(self, job: Job, blocks: Blocks, rough: bool) -> None:
        self.blocks, self.axes = blocks, blocks.axes
        systems = [System(blocks.problem, blocks.units.along(axes)) for axes in blocks.axes]
        self.grids = [self._solution(job, system, index, rough) for index, system in enumerate(systems, 1)]

    @classmethod
    def solving(cls, job: Job, blocks: Blocks, rough: bool = False) -> "GridPlanner | None":
        """Return the planner with its grids solved, or `None` if the grid cannot take this problem.

        `rough` grids have half the cells: enough for the cost of a smooth problem, but not for a fit.
        """
        try:
            return cls(job, blocks, rough)
        except (InputError, SolverError) as reason:
            job.display.say(f"No plan on a {cls.name}: {reason}")
            return None

    @property
    def cost(self) -> tuple[float, float]:
        """The blocks' share of the optimum, with the offset, and its error."""
        cost, error = (sum(float(grid[name]) for grid in self.grids) for name in ("objective", "error"))
        return cost * self.blocks.units.cost + self.blocks.offset, error * self.blocks.units.cost

    @property
    def whole(self) -> bool:
        """Whether no cheaper way can lie outside the grids."""
        return all(grid.get("global", not self.blocks.problem.may_hide_a_better_way) for grid in self.grids)

    @property
    def box(self) -> Array:
        """The first grid's lower corner and its upper one, in the user's units."""
        units, grid = self.blocks.units.along(self.axes[0]), self.grids[0]
        return np.sort(units.user_points(np.array([grid["low"], grid["high"]])), 0)

    def start(self, job: Job, effort: int = 1) -> Start:
        flows: list[Plan] = []
        controls: list[Plan] = []
        for grid in self.grids:
            flows.append(self._flow(grid))
            if self.blocks.problem.diffusion:
                controls.append(
                    GridPlan(grid["mass"] ** TEMPER, grid["control"], grid["flow"], grid["low"], grid["high"])
                )
        return fit_blocks.fitted(job, self.blocks, flows, controls, self.detail, effort)

    def _solution(self, job: Job, system: System, number: int, rough: bool) -> Arrays:
        return job.by_chief(
            f"rough grid {number}" if rough else f"grid {number}", partial(_solved, job, system, rough), 0.4
        )

    def _flow(self, grid: Arrays) -> Plan:
        return GridPlan(grid["mass"], grid["flow"], grid["flow"], grid["low"], grid["high"])


def _solved(job: Job, system: System, rough: bool, stop: Callable[[], bool]) -> Arrays:
    job.display.say("Planning on a grid")
    problem, cells = restated(system), NOISY_CELLS if system.diffusion or system.dim == 1 else CELLS
    if rough:
        cells //= 2
    while True:
        try:
            answer = solve_on_grid(problem, GridSettings(cells, TOLERANCE, ITERATIONS), job.display.say, stop)
            break
        except TooCoarse:
            if (cells := int(1.25 * cells)) > MOST_CELLS // (1 if system.diffusion or system.dim == 1 else 2):
                raise
    fields, report = answer.fields, answer.report
    if fields.log_middle is None:
        mass = np.maximum(fields.density[1:] + fields.density[:-1], 0)
    else:
        mass = np.exp(fields.log_middle - fields.log_middle.max())
    settling = abs(answer.history[-1]["objective"] - answer.history[max(len(answer.history) - 3, 0)]["objective"])
    size = sum(abs(report[part]) for part in ("transport", "running", "terminal"))
    arrays = {
        "mass": mass / mass.max(),
        "control": fields.velocity,
        "flow": fields.velocity if fields.flow is None else fields.flow,
    }
    return {name: values.astype(np.float32) for name, values in arrays.items()} | {
        "low": fields.mesh.low,
        "high": fields.mesh.high,
        "global": np.array(report["global"]),
        "objective": np.array(report["objective"]),
        "error": np.array(settling + (0.01 * size if report["grid_change"] is None else report["grid_change"] / 2)),
    }
