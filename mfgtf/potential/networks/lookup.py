"""Reading tables in TensorFlow ops. Whole numbers are stored as floats, like every other weight."""

import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor, Weights, column


def rows(table: Tensor, numbers: Tensor) -> Tensor:
    return tf.gather(table, tf.cast(numbers, tf.int32))


def choices(tables: Weights, levels: int, position: Tensor) -> Tensor:
    """Return the pieces among which each of `position [2, N]` lies, `[choices, N]`, by the tables of a `Quadtree`."""
    square = tables["square"][:, None]
    across = tf.minimum(tf.maximum((position - square[:2]) / square[2:3], 0), 1 - 1e-6)
    bits = tf.math.floormod(tf.floor(across[:, None] * column(2.0 ** np.arange(1, levels + 2), across)), 2)
    cell = tf.zeros_like(position[0])
    for quarter in tf.unstack(2 * bits[0] + bits[1])[:levels]:
        cell = rows(tables["children"], 4 * cell + quarter)
    return tf.transpose(rows(tables["choices"], cell))
