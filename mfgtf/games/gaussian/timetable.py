"""A potential's schedule at every RK4 stage, as one matrix product.

Whatever no trained weight changes is worked out beforehand, once for each number of steps, and reaches the compiled
step as data. XLA would otherwise spend longer on those few numbers than on the agents.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor, Weights
from mfgtf.potential.flow import rk4
from mfgtf.potential.networks.potential import BasePotential


class Times(NamedTuple):
    """A time grid of `stages` stages. The other arrays have a row for each; the spare rows are at the horizon."""

    stages: Tensor
    clock: Tensor  # the fields of `rk4.Stage`
    bases: Tensor
    offsets: Tensor


class Timetable:
    """For grids of up to `capacity` steps. `sizes` gives the columns of each entry of the schedule in a row."""

    def __init__(self, potential: BasePotential, capacity: int, dtype: str) -> None:
        self.potential, self.weights, self.dtype = potential, potential.tensors(), dtype
        self.rows = rk4.STAGES * capacity + 1
        series = potential.series(self.weights)
        self.sizes = {name: int(entry.coefficients.shape[0]) for name, entry in series.items()}
        self.terms = {entry.basis: int(entry.coefficients.shape[1]) for entry in series.values()}
        self._times: dict[tuple[int, float], Times] = {}

    def times(self, steps: int, lean: float = 1.0) -> Times:
        """Return a grid on the potential's own clock, warped further by `lean`."""
        if (steps, lean) not in self._times:
            zero = tf.zeros([1, 1], self.potential.dtype)
            grid = rk4.Grid(zero, zero + 1, steps, self.potential.warp * lean)
            stages = grid.stage(np.minimum(np.arange(self.rows), grid.stages - 1))
            bases, offsets = self.potential.curves(self.weights, stages.time)
            shifts = [np.broadcast_to(offsets.get(name, 0), (size, self.rows)) for name, size in self.sizes.items()]
            blocks = (stages, [bases[name] for name in self.terms], shifts)
            arrays = (tf.constant(np.concatenate(block).T, self.dtype) for block in blocks)
            self._times[steps, lean] = Times(tf.constant(grid.stages), *arrays)
        return self._times[steps, lean]

    def table(self, weights: Weights, times: Times) -> Tensor:
        """Return the schedule, with a row for each stage."""
        ends, blocks = dict(zip(self.terms, np.cumsum(list(self.terms.values())).tolist(), strict=True)), []
        for basis, run in groupby(self.potential.series(weights).values(), lambda entry: entry.basis):
            margins = (ends[basis] - self.terms[basis], times.bases.shape[1] - ends[basis])
            blocks.append(tf.pad(tf.concat([entry.coefficients for entry in run], 0), [(0, 0), margins]))
        return times.offsets + tf.matmul(times.bases, tf.concat(blocks, 0), transpose_b=True)
