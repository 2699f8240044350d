"""Exits at once on a lattice, as rates so high that nobody stays."""

import numpy as np

from mfgtf.backend import Array
from mfgtf.models.lattice.generator import AT_ONCE, Generator
from mfgtf.models.lattice.lattice import Lattice

NEAREST = 1e-3  # of a gap: a node that is nearer to a forced exit counts as this far


def forced(generator: Generator, margin: Array, paces: Array) -> Array:
    """Return the rate `[T, N]` of an exit where the `margin` is zero or more.

    A node beside it moves towards it as much sooner as its edge is nearer than the next node (Gibou and others, 2002).
    """
    inside, found = margin >= 0, np.zeros(margin.shape)
    for axis in generator.lattice.space.smooth:
        for rates, other in zip(
            generator.rates(slice(None), axis), _beside(generator.lattice, margin, axis), strict=True
        ):
            edge = ~inside & (other >= 0)
            found[edge] += rates[edge] * np.minimum(other[edge] / -margin[edge], 1 / NEAREST)
    return np.where(inside, AT_ONCE * paces, found)


def chosen(lattice: Lattice, eagerness: Array, paces: Array, softly: bool) -> Array:
    """Return the rate of an exit where the `eagerness` is over zero.

    `softly`, only a part of the crowd leaves at the edge, which grows as the edge crosses a gap. The crowd then changes
    continuously with the prices, without which an equilibrium need not exist.
    """
    if not softly:
        return AT_ONCE * paces * (eagerness > 0)
    losing = np.maximum(eagerness, 0) * paces
    most = np.max([losing, *(own for axis in lattice.space.smooth for own in _beside(lattice, losing, axis))], 0)
    return paces * losing / (np.maximum(most - 2 * losing, losing / AT_ONCE) + 1e-300)


def _beside(lattice: Lattice, values: Array, axis: int) -> list[Array]:
    """Return the `values [T, N]` on the node below each and on the one above."""
    shaped, places = values.reshape(len(values), *lattice.shape), np.arange(lattice.shape[axis])
    mode = "wrap" if lattice.space.periodic[axis] else "clip"
    return [np.take(shaped, places + way, axis + 1, mode=mode).reshape(values.shape) for way in (-1, 1)]  # type: ignore[call-overload]
