"""The crowd's density under a flow that only shifts, turns and stretches it, as in a linear-quadratic problem."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, Weights
from mfgtf.core.weighted import Weighted
from mfgtf.potential.flow.dynamics import Instant
from mfgtf.potential.networks import clock

TERMS, TIME_RANGE = 24, 0.999  # Chebyshev polynomials of the clock, and the share of their interval in use


@keras.saving.register_keras_serializable("mfgtf")
class AffineDensity(Weighted):
    """log ρ(x, t) = log ρ₀(origin + M(t)(x − center(t))) + log det M(t), on the clock of this `warp`."""

    knows_absence = True  # of the crowd, however far from it

    def __init__(self, dim: int, warp: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float64"})
        self.dim, self.warp = dim, warp
        for name, shape in {"maps": (TERMS * dim, dim), "curves": (dim + 1, TERMS), "origin": (dim, 1)}.items():
            self._add(name, np.zeros(shape), trainable=False)
        self.built = True

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"dim": self.dim, "warp": self.warp}

    @property
    def times(self) -> Array:
        """Those at which `follow` needs the maps."""
        return clock.warped(np.sin(np.linspace(0, np.pi / 2, TERMS)) ** 2, 1 / self.warp)

    def follow(self, centers: Array, maps: Array) -> None:
        """Pass through the crowd's centre, and the map M back to the start, at each of `times`."""
        solve = np.linalg.inv(self._basis(tf.constant(self.times[None])).numpy().T)
        curves = solve @ np.c_[centers, np.linalg.slogdet(maps)[1]]
        maps = np.tensordot(solve, maps, 1).reshape(-1, self.dim)
        self.assign({"maps": maps, "curves": curves.T, "origin": centers[0, :, None]})

    def log_density(self, weights: Weights, now: Instant) -> Tensor:
        basis, position = self._basis(now.time), now.state.position
        center, log_det = tf.split(weights["curves"] @ basis, [self.dim, 1])
        each = tf.reshape(weights["maps"] @ (position - center), [TERMS, self.dim, tf.shape(position)[1]])
        origin = tf.where(now.time > 0, weights["origin"] + tf.reduce_sum(each * basis[:, None], 0), position)
        return now.system.initial.log_density(origin) + log_det

    def _basis(self, time: Tensor) -> Tensor:
        return clock.chebyshev(clock.warped(time, self.warp), TERMS, TIME_RANGE)[0]
