"""Agents drawn from an answer's table, by the same even points at every time, so that their figures are smooth."""

import numpy as np
from scipy.stats import qmc

from mfgtf.backend import Array, tf
from mfgtf.models.lattice.lattice import Lattice
from mfgtf.models.policies.answer import AnyAnswer
from mfgtf.models.policies.interface import Ask


def drawn(answer: AnyAnswer, index: int, times: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `[times, count, d]` of one population. A family's are on the lattice of its nearest node."""
    game, strategy, space = answer.game, answer.strategy("float64"), answer.game.space
    knots = (answer.nearest.arrays[f"axis{axis}"].clip(*ends) for axis, ends in enumerate(space.ends.T))
    lattice = Lattice(space, list(map(np.unique, knots)), times)
    points = qmc.Sobol(game.dim, seed=rng).random_base2(int(count - 1).bit_length())[:count].T
    x = tf.constant(lattice.inner_nodes)
    masses = (np.exp(strategy.log_density(index, Ask(x, t + 0 * x[:1]))[0]) * lattice.volumes for t in times)
    return np.array([_rearranged(lattice, mass.reshape(lattice.shape) + 1e-300, points) for mass in masses])


def _rearranged(lattice: Lattice, mass: Array, points: Array) -> Array:
    """Map even points `[d, N]` to the crowd, one axis after another (Rosenblatt, 1952), with those of states first.

    An agent lies anywhere in its node's cell, unless that node is on a bound, where many may stand.
    """
    space, found, row = lattice.space, np.zeros(points.shape[::-1]), np.zeros(points.shape[1], int)
    order = [*space.states, *space.smooth]
    for at, (axis, chance) in enumerate(zip(order, points, strict=True)):
        size = lattice.shape[axis]
        shares = mass.transpose(order).sum(tuple(range(at + 1, len(order)))).reshape(-1, size)
        shares = (shares / shares.sum(1, keepdims=True)).ravel()
        before = shares.cumsum()
        row, chance = np.searchsorted(before, row + chance).clip(size * row, size * row + size - 1), row + chance
        found[:, axis] = lattice.axes[axis][node := row % size]
        if axis not in space.states:
            below, above = _half_gaps(lattice, axis)[:, node]
            found[:, axis] += above - (below + above) * np.clip((before[row] - chance) / shares[row], 0, 1)
    return space.folded_rows(found)


def _half_gaps(lattice: Lattice, axis: int) -> Array:
    """Return how far each node's cell reaches down and up an axis."""
    halves = np.diff(lattice.knots[axis]) / 2
    if lattice.space.periodic[axis]:
        return np.array([np.roll(halves, 1), halves])
    return np.pad([halves[:-1], halves[1:]], [(0, 0), (1, 1)])
