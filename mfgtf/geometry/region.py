"""A region of the plane, from shapely, WKT or GeoJSON, and the distance to its edge as TensorFlow ops."""

import json
from functools import cached_property
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, column, tf
from mfgtf.errors import InputError

MAX_CORNERS = 2000


class Region:
    """One polygon or several, which may have holes. `name` is the field that errors blame."""

    def __init__(self, name: str, value: Any) -> None:
        import shapely

        parts = shapely.get_parts(shapely.get_parts(shapely.force_2d(_geometry(name, value))))
        for part in parts:
            if part.geom_type != "Polygon":
                raise InputError(f"{name} holds a {part.geom_type}. Give polygons of the floor, with walls as holes.")
            if not part.is_valid:
                raise InputError(f"{name} is not a valid polygon: {shapely.is_valid_reason(part)}. Correct it there.")
        self.shape = shapely.union_all(parts) if len(parts) != 1 else parts[0]
        if not self.shape.area > 0:
            raise InputError(f"{name} is empty. Give a polygon with an area.")
        if (corners := shapely.get_num_coordinates(self.shape)) > MAX_CORNERS:
            raise InputError(f"{name} has {corners:,} corners, over {MAX_CORNERS:,}. Use shapely's simplify on it.")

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

    def contains(self, points: Array) -> Array:
        import shapely

        return shapely.intersects_xy(self.shape, *np.moveaxis(points, -1, 0))

    def covers(self, paths: Array, slack: float = 0.0) -> Array:
        """Say whether each of the polylines `[N, k, 2]` stays inside, or within `slack` of it."""
        import shapely

        wider = self.shape.buffer(slack) if slack else self.shape
        shapely.prepare(wider)
        return shapely.covers(wider, shapely.linestrings(paths))

    def room(self, points: Array) -> Array:
        """Return the number of the polygon nearest to each point. No path joins two polygons."""
        import shapely

        parts = shapely.get_parts(self.shape)
        return (
            shapely.distance(parts[:, None], shapely.points(points)).argmin(0)
            if len(parts) > 1
            else np.zeros(len(points), int)
        )

    def clearance(self, points: Tensor) -> Tensor:
        """Map `[2, N]` to the distance from the edge, `[1, N]`, which is negative outside."""
        middle = self.bounds.mean(0)  # far from the origin, float32 needs small differences
        first = np.concatenate([ring[:-1] for ring in self.rings]) - middle
        edges = np.concatenate([np.diff(ring, axis=0) for ring in self.rings])
        first, edges = first[edges.any(1)], edges[edges.any(1)]
        x, y = tf.split(points - column(middle, points), 2)
        east, north = x - column(first[:, 0], x), y - column(first[:, 1], x)
        run, rise = column(edges[:, 0], x), column(edges[:, 1], x)
        along = tf.stop_gradient(tf.clip_by_value((east * run + north * rise) / (run * run + rise * rise), 0, 1))
        nearest = tf.reduce_min(tf.square(east - along * run) + tf.square(north - along * rise), 0, keepdims=True)
        # Inside, a ray to the east crosses an odd number of edges.
        spanned = tf.not_equal(y < column(first[:, 1], x), y < column(first[:, 1] + edges[:, 1], x))
        crossed = tf.cast(spanned & ((north * run - east * rise) * rise > 0), x.dtype)
        odd = tf.math.floormod(tf.reduce_sum(crossed, 0, keepdims=True), 2)
        return tf.stop_gradient(2 * odd - 1) * tf.sqrt(nearest + 1e-12 * self.shape.area)


def _geometry(name: str, value: Any) -> Any:
    import shapely

    value = value.shape if isinstance(value, Region) else value
    if isinstance(value, shapely.Geometry):
        return value
    stated = getattr(value, "__geo_interface__", value)
    if not isinstance(stated, str | dict):
        raise InputError(f"{name} is a {type(value).__name__}. Give a shapely polygon, or its WKT or GeoJSON.")
    text = stated.strip() if isinstance(stated, str) else json.dumps(stated)
    try:
        return shapely.from_geojson(text) if text.startswith("{") else shapely.from_wkt(text)
    except shapely.errors.ShapelyError as error:
        reason = " ".join(str(error).partition(": ")[2].split())[:200]
        raise InputError(
            f"{name} cannot be read as WKT or GeoJSON ({reason}). Give POLYGON ((x y, x y, ...))."
        ) from None
