"""Fill a `DensityTable` from the densities that agents carry."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import tensorflow as tf
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from mfgtf.backend import Array
from mfgtf.core.job import Job
from mfgtf.potential.densities.density_table import CORNERS, DensityTable
from mfgtf.potential.networks import clock
from mfgtf.potential.served.model import SolutionModel

EFFORTS = ((4096, 17, 112), (28_672, 33, 256))  # agents, times, and nodes along an axis
TAIL = 1e-3  # of the crowd, beyond each side of the box
CORRECTIONS = 3
HOLLOW = 2  # a place is empty if the square that reaches its nearest agent should hold so many


def tables(job: Job, model: SolutionModel, own_steps: int) -> Iterator[DensityTable]:
    """Yield a small table, and then a large one."""
    system, potential, (first, last) = model.system, model.potential, model.problem.span
    for agents, count, nodes in EFFORTS:
        job.display.say("Tabulating the density")
        table = DensityTable(count, nodes, potential.knots)
        times = clock.unpaced(tf.constant(np.linspace(0, 1, count)[None]), table.knots).numpy()[0]
        starts = system.initial.sample(agents, job.rng("density table"), "sobol")
        steps = max(own_steps, 2 * potential.least_steps, count - 1)
        walked = model.walker().paths(system.units.user_points(starts), first + (last - first) * times, steps, "gain")
        levels = system.initial.log_density_at(starts) + walked.value[:, :, 0].cumsum(0)
        try:
            with threadpool_limits(1, "blas"), ThreadPoolExecutor(job.devices.chunks) as threads:
                filled = threads.map(partial(_slice, nodes=nodes), system.units.points(walked.position), levels)
                frames, slices = zip(*filled, strict=True)
        except (RuntimeError, ValueError):  # a crowd that has shrunk to a line has no triangles
            return
        table.assign({"frames": np.c_[times, frames], "levels": np.ravel(slices)})
        yield table


def _slice(places: Array, levels: Array, nodes: int) -> tuple[Array, Array]:
    """Return the first node with the spacing, and the log-density at every node.

    It is linear between neighbouring agents, and falls away beyond the last.
    """
    finite = np.isfinite(levels + places.sum(1))
    places, levels = places[finite], levels[finite]
    low, high = np.quantile(places, [TAIL, 1 - TAIL], 0)
    first, spacing = low - 0.03 * (high - low), 1.06 * (high - low) / (nodes - 1) + 1e-12
    places, grid = (places - first) / spacing, np.indices((nodes, nodes)).reshape(2, -1).T.astype(float)
    places += 1e-6 * np.random.default_rng(0).normal(size=places.shape)  # merged agents would make no triangles
    values = LinearNDInterpolator(places, levels)(grid)
    reach = KDTree(places).query(grid)[0] ** 2 * spacing.prod()
    known = values + np.log(reach * len(places) + 1e-300) < np.log(HOLLOW)
    apart, source = ndimage.distance_transform_edt(~known.reshape(nodes, nodes), return_indices=True)
    table = values.reshape(nodes, nodes)[tuple(source)] - np.maximum(apart - 1, 0) ** 2 / 2
    # Both linear steps round off a ridge. What that leaves at the agents goes back to the nodes beside them.
    held = ((places >= 0) & (places < nodes - 1)).all(1)
    places, levels, cells = places[held], levels[held], places[held].astype(int)
    shares = np.prod(1 - np.abs(places - cells - CORNERS[:, None]), 2)
    numbers, flat = (cells + CORNERS[:, None]) @ [nodes, 1], table.ravel()
    for _ in range(CORRECTIONS):
        missed = np.clip(levels - (shares * flat[numbers]).sum(0), -1, 1)
        gained, emphasis = (np.bincount(numbers.ravel(), each.ravel(), len(flat)) for each in (shares * missed, shares))
        flat += gained / (emphasis + 0.2)
    return np.r_[first, spacing], flat
