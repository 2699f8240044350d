"""The objective on given agents and a given time grid, with no gradient."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor
from mfgtf.layers import rk4
from mfgtf.layers.dynamics import Flow, Instant
from mfgtf.layers.potential import BasePotential
from mfgtf.problem.system import System
from mfgtf.training.devices import Devices, Kernel
from mfgtf.training.layout import Layout
from mfgtf.training.objective import mean

MAX_STEPS = 1024
PARTS = ("transport", "running", "terminal", "hjb")


@dataclass(frozen=True)
class Score:
    """Means over each chunk of agents, in the user's units.

    Attributes:
        parts: `[chunks, 4]`, in the order of `PARTS`. `hjb` is E[∫|residual| dt + |Φ − G|] at Φ's true level,
            with the second part alone under diffusion.
        residuals: the mean HJB residual at each RK4 stage, and last the terminal one, in solver units.
    """

    parts: Array
    residuals: Array

    @property
    def objective(self) -> float:
        return float(self.parts[:, :3].sum(1).mean())

    @property
    def size(self) -> float:
        """What errors are measured against: the objective's parts without their signs."""
        return float(np.abs(self.parts[:, :3].mean(0)).sum())

    def means(self) -> dict[str, float]:
        return {"objective": self.objective} | dict(zip(PARTS, self.parts.mean(0).tolist(), strict=True))


class Scorer:
    """Scores any trainable weights of one potential."""

    def __init__(self, system: System, potential: BasePotential, devices: Devices, dtype: str) -> None:
        self.system, self.potential, self.devices, self.dtype = system, potential, devices, dtype
        self.layout, self.kernel = Layout(potential), Kernel(self._chunk)

    def __call__(self, flat: Array, steps: int, placed: Any) -> Score:
        rows = self.devices.map(self.kernel, (flat.astype(self.dtype), np.array(steps, np.int32)), placed)
        means = rows.mean(0)
        return Score(rows[:, :4] * self.system.units.cost, np.append(means[5 : 5 + rk4.STAGES * steps], means[4]))

    def _chunk(self, flat: Tensor, steps: Tensor, position: Tensor, share: Tensor) -> Tensor:
        def observe(index: Tensor, stage: rk4.Stage, now: Instant, record: Any) -> Any:
            level = mean(now.hjb_residual, share)
            off = tf.zeros_like(share) if self.system.diffusion else tf.abs(now.hjb_residual - level)
            rates = tf.concat([now.transport, now.running, off], 0)
            return record[0] + stage.weight * rates, tf.tensor_scatter_nd_update(record[1], [[index]], [level])

        flow, zero = Flow(self.system, self.potential, self.layout.tensors(flat)), tf.zeros([1, 1], flat.dtype)
        record = (tf.zeros([3, share.shape[1]], flat.dtype), tf.zeros(rk4.STAGES * MAX_STEPS, flat.dtype))
        last, (paid, levels) = flow.advance(flow.launch(position), zero, zero + 1, steps, share, observe, record)
        level = mean(last.terminal_residual, share)
        parts = tf.concat([paid[:2], last.terminal, paid[2:] + tf.abs(last.terminal_residual - level)], 0)
        return tf.concat([tf.reduce_sum(parts * share, 1), [level], levels], 0)
