"""Places to reach: points, lines and polygons in a plane, and the way to the nearest as TensorFlow ops."""

from functools import cached_property
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, column, tf
from mfgtf.errors import InputError
from mfgtf.problem.geometry import features
from mfgtf.problem.geometry.region import MAX_CORNERS, Region, segments


class Goals:
    """`parts` are the shapes in the order given. `name` is the field that errors blame."""

    def __init__(self, name: str, value: Any) -> None:
        import shapely

        self.parts = [shapely.force_2d(own.shape) for own in features.valid(name, features.read(name, value))]
        self.shape = shapely.GeometryCollection(self.parts)
        if not self.parts:
            raise InputError(f"{name} is empty. Give a point, a line or a polygon, or several.")
        if (corners := shapely.get_num_coordinates(self.shape)) > MAX_CORNERS:
            raise InputError(f"{name} has {corners:,} corners, over {MAX_CORNERS:,}. Use shapely's simplify on it.")
        self._sides = segments(self.shape)

    @property
    def wkt(self) -> str:
        import shapely

        return shapely.to_wkt(self.shape, rounding_precision=-1)

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """Return the number of the part nearest to each of `points [N, 2]`, and its nearest point."""
        import shapely

        places = shapely.points(points)
        part = shapely.distance(np.array(self.parts)[:, None], places).argmin(0)
        return part, shapely.get_coordinates(shapely.shortest_line(np.array(self.parts)[part], places))[::2]

    def squared_distance(self, points: Tensor, origin: Array) -> Tensor:
        """Map `[2, N]`, counted from `origin`, to `[1, N]`."""
        middle = self._sides[0].mean(0)
        first, edges = self._sides[0] - middle, self._sides[1]
        x, y = tf.split(points - column(middle - origin, points), 2)
        east, north, run, rise = (
            x - column(first[:, 0], x),
            y - column(first[:, 1], x),
            *(column(e, x) for e in edges.T),
        )
        along = tf.clip_by_value((east * run + north * rise) / (run * run + rise * rise + 1e-30), 0, 1)
        least = tf.reduce_min(tf.square(east - along * run) + tf.square(north - along * rise), 0, keepdims=True)
        return tf.where(self._area.clearance(points, origin) > 0, 0 * least, least) if self._area else least

    @cached_property
    def _area(self) -> Region | None:
        import shapely

        area = shapely.union_all([part for part in self.parts if part.area])
        return Region("region", area) if area.area else None
