"""The density of a crowd whose paths merge, as a bump on each of some agents. Its mass is one by construction."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor, Weights, constant, total
from mfgtf.core.weighted import Weighted
from mfgtf.potential.flow.dynamics import Instant
from mfgtf.potential.served.coverage import between
from mfgtf.problem.external import OUTSIDE

TIMES = 65
ROWS = 256  # at a time, which bounds the memory of a large request


@keras.saving.register_keras_serializable("mfgtf")
class BlurredDensity(Weighted):
    """Gaussian bumps along the first `axes`, times one Gaussian along the rest, blended from one time to the next.

    The last `held` of those axes are a family's parameters, on which the density is conditional. Where the flow knows
    the exact density of agents who have not merged, the bumps are only `partial`: each counts `since` its agent has.
    """

    knows_absence = True

    def __init__(self, dim: int, axes: int, held: int, count: int, partial: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float64"})
        self.dim, self.axes, self.held, self.count, self.partial = dim, axes, held, count, partial
        shapes = {"places": (TIMES, axes, count), "heights": (TIMES, count), "since": (count,), "times": (TIMES,)}
        for name, shape in (shapes | {"center": (TIMES, dim), "widths": (TIMES, dim)}).items():
            self._add(name, np.ones(shape), trainable=False)
        self.built = True

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {key: getattr(self, key) for key in ("dim", "axes", "held", "count", "partial")}

    def log_density(self, weights: Weights, now: Instant) -> Tensor:
        flow, position, time = now.flow, now.state.position, now.time
        times = weights["times"][:, None]
        passed = total(tf.minimum(tf.maximum((time - times[:-1]) / (times[1:] - times[:-1]), 0), 1))
        rows = tf.transpose(tf.concat([time, passed, position[: self.axes]], 0))
        pieces, count = (tf.shape(rows)[0] + ROWS - 1) // ROWS, tf.shape(rows)[0]

        def onward(index: Tensor, found: Tensor) -> tuple[Tensor, Tensor]:
            return index + 1, tf.concat([found, self._bumps(weights, rows[index * ROWS : (index + 1) * ROWS])], 0)

        shapes = (tf.TensorShape([]), tf.TensorShape([None]))
        found = tf.while_loop(lambda index, _: index < pieces, onward, (0, tf.zeros([0], time.dtype)), shapes)[1]
        center, width = (
            tf.transpose(between(weights[name], passed[0] / (TIMES - 1)))[self.axes :] for name in ("center", "widths")
        )
        apart = (position[self.axes :] - center) / width
        found = tf.reshape(found, [1, count]) - total(apart * apart / 2 + tf.math.log(width * np.sqrt(2 * np.pi)))
        if not self.partial:
            return tf.where(time > 0, found, now.system.initial.log_density(position))
        first = flow.carry(flow.place(time, position), time, tf.zeros_like(time), 1)
        return tf.reduce_logsumexp(tf.concat([found, first.carried.density_set_out_with(now.system)], 0), 0, True)

    def _bumps(self, weights: Weights, rows: Tensor) -> Tensor:
        """Map rows of a time, the number of `times` passed, and a place to the logarithm of the bumps' sum."""
        place = rows[:, 1:2]
        slices = tf.minimum(tf.floor(place), TIMES - 2) + constant([0, 1], rows)
        places, heights, widths = (
            tf.gather(weights[name], tf.cast(slices, tf.int32)) for name in ("places", "heights", "widths")
        )
        squares = tf.square((places - rows[:, None, 2:, None]) / widths[:, :, : self.axes, None]) / 2
        if self.held:
            heights += tf.nn.log_softmax(-tf.reduce_sum(squares[:, :, -self.held :], 2)) + np.log(self.count)
        levels = heights - tf.reduce_sum(squares[:, :, : self.axes - self.held], 2)
        levels += tf.math.log(tf.maximum(1 - tf.abs(place - slices), 1e-30))[:, :, None]
        counted = (rows[:, :1] >= weights["since"])[:, None]
        return tf.reduce_logsumexp(tf.where(counted, tf.maximum(levels, OUTSIDE), constant(OUTSIDE, rows)), [1, 2])
