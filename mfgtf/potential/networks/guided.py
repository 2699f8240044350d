"""A deep potential about a given path: a time course's mean, or the solution of a Riccati equation."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, Weights, column, total
from mfgtf.potential.networks import clock
from mfgtf.potential.networks.activations import Keep
from mfgtf.potential.networks.deep import DeepPotential, NetworkJet, forms_curvature
from mfgtf.potential.networks.potential import Jet, Series

GUIDE_RANGE = 0.999
CURVES = ("center", "log_spread", "slope", "log_gain", "level")


class Guide(NamedTuple):
    """The fixed part of a `GuidedPotential`, with a row for each of some times."""

    times: Array
    center: Array
    log_spread: Array
    slope: Array
    log_gain: Array
    level: Array
    forms: Array | None = None  # `[k, d, d]`, the same at all times
    blend: Array | None = None  # their shares in P


@keras.saving.register_keras_serializable("mfgtf")
class GuidedPotential(DeepPotential):
    """Φ = level + slopeᵀo + ½ oᵀPo + gain · N(o / spread, τ) at o = x − center, for a `DeepPotential` N.

    All but N are fixed curves: sums of `guide_terms` Chebyshev polynomials of the clock τ, which is paced by `knots`
    and warped by `warp`. Only a `curved` one has the matrix P: one term for each polynomial, or a blend of a few
    `forms`. With a `guide_warp` the curves have that clock, for a gain that soars at the end, and N has plain time.
    """

    def __init__(
        self,
        dim: int,
        *sizes: Any,
        guide_terms: int = 24,
        curved: bool = False,
        knots: Sequence[float] = (),
        warp: float = 1.0,
        growth: float = 0.0,
        forms: int | None = None,
        guide_warp: float | None = None,
        least_steps: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(dim, *sizes, **kwargs)
        self.guide_terms, self.curved, self.warp, self.growth = guide_terms, curved, warp, growth
        self.forms, self.guide_warp, self.least_steps = forms, guide_warp, least_steps
        self.most_steps = max(self.most_steps, 16 * least_steps)  # a stable step is far from an exact one
        self.knots = np.array(knots, float)  # type: ignore[assignment]
        for name in CURVES:
            self._add(name, np.zeros((1 if name in CURVES[3:] else dim, guide_terms)), trainable=False)
        if curved:
            self._add("hessians", np.zeros(((forms or guide_terms) * dim, dim)), trainable=False)
        if forms:
            self._add("blend", np.zeros((forms, guide_terms)), trainable=False)

    def get_config(self) -> dict[str, Any]:
        own = {
            name: getattr(self, name)
            for name in ("guide_terms", "curved", "warp", "growth", "forms", "guide_warp", "least_steps")
        }
        return super().get_config() | own | {"knots": [float(knot) for knot in self.knots]}

    def guide_basis(self, times: Array) -> Array:
        """Return the polynomials of the fixed curves, `[times, guide_terms]`."""
        return self.curves({}, tf.constant(times[None], tf.float64))[0]["guide"].numpy().T

    def follow(self, guide: Guide, terms: int | None = None) -> None:
        """Fit the fixed curves, with only the first `terms` polynomials if the guide is noisy."""
        solve = np.zeros((self.guide_terms, len(guide.times)))
        solve[:terms] = np.linalg.pinv(self.guide_basis(guide.times)[:, :terms])
        self.assign({name: (solve @ getattr(guide, name)).reshape(len(solve), -1).T for name in CURVES})
        if guide.forms is not None and guide.blend is not None:
            self.assign({"hessians": guide.forms.reshape(-1, self.dim), "blend": (solve @ guide.blend).T})

    def prepare(self, weights: Weights) -> Weights:
        return super().prepare(weights) | ({"hessians": weights["hessians"]} if self.curved else {})

    def curves(self, weights: Weights, time: Tensor) -> tuple[Weights, Weights]:
        even, pace = clock.paced(time, self.knots), clock.pace_rate(time, self.knots)
        warp = self.guide_warp or self.warp
        now, rate = clock.warped(even, warp), pace * clock.warp_rate(even, warp)
        values, rates = clock.chebyshev(now, self.guide_terms, GUIDE_RANGE)
        own, own_rate = (even, pace) if self.guide_warp else (now, rate)
        bases = super().curves(weights, own)[0]
        return bases | {"time_rate": own_rate * bases["time_rate"], "guide": values, "guide_rate": rate * rates}, {}

    def series(self, weights: Weights) -> dict[str, Series]:
        entries = {name: weights[name] for name in CURVES}
        if self.curved:
            entries["blend"] = (
                weights["blend"] if self.forms else tf.eye(self.guide_terms, dtype=weights["level"].dtype)
            )
        own = {f"{name}{end}": Series(rows, f"guide{end}") for end in ("", "_rate") for name, rows in entries.items()}
        return super().series(weights) | own

    def jet(self, prepared: Weights, scheduled: Weights, position: Tensor, keep: Keep | None = None) -> Jet:
        return _GuidedJet(prepared | scheduled, self.depth, position)


@keras.saving.register_keras_serializable("mfgtf")
class PiecewisePotential(GuidedPotential):
    """Its fixed curves are straight from each of its `knots` to the next, for a gain that no polynomial follows."""

    def curves(self, weights: Weights, time: Tensor) -> tuple[Weights, Weights]:
        legs = (time - column(self.knots[:-1], time)) / (lengths := column(np.diff(self.knots), time))
        passed = tf.pad(tf.minimum(tf.maximum(legs, 0), 1), [(1, 0), (0, 0)], constant_values=1)
        rates = tf.pad(tf.cast((legs >= 0) & (legs < 1), time.dtype) / lengths, [(1, 0), (0, 0)])
        hats, slopes = (part - tf.pad(part[1:], [(0, 1), (0, 0)]) for part in (passed, rates))
        return super().curves(weights, time)[0] | {"guide": hats, "guide_rate": slopes}, {}


class _GuidedJet:
    def __init__(self, parts: Weights, depth: int, position: Tensor) -> None:
        self.parts, self.offset = parts, position - parts["center"]
        self.scale, self.gain = tf.exp(-parts["log_spread"]), tf.exp(parts["log_gain"])
        self.network = NetworkJet(parts, depth, self.offset * self.scale)
        self.volume_rate = self.log_volume = tf.zeros([1, 1], position.dtype)

    @cached_property
    def phi(self) -> Tensor:
        fixed = total((self.parts["slope"] + self._pull("blend") / 2) * self.offset) + self.parts["level"]
        return fixed + self.gain * self.network.phi

    @cached_property
    def gradient(self) -> Tensor:
        return self.parts["slope"] + self._pull("blend") + self.learned_gradient

    @cached_property
    def time_derivative(self) -> Tensor:
        parts, network = self.parts, self.network
        by_offset = (
            parts["slope_rate"] + self._pull("blend_rate") / 2 - self.learned_gradient * parts["log_spread_rate"]
        )
        learned = self.gain * (network.time_derivative + parts["log_gain_rate"] * network.phi)
        return total(by_offset * self.offset - self.gradient * parts["center_rate"]) + parts["level_rate"] + learned

    @cached_property
    def varying_laplacian(self) -> Tensor:
        axes = tf.eye(self.offset.shape[0], dtype=self.offset.dtype)
        return self.curvature(axes[:, :, None], tf.ones_like(axes[:, :1]))

    def curvature(self, directions: Tensor, factors: Tensor) -> Tensor:
        """See `NetworkJet.curvature`."""
        learned = self.gain * self.network.curvature(directions * self.scale[:, None], factors)
        if "hessians" not in self.parts:
            return learned
        return learned + forms_curvature(self.parts["hessians"], self.parts["blend"], directions, factors)

    @cached_property
    def learned_gradient(self) -> Tensor:
        return self.gain * self.scale * self.network.gradient

    def _pull(self, blend: str) -> Tensor:
        """Return P o, or its rate of change at a fixed o."""
        if "hessians" not in self.parts:
            return 0.0
        shares, dim = self.parts[blend], self.offset.shape[0]
        if shares.shape[1] == 1:
            matrix = tf.transpose(shares) @ tf.reshape(self.parts["hessians"], [-1, dim * dim])
            return tf.reshape(matrix, [dim, dim]) @ self.offset
        each = tf.reshape(self.parts["hessians"] @ self.offset, [shares.shape[0], dim, tf.shape(self.offset)[1]])
        return tf.reduce_sum(each * shares[:, None], 0)
