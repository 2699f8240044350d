"""A region of the plane, from shapely, WKT or GeoJSON, and the distance to its edge as TensorFlow ops."""

from functools import cached_property
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, column, tf
from mfgtf.errors import InputError
from mfgtf.problem.geometry import plans

MAX_CORNERS = 5000
BOUNCES, POSTS = 6, 2000


class Region:
    """One polygon or several, which may have holes. `name` is the field that errors blame."""

    def __init__(self, name: str, value: Any, shared_edges: str | None = "open") -> None:
        import shapely

        self.shape: Any = (
            value.shape
            if isinstance(value, Region)
            else shapely.force_2d(plans.walkable(name, value, shared_edges=shared_edges))
        )
        if not self.shape.area > 0:
            raise InputError(f"{name} is empty. Give a polygon with an area.")
        if (corners := shapely.get_num_coordinates(self.shape)) > MAX_CORNERS:
            raise InputError(
                f"{name} has {corners:,} corners, over {MAX_CORNERS:,}. Drop some with shapely's simplify, to a "
                "tolerance of a tenth of the narrowest door."
            )

    @property
    def wkt(self) -> str:
        import shapely

        return shapely.to_wkt(self.shape, rounding_precision=-1)

    @cached_property
    def rings(self) -> list[Array]:
        """The corners of every outline and hole, each `[k, 2]` and closed."""
        import shapely

        return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(self.shape))]

    @property
    def bounds(self) -> Array:
        """The lower corner and the upper, `[2, 2]`."""
        return np.reshape(self.shape.bounds, (2, 2))

    @property
    def convex(self) -> bool:
        return self.shape.area >= (1 - 1e-6) * self.shape.convex_hull.area

    def contains(self, points: Array) -> Array:
        import shapely

        return shapely.intersects_xy(self.shape, *np.moveaxis(points, -1, 0))

    def covers(self, paths: Array, slack: float = 0.0) -> Array:
        """Say whether each of the polylines `[N, k, 2]` stays inside, or within `slack` of it."""
        import shapely

        wider = self.shape.buffer(slack) if slack else self.shape
        shapely.prepare(wider)
        return shapely.covers(wider, shapely.linestrings(paths))

    def reflected(self, starts: Array, ends: Array) -> Array:
        """Return `ends` mirrored in each wall that the step from `starts` meets. One that never ends is undone."""
        (first, edges), here, ends, (posts, spacing) = self._edges, starts.copy(), ends.copy(), self._posts
        reach = np.linalg.norm(ends - starts, axis=1) + spacing / 2
        moving = np.flatnonzero(posts.query(starts, distance_upper_bound=reach.max(initial=0))[0] <= reach)
        for _ in range(BOUNCES):
            step, apart = (ends - here)[moving, None], first - here[moving, None]
            with np.errstate(all="ignore"):
                share, along = (cross(apart, other) / cross(step, edges) for other in (edges, step))
            share = np.where((share > 1e-9) & (share <= 1) & (along >= 0) & (along <= 1), share, np.inf)
            hit = np.isfinite(share.min(1))
            moving = moving[hit]
            step = step[hit, 0]
            wall = edges[share[hit].argmin(1)]
            share = share[hit].min(1)[:, None]
            here[moving] += share * step
            rest = (1 - share) * step
            ends[moving] = here[moving] + 2 * wall * ((rest * wall).sum(1) / (wall * wall).sum(1))[:, None] - rest
        ends[moving] = starts[moving]
        return ends

    def room(self, points: Array) -> Array:
        """Return the number of the polygon nearest to each point. No path joins two polygons."""
        import shapely

        parts = shapely.get_parts(self.shape)
        return (
            shapely.distance(parts[:, None], shapely.points(points)).argmin(0)
            if len(parts) > 1
            else np.zeros(len(points), int)
        )

    def clearance(self, points: Tensor, origin: Array | float = 0.0) -> Tensor:
        """Map `[2, N]`, counted from `origin`, to the distance from the edge, `[1, N]`, which is negative outside."""
        middle = self.bounds.mean(0)  # far from the origin, float32 needs small differences
        first, edges = self._edges[0] - middle, self._edges[1]
        x, y = tf.split(points - column(middle - origin, points), 2)
        east, north = x - column(first[:, 0], x), y - column(first[:, 1], x)
        run, rise = column(edges[:, 0], x), column(edges[:, 1], x)
        along = tf.stop_gradient(tf.clip_by_value((east * run + north * rise) / (run * run + rise * rise), 0, 1))
        nearest = tf.reduce_min(tf.square(east - along * run) + tf.square(north - along * rise), 0, keepdims=True)
        # Inside, a ray to the east crosses an odd number of edges.
        spanned = tf.not_equal(y < column(first[:, 1], x), y < column(first[:, 1] + edges[:, 1], x))
        crossed = tf.cast(spanned & ((north * run - east * rise) * rise > 0), x.dtype)
        odd = tf.math.floormod(tf.reduce_sum(crossed, 0, keepdims=True), 2)
        return tf.stop_gradient(2 * odd - 1) * tf.sqrt(nearest + 1e-12 * self.shape.area)

    @cached_property
    def _posts(self) -> tuple[Any, float]:
        """A search among points along the walls, and how far apart those are at most."""
        import shapely
        from scipy.spatial import KDTree

        apart = self.shape.length / POSTS
        return KDTree(shapely.get_coordinates(self.shape.segmentize(apart))), apart

    @cached_property
    def _edges(self) -> tuple[Array, Array]:
        """Where each wall begins, and the step to its end."""
        return segments(self.shape)


def segments(shape: Any) -> tuple[Array, Array]:
    """Return where each side of any shape begins, and the step to its end. A point is a side of no length."""
    import shapely

    pairs = []
    for part in shapely.get_parts(shapely.get_parts(shapely.remove_repeated_points(shape))):
        for line in shapely.get_rings(part) if part.area else [part]:
            corners = shapely.get_coordinates(line)
            pairs.append(
                np.hstack([corners[:-1], np.diff(corners, axis=0)] if len(corners) > 1 else [corners, 0 * corners])
            )
    table = np.concatenate(pairs)
    return table[:, :2], table[:, 2:]


def cross(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def jutting_corners(floor: Any) -> Array:
    """Return the corners that jut into a floor, and the steps from each to the next and to the last, `[3, k, 2]`."""
    import shapely

    found = []
    for closed in map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(shapely.orient_polygons(floor)))):
        onward, backward = (np.roll(closed[:-1], turn, 0) - closed[:-1] for turn in (-1, 1))
        found.append(np.array([closed[:-1], onward, backward])[:, cross(onward, backward) < 0])
    return np.concatenate(found, 1)
