"""The paper's common scorer: carry the start with a given velocity by explicit upwind finite volumes, and add up J.

It is conservative and first order, so its figure moves with the cell size: compare scores only on one mesh.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import make_interp_spline

from mfgtf.backend import Array, tf
from mfgtf.errors import InputError
from mfgtf.grid.continuity import along
from mfgtf.grid.costs import LocalCost
from mfgtf.grid.mesh import Mesh
from mfgtf.problem.problem import Problem

NODES, LAYERS = 129, 65  # where the velocity is sampled, in space and time; the scheme interpolates linearly
OCCUPIED = 1e-9  # of the peak density: cells below this do not count in the CFL number, and their outflow is capped


def sampled(velocity: Callable[[Array, float], Array], box: Mesh) -> Array:
    """Return `velocity(x, t)` on the scorer's nodes over a mesh's box, `[time, x₁, x₂, d]`."""
    nodes = [np.linspace(low, high, NODES) for low, high in zip(box.low, box.high, strict=True)]
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), -1).reshape(-1, box.dim)
    samples = np.array([velocity(points, time) for time in np.linspace(0, box.horizon, LAYERS)])
    return samples.reshape(LAYERS, *[NODES] * box.dim, box.dim)


def score(problem: Problem, samples: Array, mesh: Mesh, rescale: bool = True) -> dict[str, float]:
    """Return J with its parts, the largest CFL number and the final mass, for a `sampled` velocity.

    Without `rescale`, what lies outside the box at the start is lost.
    """
    linear = make_interp_spline(np.linspace(0, 1, NODES), np.eye(NODES), k=1)
    to_centers = linear((np.arange(mesh.cells) + 0.5) / mesh.cells)
    to_faces = linear(np.arange(1, mesh.cells) / mesh.cells)

    def spread(values: Array, face_axis: int | None) -> Array:
        for axis in range(mesh.dim):
            values = along(to_faces if axis == face_axis else to_centers, values, axis)
        return values

    control, step = problem.kind == "control", mesh.horizon / mesh.steps
    density = mesh.density(problem.initial) if rescale else np.exp(mesh.log_density(problem.initial))
    running = LocalCost(problem.running, control, mesh, mesh.times[:1])
    totals, cfl = {"transport": 0.0, "running": 0.0}, 0.0
    for time in mesh.middles:
        layer, share = divmod(time / mesh.horizon * (LAYERS - 1), 1)
        field = np.moveaxis((1 - share) * samples[int(layer)] + share * samples[int(layer) + 1], -1, 0)
        courants = [spread(field[axis], axis) * step / mesh.spacing[axis] for axis in range(mesh.dim)]
        moved, number = _upwind(density, courants)
        midway, density, cfl = (density + moved) / 2, moved, max(cfl, number)
        if cfl > 1:
            raise InputError(
                f"The CFL number reaches {cfl:.2f}, and must stay under 1. Use more than {mesh.steps} steps."
            )
        steering = np.stack([spread(component, None).ravel() for component in field], 1)
        if problem.drift:
            steering -= problem.drift(tf.constant(mesh.points), tf.fill([len(steering)], tf.constant(time))).numpy()
        rate = (steering @ problem.transport_weight * steering).sum(1) / 2
        totals["transport"] += float(rate @ midway.ravel() * mesh.volume * step)
        if any(term.type == "python" for term in problem.running):  # only these may depend on time
            running = LocalCost(problem.running, control, mesh, np.array([time]))
        totals["running"] += float(running.total(midway[None])[0] * step) if problem.running else 0.0
    totals["terminal"] = float(LocalCost(problem.terminal, control, mesh, mesh.times[-1:]).total(density[None])[0])
    return {"objective": sum(totals.values()), **totals, "cfl": cfl, "mass": float(density.sum() * mesh.volume)}


def _upwind(density: Array, courants: list[Array]) -> tuple[Array, float]:
    """Take one step with Courant numbers on the inner faces. Return the density and the CFL number."""
    sides = [[(slice(None),) * axis + (part,) for part in (slice(-1), slice(1, None))] for axis in range(density.ndim)]
    outflow = np.zeros_like(density)
    for (before, after), courant in zip(sides, courants, strict=True):
        outflow[before] += np.maximum(courant, 0)
        outflow[after] -= np.minimum(courant, 0)
    mobile, moved = density / np.maximum(outflow, 1), density.copy()
    for (before, after), courant in zip(sides, courants, strict=True):
        flux = courant * np.where(courant > 0, mobile[before], mobile[after])
        moved[before] -= flux
        moved[after] += flux
    return np.maximum(moved, 0), float(outflow[density > OCCUPIED * density.max()].max())
