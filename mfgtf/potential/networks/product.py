"""Potentials made of others: a sum over independent blocks of axes, and a flow beside its noisy agents' control."""

from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, Weights, total
from mfgtf.potential.networks.activations import Keep
from mfgtf.potential.networks.moving import MovingPotential
from mfgtf.potential.networks.potential import BasePotential, Jet


class Composite(BasePotential):
    """A potential whose weights are those of its `parts`, each under its number."""

    keeps = False
    costly = True

    @property
    def parts(self) -> list[BasePotential]:
        raise NotImplementedError

    def named_weights(self) -> dict[str, Any]:
        return _joined([part.named_weights() for part in self.parts])

    def prepare(self, weights: Weights) -> Weights:
        return _joined([part.prepare(own(weights, index)) for index, part in enumerate(self.parts)])

    def schedule(self, weights: Weights, time: Tensor) -> Weights:
        return _joined([part.schedule(own(weights, index), time) for index, part in enumerate(self.parts)])


@keras.saving.register_keras_serializable("mfgtf")
class ProductPotential(Composite):
    """The sum of `flows`, each on its own run of axes, in order.

    With `diffusion` the flows make up Ψ, which carries the density, and a jet's `control` is the cost to go Φ. That
    comes from `controls`, one for each flow but a last Gaussian one, whose score is known. So no agent carries a
    score, which grows without bound where a crowd splits.
    """

    def __init__(
        self, flows: list[BasePotential], controls: list[BasePotential], diffusion: float = 0.0, **kwargs: Any
    ) -> None:
        super().__init__(sum(flow.dim for flow in flows), max(flow.width for flow in flows), 0, **kwargs)
        self.flows, self.controls, self.diffusion, self.steers = flows, controls, diffusion, diffusion > 0
        self.knots, self.growth, self.least_steps = flows[0].knots, flows[0].growth, flows[0].least_steps
        self.most_steps = flows[0].most_steps
        self.straight = flows[0].straight and self.curved_axes == flows[0].dim < self.dim
        self.swells = any(flow.swells for flow in flows)
        self.merges = self.straight and flows[0].merges

    @property
    def curved_axes(self) -> int:
        return self.dim - self.flows[-1].dim * isinstance(self.flows[-1], MovingPotential)

    def prepare(self, weights: Weights) -> Weights:
        return weights | super().prepare(weights) if self.straight else super().prepare(weights)

    def displace(
        self, prepared: Weights, position: Tensor, start: Tensor, end: Tensor, onward: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The Gaussian's part of the determinant depends on time alone, and is its jet's `log_volume`."""
        plane, rest = self.flows
        assert isinstance(rest, MovingPotential)
        there, log_det = plane.displace(own(prepared, 0), position[: plane.dim], start, end, onward)
        return tf.concat([there, rest.coast(own(prepared, 1), position[plane.dim :], start, end)[0]], 0), log_det

    def merging_times(self, starts: Array) -> Array:
        return self.flows[0].merging_times(starts[:, : self.flows[0].dim])

    @property
    def parts(self) -> list[BasePotential]:
        return [*self.flows, *self.controls]

    def jet(self, prepared: Weights, scheduled: Weights, position: Tensor, keep: Keep | None = None) -> Jet:
        blocks = tf.split(position, [flow.dim for flow in self.flows])
        places = zip(self.parts, [*blocks, *blocks[: len(self.controls)]], strict=True)
        jets = [part.jet(own(prepared, i), own(scheduled, i), block) for i, (part, block) in enumerate(places)]
        flow, controls = _Sum(jets[: len(self.flows)]), jets[len(self.flows) :]
        if self.steers and isinstance(self.flows[-1], MovingPotential):
            last = len(self.flows) - 1
            controls.append(_GaussianControl(jets[last], own(scheduled, last), blocks[last], self.diffusion))  # type: ignore[arg-type]
        flow.control = _Sum(controls) if self.steers else flow
        return flow

    def get_config(self) -> dict[str, Any]:
        parts = {
            name: [keras.saving.serialize_keras_object(part) for part in getattr(self, name)]
            for name in ("flows", "controls")
        }
        return keras.layers.Layer.get_config(self) | parts | {"diffusion": self.diffusion}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "ProductPotential":
        parts: dict[str, Any] = {
            name: [keras.saving.deserialize_keras_object(part) for part in config[name]]
            for name in ("flows", "controls")
        }
        return cls(**config | parts)


def _joined(parts: list[dict[str, Any]]) -> dict[str, Any]:
    return {f"{index}.{name}": value for index, part in enumerate(parts) for name, value in part.items()}


def own(weights: Weights, index: int) -> Weights:
    return {name.partition(".")[2]: value for name, value in weights.items() if name.startswith(f"{index}.")}


class _Sum:
    control: "_Sum"

    def __init__(self, jets: list[Jet]) -> None:
        self.jets = jets
        self.volume_rate, self.log_volume = sum(jet.volume_rate for jet in jets), sum(jet.log_volume for jet in jets)

    @cached_property
    def phi(self) -> Tensor:
        return sum(jet.phi for jet in self.jets)

    @cached_property
    def gradient(self) -> Tensor:
        return tf.concat([jet.gradient for jet in self.jets], 0)

    @cached_property
    def time_derivative(self) -> Tensor:
        return sum(jet.time_derivative for jet in self.jets)

    @cached_property
    def varying_laplacian(self) -> Tensor:
        return sum(jet.varying_laplacian for jet in self.jets)

    def curvature(self, directions: Tensor, factors: Tensor) -> Tensor:
        blocks = tf.split(directions, [jet.gradient.shape[0] for jet in self.jets])
        return sum(jet.curvature(block, factors) for jet, block in zip(self.jets, blocks, strict=True))  # type: ignore[attr-defined]


class _GaussianControl:
    """Φ = Ψ + ν|y|²/2, up to a function of time, for the frame's own Gaussian at y = (x − m(t))/s(t)."""

    def __init__(self, flow: Jet, frame: Weights, position: Tensor, diffusion: float) -> None:
        offset = position - frame["center"]
        pull = diffusion * offset * tf.exp(-2 * frame["log_spread"])
        self.phi, self.gradient = flow.phi + total(pull * offset) / 2, flow.gradient + pull
        self.time_derivative = flow.time_derivative - total(pull * (frame["center_rate"] + frame["stretch"] * offset))
        self.volume_rate = self.log_volume = np.float32(0) * flow.log_volume
