"""Where agents may be: for each axis an interval, whose two ends may be one place, or else a few values."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mfgtf.backend import Array, Tensor, column, constant, tf
from mfgtf.problem.model.states import States

FAR = 1e30  # stands for infinity in a graph, whose gradients would not be finite


@dataclass(frozen=True, eq=False)
class Space:
    low: Array
    high: Array
    periodic: Array
    states: Mapping[int, States] = field(default_factory=dict)

    @property
    def smooth(self) -> list[int]:
        """The axes that are no states."""
        return [axis for axis in range(len(self.low)) if axis not in self.states]

    @property
    def ends(self) -> Array:
        return np.array([self.low, self.high])

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    def folded_rows(self, x: Array) -> Array:
        """Return rows `[N, d]` wrapped round each period, mirrored at each other bound, and at the nearest states."""
        low, high = np.maximum(self.low, -FAR), np.minimum(self.high, FAR)
        mirrored = np.clip(np.where(x < low, 2 * low - x, np.where(x > high, 2 * high - x, x)), low, high)
        found = np.where(self.periodic, low + (x - low) % (high - low), mirrored)
        for axis, own in self.states.items():
            found[..., axis] = own.values[np.searchsorted(own.middles, x[..., axis])]
        return found

    def held(self, x: Tensor) -> Tensor:
        """Return columns `[d, N]` wrapped round each period, stopped at each other bound, and at the nearest states."""
        if not self.bounded:
            return x
        low, high = self._ends(x)
        if self.periodic.any():
            period = np.where(self.periodic, self.high - self.low, 1)
            start = column(np.where(self.periodic, self.low, 0), x)
            x -= column(period * self.periodic, x) * tf.floor((x - start) / column(period, x))
        return tf.minimum(tf.maximum(self.snapped(x), low), high)

    def snapped(self, x: Tensor) -> Tensor:
        """Return columns at the nearest states."""
        for axis, own in self.states.items():
            x = tf.concat([x[:axis], tf.gather(constant(own.values, x), own.place(x[axis]))[None], x[axis + 1 :]], 0)
        return x

    def folded(self, x: Tensor, mirrors: Array) -> Tensor:
        """Return columns `held`, but mirrored at the lower and upper bounds that `mirrors [2, d]` marks."""
        if mirrors.any():
            (low, high), (below, above) = self._ends(x), (column(2.0 * side, x) for side in mirrors)
            x += below * tf.nn.relu(low - x) - above * tf.nn.relu(x - high)
        return self.held(x)

    def _ends(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return column(np.maximum(self.low, -FAR), like), column(np.minimum(self.high, FAR), like)
