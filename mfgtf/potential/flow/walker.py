"""Moves given points along a potential's flow, compiled and in float32, for checks and figures."""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor
from mfgtf.core.devices import Devices, Kernel
from mfgtf.potential.flow.dynamics import Flow, Instant
from mfgtf.potential.flow.rk4 import Stage
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.problem.system import System

CHUNK = 256
STEPS = 32
WALL_LEGS = 200
GRAZING = 0.002  # of the mean path's length: how far a path may cut into a wall


class Walked(NamedTuple):
    """Points at the end of a walk, in the user's units, and a column for each row of the `READINGS` asked for."""

    position: Array
    value: Array


class Walker:
    """It reads all the potential's weights at each call, and runs on this process's own device."""

    def __init__(self, system: System, potential: BasePotential) -> None:
        self.system, self.potential = system, potential
        self.shapes = {name: value.shape for name, value in potential.arrays().items()}
        self._kernels = {
            (value, onward): Kernel(partial(self._chunk, value, onward))
            for value in READINGS
            for onward in (True, False)
        }

    @classmethod
    def of(cls, system: System, potential: BasePotential) -> "Walker":
        """Return the potential's own walker, which is compiled once. A potential has one system."""
        if "_walker" not in potential.__dict__:  # past Keras, which would track it
            potential.__dict__["_walker"] = cls(system, potential)
        return potential.__dict__["_walker"]

    def walk(self, x: Array, start: float, end: float, steps: int = STEPS, value: str = "") -> Walked:
        """Carry rows between two of the user's times."""
        return self._walk(self._flat(), x, start, end, steps, value)

    def _flat(self) -> Tensor:
        return tf.constant(np.concatenate([own.ravel() for own in self.potential.arrays().values()]).astype(np.float32))

    def _walk(self, flat: Tensor, x: Array, start: float, end: float, steps: int, value: str) -> Walked:
        units, results = self.system.units, _local_devices().map(*self._call(flat, x, start, end, steps, value))
        rows = np.concatenate(results, 1).T[: len(x)]
        values = rows[:, units.dim :]
        return Walked(units.user_points(rows[:, : units.dim]), values if values.shape[1] > 1 else values[:, 0])

    def _call(self, flat: Tensor, x: Array, start: float, end: float, steps: int, value: str) -> Any:
        units, devices = self.system.units, _local_devices()
        size = devices.widened(CHUNK)
        columns = units.points(x[np.arange(len(x) + -len(x) % size) % len(x)]).T.astype(np.float32)
        placed = devices.place([[np.ascontiguousarray(part)] for part in np.split(columns, -(-len(x) // size), 1)])
        times = units.solver_time(np.array([start, end])).astype(np.float32)
        kernel = self._kernels[value, self.potential.merges and start <= end]
        return kernel, (flat, times, np.array(steps, np.int32)), placed

    def compile_ahead(self, value: str = "") -> None:
        x, (first, last) = self.system.units.center[None], self.system.problem.span
        _local_devices().compile_ahead(*self._call(self._flat(), x, first, last, 1, value))

    def paths(self, x: Array, times: Array, steps: int | Array = STEPS, value: str = "") -> Walked:
        """Return `walk` from the first of `times` to each, along a leading axis. `steps` may be for each leg."""
        walk = partial(self._walk, self._flat())
        legs = [walk(x, times[0], times[0], 1, value)]
        counts = steps if isinstance(steps, np.ndarray) else [-(-steps // max(len(times) - 1, 1))] * len(times)
        for earlier, later, count in zip(times, times[1:], counts, strict=False):
            if self.potential.straight:  # from the start there is nothing to search for
                legs.append(walk(x, times[0], later, 1, value))
            else:
                legs.append(walk(legs[-1].position, earlier, later, count, value))
        return Walked(*(np.stack(values) for values in zip(*legs, strict=True)))

    def stays_inside(self, x: Array, start: float) -> Array:
        """Say whether each row's path from the time `start` stays on the problem's floor plan."""
        problem = self.system.problem
        assert problem.domain
        paths = self.paths(
            x, np.linspace(start, problem.span[1], max(WALL_LEGS, 2 * self.potential.least_steps) + 1)
        ).position[:, :, problem.domain.axes]
        length = np.linalg.norm(np.diff(paths, axis=0), axis=2).sum(0).mean()
        return problem.domain.region.covers(paths.swapaxes(0, 1), GRAZING * length)

    def _chunk(self, value: str, onward: bool, flat: Tensor, times: Tensor, steps: Tensor, position: Tensor) -> Tensor:
        pieces = zip(self.shapes.items(), tf.split(flat, [int(np.prod(s)) for s in self.shapes.values()]), strict=True)
        flow = Flow(self.system, self.potential, {name: tf.reshape(piece, shape) for (name, shape), piece in pieces})
        start, end = tf.split(times[:, None], 2)
        state = flow.place(start, position)
        if value == "paid":
            last, paid = flow.advance(state, start, end, steps, observe=_pay, record=tf.zeros_like(position[:1]))
            return tf.concat([last.state.position, (paid + last.terminal) * self.system.units.cost], 0)
        last = flow.carry(state, start, end, steps, onward)
        return tf.concat([last.state.position, *READINGS[value](last)], 0)


def _pay(_: Tensor, stage: Stage, now: Instant, paid: Tensor) -> Tensor:
    return paid + stage.weight * (now.transport + now.running)


def _grown(last: Instant) -> Tensor:
    return last.state.log_growth if last.flow.potential.growth else tf.zeros_like(last.log_density)


def _ledger(last: Instant) -> list[Tensor]:
    units, growth = last.system.units, last.flow.potential.growth
    rate = last.transport + growth / 2 * tf.square(last.growth) if growth else last.transport
    return [last.phi * units.cost, _grown(last), rate * units.cost / units.time]


READINGS: dict[str, Any] = {
    "": lambda last: [tf.zeros_like(last.state.position[:1])],
    "phi": lambda last: [last.jet.phi * last.system.units.cost],
    "log_det": lambda last: [-last.log_density],
    "ledger": _ledger,  # Φ, the logarithm of the growth on the way, and the rate of paying at the end
    "gain": lambda last: [last.log_density + _grown(last), last.flow_velocity],  # of log-density; in solver units
    "paid": None,  # on the way and at its end, where no cost feels the crowd
}


@cache
def _local_devices() -> Devices:
    return Devices()
