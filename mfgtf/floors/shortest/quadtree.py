"""An index of the pieces of a floor: for any point, a few pieces among which its own must be."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.floors.geodesics import Geodesics, Progress, by_root, silent
from mfgtf.problem.geometry.region import cross, segments

CHOICES = 10  # pieces in each cell
OPEN = 2  # radii from every wall, where any of some pieces whose ways are alike leads a point right
MOST_CELLS = 400_000
PAIRS = 1 << 15  # of a cell and a piece, at a time
QUARTERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


# From the centres of some cells, their radius, and pairs of a cell and a piece: the pairs that are kept, in order of
# cell and then of merit, and the cells that gain by parting.
Sieve = Callable[[Array, float, Array, Array], tuple[Array, Array, Array]]


class Quadtree(NamedTuple):
    """A square from `low`, of `size`. Each cell has four `children`, which for a leaf are itself, and its `choices`."""

    low: Array
    size: float
    depth: int
    children: Array
    choices: Array

    @classmethod
    def grown(cls, floor: Any, pieces: int, sieve: Sieve) -> "Quadtree":
        low, high = np.reshape(floor.bounds, (2, 2))
        size, choices = 1.001 * (high - low).max(), []
        children: list[Array] = []
        centers, cell, piece = (low + size / 2)[None], np.zeros(pieces, int), np.arange(pieces)
        while len(centers):
            width, own, count = size / 2 ** len(children), np.arange(len(centers)), sum(map(len, children))
            cell, piece, parted = sieve(centers, width / np.sqrt(2), cell, piece)
            counts, firsts = np.bincount(cell), np.searchsorted(cell, own)
            choices.append(piece[firsts[:, None] + np.arange(CHOICES) % counts[:, None]])
            parted &= (counts > CHOICES) & (count < MOST_CELLS)
            first = 4 * (np.cumsum(parted) - 1)[:, None] + np.arange(4)
            children.append(count + np.where(parted[:, None], len(own) + first, own[:, None]))
            cell, piece = first[cell[parted[cell]]].ravel(), np.repeat(piece[parted[cell]], 4)
            centers = (centers[parted, None] + (QUARTERS - 0.5) * width / 2).reshape(-1, 2)
        return cls(low, size, len(children) - 1, np.concatenate(children), np.concatenate(choices))


def strictness(ways: Geodesics) -> float:
    """A point takes the choice whose way is shortest, once its distance from the piece is added so many times."""
    return 4 * np.ptp(np.reshape(ways.floor.bounds, (2, 2)), axis=0).max() / ways.margin


def of_ways(ways: Geodesics, progress: Progress = silent) -> Quadtree:
    """Cells part until few pieces are left, or until an error within one would stay inside the margin."""
    import shapely

    walls = shapely.STRtree(shapely.linestrings(np.stack(segments(ways.floor), 1).cumsum(1)))
    levels = np.log2(np.sqrt(2) * strictness(ways) / 4) + 1

    def sieve(centers: Array, radius: float, cell: Array, piece: Array) -> tuple[Array, Array, Array]:
        places, own = shapely.points(centers), np.arange(len(centers))
        (apart, length), left = np.empty((2, len(cell))), np.log2(radius / ways.margin * 2) + 1
        for begin in range(0, len(cell), PAIRS):
            some = slice(begin, begin + PAIRS)
            apart[some] = _distances(centers[cell[some]], ways.pieces[piece[some]])
            length[some] = by_root(centers[cell[some]], ways.roots[ways.owners[piece[some]]])
            progress(float(np.clip(1 - (left - begin / len(cell)) / levels, 0, 1)))
        order = np.lexsort((length + strictness(ways) * apart, cell))
        cell, piece, apart, length = cell[order], piece[order], apart[order], length[order]
        best, clearance = np.searchsorted(cell, own), np.zeros(len(own))
        (which, _), nearest = walls.query_nearest(places, return_distance=True, all_matches=False)
        clearance[which] = nearest * np.where(shapely.intersects_xy(ways.floor, *centers.T), 1, -1)[which]
        tiny = radius < ways.margin / 2
        kept = apart <= np.where(clearance > radius + 2 * ways.margin, radius, apart[best] + 2 * radius)[cell]
        kept &= (length <= length[best][cell] + 3 * radius) | ~(tiny | (clearance > radius))[cell]
        kept[best] = True
        length, firsts = length[kept], np.searchsorted(cell[kept], own)
        alike = np.maximum.reduceat(length, firsts) - np.minimum.reduceat(length, firsts) < ways.margin
        return cell[kept], piece[kept], (-radius < clearance) & ~(alike & (clearance > OPEN * radius)) & (not tiny)

    return Quadtree.grown(ways.floor, len(ways.pieces), sieve)


def _distances(points: Array, pieces: Array) -> Array:
    """Return the distance from each point to its own convex piece `[4, 2]`."""
    sides, offsets = np.roll(pieces, -1, 1) - pieces, points[:, None] - pieces
    along = np.einsum("nkd,nkd->nk", offsets, sides) / (np.einsum("nkd,nkd->nk", sides, sides) + 1e-300)
    off = offsets - np.clip(along, 0, 1)[:, :, None] * sides
    turns = cross(sides, offsets)
    return np.sqrt(np.einsum("nkd,nkd->nk", off, off).min(1)) * ((turns < 0).any(1) | ~turns.any(1))
