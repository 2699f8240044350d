"""Exact optimal couplings of rows, by POT's network simplex. Many rows are coupled in blocks, in linear time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from mfgtf.backend import Array
from mfgtf.problem.cloud import Cloud

BLOCK = 2500  # rows on each side of one exact coupling
COLD = 400  # rows that are coupled with no coarser answer to start from
GOLDEN = 0.618034
THREADS = 2


class Pairs(NamedTuple):
    """Row numbers in the source and in the target, and the mass that goes between them."""

    source: Array
    target: Array
    mass: Array


class Prices(NamedTuple):
    """A dual potential, known at some target points."""

    points: Array
    values: Array


def exact(source: Cloud, target: Cloud, prices: Prices | None = None) -> tuple[Pairs, Prices]:
    """Return the coupling with the least mean squared distance. `prices` of a similar coupling make it sooner."""
    import ot

    if prices is None and min(len(source), len(target)) > COLD:
        prices = exact(source.take(slice(None, None, 3)), target.take(slice(None, None, 3)))[1]
    x, y = (cloud.points.astype(float) for cloud in (source, target))
    costs, guess = ot.dist(x, y), None
    if prices is not None:
        of_source = (ot.dist(x, prices.points) - prices.values).min(1)
        guess = of_source, (costs - of_source[:, None]).min(0)
    plan, log = ot.emd(source.weights, target.weights, costs, 10**9, log=True, potentials_init=guess)
    rows, columns = np.nonzero(plan)
    return Pairs(rows, columns, plan[rows, columns]), Prices(y, log["v"])


def earth_movers(first: Cloud, second: Cloud) -> float:
    """Return the Wasserstein-1 distance, on `BLOCK` rows of each at most."""
    import ot

    first, second = (cloud.thinned(BLOCK, np.random.default_rng(0)) for cloud in (first, second))
    return float(ot.emd2(first.weights, second.weights, cdist(first.points, second.points), numItermax=10**9))


def couple(source: Cloud, target: Cloud, most_blocks: int, stop: Callable[[], bool] = lambda: False) -> Pairs:
    """Return a coupling that uses every row, unless that takes over `most_blocks` blocks or `stop` says so.

    Each block is a stratified sample of both clouds, so its coupling is much closer to the whole one than a random
    block's would be.
    """
    middles = [cloud.moments[0] for cloud in (source, target)]  # a shift changes no pair, but costs digits
    count = min(-(-max(len(source), len(target)) // BLOCK), most_blocks)
    shifts = np.arange(count), np.argsort(np.arange(count) * GOLDEN % 1)

    def block(index: int, prices: Prices | None) -> tuple[Pairs, Prices]:
        rows, parts = [], []
        for cloud, middle, shift in zip((source, target), middles, shifts, strict=True):
            whole = len(cloud) <= BLOCK
            rows.append(np.arange(len(cloud)) if whole else cloud.stratified(BLOCK, (shift[index] + 0.5) / count))
            parts.append(Cloud.of(cloud.points[rows[-1]] - middle, cloud.weights if whole else None))
        pairs, prices = exact(parts[0], parts[1], prices)
        return Pairs(rows[0][pairs.source], rows[1][pairs.target], pairs.mass), prices

    first, prices = block(0, None)
    found = [first]
    with ThreadPoolExecutor(THREADS) as pool:
        while len(found) < count and not stop():
            batch = range(len(found), min(len(found) + THREADS, count))
            found += [pairs for pairs, _ in pool.map(block, batch, [prices] * THREADS)]
    rows, columns, mass = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return Pairs(rows, columns, mass / mass.sum())
