"""Agents for one round, in chunks of one size."""

from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array, tf
from mfgtf.problem.interaction import Interaction
from mfgtf.problem.system import System


class Chunk(NamedTuple):
    """Starting positions `[d, n]` and quadrature weights `[1, n]`, which sum to one. Padding has weight zero."""

    position: Array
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
    log_share = np.zeros(count)
    if source is not system.initial:
        columns = tf.constant(points.T)
        log_share = (system.initial.log_density(columns) - source.log_density(columns)).numpy()[0]
    chunks = []
    for begin in range(0, count, size):
        # A short last chunk repeats agents at no weight.
        members = np.arange(begin, min(begin + size, count))
        share = np.pad(np.exp(log_share[members] - log_share[members].max()), (0, size - len(members)))
        members = np.where(share > 1e-20, np.resize(members, size), members[share.argmax()])
        position = np.ascontiguousarray(points[members].T, dtype)
        chunks.append(Chunk(position, (share / share.sum())[None].astype(dtype)))
    return chunks
