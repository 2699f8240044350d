"""Moves given points along a potential's flow, compiled and in float32, for checks and figures."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor
from mfgtf.layers.dynamics import Flow
from mfgtf.layers.potential import BasePotential
from mfgtf.problem.system import System
from mfgtf.simulation.devices import Devices, Kernel

CHUNK = 256
STEPS = 32


class Walked(NamedTuple):
    """Points at the end of a walk, in the user's units. `value` is the `phi` or the `log_det` asked for, or zero.

    The value `ledger` has three columns: Φ, the logarithm of the growth on the way, and the rate of paying at the end.
    """

    position: Array
    value: Array


class Walker:
    """It reads all the potential's weights at each call, and runs on this process's own device."""

    def __init__(self, system: System, potential: BasePotential) -> None:
        self.system, self.potential = system, potential
        self.shapes = {name: value.shape for name, value in potential.arrays().items()}
        self._kernels = {value: Kernel(partial(self._chunk, value)) for value in ("", "phi", "log_det", "ledger")}

    @classmethod
    def of(cls, system: System, potential: BasePotential) -> "Walker":
        """Return the potential's own walker, which is compiled once. A potential has one system."""
        if "_walker" not in potential.__dict__:  # past Keras, which would track it
            potential.__dict__["_walker"] = cls(system, potential)
        return potential.__dict__["_walker"]

    def walk(self, x: Array, start: float, end: float, steps: int = STEPS, value: str = "") -> Walked:
        """Carry rows between two of the user's times."""
        units, devices = self.system.units, _local_devices()
        columns = units.points(x[np.arange(len(x) + -len(x) % CHUNK) % len(x)]).T.astype(np.float32)
        placed = devices.place([[np.ascontiguousarray(part)] for part in np.split(columns, -(-len(x) // CHUNK), 1)])
        flat = np.concatenate([value.ravel() for value in self.potential.arrays().values()]).astype(np.float32)
        times = units.solver_time(np.array([start, end])).astype(np.float32)
        results = devices.map(self._kernels[value], (flat, times, np.array(steps, np.int32)), placed)
        rows = np.concatenate(results, 1).T[: len(x)]
        return Walked(
            units.user_points(rows[:, : units.dim]), rows[:, units.dim :] if value == "ledger" else rows[:, -1]
        )

    def paths(self, x: Array, times: Array, steps: int = STEPS, value: str = "") -> Walked:
        """Return `walk` from the first of `times` to each, along a leading axis."""
        legs = [self.walk(x, times[0], times[0], 1, value)]
        for earlier, later in zip(times, times[1:], strict=False):
            if self.potential.straight:  # from the start there is nothing to search for
                legs.append(self.walk(x, times[0], later, 1, value))
            else:
                legs.append(self.walk(legs[-1].position, earlier, later, -(-steps // (len(times) - 1)), value))
        return Walked(*(np.stack(values) for values in zip(*legs, strict=True)))

    def _chunk(self, value: str, flat: Tensor, times: Tensor, steps: Tensor, position: Tensor) -> Tensor:
        pieces = zip(self.shapes.items(), tf.split(flat, [int(np.prod(s)) for s in self.shapes.values()]), strict=True)
        flow = Flow(self.system, self.potential, {name: tf.reshape(piece, shape) for (name, shape), piece in pieces})
        start, end = tf.split(times[:, None], 2)
        last = flow.carry(flow.place(start, position), start, end, steps)
        if value == "ledger":
            units, growth = self.system.units, self.potential.growth
            rate = last.transport + growth / 2 * tf.square(last.growth) if growth else last.transport
            grown = last.state.log_growth if growth else tf.zeros_like(rate)
            return tf.concat([last.state.position, last.phi * units.cost, grown, rate * units.cost / units.time], 0)
        if value == "phi":
            return tf.concat([last.state.position, last.jet.phi * self.system.units.cost], 0)
        return tf.concat([last.state.position, -last.log_density if value else tf.zeros_like(position[:1])], 0)


@cache
def _local_devices() -> Devices:
    return Devices()
