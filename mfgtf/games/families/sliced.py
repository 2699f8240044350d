"""A family's potential at given values of its parameters."""

from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, Weights
from mfgtf.potential.networks.activations import Keep
from mfgtf.potential.networks.deep import product
from mfgtf.potential.networks.potential import BasePotential, Jet
from mfgtf.potential.networks.product import Composite, own
from mfgtf.units import Units

OWN = ("embedding", "offset", "factor")


@keras.saving.register_keras_serializable("mfgtf")
class SlicedPotential(Composite):
    """Φ(z) = factor · whole(embedding · z + offset)."""

    def __init__(self, whole: BasePotential, dim: int, **kwargs: Any) -> None:
        super().__init__(dim, whole.width, whole.depth, **kwargs)
        self.whole, self.warp, self.guide_warp = whole, whole.warp, whole.guide_warp
        self.least_steps, self.swells = whole.least_steps, whole.swells
        for name, shape in zip(OWN, [(whole.dim, dim), (whole.dim, 1), (1, 1)], strict=True):
            self._add(name, np.zeros(shape), trainable=False)

    @classmethod
    def of(cls, whole: BasePotential, lifted: Units, units: Units, values: Array, factor: float) -> "SlicedPotential":
        """Return `whole`, which works in the `lifted` units, in these `units` and at these parameters."""
        potential = cls(whole, units.dim, dtype="float64")
        tables = (lifted.basis[:, : units.dim] @ units.inverse, lifted.points(np.r_[units.center, values])[:, None])
        potential.assign(dict(zip(OWN, [*tables, np.full((1, 1), factor)], strict=True)))
        return potential

    @property
    def parts(self) -> list[BasePotential]:
        return [self.whole]

    def named_weights(self) -> dict[str, Any]:
        return super().named_weights() | {weight.name: weight for weight in self.weights if weight.name in OWN}

    def prepare(self, weights: Weights) -> Weights:
        return super().prepare(weights) | {name: weights[name] for name in OWN}

    def jet(self, prepared: Weights, scheduled: Weights, position: Tensor, keep: Keep | None = None) -> Jet:
        embedding, offset, factor = (prepared[name] for name in OWN)
        return _SlicedJet(
            self.whole.jet(own(prepared, 0), own(scheduled, 0), embedding @ position + offset), embedding, factor
        )

    def get_config(self) -> dict[str, Any]:
        whole = keras.saving.serialize_keras_object(self.whole)
        return keras.layers.Layer.get_config(self) | {"whole": whole, "dim": self.dim}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "SlicedPotential":
        return cls(**config | {"whole": keras.saving.deserialize_keras_object(config["whole"])})


class _SlicedJet:
    def __init__(self, whole: Any, embedding: Tensor, factor: Tensor) -> None:
        self.whole, self.embedding, self.factor = whole, embedding, factor
        self.volume_rate = self.log_volume = whole.log_volume

    @cached_property
    def phi(self) -> Tensor:
        return self.factor * self.whole.phi

    @cached_property
    def gradient(self) -> Tensor:
        return self.factor * (tf.transpose(self.embedding) @ self.whole.gradient)

    @cached_property
    def time_derivative(self) -> Tensor:
        return self.factor * self.whole.time_derivative

    @cached_property
    def varying_laplacian(self) -> Tensor:
        return self.factor * self.whole.curvature(self.embedding[:, :, None], tf.ones_like(self.embedding[0, :, None]))

    @property
    def scale(self) -> Tensor:
        return tf.abs(tf.transpose(self.embedding)) @ self.whole.scale

    def curvature(self, directions: Tensor, factors: Tensor) -> Tensor:
        return self.factor * self.whole.curvature(product(self.embedding, directions), factors)
