"""Find the triangle of a point in TensorFlow ops."""

import numpy as np

from mfgtf.backend import Array, Tensor, constant, tf
from mfgtf.grid.triangles import areas_of, side

MOST_BUCKETS = 400_000
CHOICES, SPLITS = 10, (1, 2, 4, 8, 16, 32, 64)  # a square that touches more triangles is cut so many times each way
STRICT, LAX = 100, 0.99  # weights on the distance beyond a shared side, and beyond a door. A wall's is 1.


class Buckets:
    """Squares over the floor, each with the triangles that touch it, or else the nearest with an outer side.

    `neighbours [C, 3]` are −1 at a wall, and less at a door. A point off the floor goes to one with an outer side.
    Beside a jamb it is as far beyond the wall's line as beyond the door's, and goes to the door.
    """

    def __init__(self, corners: Array, neighbours: Array) -> None:
        import shapely

        self.low, high, inner = corners.min((0, 1)), corners.max((0, 1)), neighbours >= 0
        self.size = max(
            1.5 * np.quantile(side(areas_of(corners)), 0.1), np.sqrt(np.prod(high - self.low) / MOST_BUCKETS)
        )
        self.counts = np.ceil((high - self.low) / self.size).astype(int)
        lows, search = self.low + self.size * _lattice(*self.counts), shapely.STRtree(shapely.polygons(corners))
        self.parts, pending = np.zeros((len(lows), 2), np.int32), np.arange(len(lows))
        walls = shapely.STRtree(shapely.linestrings(np.stack([corners, np.roll(corners, -1, 1)], 2)[~inner]))
        walled, squares, pairs = np.nonzero(~inner)[0], np.zeros((0, 2)), []
        for split in SPLITS:
            size = self.size / split
            own = (lows[pending, None] + size * _lattice(split, split)).reshape(-1, 2)
            boxes = shapely.box(*(own - 1e-3 * size).T, *(own + 1.001 * size).T)
            beside, wall = walls.query(boxes, "dwithin", size / 4)  # for those who have strayed into it
            square, cell = np.unique(np.c_[search.query(boxes, "intersects"), [beside, walled[wall]]], axis=1)
            done = (np.bincount(square, minlength=len(own)).reshape(-1, split**2).max(1) <= CHOICES) | (
                split == SPLITS[-1]
            )
            kept = done.repeat(split**2)
            self.parts[pending[done]] = np.c_[
                len(squares) + split**2 * np.arange(done.sum()), np.full(done.sum(), split)
            ]
            pairs.append(np.array([len(squares) + kept.cumsum()[square] - 1, cell])[:, kept[square]])
            squares, pending = np.concatenate([squares, own[kept] + size / 2]), pending[~done]
        square, cell = np.concatenate(pairs, 1)
        rank = np.arange(len(square)) - np.searchsorted(square, square)
        self.table = walled[walls.nearest(shapely.points(squares))][:, None].repeat(rank.max() + 1, 1).astype(np.int32)
        self.table[square, rank] = cell
        steps = np.roll(corners, -1, 1) - corners
        inward = np.stack([-steps[..., 1], steps[..., 0]], 1) / np.linalg.norm(steps, axis=2)[:, None]
        self.sides = np.concatenate([inward, -(inward * corners.swapaxes(1, 2)).sum(1, keepdims=True)], 1)
        self.sides = np.concatenate([self.sides, np.select([inner, neighbours == -1], [STRICT, 1], LAX)[:, None]], 1)
        self._tensors: dict[str, tuple[Tensor, ...]] = {}

    def found(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Map `[N, 2]` to each point's triangle, or a near one, and how far inside each side it is, `[N, 3]`."""
        if x.dtype.name not in self._tensors:
            with tf.init_scope():
                self._tensors[x.dtype.name] = tf.constant(self.parts), tf.constant(self.table), constant(self.sides, x)
        parts, table, sides = self._tensors[x.dtype.name]
        place = tf.minimum(tf.maximum((x - constant(self.low, x)) / self.size, 0), constant(self.counts, x))
        whole = tf.minimum(tf.cast(place, tf.int32), self.counts.astype(np.int32) - 1)
        first, split = tf.split(tf.gather(parts, whole[:, 0] * int(self.counts[1]) + whole[:, 1]), 2, 1)
        within = tf.minimum(tf.cast((place - tf.cast(whole, x.dtype)) * tf.cast(split, x.dtype), tf.int32), split - 1)
        cells = tf.gather(table, first[:, 0] + within[:, 0] * split[:, 0] + within[:, 1])
        lines = tf.gather(sides, cells)
        depths = lines[:, :, 0] * x[:, :1, None] + lines[:, :, 1] * x[:, 1:, None] + lines[:, :, 2]
        best = tf.argmax(tf.reduce_min(depths * lines[:, :, 3], 2), 1, tf.int32) + self.table.shape[1] * tf.range(
            tf.shape(x)[0]
        )
        return tf.gather(tf.reshape(cells, [-1]), best), tf.gather(tf.reshape(depths, [-1, 3]), best)


def _lattice(*counts: int) -> Array:
    return np.moveaxis(np.indices(counts), 0, -1).reshape(-1, 2)
