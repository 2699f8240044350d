"""A layer whose weights go by name, so that pure functions of them can be trained and exported."""

from typing import Any, Self

import keras
import tensorflow as tf

from mfgtf.backend import Array, Weights


class Weighted(keras.layers.Layer):
    def named_weights(self) -> dict[str, Any]:
        return {variable.name: variable for variable in self.weights}

    def tensors(self) -> Weights:
        return {name: tf.convert_to_tensor(variable) for name, variable in self.named_weights().items()}

    def arrays(self) -> dict[str, Array]:
        with tf.init_scope():
            return {name: variable.numpy() for name, variable in self.named_weights().items()}

    def assign(self, arrays: dict[str, Array]) -> None:
        for name, variable in self.named_weights().items():
            if name in arrays:
                variable.assign(arrays[name])

    def copy(self) -> Self:
        twin = type(self).from_config(self.get_config())
        twin.assign(self.arrays())
        return twin

    def stride(self, name: str) -> float:
        """Return how far the named weight should move in training, relative to the others."""
        return 1.0

    def _add(self, name: str, value: Array, trainable: bool = True) -> None:
        self.add_weight(
            shape=value.shape, initializer=lambda _, dtype: tf.constant(value, dtype), name=name, trainable=trainable
        )
