"""A floor's triangles, which are small at its doors, and how they adjoin."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from mfgtf.backend import Array
from mfgtf.grid.triangles import Sizes, Triangles, areas_of, side
from mfgtf.problem.geometry import exits as doors
from mfgtf.problem.geometry import features
from mfgtf.problem.geometry.region import jutting_corners

WALL = -1  # in place of a neighbour. Exit e is −2 − e.
ACROSS = 5  # triangles across a door
LONGEST, SHORTEST = 1.2, 0.25  # sides, in multiples of the distance between people in a jam
FEWEST_CELLS, MOST_CELLS = 2500, 30_000  # of the longest side
GRADING = 0.2
SMOOTHINGS = 8
OWN_WAY = 0.2


class Mesh:
    """`cells [C, 3]` number their corners against the clock. Side k runs from corner k to the next.

    `vertices` are counted from the `origin`, so that survey coordinates keep their digits.
    """

    def __init__(self, origin: Array, vertices: Array, cells: Array, exits: list[Any]) -> None:
        import shapely

        self.origin, self.vertices, self.cells, self.exits = origin, vertices, cells, exits
        self.corners = vertices[cells]
        self.areas, steps = areas_of(self.corners), np.roll(self.corners, -1, 1) - self.corners
        self.normals = np.stack([steps[..., 1], -steps[..., 0]], -1)  # outward, and as long as the sides
        self.slopes = -np.roll(self.normals, -1, 1) / (2 * self.areas[:, None, None])  # of each corner's hat function
        self.ends = ends = np.stack([cells, np.roll(cells, -1, 1)], -1).reshape(-1, 2).astype(np.int64)
        keys, opposite = ends @ [len(vertices), 1], ends @ [1, len(vertices)]
        order = np.argsort(keys)
        twins = order[np.minimum(np.searchsorted(keys[order], opposite), len(keys) - 1)]
        self.twins = np.where(keys[twins] == opposite, twins, -1)
        neighbours, outer = np.where(self.twins >= 0, self.twins // 3, WALL), np.flatnonzero(self.twins < 0)
        slack = doors.NEAR * np.ptp(vertices, axis=0).max()
        for number, line in enumerate(exits):
            along = shapely.dwithin(line, shapely.points(vertices[ends[outer]] + origin), slack).all(1)
            neighbours[outer[along]] = -2 - number
        self.neighbours = neighbours.reshape(-1, 3)

    @classmethod
    def of(cls, floor: Any, exits: list[Any], spacing: float, finer: float = 1.0) -> "Mesh":
        """`spacing` is the distance between people in a jam. Rooms without an exit are left out."""
        import shapely

        slack, origin = doors.NEAR * features.extent(floor), np.round(np.array(floor.bounds[:2]))
        rooms = [room for room in shapely.get_parts(floor) if shapely.dwithin(exits, room, slack).any()]
        floor, *lines = shapely.transform([shapely.MultiPolygon(rooms), *exits], lambda points: points - origin)
        floor = doors.with_corners_at(floor, lines)
        longest = float(np.clip(LONGEST * spacing, side(floor.area / MOST_CELLS), side(floor.area / FEWEST_CELLS)))
        sizes = small_in_gaps(floor, lines, longest, min(SHORTEST * spacing, longest / 2), ACROSS)
        triangles = Triangles(floor, lambda points: sizes(points) / finer)
        return cls(origin, triangles.vertices, triangles.cells.reshape(-1, 3), exits)

    @classmethod
    def closed(cls, triangles: Triangles) -> "Mesh":
        """Return the mesh of a floor without exits."""
        return cls(np.zeros(2), triangles.vertices, triangles.cells.reshape(-1, 3), [])

    def quartered(self) -> "Mesh":
        """Return the mesh with each side halved. Cell c becomes 4c to 4c + 3, and the vertices keep their numbers."""
        pairs, numbers = np.unique(np.sort(self.ends, 1), axis=0, return_inverse=True)
        middles = len(self.vertices) + numbers.reshape(-1, 3)
        tips = np.stack([self.cells, middles, np.roll(middles, 1, 1)], -1)
        cells = np.concatenate([tips, middles[:, None]], 1).reshape(-1, 3)
        return Mesh(self.origin, np.concatenate([self.vertices, self.vertices[pairs].mean(1)]), cells, self.exits)

    @cached_property
    def around(self) -> tuple[Array, Array]:
        """For each vertex, a range of the second array, which has 3·cell + corner for each cell that it is in."""
        table = sparse.csr_array((np.ones(self.cells.size), (self.cells.ravel(), np.arange(self.cells.size))))
        return table.indptr.astype(np.int64), table.indices.astype(np.int64)

    def gradients(self, values: Array) -> Array:
        """Map values at the vertices, `[T, V]`, to their slope in each cell, `[T, C, 2]`."""
        return np.einsum("tck,ckd->tcd", values[:, self.cells], self.slopes)

    def interpolation(self, points: Array) -> sparse.csr_array:
        """Return the map from values at the vertices to those at some points on the floor."""
        from matplotlib.tri import Triangulation

        find = Triangulation(self.vertices[:, 0], self.vertices[:, 1], self.cells).get_trifinder()
        cell, centers = np.asarray(find(*points.T)), self.corners.mean(1)
        cell[cell < 0] = KDTree(centers).query(points[cell < 0])[1]  # rounding has put these in a wall
        shares = np.maximum(1 / 3 + np.einsum("nkd,nd->nk", self.slopes[cell], points - centers[cell]), 0)
        places = np.arange(len(points)).repeat(3), self.cells[cell].ravel()
        return sparse.csr_array(
            ((shares / shares.sum(1, keepdims=True)).ravel(), places), (len(points), len(self.vertices))
        )

    def smoothed(self, values: Array) -> Array:
        """Take each cell's value to its corners and back, several times. That keeps the mean, and passes no wall."""
        values = self.to_vertices @ values
        for _ in range(SMOOTHINGS):
            values = self._between_vertices @ values
        return values[self.cells].mean(1)

    @cached_property
    def to_vertices(self) -> sparse.csr_array:
        return (
            sparse.diags_array(1 / (self._touch @ self.areas)) @ self._touch @ sparse.diags_array(self.areas)
        ).tocsr()

    @cached_property
    def _touch(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(self.cells.size), (self.cells.ravel(), np.arange(self.cells.size) // 3)))

    @cached_property
    def _between_vertices(self) -> sparse.csr_array:
        return (self.to_vertices @ self._touch.T / 3).tocsr()

    def net(self, leaving: Array) -> Array:
        """Take off what leaves through each side, `[C, 3]`, what comes in through it."""
        return leaving - np.where(self.twins >= 0, leaving.ravel()[self.twins], 0).reshape(leaving.shape)

    def across(self, widths: Array) -> Array:
        """Return the flow out through each side of people who head as `kernels.headings` says, at a speed of one.

        Neighbours agree on most of it. The rest is each cell's own, so that none is a trap.
        """
        return (1 - OWN_WAY) * self.net(np.maximum(widths, 0) * (self.neighbours != WALL)) + OWN_WAY * widths

    @cached_property
    def at_exits(self) -> Array:
        return np.unique(self.ends[self.neighbours.ravel() < WALL])


def small_in_gaps(floor: Any, exits: list[Any], longest: float, shortest: float, across: float) -> Sizes:
    """Return sizes that put so many triangles `across` each exit and each narrow gap."""
    places, gaps = _narrows(floor, exits, across * longest)
    if not len(places):
        return lambda points: np.full(len(points), longest)
    sides, nearest = np.clip(gaps / across, shortest, longest), KDTree(places)

    def sizes(points: Array) -> Array:
        distances, near = nearest.query(points, range(1, min(8, len(places)) + 1))
        return np.minimum((sides[near] + GRADING * distances).min(1), longest)

    return sizes


def _narrows(floor: Any, exits: list[Any], reach: float) -> tuple[Array, Array]:
    """Return places along each exit and across each gap that a jutting corner leaves, and the width there."""
    import shapely

    corners, onward, backward = jutting_corners(floor)
    places = [shapely.get_coordinates(own.segmentize(own.length / 4)) for own in exits]
    gaps = [np.full(len(own), line.length) for own, line in zip(places, exits, strict=True)]
    for away in (onward, backward) if len(corners) else ():  # straight on from each of the corner's two walls
        way = -away / np.linalg.norm(away, axis=1, keepdims=True)
        rays = shapely.linestrings(np.stack([corners + 1e-3 * reach * way, corners + reach * way], 1))
        width = np.nan_to_num(
            shapely.distance(shapely.points(corners), shapely.intersection(rays, floor.boundary)), nan=reach
        )
        kept = width > 2e-3 * reach
        places += [(corners + share * width[:, None] * way)[kept] for share in (0, 0.5)]
        gaps += [width[kept]] * 2
    return np.concatenate([np.zeros((0, 2)), *places]), np.concatenate([[], *gaps])
