"""Shortest paths to one goal on a floor plan. They bend only at corners that jut into the floor."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import csgraph_from_dense, dijkstra
from scipy.spatial.distance import cdist

from mfgtf.backend import Array

GRAZING = 1e-9  # of the walls' length: a path may touch a wall
ROWS = 8192  # at a time


class Geodesics:
    """`corners[0]` is the goal. From each corner the way is `remaining` long, and leads to the corner `following`."""

    def __init__(self, floor: Any, goal: Array) -> None:
        import shapely

        self.floor, self._open = floor, floor.buffer(GRAZING * floor.length, join_style="mitre")
        shapely.prepare(self._open)
        self.corners = np.concatenate([goal[None], *map(_jutting, _rings(floor))])
        legs = csgraph_from_dense(self._straight(self.corners, self.corners), null_value=np.inf)
        self._apart, previous = dijkstra(legs, False, return_predecessors=True)
        self.remaining, self.following = self._apart[0], np.maximum(previous[0], 0)

    def between(self, starts: Array, ends: Array) -> Array:
        """Return the length of the shortest way from each start to each end."""
        first, last, lengths = (
            self._straight(*pair) for pair in ((starts, self.corners), (self.corners, ends), (starts, ends))
        )
        for apart, onward in zip(self._apart, last, strict=True):
            lengths = np.minimum(lengths, (first + apart).min(1)[:, None] + onward)
        return lengths

    def keeping_off(self, margin: float) -> "Geodesics":
        """Return the paths that stay `margin` from every wall, except at the goal."""
        import shapely

        by_goal = self.floor.intersection(shapely.Point(self.corners[0]).buffer(3 * margin, quad_segs=2))
        return Geodesics(self.floor.buffer(-margin, join_style="mitre").union(by_goal), self.corners[0])

    def first_leg(self, points: Array) -> tuple[Array, Array]:
        """Return the corner that each of `points [N, 2]` heads for, and its way's length, infinite if it has none."""
        import shapely

        corner, length = np.zeros(len(points), int), np.full(len(points), np.inf)
        inside = np.flatnonzero(shapely.intersects_xy(self._open, *points.T))
        for rows in np.array_split(inside, len(inside) // ROWS + 1):
            totals = cdist(points[rows], self.corners) + self.remaining
            while len(rows):  # the shortest way whose first leg is clear
                best, total = totals.argmin(1), totals.min(1)
                done = np.isinf(total) | self._clear(points[rows], self.corners[best])
                corner[rows[done]], length[rows[done]] = best[done], total[done]
                totals[np.arange(len(rows)), best] = np.inf
                rows, totals = rows[~done], totals[~done]
        return corner, length

    def along(self, points: Array, share: Array) -> Array:
        """Return where `points` are after `share` of their ways. Those with none stay."""
        corner, length = self.first_leg(points)
        ahead = np.where(np.isfinite(length), length, 0) * share
        while ahead.any():
            leg = self.corners[corner] - points
            size = np.linalg.norm(leg, axis=1)
            points = points + leg * (np.minimum(ahead, size) / np.maximum(size, 1e-300))[:, None]
            ahead, corner = np.maximum(ahead - size, 0) * (corner > 0), self.following[corner]
        return points

    def _straight(self, starts: Array, ends: Array) -> Array:
        """Return the distance from each start to each end, infinite where a wall is in the way."""
        clear = self._clear(np.repeat(starts, len(ends), 0), np.tile(ends, (len(starts), 1)))
        return np.where(clear.reshape(len(starts), len(ends)), cdist(starts, ends), np.inf)

    def _clear(self, starts: Array, ends: Array) -> Array:
        import shapely

        return shapely.covers(self._open, shapely.linestrings(np.stack([starts, ends], 1)))


def _rings(floor: Any) -> list[Array]:
    """Return the corners of every outline and hole, in the order that has the floor on the left."""
    import shapely
    from shapely.geometry.polygon import orient

    parts = [orient(part) for part in shapely.get_parts(shapely.remove_repeated_points(floor)) if part.area]
    return [shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(parts)]


def _jutting(ring: Array) -> Array:
    before, after = ring - np.roll(ring, 1, 0), np.roll(ring, -1, 0) - ring
    return ring[before[:, 0] * after[:, 1] < before[:, 1] * after[:, 0]]
