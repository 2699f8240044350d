"""Agents for one round, in chunks of one size."""

from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array, tf
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.interaction import Interaction
from mfgtf.problem.system import System

BLOCK = 2048  # agents whose densities are taken at once


class Chunk(NamedTuple):
    """Starting positions `[d, n]`, the start's log-density at each, and quadrature weights that sum to one, `[1, n]`.

    Padding has weight zero.
    """

    position: Array
    log_density: Array
    share: Array


def chunk_size(agents: int, preferred: int) -> int:
    """Return a size near `preferred` that cuts the agents into an even number of chunks, for a pair of cores."""
    return agents if agents <= preferred // 2 else -(-agents // (2 * max(1, round(agents / (2 * preferred)))))


def draw(system: System, count: int, size: int, rng: np.random.Generator, scheme: str, dtype: str) -> list[Chunk]:
    """Draw `count` agents. For training (any scheme but `sobol`) they come from the problem's proposal, if any."""
    source = system.initial if scheme == "sobol" else system.proposal or system.initial
    points = source.sample(count, rng, scheme)
    if any(
        isinstance(term, Interaction) and term.kernel != "quadratic"
        for term in (*system.problem.running, *system.problem.terminal)
    ):
        points = rng.permutation(points)  # evenly spread agents avoid each other, which would bias their pairs
    log_density = _log_density(system.initial, points)
    log_share = log_density - (log_density if source is system.initial else _log_density(source, points))
    chunks = []
    for begin in range(0, count, size):
        # A short last chunk repeats agents at no weight.
        own = log_share[begin : begin + size]
        share = np.pad(np.exp(own - own.max()), (0, size - len(own)))
        members = begin + np.where(share > 1e-20, np.arange(size), share.argmax())
        arrays = (points[members].T, log_density[None, members], share[None] / share.sum())
        chunks.append(Chunk(*(np.ascontiguousarray(array, dtype) for array in arrays)))
    return chunks


def _log_density(distribution: Distribution, points: Array) -> Array:
    blocks = (tf.transpose(points[begin : begin + BLOCK]) for begin in range(0, len(points), BLOCK))
    return np.concatenate([distribution.log_density(block).numpy()[0] for block in blocks])
