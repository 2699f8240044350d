"""What agents save by their best responses, searched for from their own paths and from many other guesses."""

import numpy as np

from mfgtf.backend import Array
from mfgtf.games.deep.best_paths import PathSearch, Persistence
from mfgtf.games.deep.landscape import Landscape
from mfgtf.games.deep.routes import JOINING, SCOUTING
from mfgtf.potential.networks.potential import BasePotential

FROM_OWN_PATH = Persistence(steps=60, reach=0.01)
CHUNKS = 4  # of agents who search from their own paths; the first also tries
BORROWED = 2  # other agents' routes, and
FRESH = 4  # random ones
PARTS = (1, 8)  # of a leg, in which the agents' own paths are retraced: the second if the first goes
ASTRAY = 0.02  # by so much of a typical cost, which then shows even after the search


def gains(
    landscape: Landscape, search: PathSearch, potential: BasePotential, rng: np.random.Generator, paid: float = np.inf
) -> list[Array]:
    """Return what some agents save near their own paths, and what fewer of them save beyond that by other routes.

    A sharp feedback costs more on the search's few legs. Where that shows, the true mean `paid` counts instead.
    """
    starts = landscape.system.initial.sample(CHUNKS * search.chunk, rng, "sobol").T
    for parts in PARTS:
        offsets, anchors = landscape.retraced(potential, starts, parts=parts)
        before, near = _near_own_paths(search, starts, offsets, anchors, rng)
        astray = near.mean() - paid - ASTRAY * search.typical
        if (finite := np.abs(before).max() < 1e30) and astray < 0:
            break
    if not finite or astray > 3 * near.std() / np.sqrt(len(near)):  # the flow is too stiff for the search's legs
        return [np.full_like(before, np.inf)]
    if before.mean() - paid > 3 * before.std() / np.sqrt(len(before)):
        before = np.full_like(before, max(paid, near.mean()))
    if not landscape.system.problem.obstructed:
        return [before - near]
    elsewhere = _by_other_routes(landscape, search, starts, offsets, anchors, FRESH, rng)
    return [before - near, np.maximum(near[: search.chunk] - elsewhere, 0)]


def savings(landscape: Landscape, potential: BasePotential, starts: Array, begin: float) -> Array:
    """Return what the first few agents at `starts [d, N]` save from the time `begin`, where no cost feels the crowd."""
    search, rng = landscape.own_search, np.random.default_rng(0)
    starts = starts[:, : search.chunk]
    offsets, anchors = landscape.retraced(potential, starts, begin)
    before, near = _near_own_paths(search, starts, offsets, anchors, rng, begin)
    elsewhere = _by_other_routes(landscape, search, starts, offsets, anchors, FRESH // 2, rng, begin)
    return before - np.minimum(near, elsewhere)


def _near_own_paths(
    search: PathSearch, starts: Array, offsets: Array, anchors: Array, rng: np.random.Generator, begin: float = 0.0
) -> tuple[Array, Array]:
    """Return what agents pay on their own paths, and the least that they pay near them."""
    before, near = (
        search.improved(starts, offsets, anchors, how, rng, begin).cost for how in (Persistence(0), FROM_OWN_PATH)
    )
    return before, np.minimum(near, before)


def _by_other_routes(
    landscape: Landscape,
    search: PathSearch,
    starts: Array,
    offsets: Array,
    anchors: Array,
    fresh: int,
    rng: np.random.Generator,
    begin: float = 0.0,
) -> Array:
    """Return the least that the first chunk of agents pay from other agents' routes, and from `fresh` random ones."""
    few, plain, costs = np.arange(min(search.chunk, starts.shape[1])), landscape.unhindered(starts)[0], []
    borrowed = (offsets - plain)[:, :, rng.integers(starts.shape[1], size=BORROWED * len(few))]
    for changes, how in ((borrowed, JOINING), (search.detours(fresh * len(few), rng), SCOUTING)):
        own = np.tile(few, changes.shape[2] // len(few))
        found = search.improved(starts[:, own], plain[:, :, own] + changes, anchors[:, own], how, rng, begin)
        costs.append(found.cost.reshape(-1, len(few)).min(0))
    return np.min(costs, 0)
