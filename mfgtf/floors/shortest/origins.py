"""Where those who have come round a corner may have started. Their paths have merged, so any such place will do."""

from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.floors.geodesics import by_root

SOURCES = 16  # kept for each corner
PLACES = 8192


class Origins(NamedTuple):
    """Both have a row for each root, and are filled up with repeats or zeros.

    Attributes:
        lines: `[roots, k, 4]`: the corners whose way leads to it: their x, y, longest way through them, and number.
        sources: `[roots, SOURCES, 4]`: places whose way passes it: their x, y, way's length, and first root.
    """

    lines: Array
    sources: Array


def far_places(pieces: Array) -> Array:
    """Return places in the pieces `[n, 4, 2]`: just inside their far corners, and others that are mostly far too."""
    rng = np.random.default_rng(0)
    some = rng.permutation(2 * len(pieces))[:PLACES]
    chosen = pieces[np.r_[some // 2, rng.integers(len(pieces), size=PLACES)]]
    across = np.r_[np.abs(some % 2 - 1e-4), rng.random(PLACES)][:, None]
    depth = np.r_[np.ones(len(some)), np.minimum(2 * rng.random(PLACES), 1)][:, None] * (1 - 1e-4)
    near, far = (chosen[:, a] + across * (chosen[:, b] - chosen[:, a]) for a, b in ((0, 3), (1, 2)))
    return near + depth * (far - near)


def of(roots: Array, places: Array, first: Array, crowd: int) -> Origins:
    """Return the origins among `places`, whose ways begin with these roots. The first so many are the `crowd`'s own."""
    table, following = np.c_[places, by_root(places, roots[first]), first], roots[:, 5].astype(int)
    passing: list[list[int]] = [[] for _ in roots]
    for index in np.argsort(table[:, 2]):
        root = first[index]
        while following[root] >= 0:
            passing[root].append(index)
            root = following[root]
    sources, lines = np.zeros((len(roots), SOURCES, 4)), [[] for _ in roots]  # type: ignore[var-annotated]
    for root, indices in enumerate(passing):
        if indices:
            own = [index for index in indices if index < crowd] or indices
            evenly = np.array(own)[np.linspace(0, len(own) - 1, SOURCES - 1).astype(int)]
            sources[root] = table[[*evenly, indices[-1]]]
            lines[following[root]].append([*roots[root, :2], sources[root, -1, 2], root])
    most = max(1, *map(len, lines))
    return Origins(np.array([own + [[0.0] * 4] * (most - len(own)) for own in lines]), sources)
