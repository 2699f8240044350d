"""A quadratic potential, whose flow only shifts, turns and stretches the crowd."""

from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, Weights, total
from mfgtf.potential.networks import clock
from mfgtf.potential.networks.activations import Keep
from mfgtf.potential.networks.deep import forms_curvature
from mfgtf.potential.networks.guided import GUIDE_RANGE
from mfgtf.potential.networks.potential import BasePotential, Jet

TERMS = 40


@keras.saving.register_keras_serializable("mfgtf")
class AffinePotential(BasePotential):
    """Φ = slopeᵀo + ½ oᵀPo at o = x − center. Its flow maps o by exp(`swell`) × `onward`, the inverse of `back`.

    Each is a sum of Chebyshev polynomials on the clock of `guide_warp`. The matrices are blends of a few fixed ones,
    whose numbers are `forms`. With P alone it has no flow, and serves as the −log ρ of a Gaussian.
    """

    keeps = False
    straight = exact = True
    guide_warp: float

    def __init__(self, dim: int, forms: dict[str, int], guide_warp: float = 1.0, **kwargs: Any) -> None:
        super().__init__(dim, dim, 0, **kwargs | {"dtype": "float64"})
        self.forms, self.guide_warp = dict(forms), guide_warp
        for name, rows in {"center": dim, "slope": dim, "swell": 1}.items():
            self._add(name, np.zeros((rows, TERMS)), trainable=False)
        for name, count in forms.items():
            self._add(f"{name}_forms", np.zeros((count * dim, dim)), trainable=False)
            self._add(f"{name}_blend", np.zeros((count, TERMS)), trainable=False)

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name, "dim": self.dim, "forms": dict(self.forms), "guide_warp": self.guide_warp}

    def follow(self, times: Array, curves: dict[str, Array]) -> None:
        """Fit each of the named weights to its values `[times, rows]`."""
        solve = np.linalg.pinv(self._bases(tf.constant(times[None]))[0].numpy().T)
        self.assign({name: (solve @ values).T for name, values in curves.items()})

    def prepare(self, weights: Weights) -> Weights:
        return weights

    def schedule(self, weights: Weights, time: Tensor) -> Weights:
        return {"time": time}

    def jet(self, prepared: Weights, scheduled: Weights, position: Tensor, keep: Keep | None = None) -> Jet:
        return _Jet(self, prepared, scheduled["time"], position)

    def displace(
        self, prepared: Weights, position: Tensor, start: Tensor, end: Tensor, onward: bool = False
    ) -> tuple[Tensor, Tensor]:
        before, after = self._bases(start)[0], self._bases(end)[0]
        first = _product(prepared, "back", before, position - prepared["center"] @ before)
        swell = prepared["swell"] @ (after - before) + tf.zeros_like(position[:1])
        return prepared["center"] @ after + tf.exp(swell) * _product(prepared, "onward", after, first), self.dim * swell

    def _bases(self, time: Tensor) -> tuple[Tensor, Tensor]:
        return clock.chebyshev(clock.warped(time, self.guide_warp), TERMS, GUIDE_RANGE)


def _product(weights: Weights, name: str, basis: Tensor, vectors: Tensor) -> Tensor:
    blend = weights[f"{name}_blend"] @ basis
    each = tf.reshape(weights[f"{name}_forms"] @ vectors, [blend.shape[0], vectors.shape[0], tf.shape(vectors)[1]])
    return tf.reduce_sum(each * blend[:, None], 0)


class _Jet:
    """Nothing is built until it is asked for, since tracing takes most of the time that a closed form needs."""

    def __init__(self, potential: AffinePotential, weights: Weights, time: Tensor, position: Tensor) -> None:
        self.potential, self.weights, self.time, self.position = potential, weights, time, position
        self.volume_rate = self.log_volume = tf.zeros([1, 1], position.dtype)

    @cached_property
    def phi(self) -> Tensor:
        return total((self._slope + self._pull / 2) * self._offset)

    @cached_property
    def gradient(self) -> Tensor:
        return self._slope + self._pull

    @cached_property
    def time_derivative(self) -> Tensor:
        weights, rates = self.weights, self._bases[1] * clock.warp_rate(self.time, self.potential.guide_warp)
        by_offset = weights["slope"] @ rates + _product(weights, "hessian", rates, self._offset) / 2
        return total(by_offset * self._offset - self.gradient * (weights["center"] @ rates))

    @cached_property
    def varying_laplacian(self) -> Tensor:
        axes = tf.eye(self.potential.dim, dtype=self.position.dtype)
        return self.curvature(axes[:, :, None], tf.ones_like(axes[:, :1]))

    def curvature(self, directions: Tensor, factors: Tensor) -> Tensor:
        """See `NetworkJet.curvature`."""
        blend = self.weights["hessian_blend"] @ self._bases[0]
        return forms_curvature(self.weights["hessian_forms"], blend, directions, factors) + 0 * self.position[:1]

    @cached_property
    def _bases(self) -> tuple[Tensor, Tensor]:
        return self.potential._bases(self.time)

    @cached_property
    def _offset(self) -> Tensor:
        return self.position - self.weights["center"] @ self._bases[0]

    @cached_property
    def _slope(self) -> Tensor:
        return self.weights["slope"] @ self._bases[0]

    @cached_property
    def _pull(self) -> Tensor:
        return _product(self.weights, "hessian", self._bases[0], self._offset)
