"""Find the triangle of a point in TensorFlow ops."""

import numpy as np
from scipy.spatial import KDTree

from mfgtf.backend import Array, Tensor, constant, tf
from mfgtf.geometry.triangles import areas_of, side

MOST_BUCKETS = 400_000
STRICT = 100


class Buckets:
    """Squares over the floor, each with the triangles that touch it, or else the nearest.

    `inner [C, 3]` marks the sides that two triangles share. A point off the floor goes to one with an outer side.
    """

    def __init__(self, corners: Array, inner: Array) -> None:
        import shapely

        self.low, high = corners.min((0, 1)), corners.max((0, 1))
        self.size = max(
            1.5 * np.quantile(side(areas_of(corners)), 0.1), np.sqrt(np.prod(high - self.low) / MOST_BUCKETS)
        )
        self.counts = np.ceil((high - self.low) / self.size).astype(int)
        lows = self.low + self.size * np.moveaxis(np.indices(self.counts), 0, -1).reshape(-1, 2)
        boxes = shapely.box(*(lows - 1e-3 * self.size).T, *(lows + 1.001 * self.size).T)
        bucket, cell = shapely.STRtree(shapely.polygons(corners)).query(boxes, "intersects")
        rank = np.arange(len(bucket)) - np.searchsorted(bucket, bucket)
        self.table = (
            KDTree(corners.mean(1)).query(lows + self.size / 2)[1][:, None].repeat(rank.max() + 1, 1).astype(np.int32)
        )
        self.table[bucket, rank] = cell
        steps = np.roll(corners, -1, 1) - corners
        inward = np.stack([-steps[..., 1], steps[..., 0]], 1) / np.linalg.norm(steps, axis=2)[:, None]
        self.sides = np.concatenate([inward, -(inward * corners.swapaxes(1, 2)).sum(1, keepdims=True)], 1)
        self.sides = np.concatenate([self.sides, np.where(inner, STRICT, 1)[:, None]], 1)
        self._tensors: dict[str, tuple[Tensor, Tensor]] = {}

    def found(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Map `[N, 2]` to each point's triangle, or a near one, and how far inside each side it is, `[N, 3]`."""
        if x.dtype.name not in self._tensors:
            with tf.init_scope():
                self._tensors[x.dtype.name] = tf.constant(self.table), constant(self.sides, x)
        table, sides = self._tensors[x.dtype.name]
        place = tf.minimum(tf.maximum((x - constant(self.low, x)) / self.size, 0), constant(self.counts - 1, x))
        place = tf.cast(place, tf.int32)
        cells = tf.gather(table, place[:, 0] * int(self.counts[1]) + place[:, 1])
        lines = tf.gather(sides, cells)
        depths = lines[:, :, 0] * x[:, :1, None] + lines[:, :, 1] * x[:, 1:, None] + lines[:, :, 2]
        best = tf.argmax(tf.reduce_min(depths * lines[:, :, 3], 2), 1, tf.int32) + self.table.shape[1] * tf.range(
            tf.shape(x)[0]
        )
        return tf.gather(tf.reshape(cells, [-1]), best), tf.gather(tf.reshape(depths, [-1, 3]), best)
