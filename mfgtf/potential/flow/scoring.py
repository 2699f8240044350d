"""The objective on given agents and a given time grid, with no gradient."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, mean
from mfgtf.core.devices import Devices, Kernel
from mfgtf.core.evidence.optimum import COSTS
from mfgtf.core.flat_weights import Layout
from mfgtf.potential.flow import agents, rk4
from mfgtf.potential.flow.dynamics import Flow, Instant
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.problem.system import System

MAX_STEPS = 1024
PARTS = (*COSTS, "hjb")


@dataclass(frozen=True)
class Score:
    """Means over each chunk of agents, in the user's units.

    Attributes:
        parts: `[chunks, 4]`, in the order of `PARTS`. `hjb` is E[∫|residual| dt + |Φ − G|] at Φ's true level,
            with the second part alone under diffusion.
        residuals: the mean HJB residual at each RK4 stage, and last the terminal one, in solver units. A
            validation has none.
    """

    parts: Array
    residuals: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def objective(self) -> float:
        return float(self.parts[:, :3].sum(1).mean())

    @property
    def size(self) -> float:
        """What errors are measured against: the objective's parts without their signs."""
        return float(np.abs(self.parts[:, :3].mean(0)).sum())

    def means(self) -> dict[str, float]:
        return {"objective": self.objective} | dict(zip(PARTS, self.parts.mean(0).tolist(), strict=True))


def rates(now: Instant, share: Tensor) -> Tensor:
    """Return `[3, N]`: the rates at which each agent's `transport`, `running` and `hjb` grow."""
    off = tf.zeros_like(share) if now.diffusion else tf.abs(now.hjb_residual - mean(now.hjb_residual, share))
    return tf.concat([now.transport + now.density_bias, now.running, off], 0)


def totals(integrals: Tensor, last: Instant, share: Tensor) -> Tensor:
    """Return each agent's `PARTS`, from the integrals of `rates` and the agents at the horizon."""
    off = tf.abs(last.terminal_residual - mean(last.terminal_residual, share))
    return tf.concat([integrals[:2], last.terminal, integrals[2:] + off], 0)


class Scorer:
    """Scores any trainable weights of one potential."""

    def __init__(self, system: System, potential: BasePotential, devices: Devices, dtype: str) -> None:
        self.system, self.potential, self.devices, self.dtype = system, potential, devices, dtype
        self.layout, self.kernel = Layout(potential), Kernel(self._chunk)
        self.most_steps = max(MAX_STEPS, 2 * potential.most_steps)

    def __call__(self, flat: Array, steps: int, placed: Any) -> Score:
        rows = self.devices.map(self.kernel, (flat.astype(self.dtype), np.array(steps, np.int32)), placed)
        means = rows.mean(0)
        return Score(rows[:, :4] * self.system.units.cost, np.append(means[5 : 5 + rk4.STAGES * steps], means[4]))

    def compile_ahead(self) -> None:
        size = self.devices.chunk(self.system.dim, self.potential.costly)
        chunks = agents.draw(self.system, size, size, np.random.default_rng(0), "sobol", self.dtype)
        flat = self.layout.flatten(self.potential.arrays()).astype(self.dtype)
        self.devices.compile_ahead(self.kernel, (flat, np.array(1, np.int32)), self.devices.place(chunks))

    def _chunk(self, flat: Tensor, steps: Tensor, position: Tensor, log_density: Tensor, share: Tensor) -> Tensor:
        def observe(index: Tensor, stage: rk4.Stage, now: Instant, record: Any) -> Any:
            levels = tf.tensor_scatter_nd_update(record[1], [[index]], mean(now.hjb_residual, share)[0])
            return record[0] + stage.weight * rates(now, share), levels

        flow, zero = Flow(self.system, self.potential, self.layout.tensors(flat)), tf.zeros([1, 1], flat.dtype)
        record = (tf.zeros([3, share.shape[1]], flat.dtype), tf.zeros(rk4.STAGES * self.most_steps, flat.dtype))
        state = flow.launch(position, log_density)
        last, (paid, levels) = flow.advance(state, zero, zero + 1, steps, share, observe, record)
        means = mean(tf.concat([totals(paid, last, share), last.terminal_residual], 0), share)
        return tf.concat([means[:, 0], levels], 0)
