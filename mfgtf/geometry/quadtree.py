"""An index of a map of shortest paths: for any point, a few pieces among which its own must be."""

from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.geometry.geodesics import Geodesics, by_root
from mfgtf.geometry.region import segments

CHOICES = 10  # pieces in each cell
OPEN = 2  # radii from every wall, where any of some pieces whose ways are alike leads a point right
MOST_CELLS = 400_000
QUARTERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


class Quadtree(NamedTuple):
    """A square from `low`, of `size`. Each cell has four `children`, which for a leaf are itself, and its `choices`.

    A point takes the choice whose way is shortest, once its distance from the piece is added `strictness` times.
    """

    low: Array
    size: float
    depth: int
    strictness: float
    children: Array
    choices: Array


def index(ways: Geodesics) -> Quadtree:
    """Cells part until few pieces are left, or until an error within one would stay inside the margin."""
    import shapely

    low, high = np.reshape(ways.floor.bounds, (2, 2))
    size, walls = (
        1.001 * (high - low).max(),
        shapely.STRtree(shapely.linestrings(np.stack(segments(ways.floor), 1).cumsum(1))),
    )
    strictness, choices = 4 * size / ways.margin, []
    children: list[Array] = []
    centers, cell, piece = (low + size / 2)[None], np.zeros(len(ways.pieces), int), np.arange(len(ways.pieces))
    while len(centers):
        width, places, count = size / 2 ** len(children), shapely.points(centers), sum(map(len, children))
        radius, own = width / np.sqrt(2), np.arange(len(centers))
        apart, length = (
            shapely.distance(places[cell], ways.outlines[piece]),
            by_root(centers[cell], ways.roots[ways.owners[piece]]),
        )
        order = np.lexsort((length + strictness * apart, cell))
        cell, piece, apart, length = cell[order], piece[order], apart[order], length[order]
        best, clearance = np.searchsorted(cell, own), np.zeros(len(own))
        (which, _), nearest = walls.query_nearest(places, return_distance=True, all_matches=False)
        clearance[which] = nearest * np.where(shapely.intersects_xy(ways.floor, *centers.T), 1, -1)[which]
        tiny = radius < ways.margin / 2
        kept = apart <= np.where(clearance > radius + 2 * ways.margin, radius, apart[best] + 2 * radius)[cell]
        kept &= (length <= length[best][cell] + 3 * radius) | ~(tiny | (clearance > radius))[cell]
        kept[best] = True
        cell, piece, length = cell[kept], piece[kept], length[kept]
        counts, firsts = np.bincount(cell), np.searchsorted(cell, own)
        alike = np.maximum.reduceat(length, firsts) - np.minimum.reduceat(length, firsts) < ways.margin
        choices.append(piece[firsts[:, None] + np.arange(CHOICES) % counts[:, None]])
        parted = (
            (counts > CHOICES)
            & (-radius < clearance)
            & ~(alike & (clearance > OPEN * radius))
            & (not tiny and count < MOST_CELLS)
        )
        first = 4 * (np.cumsum(parted) - 1)[:, None] + np.arange(4)
        children.append(count + np.where(parted[:, None], len(own) + first, own[:, None]))
        cell, piece = first[cell[parted[cell]]].ravel(), np.repeat(piece[parted[cell]], 4)
        centers = (centers[parted, None] + (QUARTERS - 0.5) * width / 2).reshape(-1, 2)
    return Quadtree(low, size, len(children) - 1, strictness, np.concatenate(children), np.concatenate(choices))
