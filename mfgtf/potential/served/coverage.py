"""Where an answer was trained and checked: a tube round some of the crowd's paths."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor, Weights
from mfgtf.core.weighted import Weighted

TIMES = 17


@keras.saving.register_keras_serializable("mfgtf")
class Coverage(Weighted):
    """`count` paths, and a radius round them, at equally spaced times. Distances count in `spread`s along each axis."""

    def __init__(self, dim: int, count: int, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float64"})
        self.dim, self.count = dim, count
        for name, shape in {"paths": (TIMES, count, dim), "radius": (TIMES,), "spread": (dim,)}.items():
            self._add(name, np.ones(shape), trainable=False)
        self.built = True

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"dim": self.dim, "count": self.count}

    def distance(self, weights: Weights, position: Tensor, time: Tensor) -> Tensor:
        """Map positions `[d, N]` and times `[1, N]` in solver units to the distance from the nearest path, `[N]`."""
        paths = tf.transpose(weights["paths"] / weights["spread"], [0, 2, 1])  # a short last axis is slow to sum
        times = time[0, : tf.where(tf.reduce_all(time == time[:, :1]), 1, tf.size(time))]  # most batches share one
        apart = between(paths, times) - (tf.transpose(position) / weights["spread"])[:, :, None]
        return tf.sqrt(tf.reduce_min(tf.reduce_sum(apart * apart, 1), 1))

    def covers(self, weights: Weights, position: Tensor, time: Tensor) -> Tensor:
        return self.distance(weights, position, time) <= between(weights["radius"], time[0])


def between(table: Tensor, time: Tensor) -> Tensor:
    """Interpolate a table whose first axis is equally spaced times from 0 to 1, at times `[N]`."""
    place = time * (table.shape[0] - 1)
    below = tf.minimum(tf.floor(place), table.shape[0] - 2)
    before, after = (tf.gather(values, tf.cast(below, tf.int32)) for values in (table, table[1:]))
    return before + tf.reshape(place - below, [-1] + [1] * (table.shape.rank - 1)) * (after - before)
