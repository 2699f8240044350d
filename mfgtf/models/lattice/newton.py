"""Newton's step for a path of aggregates, by the Jacobian of a coarse lattice.

Damped iteration is slow on a long path, since a crowd answers what it foresees years ahead. How it answers hardly
depends on the lattice, so a coarse one's Jacobian serves the others (after Auclert and others, 2021).
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array

MOST_LEVELS = 400  # times × aggregates
STEP = 0.01  # of an aggregate's spread


class Newton(NamedTuple):
    """`inverse` maps the residuals `[times, K]`, flattened, to the change of the aggregates that undoes them."""

    times: Array
    inverse: Array

    @classmethod
    def measured(cls, times: Array, residual: Callable[[Array], Array], spreads: Array) -> "Newton":
        """`residual` maps a change of the aggregates to what the crowd then makes of them, less themselves."""
        shape, steps = (len(times), len(spreads)), np.tile(STEP * spreads, len(times))
        first = residual(np.zeros(shape))
        columns = [(residual(own.reshape(shape)) - first).ravel() / steps for own in np.diag(steps)]
        return cls(times, -np.linalg.pinv(np.transpose(columns), 1e-4) * np.divide.outer(steps, steps))

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> "Newton | None":
        return cls(arrays["newton_times"], arrays["newton"]) if "newton" in arrays else None

    def stored(self) -> dict[str, Array]:
        return {"newton_times": self.times, "newton": self.inverse}

    def step(self, times: Array, residual: Array) -> Array:
        """What the coarse times cannot show of a `residual [times, K]` is followed as it is."""
        coarse = np.transpose([np.interp(self.times, times, own) for own in residual.T])
        more = (self.inverse @ coarse.ravel()).reshape(coarse.shape) - coarse
        return residual + np.transpose([np.interp(times, self.times, own) for own in more.T])
