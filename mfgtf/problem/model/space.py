"""Where agents may be: an interval for each axis, whose two ends may be one place."""

from dataclasses import dataclass

import numpy as np

from mfgtf.backend import Array, Tensor, column, tf

FAR = 1e30  # stands for infinity in a graph, whose gradients would not be finite


@dataclass(frozen=True, eq=False)
class Space:
    low: Array
    high: Array
    periodic: Array

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    def folded_rows(self, x: Array) -> Array:
        """Return rows `[N, d]` wrapped round each period, and mirrored at each other bound."""
        low, high = np.maximum(self.low, -FAR), np.minimum(self.high, FAR)
        mirrored = np.clip(np.where(x < low, 2 * low - x, np.where(x > high, 2 * high - x, x)), low, high)
        return np.where(self.periodic, low + (x - low) % (high - low), mirrored)

    def held(self, x: Tensor) -> Tensor:
        """Return columns `[d, N]` wrapped round each period, and stopped at each other bound."""
        if not self.bounded:
            return x
        low, high = self._ends(x)
        if self.periodic.any():
            period = np.where(self.periodic, self.high - self.low, 1)
            start = column(np.where(self.periodic, self.low, 0), x)
            x -= column(period * self.periodic, x) * tf.floor((x - start) / column(period, x))
        return tf.minimum(tf.maximum(x, low), high)

    def folded(self, x: Tensor, mirrors: Array) -> Tensor:
        """Return columns `held`, but mirrored at the lower and upper bounds that `mirrors [2, d]` marks."""
        if mirrors.any():
            (low, high), (below, above) = self._ends(x), (column(2.0 * side, x) for side in mirrors)
            x += below * tf.nn.relu(low - x) - above * tf.nn.relu(x - high)
        return self.held(x)

    def _ends(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return column(np.maximum(self.low, -FAR), like), column(np.minimum(self.high, FAR), like)
