"""The default recipe's potential, which travels with the crowd."""

from functools import cached_property, partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor, Weights, constant, total
from mfgtf.potential.networks import clock
from mfgtf.potential.networks.activations import Keep, hyperbola
from mfgtf.potential.networks.potential import BasePotential, Jet, Series
from mfgtf.potential.networks.resnet import ResNet, adjoint_product, repeated, weighted_sum

PATH_TERMS = clock.POWERS - 1  # of the frame's centre and spread
NETWORK_TERMS = 3  # of the network's first bias and readout, and of the shear
SHEARED = range(3, 33)  # active dimensions at which a full quadratic form pays for its weights
FRAME = ("start", "spread", "growth", "wind", "path", "swell")


@keras.saving.register_keras_serializable("mfgtf")
class MovingPotential(BasePotential):
    """Φ = Φ_frame + w(t)ᵀN(y, t) + ½ yᵀC(t)y at y = (x − m(t)) / s(t), for transport weight 1 and t in [0, 1].

    Φ_frame is the diagonal quadratic whose flow keeps y fixed: it carries the centre m and the spread s of each
    axis. The ResNet N and the shear C, which has no diagonal, see only the leading `active` axes.

    The frame is a fixed Gaussian solution (the weights in `FRAME`) plus a trained correction on the active axes:
    m = start + ∫ path·P, and s = spread · (1 + growth·t) · exp(∫ swell·P), for Legendre polynomials P. `wind` is
    the part of ṁ that a drift supplies. Where running costs shrink the crowd exponentially, `fading` shrinks w and C
    with its variance, or the smallest weight would make the flow stiff.
    """

    swells = True
    elementwise = 6  # the centre, the slope and the stretch, each with its rate

    def __init__(
        self,
        dim: int,
        active: int,
        width: int,
        depth: int,
        warp: float,
        fading: bool = False,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(dim, width, depth, **kwargs)
        self.active, self.warp, self.fading, self.keeps = active, warp, fading, depth > 0
        rng = np.random.default_rng(seed)
        for name in FRAME:
            shape = (dim, PATH_TERMS if name in ("wind", "path", "swell") else 1)
            self._add(name, np.full(shape, float(name == "spread")), trainable=False)
        self._add("path_change", np.zeros((active, PATH_TERMS)))
        self._add("swell_change", np.zeros((active, PATH_TERMS)))
        self._add("kernel", np.zeros((width, active)))
        self._add("kernel_focus", np.eye(active), trainable=False)  # see `core.flat_weights`; no part of Φ
        self._add("bias", rng.normal(0, [1.0, 0.5, 0.0], (width, NETWORK_TERMS)))  # ridges that sweep across the crowd
        self._add_residual_layers(rng, 0.5 / np.sqrt(width), 0.5)
        self._add("readout", np.zeros((width, NETWORK_TERMS)))
        if active in SHEARED:
            self._add("shear", np.zeros((active * (active - 1) // 2, NETWORK_TERMS)))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"active": self.active, "warp": self.warp, "fading": self.fading}

    def stride(self, name: str) -> float:
        # The loss feels these two only through a small readout.
        return 12.0 if name in ("kernel", "bias") else 1.0

    def prepare(self, weights: Weights) -> Weights:
        prepared = self._residual_layers(weights) | {"kernel": weights["kernel"]}
        if "shear" in weights:
            slots = np.zeros((self.active, self.active), np.int32)
            slots[np.triu_indices(self.active, 1)] = np.arange(weights["shear"].shape[0]) + 1
            matrices = tf.gather(tf.pad(tf.transpose(weights["shear"]), [(0, 0), (1, 0)]), slots + slots.T, axis=1)
            prepared["shear"] = tf.reshape(matrices, [-1, self.active])
        return prepared

    def curves(self, weights: Weights, time: Tensor) -> tuple[Weights, Weights]:
        plain = clock.powers(time)
        fast = plain if self.warp == 1 else clock.powers(clock.warped(time, self.warp))
        bases = {
            "integral": clock.basis(PATH_TERMS, -1, plain),
            "plain": clock.basis(PATH_TERMS, 0, plain),
            "plain_rate": clock.basis(PATH_TERMS, 1, plain),
            "fast": clock.basis(NETWORK_TERMS, 0, fast),
            "fast_rate": clock.basis(NETWORK_TERMS, 1, fast) * clock.warp_rate(time, self.warp),
        }
        if self.fading:
            shrinking = 2 * tf.reduce_mean(weights["swell"][: self.active], 0, keepdims=True)
            fade = tf.exp(shrinking @ bases["integral"])
            bases["faded"] = fade * bases["fast"]
            bases["faded_rate"] = fade * bases["fast_rate"] + shrinking @ bases["plain"] * bases["faded"]
        straight = 1 + weights["growth"] * time
        log_straight, straight_rate = tf.math.log(straight), weights["growth"] / straight
        return bases, {
            "center": weights["start"],
            "stretch": straight_rate,
            "stretch_rate": -straight_rate * straight_rate,
            "log_spread": tf.math.log(weights["spread"]) + log_straight,
            # Since t = 0: in many dimensions the volume at the start would swamp its change in float32.
            "log_volume": total(log_straight),
        }

    def series(self, weights: Weights) -> dict[str, Series]:
        inert = weights["path"].shape[0] - self.active
        path, swell = (weights[name] + _padded(weights[f"{name}_change"], inert) for name in ("path", "swell"))
        against, faded = weights["wind"] - path, "faded" if self.fading else "fast"
        network = {"bias": Series(weights["bias"], "fast"), "readout": Series(weights["readout"], faded)}
        if "shear" in weights:
            network["shear_mix"] = Series(constant(np.eye(NETWORK_TERMS), path), faded)
        return {
            "center_rate": Series(path, "plain"),
            "slope": Series(against, "plain"),
            "stretch": Series(swell, "plain"),
            "slope_rate": Series(against, "plain_rate"),
            "stretch_rate": Series(swell, "plain_rate"),
            "center": Series(path, "integral"),
            "log_spread": Series(swell, "integral"),
            "log_volume": Series(total(swell), "integral"),
            **network,
            **{f"{name}_rate": Series(rows, f"{basis}_rate") for name, (rows, basis) in network.items()},
        }

    def jet(self, prepared: Weights, scheduled: Weights, position: Tensor, keep: Keep | None = None) -> Jet:
        return _MovingJet(self, prepared | scheduled, position, keep)

    def active_part(self, weights: Weights) -> Weights:
        """Return the weights of the same potential on the active axes alone."""
        return {name: value[: self.active] if name in FRAME else value for name, value in weights.items()}

    @property
    def curved_axes(self) -> int:
        return self.active

    def coast(self, weights: Weights, position: Tensor, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        """Return where the frame alone carries agents, and the factor by which it stretches each axis."""
        before, after = (self.schedule(weights, time) for time in (start, end))
        stretch = tf.exp(after["log_spread"] - before["log_spread"])
        return after["center"] + stretch * (position - before["center"]), stretch


def _padded(rows: Tensor, inert: int) -> Tensor:
    return tf.pad(rows, [(0, inert), (0, 0)]) if inert else rows


class _MovingJet:
    def __init__(self, potential: MovingPotential, parts: Weights, position: Tensor, keep: Keep | None) -> None:
        self._at = partial(_MovingJet, potential, parts, keep=None)
        self.active, self.inert = potential.active, position.shape[0] - potential.active
        self.position = position
        self.offset, self.product = position - parts["center"], adjoint_product if keep else tf.matmul
        self.scale, self.inputs = tf.exp(-self._active(parts["log_spread"])), self._active(self.offset)
        if self.scale.shape[1] == 1:  # the same for all agents, so the weights take it in their place
            parts, self.scale = parts | self._scaled(parts, self.scale), None
        else:
            self.inputs *= self.scale
        first = self.product(parts["kernel"], self.inputs) + repeated(parts["bias"], position)
        self.parts = parts
        self.network = ResNet(parts, potential.depth, hyperbola, first, parts["readout"], self.scale, keep)
        self.log_volume, self.volume_rate = parts["log_volume"], total(parts["stretch"])

    @cached_property
    def phi(self) -> Tensor:
        phi = self.network.value + total((self.parts["slope"] - self.parts["stretch"] / 2 * self.offset) * self.offset)
        return phi + total(self._sheared("shear_mix") * self.inputs) / 2 if "shear" in self.parts else phi

    @cached_property
    def gradient(self) -> Tensor:
        return _padded(self._learned_gradient, self.inert) + self._frame_gradient

    @cached_property
    def time_derivative(self) -> Tensor:
        parts, network = self.parts, self.network
        frame = (parts["slope_rate"] - parts["stretch_rate"] / 2 * self.offset) * self.offset
        frame -= parts["center_rate"] * self._frame_gradient
        frame_velocity = self._active(parts["center_rate"] + parts["stretch"] * self.offset)
        rate = network.along_bias(parts["bias_rate"]) + weighted_sum(parts["readout_rate"], network.features)
        if "shear" in parts:
            rate += total(self._sheared("shear_mix_rate") * self.inputs) / 2
        return rate + total(frame) - total(self._learned_gradient * frame_velocity)

    @cached_property
    def varying_laplacian(self) -> Tensor:
        return self.network.laplacian

    def curvature(self, directions: Tensor, factors: Tensor) -> Tensor:
        """See `deep.NetworkJet.curvature`. Only queries under a limit need it, so autodiff will do."""
        position = tf.identity(self.position)
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(position)
            gradient = self._at(position).gradient
        each = [own + tf.zeros_like(position) for own in tf.unstack(directions, axis=1)]
        return total(tf.concat([total(own * tape.gradient(gradient, position, own)) for own in each], 0) * factors)

    @cached_property
    def _frame_gradient(self) -> Tensor:
        return self.parts["slope"] - self.parts["stretch"] * self.offset

    @cached_property
    def _learned_gradient(self) -> Tensor:
        if "shear" not in self.parts:
            return self.network.gradient
        sheared = self._sheared("shear_mix")
        return self.network.gradient + (sheared if self.scale is None else sheared * self.scale)

    @staticmethod
    def _scaled(parts: Weights, scale: Tensor) -> Weights:
        scaled = {"kernel": parts["kernel"] * tf.transpose(scale)}
        if "shear" in parts:
            scaled["shear"] = parts["shear"] * tf.tile(scale * tf.transpose(scale), [NETWORK_TERMS, 1])
        return scaled

    def _sheared(self, mix: str) -> Tensor:
        """Return C y, or its rate of change at fixed y."""
        if self.parts[mix].shape[1] == 1:
            matrices = tf.reshape(self.parts["shear"], [NETWORK_TERMS, self.active, self.active])
            return self.product(tf.reduce_sum(matrices * self.parts[mix][:, None], 0), self.inputs)
        products = tf.reshape(self.parts["shear"] @ self.inputs, [NETWORK_TERMS, self.active, tf.shape(self.inputs)[1]])
        return tf.reduce_sum(products * self.parts[mix][:, None], 0)

    def _active(self, values: Tensor) -> Tensor:
        return values[: self.active] if self.inert else values
