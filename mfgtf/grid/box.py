"""The box that a grid covers, and the scales of the flow in it."""

from dataclasses import replace

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.grid import walls
from mfgtf.grid.mesh import Fields, Mesh
from mfgtf.grid.splitting import GridSplitting, Scales
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import Match, NearestGoal, Quadratic

COARSEST = 32  # cells along an axis
FLOOR_CELLS = (40, 48, 64, 80, 96, 128, 160)  # tried in turn, until every door shows
TAIL = 2e-5  # the share of a stated distribution that may lie beyond each wall
WIDER = 1.05  # a box that is to grow by less holds every way that matters
AT_WALLS = 2e-3  # the share of the crowd in the outermost cells at which the walls are in its way


def around(problem: Problem) -> tuple[Mesh, Scales]:
    """Start from a box around everything the problem names, and move each wall to where a rough solution ends."""
    rng = np.random.default_rng(0)
    terms = [*problem.running, *problem.terminal]
    crowds = [problem.initial, *(term.target for term in terms if isinstance(term, Match))]
    samples = [crowd.sample(1 << 17, rng, "sobol") for crowd in crowds]
    corners = np.concatenate([np.quantile(points, [TAIL, 1 - TAIL], axis=0) for points in samples])
    stated = np.array([corners.min(0), corners.max(0)])
    corners = np.vstack([corners, *(term.center for term in terms if isinstance(term, Quadratic))])
    corners = np.vstack([corners, *(_bounds(term) for term in terms if isinstance(term, NearestGoal))])
    pad = 0.15 * np.ptp(corners, axis=0)
    mesh = Mesh(corners.min(0) - pad, corners.max(0) + pad, 0, 0, problem.horizon).with_cells(
        COARSEST * (3 - problem.dim)
    )
    weights, speed = np.diag(problem.transport_weight), None
    if problem.domain:  # a way round may lead anywhere on the floor
        low, high = problem.domain.region.bounds[:, np.argsort(problem.domain.axes)]
        floors = (replace(mesh, low=low, high=high).with_cells(cells) for cells in FLOOR_CELLS)
        if not (floor := next((each for each in floors if walls.keeps_doors(problem.domain, each)), None)):
            raise InputError(f"A door of the domain is narrower than 1/{FLOOR_CELLS[-1]} of it. Widen or close it.")
        mesh, speed = floor, float(weights @ np.ptp(corners, axis=0) ** 2 / problem.horizon)
    for _ in range(6):
        cost = speed or float(weights @ (mesh.high - mesh.low) ** 2 / 16 / problem.horizon)
        typical = (mesh.density(problem.initial) ** 2).sum() * mesh.volume
        scales = Scales(np.sqrt(cost * problem.horizon / weights), float(typical), cost)
        rough = GridSplitting(problem, mesh, scales)
        speed = max(2 * rough.iterate(600)["transport"], 1e-3 * cost)
        shares = shares_by_slab(rough.fields())
        blocked = np.array([[share[0], share[-1]] for share in shares]).T > AT_WALLS
        if problem.domain or not blocked.any():
            break
        reach = 0.4 * (mesh.high - mesh.low) * blocked
        mesh = replace(mesh, low=mesh.low - reach[0], high=mesh.high + reach[1])
    else:
        raise InputError(
            "The crowd presses on the walls of every box tried. Add a cost that holds it, or use mfgtf train."
        )
    visited = np.array(
        [centers[share > AT_WALLS][[0, -1]] for centers, share in zip(mesh.centers, shares, strict=True)]
    ).T
    pad = np.maximum(0.08 * (visited[1] - visited[0]), mesh.spacing)
    pad = pad + 2.5 * np.sqrt(problem.diffusion * problem.horizon)  # the rough solution felt no noise
    mesh = replace(mesh, low=np.minimum(visited[0] - pad, stated[0]), high=np.maximum(visited[1] + pad, stated[1]))
    if problem.domain:
        mesh = replace(mesh, low=np.maximum(mesh.low, low), high=np.minimum(mesh.high, high))
    return mesh, replace(scales, lengths=np.sqrt(speed * problem.horizon / weights), cost=speed)


def within_reach(problem: Problem, fields: Fields, parts: dict[str, float]) -> Mesh | None:
    """Return a wider mesh, if a way outside this one could be cheaper than the answer whose cost has these `parts`.

    A detour might save all the running and terminal costs. What that buys in effort bounds its length, so it stays
    inside an ellipse whose foci are the crowd's first mean and its last.
    """
    mesh, root = fields.mesh, np.sqrt(np.diag(problem.transport_weight))
    if not problem.may_hide_a_better_way or problem.domain or problem.drift:
        return None
    places = np.stack(np.meshgrid(*mesh.centers, indexing="ij"), -1).reshape(-1, problem.dim)
    first, last = (np.average(places, 0, np.maximum(fields.density[at], 0).ravel()) for at in (0, -1))
    way, budget = root * (last - first), sum(max(parts[name], 0) for name in ("transport", "running", "terminal"))
    half = np.sqrt(np.maximum(2 * budget * problem.horizon - way @ way, 0) + way**2) / 2 / root
    low, high = np.minimum(mesh.low, (first + last) / 2 - half), np.maximum(mesh.high, (first + last) / 2 + half)
    return replace(mesh, low=low, high=high) if (high - low > WIDER * (mesh.high - mesh.low)).any() else None


def _bounds(term: NearestGoal) -> Array:
    return np.reshape(term.goals.shape.bounds, (2, 2))[:, np.argsort(term.axes)]


def shares_by_slab(fields: Fields) -> list[Array]:
    """Return, for each axis, the largest share of the crowd that each slab of cells holds at any time."""
    masses = (fields.density[1:] + fields.density[:-1]) / 2 * fields.mesh.volume
    masses = np.concatenate([masses, fields.density[-1:] * fields.mesh.volume])
    space = range(1, masses.ndim)
    return [masses.sum(tuple(other for other in space if other != axis)).max(0) for axis in space]
