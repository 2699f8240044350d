"""The crowd's density in one pass: a learned map back to the start, with its change of volume."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, Weights, total
from mfgtf.core.weighted import Weighted
from mfgtf.potential.flow.dynamics import Instant
from mfgtf.potential.networks import clock
from mfgtf.potential.networks.deep import TIME_RANGE
from mfgtf.potential.networks.waves import sine_and_cosine

TERMS = 16  # Chebyshev polynomials of time
DEPTH = 3
FAR = 8  # spreads along any axis, beyond which nobody is


class Origin(NamedTuple):
    """Where agents started, and what their log-density has gained since. `emptiness` is positive where nobody is."""

    position: Tensor
    gain: Tensor
    emptiness: Tensor


@keras.saving.register_keras_serializable("mfgtf")
class QuickDensity(Weighted):
    """log ρ(x, t) = log ρ₀(origin) + gain. So the start's own edges and lumps need not be learned.

    The network sees x in a frame that moves with the crowd, x itself, and the flow's velocity there, which shows it
    where the crowd splits.
    """

    knows_absence = True  # of the crowd, however far from it

    def __init__(self, dim: int, width: int = 64, knots: Sequence[float] = (), seed: int = 0, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float64"})
        self.dim, self.width, self.knots, rng = dim, width, tuple(map(float, knots)), np.random.default_rng(seed)
        waves, squares, plain = 24 * (dim <= 4) or 2, max(2 * dim, 8), 3 * dim + TERMS
        self._add("frame", np.zeros((4 * dim, TERMS)), trainable=False)
        self._add("way", np.ones((2 * dim, 1)), trainable=False)
        self._add("frequencies", rng.normal(size=(waves, 3 * dim)) * np.repeat([1, 0, 1], dim) * (dim <= 4))
        self._add("projections", rng.normal(0, plain**-0.5, (squares, plain)))
        self._add("kernel_0", rng.normal(0, 0.8, (width, inputs := plain + squares + 2 * waves)) / np.sqrt(inputs))
        for layer in range(1, DEPTH + 1):
            self._add(f"kernel_{layer}", rng.normal(0, width**-0.5, (width, width + TERMS)))
        self._add("readout", np.zeros((3 * dim + 2, width + plain)))
        self.built = True

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"dim": self.dim, "width": self.width, "knots": list(self.knots)}

    def follow(self, times: Array, position: Array, velocity: Array) -> None:
        """Set the frames from agents `[K, N, d]` at each of K times."""
        spreads = [part.std(1) + 0.02 * part.std(1).mean() + 1e-9 for part in (position, velocity)]
        curves = np.hstack([position.mean(1), velocity.mean(1), *np.log(spreads)])
        basis, smooth = self._basis(tf.constant(times[None])).numpy().T, np.diag(1e-3 * np.arange(TERMS) ** 2)
        frame = np.linalg.solve(basis.T @ basis + smooth, basis.T @ curves).T
        way = np.r_[position.mean((0, 1)), np.full(self.dim, position.std((0, 1)).max() / 2)]
        self.assign({"frame": frame, "way": way[:, None]})

    def log_density(self, weights: Weights, now: Instant) -> Tensor:
        initial, position, velocity, time = now.system.initial, now.state.position, now.flow_velocity, now.time
        found = self.origin(weights, position, velocity, time)
        return initial.log_density(found.position) + found.gain - tf.square(tf.nn.relu(found.emptiness))

    def origin(self, weights: Weights, position: Tensor, velocity: Tensor, time: Tensor) -> Origin:
        basis = self._basis(time)
        center, drift, log_spread, log_pace = tf.split(weights["frame"] @ basis, 4)
        first, _, first_log_spread, _ = tf.split(weights["frame"] @ self._basis(tf.zeros([1, 1], time.dtype)), 4)
        middle, size = tf.split(weights["way"], 2)
        own, pace = (position - center) * tf.exp(-log_spread), (velocity - drift) * tf.exp(-log_pace)
        beyond = tf.reduce_max(tf.abs(own), 0, keepdims=True) - FAR
        seen = [tf.minimum(tf.maximum(part, -4 * FAR), 4 * FAR) for part in (own, pace, (position - middle) / size)]
        seen[1] *= tf.math.rsqrt(1 + tf.square(seen[1] / 4))
        angles, plain = weights["frequencies"] @ tf.concat(seen, 0), tf.concat([*seen, basis], 0)
        inputs = [plain, tf.square(weights["projections"] @ plain) / 2, *sine_and_cosine(angles)]
        hidden = _silu(weights["kernel_0"] @ tf.concat(inputs, 0))
        for layer in range(1, DEPTH + 1):
            hidden += _silu(weights[f"kernel_{layer}"] @ tf.concat([hidden, basis], 0))
        outputs = weights["readout"] @ tf.concat([hidden, plain], 0) * tf.tanh(12 * clock.paced(time, self.knots))
        shift, by_place, by_pace, gain, emptiness = tf.split(outputs, [self.dim] * 3 + [1, 1])
        return Origin(
            first + tf.exp(first_log_spread) * (own + shift + (by_place * seen[0] + by_pace * seen[1]) / 2),
            gain + total(first_log_spread - log_spread),
            tf.maximum(4 * emptiness - 2, beyond * tf.cast(time > 0, time.dtype)),
        )

    def _basis(self, time: Tensor) -> Tensor:
        return clock.chebyshev(clock.paced(time, self.knots), TERMS, TIME_RANGE)[0]


def _silu(value: Tensor) -> Tensor:
    return value * tf.sigmoid(value)
