"""What is served of an evacuation, and what its judge needs: the arrays of `floors.queries`."""

import numpy as np

from mfgtf.backend import Array
from mfgtf.floors.evacuation import kernels
from mfgtf.floors.evacuation.equilibrium import FAINT, Emptying, Sweeper
from mfgtf.floors.mesh import Mesh
from mfgtf.grid.triangles import side
from mfgtf.problem.evacuation import Evacuation

FASTEST = 8  # a side's flow, in top speeds across the cell, that is stored


def served(problem: Evacuation, mesh: Mesh, run: Emptying) -> dict[str, Array]:
    """After the last time the floor is empty. Φ is the time that someone takes who goes with the flow."""
    sweeper = Sweeper(mesh, problem.max_speed)
    free = sweeper(np.ones(len(mesh.cells)))
    passing = np.concatenate([run.passing[:-1], [mesh.across(sweeper.headings(free))]], dtype=np.float32)
    cells, phi = free[mesh.cells].mean(1), [free]
    for at in reversed(range(len(run.times) - 1)):
        held = run.fill[at : at + 2, :, None] + FAINT
        rates = problem.max_speed * (held * passing[at : at + 2]).sum(0) / held.sum(0) / mesh.areas[:, None]
        cells = kernels.times_along(mesh.neighbours, rates, np.argsort(cells), cells, run.times[at + 1] - run.times[at])
        phi.append(mesh.to_vertices @ cells)
        phi[-1][mesh.at_exits] = 0
    return {
        **{name: getattr(mesh, name) for name in ("origin", "vertices", "cells", "neighbours")},
        "times": run.times,
        "fill": np.concatenate([run.fill[:-1], 0 * run.fill[-1:]]),
        "flux": _stored(mesh, passing),
        "heading": _stored(mesh, np.concatenate([run.heading[:-1], passing[-1:]])),
        "slowness": np.concatenate([run.slowness[:-1], np.ones_like(run.slowness[:1])]).astype(np.float16),
        "phi": np.array(phi[::-1], np.float32),
        "gone": run.gone,
    }


def best_ways(problem: Evacuation, tables: dict[str, Array]) -> dict[str, Array]:
    """Return the tables of someone who foresees the slowness, on four times the triangles."""
    mesh = Mesh(tables["origin"], tables["vertices"], tables["cells"], problem.exits).quartered()
    sweeper, slowness = Sweeper(mesh, problem.max_speed), tables["slowness"].repeat(4, 1)
    phi = sweeper.foreseen(tables["times"], slowness.astype(np.float32))
    heading = np.array([_stored(mesh, mesh.across(sweeper.headings(own))) for own in phi])
    shape = {name: getattr(mesh, name) for name in ("origin", "vertices", "cells", "neighbours")}
    return shape | {"times": tables["times"], "slowness": slowness, "heading": heading, "phi": phi.astype(np.float32)}


def _stored(mesh: Mesh, passing: Array) -> Array:
    flux = passing / side(mesh.areas)[:, None].astype(np.float32)
    return (flux / np.maximum(np.abs(flux).max(-1, keepdims=True) / FASTEST, 1)).astype(np.float16)
