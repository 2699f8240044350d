"""The errors of the time to empty and of the exits' shares, by running the evacuation twice more.

In the first, everyone takes the way that is best against the served queues. In the second they do so on a finer mesh.
"""

from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.floors.evacuation import equilibrium
from mfgtf.floors.evacuation.equilibrium import Sweeper
from mfgtf.floors.mesh import Mesh
from mfgtf.problem.evacuation import EVERYONE, Evacuation

FINER = 1.5  # times shorter sides
BEYOND = 2.0  # times the finer mesh's change: that to no mesh at all, for an error of an order between one and two


class Moved(NamedTuple):
    """The time to empty, and each exit's share, move by at most `most`. By better ways alone they move by `least`."""

    least: Array
    most: Array


def moved(problem: Evacuation, tables: dict[str, Array], served: Array) -> Moved:
    """`served` holds the time to empty, and then the shares."""
    mesh, times = Mesh(tables["origin"], tables["vertices"], tables["cells"], problem.exits), tables["times"]
    finer = Mesh.of(problem.domain.region.shape, problem.exits, problem.jam_density**-0.5, FINER)
    phi = Sweeper(mesh, problem.max_speed).foreseen(times, tables["slowness"].astype(np.float32))
    carried = (mesh.interpolation(finer.vertices + finer.origin - mesh.origin) @ phi.T).T
    better, fine = _outcome(problem, mesh, times, phi), _outcome(problem, finer, times, carried)
    least = np.abs(better - served)
    return Moved(np.nan_to_num(least), np.nan_to_num(least + BEYOND * np.abs(fine - better), nan=np.inf))


def _outcome(problem: Evacuation, mesh: Mesh, times: Array, phi: Array) -> Array:
    """It is not a number if the floor takes far longer to empty than it did."""
    fill, weights = equilibrium.first_fill(problem, mesh), equilibrium.best_weights(mesh, times, phi)
    if not (run := equilibrium.simulated(problem, Sweeper(mesh, problem.max_speed), fill, 2 * times[1], weights)):
        return np.full(1 + len(problem.exits), np.nan)
    return np.r_[run.time_of(EVERYONE), run.gone[-1] / run.gone[-1].sum()]
