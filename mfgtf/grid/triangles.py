"""A floor cut into triangles of given sizes, whose sides follow its walls exactly."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.problem.geometry.region import cross, segments

Sizes = Callable[[Array], Array]  # the length of a side that is wanted at each of some points
HALVINGS = 12
GRADING = 0.5  # by how much of the distance between them two triangles' sides may differ
FLAT = 1e-6  # of its longest side squared: the area of a triangle that only rounding has made, along a slanted wall
CLEAR = 0.55  # of the size there: how far inner corners keep from the walls


class Triangles:
    """`cells [n, 3]` number their corners among `vertices`, against the clock."""

    def __init__(self, floor: Any, sizes: Sizes) -> None:
        import shapely

        shapely.prepare(floor)
        first, step = segments(floor)
        walls, inner = np.stack([first, first + step], 1), _inner_points(floor, sizes)
        for _ in range(HALVINGS):
            walls = _halved(walls, np.linalg.norm(walls[:, 1] - walls[:, 0], axis=1) > 1.3 * sizes(walls.mean(1)))
        # Qhull knows no walls, but every short enough piece of one is a side of Delaunay's triangles.
        for _ in range(HALVINGS):
            outer, ends = np.unique(walls.reshape(-1, 2).round(10), axis=0, return_inverse=True)
            self._search = Delaunay(np.concatenate([outer, inner]))
            present = np.isin(self._keys(ends.reshape(-1, 2)), self._keys(_sides(self._search.simplices)))
            if (present := present | np.equal(*ends.reshape(-1, 2).T)).all():
                break
            walls = _halved(walls, ~present)
        else:
            raise SolverError("The floor's walls meet at too sharp an angle. Simplify the plan.")
        corners = self._search.points[self._search.simplices]
        areas = areas_of(corners)
        longest = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).max(1)
        kept = shapely.contains_xy(floor, *corners.mean(1).T) & (areas > FLAT * longest**2)
        used, self.cells = np.unique(self._search.simplices[kept], return_inverse=True)
        self.vertices, self.corners, self.areas = self._search.points[used], corners[kept], areas[kept]
        self.centers, self._numbers = self.corners.mean(1), np.append(np.where(kept, kept.cumsum() - 1, -1), -1)

    def find(self, points: Array) -> Array:
        """Return the triangle that holds each point, or else the nearest."""
        found = self._numbers[self._search.find_simplex(points)]
        found[found < 0] = KDTree(self.centers).query(points[found < 0])[1]
        return found

    @cached_property
    def from_sides(self) -> sparse.csr_array:
        """Maps a function at the middles of all sides to its mean and its slope in each triangle, `[3n, sides]`."""
        sides = np.unique(self._keys(_sides(self.cells)), return_inverse=True)[1].reshape(-1, 3)
        steps = np.roll(self.corners, -1, 1) - self.corners
        entries = np.array([np.full(sides.shape, 1 / 3), *([steps[..., 1], -steps[..., 0]] / self.areas[:, None])])
        rows = np.repeat(np.arange(3 * len(sides)), 3)
        return sparse.csr_array((entries.ravel(), (rows, np.tile(sides.ravel(), 3))))

    def at_corners(self, values: Array, weights: Array) -> Array:
        """Return `[..., n, 3]`: at each corner, the mean of `values [..., n]` in the triangles round it."""
        places = (np.repeat(np.arange(len(self.cells)), 3), self.cells.ravel())
        around = sparse.csr_array((np.ones(self.cells.size), places))

        def summed(each: Array) -> Array:
            return (each.reshape(-1, len(self.cells)) @ around)[:, self.cells].reshape(*each.shape, 3)

        return summed(values * weights) / summed(weights)

    def _keys(self, pairs: Array) -> Array:
        return np.sort(pairs, -1).astype(np.int64) @ [len(self._search.points), 1]


def graded(places: Array, sides: Array) -> Sizes:
    """Return sizes that are `sides` near these places, and change gently between them."""
    nearest = KDTree(places)

    def sizes(points: Array) -> Array:
        distances, near = nearest.query(points, range(1, min(12, len(places)) + 1))
        return (sides[near] + GRADING * (distances - distances[:, :1])).min(1)

    return sizes


def areas_of(corners: Array) -> Array:
    return cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def side(area: Any) -> Any:
    """Return the side of a triangle of this area."""
    return 1.5 * area**0.5


def _sides(cells: Array) -> Array:
    return np.stack([cells, np.roll(cells, -1, 1)], -1).reshape(-1, 2)


def _halved(walls: Array, chosen: Array) -> Array:
    long, middle = walls[chosen], walls[chosen].mean(1)
    return np.concatenate([walls[~chosen], np.stack([long[:, 0], middle], 1), np.stack([middle, long[:, 1]], 1)])


def _inner_points(floor: Any, sizes: Sizes) -> Array:
    """Return the centres of rectangles, which are halved by turns until they are of the size wanted.

    Their sides are as 1 to √2, so each halving keeps the shape. Only those that touch the floor are followed.
    """
    import shapely

    low, high = np.reshape(floor.bounds, (2, 2))
    centers, half, found = (low + high)[None] / 2, (high - low).max() * np.array([2**0.5, 1]) / 2, []
    while len(centers):
        centers = centers[shapely.intersects(floor, shapely.box(*(centers - half).T, *(centers + half).T))]
        small = sizes(centers) >= 1.7 * np.sqrt(half.prod()) if len(centers) else np.zeros(0, bool)
        found.append(centers[small])
        shift = np.where(half == half.max(), half / 2, 0)
        centers, half = np.concatenate([centers[~small] - shift, centers[~small] + shift]), half - shift
    points = np.concatenate(found)
    points = points[shapely.contains_xy(floor, *points.T)]
    points += (
        1e-3 * sizes(points)[:, None] * np.sin(np.outer(np.arange(len(points)), [1.7, 2.9]))
    )  # no four on a circle
    return points[~shapely.dwithin(floor.boundary, shapely.points(points), CLEAR * sizes(points))]
