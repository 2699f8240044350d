"""A potential's trainable weights as one flat vector, which is what quasi-Newton methods work on."""

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, Weights, constant
from mfgtf.core.weighted import Weighted


class Layout:
    """Preconditions every optimizer: each weight is stored in multiples of its potential's stride for it.

    A potential's `kernel_focus` also multiplies its kernel, which slows the directions that the costs hardly depend
    on. In many dimensions the network would otherwise use them to tell the training agents apart.
    """

    def __init__(self, potential: Weighted) -> None:
        self.shapes = {
            name: tuple(weight.shape) for name, weight in potential.named_weights().items() if weight.trainable
        }
        self.sizes = [int(np.prod(shape)) for shape in self.shapes.values()]
        self.strides = np.repeat([potential.stride(name) for name in self.shapes], np.array(self.sizes, int))
        self.fixed = {name: value for name, value in potential.arrays().items() if name not in self.shapes}
        self.focus = self.fixed.pop("kernel_focus", None)

    def flatten(self, arrays: dict[str, Array]) -> Array:
        if self.focus is not None:
            arrays = arrays | {"kernel": np.linalg.solve(self.focus.T, arrays["kernel"].T).T}
        return np.concatenate([np.zeros(0), *(np.ravel(arrays[name]) for name in self.shapes)]) / self.strides

    def arrays(self, flat: Array) -> dict[str, Array]:
        """Return the trainable weights by name."""
        pieces = zip(self.shapes.items(), np.split(flat * self.strides, np.cumsum(self.sizes)[:-1]), strict=True)
        arrays = {name: piece.reshape(shape) for (name, shape), piece in pieces}
        return arrays if self.focus is None else arrays | {"kernel": arrays["kernel"] @ self.focus}

    def tensors(self, flat: Tensor) -> Weights:
        """Return all the weights by name, in the float type of `flat`."""
        parts = tf.split(flat * constant(self.strides, flat), self.sizes) if self.sizes else []
        pieces = zip(self.shapes.items(), parts, strict=True)
        trained = {name: tf.reshape(piece, shape) for (name, shape), piece in pieces}
        if self.focus is not None:
            trained["kernel"] @= constant(self.focus, flat)
        return trained | {name: constant(value, flat) for name, value in self.fixed.items()}
