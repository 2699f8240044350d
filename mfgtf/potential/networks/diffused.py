"""The cost to go of noisy agents who steer in any way, beside a model of their density."""

from typing import Any

import keras

from mfgtf.backend import Tensor, Weights
from mfgtf.potential.networks.activations import Keep
from mfgtf.potential.networks.potential import BasePotential, Jet
from mfgtf.potential.networks.product import Composite, own


@keras.saving.register_keras_serializable("mfgtf")
class DiffusedPotential(Composite):
    """Φ is `value`. The slope of −log ρ turns the agents' velocity into the flow that carries ρ.

    Stored models hold the two networks' weights under the names `value` and `sparsity`, so those stay.
    """

    steers = True

    def __init__(self, value: BasePotential, sparsity: BasePotential, **kwargs: Any) -> None:
        super().__init__(value.dim, value.width, value.depth, **kwargs)
        self.value, self.sparsity, self.swells = value, sparsity, value.swells
        self.warp, self.guide_warp, self.least_steps = value.warp, value.guide_warp, value.least_steps
        self.most_steps = value.most_steps
        self.straight = value.straight
        self.exact = value.exact
        self.costly = not value.exact

    @property
    def parts(self) -> list[BasePotential]:
        return [self.value, self.sparsity]

    def jet(self, prepared: Weights, scheduled: Weights, position: Tensor, keep: Keep | None = None) -> Jet:
        jets: list[Any] = [part.jet(own(prepared, i), own(scheduled, i), position) for i, part in enumerate(self.parts)]
        jets[0].neg_log_density = jets[1]
        return jets[0]

    def displace(
        self, prepared: Weights, position: Tensor, start: Tensor, end: Tensor, onward: bool = False
    ) -> tuple[Tensor, Tensor]:
        return self.value.displace(own(prepared, 0), position, start, end, onward)

    def get_config(self) -> dict[str, Any]:
        parts = {name: keras.saving.serialize_keras_object(getattr(self, name)) for name in ("value", "sparsity")}
        return keras.layers.Layer.get_config(self) | parts

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "DiffusedPotential":
        parts = {name: keras.saving.deserialize_keras_object(config[name]) for name in ("value", "sparsity")}
        return cls(**config | parts)
