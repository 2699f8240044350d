"""All the arrays of an answer in training as one vector, which is the one input that its kernels share."""

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.core.job import Arrays
from mfgtf.models.policies.strategy import Equilibrium
from mfgtf.problem.model.game import Game


class Packing:
    """`arrays` change in training, but keep their names and their shapes."""

    def __init__(self, game: Game, arrays: Arrays, dtype: str) -> None:
        self.game, self.arrays, self.dtype = game, arrays, dtype
        self.shapes = {name: own.shape for name, own in arrays.items()}

    def own(self, index: int) -> Arrays:
        """Return a population's arrays, by their own names."""
        return {name.removeprefix(f"{index}."): own for name, own in self.arrays.items()}

    def packed(self, changes: Arrays | None = None) -> Array:
        arrays = self.arrays | (changes or {})
        return np.concatenate([arrays[name].ravel() for name in self.shapes], dtype=self.dtype)

    def strategy(self, packed: Tensor) -> Equilibrium:
        pieces = tf.split(packed, [int(np.prod(shape)) for shape in self.shapes.values()])
        pairs = zip(self.shapes.items(), pieces, strict=True)
        return Equilibrium(self.game, "network", {name: tf.reshape(own, shape) for (name, shape), own in pairs})

    def stepped(self, prefix: str, trained: Arrays, step: Array) -> Arrays:
        """Return the matrices whose names have a `prefix`, after a step in their `trained` entries."""
        found, first = {}, 0
        for name, mask in trained.items():
            own = found[prefix + name] = self.arrays[prefix + name].copy()
            own[mask] += step[first : (first := first + mask.sum())]
        return found
