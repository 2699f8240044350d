"""Who is born of whom between two snapshots: couplings with growth and with noise, by POT."""

from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.clouds import exact_coupling
from mfgtf.problem.cloud import Cloud

WIDEST = 1.45  # radians, short of π/2, beyond which nobody would move at all
BLUR = 0.02  # of the spread of the costs: the entropy under which growth is estimated, and noise is left out
LARGEST_FACTOR = 30.0
DRAWS_A_ROW = 4  # from a noisy coupling


class Links(NamedTuple):
    """Pairs of row numbers, with the share of the first snapshot that leaves by each and of the second that arrives."""

    source: Array
    target: Array
    leaving: Array
    arriving: Array


def angles(distances: Array, growth: float) -> Array:
    """Mass and place make a cone, on which a move is a turn by distance / 2δ."""
    return np.minimum(distances / (2 * growth), WIDEST)


def link(source: Cloud, target: Cloud, growth: float | None, noise: float, rng: np.random.Generator) -> Links:
    """Return the best links, for δ = `growth` and the variance `noise` that diffusion adds on the way."""
    middle = [cloud.weights for cloud in (source, target)] if growth is None else _midway(source, target, growth)
    ends = [Cloud.of(c.points - c.moments[0], weights) for c, weights in zip((source, target), middle, strict=True)]
    pairs = (noise and _noisy(ends[0], ends[1], noise, rng)) or exact_coupling.exact(ends[0], ends[1])[0]
    shares = [
        pairs.mass * cloud.weights[rows] / np.bincount(rows, pairs.mass)[rows]
        for cloud, rows in ((source, pairs.source), (target, pairs.target))
    ]
    return Links(pairs.source, pairs.target, *(share / share.sum() for share in shares))


def _midway(source: Cloud, target: Cloud, growth: float) -> list[Array]:
    """Return the marginals of the Wasserstein-Fisher-Rao coupling (Liero, Mielke and Savaré, 2018)."""
    import ot

    costs = -2 * np.log(np.cos(angles(ot.dist(source.points, target.points, "euclidean"), growth)))
    blur = BLUR * min(float(costs.std()), 1.0) + 1e-12
    # Whatever every row pays alike changes only the whole mass, which is set apart.
    costs = np.minimum(costs - costs.min(), 600 * blur)
    with np.errstate(all="ignore"):
        plan = ot.unbalanced.sinkhorn_unbalanced_translation_invariant(
            source.weights, target.weights, costs, blur, 1.0, numItermax=300, stopThr=1e-4
        )
    found = []
    for cloud, marginal in ((source, plan.sum(1)), (target, plan.sum(0))):
        factor = np.nan_to_num(marginal / marginal.sum() / cloud.weights, nan=1.0)
        found.append(cloud.weights * np.clip(factor, 1 / LARGEST_FACTOR, LARGEST_FACTOR))
    return found


def _noisy(source: Cloud, target: Cloud, noise: float, rng: np.random.Generator) -> exact_coupling.Pairs | None:
    """Return draws from the Schrödinger bridge's coupling, some for every row, unless the noise is too weak."""
    import ot

    costs = ot.dist(source.points, target.points) / 2
    costs -= costs.min(1, keepdims=True)
    costs -= costs.min(0)
    if noise < BLUR * costs.std():
        return None
    with np.errstate(all="ignore"):
        plan = ot.sinkhorn(source.weights, target.weights, np.minimum(costs, 200 * noise), noise, stopThr=1e-5)

    def partners(matrix: Array) -> tuple[Array, Array]:
        totals, own = matrix.cumsum(1), np.repeat(np.arange(len(matrix)), DRAWS_A_ROW)
        chances = (np.arange(DRAWS_A_ROW) + rng.random((len(matrix), 1))) / DRAWS_A_ROW * totals[:, -1:]
        return own, np.concatenate([np.searchsorted(*pair) for pair in zip(totals, chances, strict=True)])

    (rows, onward), (columns, back) = partners(plan), partners(plan.T)
    mass, ends = np.r_[source.weights[rows], target.weights[columns]], (np.r_[rows, back], np.r_[onward, columns])
    for cloud, own in [(source, ends[0]), (target, ends[1])] * 200:  # until the draws have the rows' own weights
        mass *= (cloud.weights / np.bincount(own, mass))[own]
    return exact_coupling.Pairs(*ends, mass)
