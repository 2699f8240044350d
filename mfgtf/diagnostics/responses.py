"""What agents save by their best responses, searched for from their own paths and from many other guesses."""

import numpy as np

from mfgtf.backend import Array
from mfgtf.layers.potential import BasePotential
from mfgtf.planning.routes import JOINING, SCOUTING
from mfgtf.planning.terrain import Terrain
from mfgtf.simulation.best_paths import PathSearch, Persistence

FROM_OWN_PATH = Persistence(steps=60, reach=0.01)
CHUNKS = 4  # of agents who search from their own paths; the first also tries
BORROWED = 2  # other agents' routes, and
FRESH = 4  # random ones


def gains(
    terrain: Terrain, search: PathSearch, potential: BasePotential, rng: np.random.Generator, paid: float = np.inf
) -> list[Array]:
    """Return what some agents save near their own paths, and what fewer of them save beyond that by other routes.

    A sharp feedback costs more on the search's few legs. Where that shows, the true mean `paid` counts instead.
    """
    starts = terrain.system.initial.sample(CHUNKS * search.chunk, rng, "sobol").T
    offsets, anchors = terrain.retraced(potential, starts)
    before = search.improved(starts, offsets, anchors, Persistence(0), rng).cost
    if not np.isfinite(before).all():
        return [before]
    near = np.minimum(search.improved(starts, offsets, anchors, FROM_OWN_PATH, rng).cost, before)
    if before.mean() - paid > 3 * before.std() / np.sqrt(len(before)):
        before = np.full_like(before, max(paid, near.mean()))
    if not terrain.system.problem.obstructed:
        return [before - near]
    few, plain, best = np.arange(search.chunk), terrain.unhindered(starts)[0], near[: search.chunk]
    borrowed = (offsets - plain)[:, :, rng.integers(len(before), size=BORROWED * len(few))]
    for changes, how in ((borrowed, JOINING), (search.detours(FRESH * len(few), rng), SCOUTING)):
        own = np.tile(few, changes.shape[2] // len(few))
        found = search.improved(starts[:, own], plain[:, :, own] + changes, anchors[:, own], how, rng)
        best = np.minimum(best, found.cost.reshape(-1, len(few)).min(0))
    return [before - near, near[few] - best]
