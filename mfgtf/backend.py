"""TensorFlow, imported on first use, so that bad input is refused before the seconds its import takes."""

import importlib
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Tensor = Any
Weights = dict[str, Tensor]  # a layer's, by name
SUMMED_BY_PRODUCT = range(3, 33)  # counts of rows that XLA would fuse into a loop it does not vectorise

if TYPE_CHECKING:
    import tensorflow as tf
else:

    class _Deferred:
        def __getattr__(self, name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            return getattr(importlib.import_module("tensorflow"), name)

    tf = _Deferred()

__all__ = ["Array", "Tensor", "column", "constant", "mean", "multiply", "tf", "total"]


def constant(value: Any, like: Tensor) -> Tensor:
    """Return `value` in the float type of `like`. (`tf.cast` would round it through float32.)"""
    return tf.constant(np.asarray(value, like.dtype.as_numpy_dtype))


def column(vector: Any, like: Tensor) -> Tensor:
    """Return `vector` as `[k, 1]`, to broadcast over agents."""
    return constant(np.reshape(vector, (-1, 1)), like)


def total(values: Tensor) -> Tensor:
    """Sum `[k, N]` to `[1, N]`."""
    if values.shape.rank == 2 and values.shape[0] in SUMMED_BY_PRODUCT:
        return tf.ones([1, values.shape[0]], values.dtype) @ values
    return tf.reduce_sum(values, 0, keepdims=True)


def mean(values: Tensor, share: Tensor) -> Tensor:
    """Return the means of `[k, N]` over agents whose shares sum to one, `[k, 1]`. XLA compiles a sum more slowly."""
    return tf.matmul(values, share, transpose_b=True)


def multiply(matrix: Array, points: Tensor) -> Tensor:
    """Return `matrix @ points`, without the product when the matrix only picks and scales rows."""
    size = np.abs(matrix)
    if ((size > 1e-13 * size.max(1, keepdims=True)).sum(1) > 1).any():
        return tf.matmul(constant(matrix, points), points)
    rows, picked = np.arange(len(matrix)), size.argmax(1)
    if not np.array_equal(picked, rows):
        # A gather's gradient is sparse, and that of the product before it is dense again.
        return column(matrix[rows, picked] / 2, points) * tf.gather(2 * points, picked)
    if len(matrix) < matrix.shape[1]:
        points = points[: len(matrix)]
    return column(matrix[rows, picked], points) * points
