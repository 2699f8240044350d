"""The equilibrium of a noisy crowd on a floor, whose agents reflect at the walls."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mfgtf.backend import Array
from mfgtf.core.optimize import anderson
from mfgtf.floors.crowded.hjb import Floor, Programme
from mfgtf.floors.mesh import Mesh, small_in_gaps
from mfgtf.grid.triangles import GRADING, Sizes, Triangles, graded, side

AGENTS, SLICES = 1 << 17, 48
FIRST_CELLS, CROWDS_CELLS = 500, 4000  # over the whole floor, and besides those, where the crowd goes
FAINT = 1e-5  # of an even density: the least that a cost is given
TOLERANCE, TURNS = 0.02, (80, 30, 12)  # on the density's root; and on each mesh
HASTE = 0.92  # by how much the last slice is shorter than the mean, since a terminal cost makes agents hurry


class Settled(NamedTuple):
    """The `density` and `phi` at the `programme`'s vertices, and a `bound` that no crowd there pays less than."""

    programme: Programme
    density: Array
    phi: Array
    bound: float


def solved(
    floor: Floor, effort: int, say: Callable[[str], None], late: Callable[[], bool]
) -> tuple[Settled, tuple[float, float]]:
    """Return the crowd on the finest of three meshes, and the optimum's estimate with its error.

    The scheme's order lies between one and two, so a halving of the sides leaves from a third to all of its change.
    """
    assert floor.problem.domain
    shape, began = floor.problem.domain.region.shape, time.monotonic()
    starts = floor.problem.initial.sample(AGENTS, np.random.default_rng(0), "sobol")
    longest = side(shape.area / FIRST_CELLS)
    in_gaps = small_in_gaps(shape, [], longest, longest / 12, 2.5)
    near = KDTree(starts[:256])
    spread = starts.std(0).min()

    def sizes(points: Array) -> Array:
        return np.minimum(in_gaps(points), spread + GRADING * near.query(points)[0])

    found: list[Settled] = []
    for turns in TURNS:
        if len(found) < 2:
            own = _following(found[0], sizes, CROWDS_CELLS * effort**1.5) if found else sizes
            mesh = Mesh.closed(Triangles(shape, own))
        else:
            mesh = mesh.quartered()
        found.append(_settled(floor, mesh, starts, found[-1] if found else None, turns, late))
        say(f"{len(mesh.cells):,} triangles ({time.monotonic() - began:.0f} s)")
        if late():
            break
    change = found[-1].bound - found[-2].bound if len(found) == len(TURNS) else abs(found[-1].bound)
    return found[-1], (found[-1].bound + 2 / 3 * change * (len(found) == len(TURNS)), abs(change) / 3)


def _settled(
    floor: Floor, mesh: Mesh, starts: Array, coarser: Settled | None, turns: int, late: Callable[[], bool]
) -> Settled:
    even = np.linspace(0, 1, SLICES + 1)
    programme = Programme(floor, mesh, even + HASTE * np.sin(np.pi * even) / np.pi)
    volume, lengths = programme.volume, np.convolve(np.diff(programme.times), [0.5, 0.5])
    first = mesh.interpolation(starts).sum(0) / len(starts) / volume
    guess = (coarser.programme.mesh.interpolation(mesh.vertices) @ coarser.density.T).T if coarser else first
    unit, tried = np.sqrt(np.outer(lengths + (even == 1) / 4, volume)), list[Settled]()

    def residual(point: Array) -> Array:
        given = np.square(point.reshape(unit.shape) / unit) + FAINT / volume.sum()
        running, last = programme.marginals(given)
        phi = programme.costs_to_go(running, last)
        made = programme.densities(phi, first)
        # Each cost lies above its tangent at the given crowd, and under the tangents Φ is the least that is paid.
        lacking = lengths @ (programme.running.total(given) - running * given @ volume)
        lacking += programme.terminal.total(given[-1:])[0] - last * given[-1] @ volume
        tried[:] = [Settled(programme, made, phi, float(phi[0] * first @ volume + lacking))]
        return (np.sqrt(made) * unit).ravel() - point

    point = (np.sqrt(guess) * unit).ravel()
    if floor.problem.feels_crowd:
        anderson.settle(residual, point, np.abs, TOLERANCE, turns, late)
    else:
        residual(point)
    return tried[0]


def _following(crowd: Settled, sizes: Sizes, count: float) -> Sizes:
    """Return sizes that add triangles where the crowd is, on its way and at its end."""
    mesh, times = crowd.programme.mesh, crowd.programme.times
    roots = np.sqrt([np.trapezoid(crowd.density**2, times, axis=0) ** 0.5, crowd.density[-1]])[:, mesh.cells].mean(2)
    counts = count * np.array([0.75, 0.25]) @ (roots / (roots @ mesh.areas)[:, None])
    wanted = graded(mesh.corners.mean(1), side(1 / (counts + 1 / mesh.areas.sum())))
    return lambda points: np.minimum(sizes(points), wanted(points))
