"""The map of shortest paths to the nearest goal on a floor. Such paths bend only at corners that jut into it.

Dijkstra's method settles one corner after another, and each casts the pieces of floor that it hides from the last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.floors.sight import Sight
from mfgtf.problem.geometry.region import cross, jutting_corners

GRAZING = 1e-6  # of the floor's size: the least margin, since a path may touch a wall
Progress = Callable[[float], None]  # is told the share of the work that is done


def silent(_: float) -> None:
    pass


class Root(NamedTuple):
    """What a straight leg heads for: a corner, or a goal's point or side. Inside a goal, `pull` is 0.

    From there the way is `remaining` long, and leads to the root `following`, or to none: −1.
    """

    x: float
    y: float
    run: float = 0.0
    rise: float = 0.0
    remaining: float = 0.0
    following: int = -1
    pull: float = 1.0


class Geodesics:
    """Paths keep `margin` from every wall, except beside a goal. A point in `pieces[i]` can head for `owners[i]`."""

    def __init__(self, floor: Any, goal: Any, margin: float = 0.0, progress: Progress = silent) -> None:
        import shapely

        self.floor, size = floor, np.ptp(np.reshape(floor.bounds, (2, 2)), axis=0).max()
        self.margin = margin = max(margin, GRAZING * size)
        square: Any = {"join_style": "mitre", "cap_style": "square", "mitre_limit": 2}
        goal = shapely.union_all(goal).intersection(floor.buffer(GRAZING * size / 4, **square))
        beside = floor.intersection(goal.buffer(3 * margin, **square)).union(goal.buffer(margin / 4, **square))
        self.free = shapely.simplify(floor.buffer(-margin, **square).union(beside), 1e-3 * GRAZING * size)
        self._sight, self._slack = Sight(self.free), 1e-2 * GRAZING * size
        found = [(root, pieces) for root, pieces in self._cast(goal, progress) if len(pieces) or root.following >= 0]
        self.roots = np.array([root for root, _ in found])
        self.pieces = np.concatenate([pieces for _, pieces in found])
        self.owners = np.repeat(np.arange(len(found)), [len(pieces) for _, pieces in found])
        self.outlines = shapely.convex_hull(shapely.multipoints(self.pieces))

    def lengths(self, points: Array) -> Array:
        """Return the way's length from each of `points [N, 2]`: infinite where it has none, or is in the margin."""
        return self.ways(points)[0]

    def ways(self, points: Array) -> tuple[Array, Array]:
        """Return the `lengths`, and the directions in which the ways set out."""
        import shapely

        point, piece = shapely.STRtree(self.outlines).query(shapely.points(points), "dwithin", self._slack)
        each = by_root(points[point], self.roots[self.owners[piece]])
        order = np.lexsort((each, point))
        best = order[np.diff(point[order], prepend=-1) > 0]
        point, roots = point[best], self.roots[self.owners[piece[best]]]
        lengths, ahead = np.full(len(points), np.inf), np.zeros_like(points)
        lengths[point], ahead[point] = each[best], roots[:, 6:] * (foot(points[point], roots) - points[point])
        return lengths, ahead / (np.linalg.norm(ahead, axis=1, keepdims=True) + 1e-300)

    def _cast(self, goal: Any, progress: Progress) -> list[tuple[Root, Array]]:
        import shapely

        corners, onward, backward = jutting_corners(self.free)
        tree = shapely.STRtree(shapely.points(corners))
        found: list[tuple[Root, Array]] = []
        best, via, waiting = np.full(len(corners), np.inf), np.zeros(len(corners), int), np.ones(len(corners), bool)

        def settle(root: Root, pieces: Array) -> None:
            outlines = shapely.convex_hull(shapely.multipoints(pieces)) if len(pieces) else np.array([], object)
            seen = np.unique(tree.query(outlines, "dwithin", self._slack)[1])
            lengths = by_root(corners[seen], np.array([root]))
            better = waiting[seen] & (lengths < best[seen] - self._slack)
            best[seen[better]], via[seen[better]] = lengths[better], len(found)
            found.append((root, pieces))

        for root, pieces in self._of_goal(goal):
            if len(pieces):
                settle(root, pieces)
        while np.isfinite(best[waiting]).any():
            at = np.where(waiting, best, np.inf).argmin()
            waiting[at], (x, y) = False, corners[at]
            progress(1 - waiting.mean())
            ahead = corners[at] - foot(corners[at][None], np.array([found[via[at]][0]]))[0]
            # Angles count from the onward wall, through the floor, to the other one.
            zero, span, onto = (np.arctan2(*way[::-1]) for way in (onward[at], backward[at], ahead))
            span, onto = (span - zero) % (2 * np.pi), (onto - zero) % (2 * np.pi)
            low, high = (onto, span) if onto > span / 2 else (0, onto)
            if high - low > 1e-9 and not span - np.pi + 1e-7 < onto < np.pi - 1e-7:
                shadow = self._sight.fan(corners[at], zero + low, high - low)
                settle(Root(x, y, remaining=best[at], following=via[at]), shadow)
        return found

    def _of_goal(self, goal: Any) -> list[tuple[Root, Array]]:
        """A line counts as an outline that goes there and back."""
        import shapely

        found = []
        for part in shapely.get_parts(shapely.get_parts(shapely.orient_polygons(shapely.simplify(goal, self._slack)))):
            if part.area:
                inside = shapely.orient_polygons(shapely.get_parts(shapely.constrained_delaunay_triangles(part)))
                found.append((Root(0, 0, pull=0), shapely.get_coordinates(inside).reshape(-1, 4, 2)))
            for line in map(shapely.get_coordinates, shapely.get_rings(part) if part.area else [part]):
                if len(line) == 1:
                    found.append((Root(*line[0]), self._sight.fan(line[0], 0, 2 * np.pi)))
                steps = np.diff(line if part.area else np.r_[line, line[-2::-1]], axis=0)
                for start, step, last in zip(
                    line[0] + steps.cumsum(0) - steps, steps, np.roll(steps, 1, 0), strict=True
                ):
                    found.append((Root(*start, *step), self._sight.strip(start, step)))
                    turn = np.arctan2(cross(last, step), last @ step)
                    if (turn := np.pi if turn < 1e-9 - np.pi else turn) > 0:
                        found.append((Root(*start), self._sight.fan(start, np.arctan2(-last[0], last[1]), turn)))
        return found


def foot(points: Array, roots: Array) -> Array:
    """Return the place on each root that is nearest to each point."""
    first, step = roots[:, :2], roots[:, 2:4]
    along = ((points - first) * step).sum(1) / ((step * step).sum(1) + 1e-300)
    return first + np.clip(along, 0, 1)[:, None] * step


def by_root(points: Array, roots: Array) -> Array:
    """Return the length of the way from each point by its root."""
    return roots[:, 4] + roots[:, 6] * np.linalg.norm(points - foot(points, roots), axis=1)
