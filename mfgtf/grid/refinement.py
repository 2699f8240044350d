"""Solve a crowd on a floor plan on ever more triangles, which go where the last solution's error was."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.grid.levelling import levelled
from mfgtf.grid.splitting import Scales
from mfgtf.grid.triangles import GRADING, Sizes, Triangles, graded, side
from mfgtf.grid.triangulated import FloorCells, FloorSplitting
from mfgtf.problem.problem import Problem

AGENTS = 1 << 16
FIRST_CELLS, FIRST_STEPS, MORE_STEPS = 300, 12, 4
# Of a flow that agents are to follow: the share of the objective by which it may exceed the optimum, the share of a
# side that the crowd goes in a step, and the most steps.
FOLLOWED, STRIDE, MOST_STEPS = 0.007, 0.25, 104
MOST_CELLS, MOST_MESHES = 24_000, 7
LOOK, MOST_LOOKS = 25, 16  # iterations between looks at the objective
EMPTY = 0.1  # of the crowd's own density: what counts as the density of a place where nobody comes
END_SHARE = 0.1  # of the terminal cost's change across a triangle, which counts as its error


class FloorAnswer(NamedTuple):
    """The crowd in each triangle at `times`: the first, the middles of equal steps, and the last.

    `heading` is −∇Φ, and vectors have a last axis of two. `objective` is the optimum's estimate.
    """

    triangles: Triangles
    times: Array
    density: Array
    momenta: Array
    phi: Array
    heading: Array
    objective: float
    error: float


def solve_on_floor(
    problem: Problem,
    limit: float = np.inf,
    tolerance: float = 0.004,
    say: Callable[[str], None] = lambda _: None,
    stop: Callable[[], bool] = lambda: False,
    effort: int = 0,
) -> FloorAnswer:
    """Solve a problem in the floor's own plane with a transport weight of one, within a `limit` on the speed.

    The cost exceeds the optimum by about a constant over the number of triangles, so each two meshes give an estimate
    of the optimum. Its error is its change from the last, or a quarter of the correction. The triangles double until
    that is under `tolerance` of the objective's size. With some `effort`, the flow is one that agents can follow: it
    has triangles enough to need little correction, and steps that are short enough for the crowd's edges.
    """
    problem = (lowered := levelled(problem)).problem
    assert problem.domain
    floor, began = problem.domain.region.shape, time.monotonic()
    starts, longest = problem.initial.sample(AGENTS, np.random.default_rng(0), "sobol"), side(floor.area / FIRST_CELLS)
    near, spread = KDTree(starts[:256]), starts.std(0).min()
    triangles = Triangles(floor, lambda points: np.minimum(longest, spread + GRADING * near.query(points)[0]))
    with threadpool_limits(1, "blas"):
        cells, estimates = FloorCells(triangles, FIRST_STEPS, problem.horizon), []
        splitting, count, before = _first(problem, cells, starts, limit), 0, 0.0
        while True:
            cost, size, moving = _converge(splitting, tolerance / 5, stop)
            gained = (before - cost) * count / max(len(cells.points) - count, count / 2)
            count, before = len(cells.points), cost
            estimates.append(cost - gained)
            error = moving + (max(abs(estimates[-1] - estimates[-2]), abs(gained) / 4) if len(estimates) > 2 else size)
            say(f"{count:,} triangles: objective {cost:.6g} ({time.monotonic() - began:.0f} s)")
            if error < tolerance * size or 2 * count > MOST_CELLS or len(estimates) == MOST_MESHES or stop():
                break
            cells = (
                splitting := _on(Triangles(floor, _finer(splitting, longest)), problem, splitting, starts, limit)
            ).cells
        if effort and not stop():
            more = effort * np.clip(abs(gained) / (FOLLOWED * size), 0.4, min(2.5, MOST_CELLS / count))
            triangles = Triangles(floor, _finer(splitting, longest, more))
            splitting = _on(triangles, problem, splitting, starts, limit, int(MOST_STEPS * effort**0.5))
            _converge(splitting, tolerance / 5, stop)
            say(f"{len(triangles.areas):,} triangles, in short steps ({time.monotonic() - began:.0f} s)")
    answer = FloorAnswer(splitting.cells.triangles, *_fields(splitting), estimates[-1] + float(lowered.to_go(0)), error)
    return answer._replace(phi=answer.phi + lowered.to_go(answer.times)[:, None])


def _on(
    triangles: Triangles, problem: Problem, coarser: FloorSplitting, starts: Array, limit: float, most: int = 0
) -> FloorSplitting:
    """Return the iteration on other triangles. With up to the `most` steps, the crowd takes a few to cross one."""
    old = coarser.cells
    holders, mass = old.triangles.find(triangles.centers), coarser.density[:-1] * old.volume
    speed = np.sqrt((np.square(coarser.velocity).sum(0) * mass).sum() / mass.sum()) * coarser.speeds[0]
    typical = np.average(side(triangles.areas), weights=coarser.density[:-1, holders].sum(0) * triangles.areas)
    steps = max(old.steps + MORE_STEPS, int(min(speed * old.horizon / (STRIDE * typical), most)))
    cells = FloorCells(triangles, steps, old.horizon)
    finer = FloorSplitting(problem, cells, coarser.scales, starts, _occupancy(coarser)[holders], limit)
    finer.follow(coarser)
    return finer


def _fields(splitting: FloorSplitting) -> tuple[Array, Array, Array, Array, Array]:
    cells, scales, continuity = splitting.cells, splitting.scales, splitting.continuity
    (kept, *momenta), (rate, *heading) = splitting.flows_and_prices()
    density = np.concatenate([[continuity.initial], np.maximum(kept, 0)]) * scales.density
    density[-1] /= splitting.terminal_scale
    phi = -np.linalg.solve(continuity.rates, rate) * scales.cost
    moving, slopes = (
        (np.moveaxis(np.array(own), 0, -1) * splitting.speeds)[np.r_[0, : cells.steps, -1]]
        for own in (np.multiply(momenta, scales.density), heading)
    )
    times, phi = np.r_[0, cells.middles, cells.horizon], np.concatenate([phi[:1], (phi[1:] + phi[:-1]) / 2, phi[-1:]])
    return times, density / (density @ cells.volume)[:, None], moving, phi, slopes


def _first(problem: Problem, cells: FloorCells, starts: Array, limit: float) -> FloorSplitting:
    """Return an iteration whose scales are those of a rough solution."""
    area = cells.volume.sum()
    occupancy, length = np.full(cells.shape, 4 / area), area**0.5
    for _ in range(3):
        scales = Scales(np.full(2, length), float(occupancy.max()), length**2 / problem.horizon)
        splitting = FloorSplitting(problem, cells, scales, starts, occupancy, limit)
        effort = splitting.iterate(4 * LOOK)["transport"]
        occupancy, length = _occupancy(splitting), max(np.sqrt(2 * effort * problem.horizon), 0.1 * length)
    return splitting


def _occupancy(splitting: FloorSplitting) -> Array:
    density, areas = splitting.density[:-1].astype(float) * splitting.scales.density, splitting.cells.volume
    typical = (density**2 @ areas).mean()
    return np.sqrt(np.mean(density**2, 0)) + EMPTY * typical


def _converge(splitting: FloorSplitting, tolerance: float, stop: Callable[[], bool]) -> tuple[float, float, float]:
    """Return the objective, its size, and by how much it was still moving."""
    rows: list[dict[str, float]] = []
    for _ in range(MOST_LOOKS):
        rows.append(splitting.iterate(LOOK))
        if not np.isfinite(rows[-1]["objective"]):
            raise SolverError("The mesh's objective is not finite. Check that every cost is finite and convex.")
        size = sum(abs(rows[-1][part]) for part in ("transport", "running", "terminal"))
        moving = float(np.ptp([row["objective"] for row in rows[-3:]])) if len(rows) > 2 else size
        if moving < tolerance * size or stop():
            break
    return rows[-1]["objective"], size, moving


def _finer(splitting: FloorSplitting, longest: float, more: float = 2) -> Sizes:
    """Return sizes for `more` times the triangles, which share the error equally.

    A triangle's error is the effort in the part of its flow that differs from its neighbours'.
    """
    triangles, density = splitting.cells.triangles, splitting.density.astype(float)
    areas, at_corners = triangles.areas, partial(triangles.at_corners, weights=triangles.areas)
    density[-1] /= splitting.terminal_scale

    momenta, nearby = np.array(splitting.velocity) * density[:-1], at_corners(density)
    crowd = nearby + density[..., None] + 1e-3 * density.mean()
    jumps = np.square(at_corners(momenta) - momenta[..., None]).sum(0) / crowd[:-1]
    errors = areas * jumps.mean((0, 2))
    last = splitting.terminal.marginal(density[-1:] * splitting.scales.density)[0] / splitting.scales.cost
    errors += areas * density[-1] * np.abs(at_corners(last) - last[..., None]).mean((0, 2)) * END_SHARE
    wanted = np.sqrt(errors)
    shares = np.clip(more * len(areas) * wanted / wanted.sum(), 0.5, 12)
    return graded(triangles.centers, np.minimum(side(areas / shares), longest))
