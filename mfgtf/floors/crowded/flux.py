"""What is served of a game on a floor's triangles: the arrays of `floors.queries`, in the user's units.

Where the crowd is, the velocity across a triangle's side is its flow there over its density. Elsewhere it is
one agent's best response to the crowd.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from mfgtf.backend import Array
from mfgtf.floors.crowded import noisy
from mfgtf.floors.crowded.hjb import Floor, Programme
from mfgtf.floors.mesh import WALL, Mesh
from mfgtf.grid.refinement import solve_on_floor
from mfgtf.grid.triangles import side
from mfgtf.units import Units

FAINT = 0.005  # of the crowd's own density: where there are fewer, an agent goes as if alone
LAST_TIMES = np.geomspace(1e-3, 0.3, 10)  # before the horizon, where those who are late must hurry
HELD = 0.7  # of the limit: a speed that it holds back
FASTEST = 2.0  # times the speeds of the crowd and of one agent: the most that is served


class _Crowd(NamedTuple):
    """The `density` and `momenta` in the cells, and at the vertices its `phi` and that of an agent `alone`."""

    programme: Programme
    density: Array
    momenta: Array
    phi: Array
    alone: Array
    optimum: tuple[float, float]


def served(
    floor: Floor, units: Units, effort: int, say: Callable[[str], None], late: Callable[[], bool]
) -> dict[str, Array]:
    """Solve it. Its `optimum` is the estimate and its error."""
    programme, density, momenta, phi, alone, optimum = (_noisy if floor.diffusion.any() else _quiet)(
        floor, effort, say, late
    )
    mesh, faint = programme.mesh, _faint(programme.mesh, density)
    ways = _downhill(programme, alone)
    flux = _flux(programme, density, momenta, ways, faint)
    most = FASTEST * (np.linalg.norm(ways, axis=2) + (np.linalg.norm(ways, axis=2) * density @ mesh.areas)[:, None])
    speeds = np.abs(flux / np.linalg.norm(mesh.normals, axis=2)).max(2)
    flux *= np.minimum(most / (speeds + 1e-300), 1)[:, :, None]
    corners, area = units.user_points(mesh.vertices), np.linalg.det(units.inverse)
    origin = np.round(corners.min(0))
    tables = {
        "fill": density / area,
        "flux": flux * area / units.time / side(area * mesh.areas)[:, None],
        "phi": phi * units.cost,
    }
    if floor.diffusion.any():
        slopes = np.array([mesh.to_vertices @ own for own in mesh.gradients(phi)])
        tables["pull"] = -slopes @ units.inverse.T / units.time
    return {name: table.astype(np.float32) for name, table in tables.items()} | {
        "origin": origin,
        "vertices": corners - origin,
        "cells": mesh.cells,
        "neighbours": mesh.neighbours,
        "times": programme.times * units.time,
        "faint": np.array(faint / area),
        "optimum": np.array(optimum) * units.cost,
        "slope_error": np.array(0.0 if floor.diffusion.any() else _slope_error(programme, density, flux, phi)),
    }


def _quiet(floor: Floor, effort: int, say: Callable[[str], None], late: Callable[[], bool]) -> _Crowd:
    found = solve_on_floor(floor.problem, floor.limit, say=say, stop=late, effort=effort)
    mesh, known = Mesh.closed(found.triangles), found.times
    programme = Programme(floor, mesh, np.union1d(known, 1 - LAST_TIMES[known[-1] - known[-3] > LAST_TIMES]))
    between = make_interp_spline(known, np.eye(len(known)), k=1)(programme.times)
    tilted = found.phi[:, :, None] - np.einsum(
        "tcd,ckd->tck", found.heading, mesh.corners - mesh.corners.mean(1, keepdims=True)
    )
    density, momenta, tilted = (np.tensordot(between, own, 1) for own in (found.density, found.momenta, tilted))
    crowd, faint = (mesh.to_vertices @ density.T).T, _faint(mesh, density)
    alone = programme.costs_to_go(
        *programme.marginals(np.maximum(crowd, faint))
    )  # or an entropy would make a vacuum pay
    weighted = (tilted * (density * mesh.areas)[:, :, None]).reshape(len(density), -1)
    on_crowd = np.array([np.bincount(mesh.cells.ravel(), own) for own in weighted]) / (3 * programme.volume)
    phi = (on_crowd + faint * alone) / (crowd + faint)
    return _Crowd(programme, density, momenta, phi, alone, (found.objective, found.error))


def _noisy(floor: Floor, effort: int, say: Callable[[str], None], late: Callable[[], bool]) -> _Crowd:
    (programme, crowd, phi, _), optimum = noisy.solved(floor, effort, say, late)
    mesh, density = programme.mesh, crowd[:, programme.mesh.cells].mean(2)
    momenta = density[:, :, None] * _downhill(programme, phi) - mesh.gradients(crowd) @ floor.diffusion
    return _Crowd(programme, density, momenta, phi, phi, optimum)


def _faint(mesh: Mesh, density: Array) -> float:
    return FAINT * float((density**2 @ mesh.areas).min())


def _flux(programme: Programme, density: Array, momenta: Array, ways: Array, faint: float) -> Array:
    """Return the flow out through each side over the density, `[T, C, 3]`, with a `faint` crowd that goes these `ways`.

    A triangle that fills draws a third of that through each side, and then both sides agree (Marini, 1985), so agents
    keep to the density. That would break a limit that holds them back, so there a side has the mean velocity instead.
    """
    mesh, open_sides = programme.mesh, programme.mesh.neighbours != WALL
    held = (np.linalg.norm(momenta, axis=2) / programme.floor.limit > HELD * density)[:, :, None]
    filling = np.gradient(density, programme.times, axis=0) * mesh.areas / 3
    leaving, widths = (np.einsum("tcd,ckd->tck", own, mesh.normals) for own in (momenta, ways))
    pairs = zip(leaving - ~held * filling[:, :, None], widths * open_sides, strict=True)
    flows = np.array([mesh.net(own) / 2 + faint * mesh.across(way) for own, way in pairs])
    beside = np.where(held & open_sides, density[:, mesh.neighbours], density[:, :, None])
    return flows * open_sides / ((density[:, :, None] + beside) / 2 + faint)


def _downhill(programme: Programme, phi: Array) -> Array:
    """Return the velocity in each triangle of those who steer by Φ, `[T, C, 2]`."""
    slopes = programme.mesh.gradients(phi)
    factors = np.minimum(programme.floor.limit / (np.linalg.norm(slopes, axis=2, keepdims=True) + 1e-30), 1)
    return programme.drift[:, programme.mesh.cells].mean(2) - factors * slopes


def _slope_error(programme: Programme, density: Array, flux: Array, phi: Array) -> float:
    """Return by what share the crowd's velocity differs from that of those who steer by the served Φ."""
    mesh, wanted = programme.mesh, _downhill(programme, phi)
    arms = mesh.corners.mean(1, keepdims=True) - np.roll(mesh.corners, 1, 1)
    velocity = np.einsum("tck,ckd->tcd", flux, arms) / (2 * mesh.areas[:, None])
    off, size = (
        np.trapezoid(density * (own**2).sum(2) @ mesh.areas, programme.times) for own in (velocity - wanted, wanted)
    )
    return float(np.sqrt(off / (size + 1e-300)))
