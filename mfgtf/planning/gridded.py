"""The planner for games that part into blocks of one or two axes: solve each on a grid, and fit a deep potential."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import ndimage

from mfgtf.backend import Array, tf
from mfgtf.errors import InputError, SolverError
from mfgtf.eulerian.options import GridSettings
from mfgtf.eulerian.solver import TooCoarse, solve_on_grid
from mfgtf.layers.deep import DeepPotential
from mfgtf.layers.potential import BasePotential
from mfgtf.layers.product import ProductPotential
from mfgtf.planning import fit
from mfgtf.planning.blocks import Blocks, restated
from mfgtf.planning.descent import Schedule
from mfgtf.planning.job import Arrays, Job
from mfgtf.planning.plan import Samples
from mfgtf.planning.start import Start, gaussian_potential
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.system import System
from mfgtf.problem.terms import Cost, Term
from mfgtf.problem.units import Units

CELLS, NOISY_CELLS, MOST_CELLS = 88, 160, 400
ITERATIONS, TOLERANCE = 600, 1e-3
STAIRCASE = 0.5
HALF_WIDTH = 2.5  # of the largest box, in the network's coordinates
CAUTION = 1.5  # cells. A grid sees noisy agents only at its own times, and lets them graze steep walls in between.
FIT_STEPS = 2500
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
        say = self.mass**0.25 + 1e-30
        return [say, *(say * part for field in (self.velocity, self.carrier) for part in np.moveaxis(field, -1, 0))]


class GridPlanner:
    """`effort` multiplies the network's size and the fit's length. With noise, more effort also thickens the walls."""

    name = "grid"

    def __init__(self, blocks: Blocks, grids: list[Arrays]) -> None:
        self.blocks, self.grids, self.axes = blocks, grids, blocks.axes

    @classmethod
    def solving(cls, job: Job, blocks: Blocks) -> "GridPlanner | None":
        """Return the planner with its grids solved, or `None` if the grid cannot take this problem."""
        try:
            systems = [System(job.problem, blocks.units.along(axes)) for axes in blocks.axes]
            return cls(blocks, [job.cached(f"grid {i + 1}", partial(_solved, job, s)) for i, s in enumerate(systems)])
        except (InputError, SolverError) as reason:
            job.display.say(f"No plan on a grid: {reason}")
            return None

    @property
    def cost(self) -> tuple[float, float]:
        """The blocks' share of the optimum, with the offset, and its error."""
        cost, error = (sum(float(grid[name]) for grid in self.grids) for name in ("objective", "error"))
        return cost * self.blocks.units.cost + self.blocks.offset, error * self.blocks.units.cost

    def start(self, job: Job, effort: int = 1) -> Start:
        units, center, length = self._centred()
        flows: list[BasePotential] = []
        controls: list[BasePotential] = []
        for index, (axes, grid) in enumerate(zip(self.blocks.axes, self.grids, strict=True)):
            if job.problem.diffusion and effort > 1:
                margin = CAUTION * float(np.max((grid["high"] - grid["low"]) / grid["mass"].shape[1:]))
                system = System(job.problem, self.blocks.units.along(axes))
                grid = job.cached(f"cautious grid {index + 1}", partial(_solved, job, system, margin))
            low, high = ((grid[corner] - center[axes]) / length for corner in ("low", "high"))
            flow, control = grid["flow"] / length, grid["control"] / length
            flows.append(self._fitted(job, f"fit {index + 1}", GridPlan(grid["mass"], flow, flow, low, high), effort))
            if job.problem.diffusion:
                plan = GridPlan(grid["mass"] ** TEMPER, control, flow, low, high)
                controls.append(self._fitted(job, f"fit of control {index + 1}", plan, effort))
        if self.blocks.inert:
            flows.append(gaussian_potential(System(job.problem, units.along(self.blocks.inert))))
        if len(flows) == 1 and not controls:
            return Start(units, flows[0], "planned")
        return Start(
            units, ProductPotential(flows, controls, System(job.problem, units).diffusion, dtype="float64"), "planned"
        )

    def _centred(self) -> tuple[Units, Array, float]:
        """Return units centred on the crowd's way, with their origin and length in the grids' units."""
        units, center, halves = self.blocks.units, np.zeros(self.blocks.units.dim), []
        for axes, grid in zip(self.blocks.axes, self.grids, strict=True):
            points = GridPlan(grid["mass"], grid["flow"], grid["flow"], grid["low"], grid["high"]).draw(
                4096, np.random.default_rng(0)
            )
            low, high = np.quantile(points.position, [0.001, 0.999], 1)
            center[axes] = (low + high) / 2
            halves.append((high - low).max() / 2)
        moved = replace(units, center=units.user_points(center).astype(np.float32).astype(float))
        length = max(halves) / HALF_WIDTH
        return moved.lengthened(length), units.points(moved.center), length

    def _fitted(self, job: Job, stage: str, plan: GridPlan, effort: int) -> DeepPotential:
        settings, dim = job.settings, len(plan.low)
        width, depth = settings.width or int(48 * effort**0.5), 2 if settings.depth is None else settings.depth
        potential = DeepPotential(dim, width, depth, 16 * effort, 10, 3.0, settings.seed, dtype="float64")
        stage += f"-{effort}" * (effort > 1)
        share = 0.4 / len(self.grids)
        fit.regression(job, potential, 0.5).run(stage, plan.draw, Schedule(FIT_STEPS * effort, 512, 0.015), share=share)
        return potential


def _thickened(term: Term, margin: float, dim: int) -> Term:
    """Return a Python cost as its largest value within `margin`."""
    if not isinstance(term, Cost):
        return term
    shifts = margin * np.concatenate([np.zeros((1, dim)), np.eye(dim), -np.eye(dim)])
    return Cost(
        lambda x, *rest: tf.reduce_max([term.function(x + shift, *rest) for shift in shifts], 0), term.weight or 0
    )


def _solved(job: Job, system: System, margin: float = 0.0) -> Arrays:
    job.display.say("Planning on a grid")
    problem, cells, stop = (
        restated(system),
        NOISY_CELLS if system.diffusion or system.dim == 1 else CELLS,
        job.allowance(0.4),
    )
    if margin:
        problem.running = [_thickened(term, margin, system.dim).settled(problem.initial) for term in problem.running]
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
    if problem.domain:  # a staircase of cells is off by a share of a cell at each corner, which lengthens the way
        settling += 2 * np.sqrt(2 * report["transport"]) * fields.mesh.spacing.mean() * STAIRCASE
    arrays = {
        "mass": mass / mass.max(),
        "control": fields.velocity,
        "flow": fields.velocity if fields.flow is None else fields.flow,
    }
    return {name: values.astype(np.float32) for name, values in arrays.items()} | {
        "low": fields.mesh.low,
        "high": fields.mesh.high,
        "objective": np.array(report["objective"]),
        "error": np.array(settling + (0.01 * size if report["grid_change"] is None else report["grid_change"] / 2)),
    }
