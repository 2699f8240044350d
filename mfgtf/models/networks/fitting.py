"""What every network's fit shares: least squares on one population's matrices, at points of the crowd's paths."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.core.devices import Kernel
from mfgtf.core.job import Arrays, Job
from mfgtf.core.optimize.gauss_newton import GaussNewton
from mfgtf.models.networks.jacobian import Recorder
from mfgtf.models.networks.packing import Packing
from mfgtf.models.networks.training_crowd import givens
from mfgtf.models.policies.interface import Given
from mfgtf.models.policies.network import Network

CHUNK = 384  # points
OUTLYING = 10.0  # times the median size of a residual, past which it counts linearly

Mixed = Callable[[Array], Array]  # a linear map from `[k, N]` to what is summed in squares, `[N, k]`


class Batch(NamedTuple):
    """The `columns` that a row reads. `mixing` is given the row as it stands."""

    columns: Sequence[Array]
    mixing: Callable[[Array], Mixed]


class Fitting:
    """A subclass says what `row` is to be made small. `trained` marks the entries of each matrix that may change."""

    def __init__(self, job: Job, packing: Packing, index: int, trained: Arrays) -> None:
        self.job, self.packing, self.index, self.trained, self.game = job, packing, index, trained, packing.game
        self.size = int(sum(mask.sum() for mask in trained.values()))
        self.prefix = f"{index}."  # of the names of those matrices
        self._rows, self._jacobians = Kernel(self._row), Kernel(self._with_jacobian)

    def row(self, network: Network, given: Given, motion: Tensor, *more: Tensor) -> Tensor:
        raise NotImplementedError

    @cached_property
    def optimizer(self) -> GaussNewton:
        return GaussNewton(self.size, self.packing.dtype, self.job.devices.free_cores)

    def restart(self) -> None:
        vars(self).pop("optimizer", None)

    def values(self, columns: Sequence[Array], changes: Arrays | None = None) -> Array:
        """Return the row at some points, and any more arrays with a column for each."""
        return self.run(self._rows, columns, changes)[0]

    def run(self, kernel: Kernel, columns: Sequence[Array], changes: Arrays | None = None) -> Array:
        return np.hstack(self.job.devices.each(kernel, [self.packing.packed(changes)], self._placed(columns)))

    def at_any(self, kernel: Kernel, rows: Array) -> Array:
        """Run a kernel on any number of columns."""
        return self.run(kernel, [padded(rows)])[:, : rows.shape[1]]

    def compile_ahead(self, columns: Sequence[Array]) -> None:
        for kernel in (self._jacobians, self._rows):
            self.job.devices.compile_ahead(kernel, [self.packing.packed()], self._placed(columns))

    def descend(self, batch: Batch, held_out: Batch, settling: bool) -> float:
        """Take a step, which is shortened if it harms the `held_out` points. Return the loss before it."""
        table, first = self.run(self._jacobians, batch.columns), self.values(held_out.columns)

        def loss_after(step: Array | None) -> float:
            values = (
                first
                if step is None
                else self.values(held_out.columns, self.packing.stepped(self.prefix, self.trained, step))
            )
            return float(np.mean(np.abs(checked(np.where(np.isfinite(first), values, 0)[None]))))

        with np.errstate(all="ignore"):
            mixed, checked = batch.mixing(table[-1].astype(float)), held_out.mixing(first.astype(float))
            before = mixed(np.nan_to_num(table[-1:], posinf=0, neginf=0))[:, 0].astype(float)
            step = self.optimizer.step(mixed(table[:-1]), before, loss_after, settling)
        if self.job.devices.several_workers:  # whose processors may round differently
            step = np.frombuffer(self.job.devices.from_chief(step.tobytes()))
        self.packing.arrays |= self.packing.stepped(self.prefix, self.trained, step)
        return float(np.mean(before**2))

    def read(self, packed: Tensor, points: Tensor) -> tuple[Network, Given, Tensor]:
        strategy = self.packing.strategy(packed)
        each, motion = givens(strategy, points)
        return strategy.policies[self.index], each[self.index], motion  # type: ignore[return-value]

    def _placed(self, columns: Sequence[Array]) -> Any:
        pieces = (np.split(np.asarray(own, self.packing.dtype), own.shape[1] // CHUNK, 1) for own in columns)
        return self.job.devices.place(list(zip(*pieces, strict=True)))

    def _row(self, packed: Tensor, points: Tensor, *more: Tensor) -> Tensor:
        return self.row(*self.read(packed, points), *more)

    def _with_jacobian(self, packed: Tensor, points: Tensor, *more: Tensor) -> Tensor:
        network, given, motion = self.read(packed, points)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            network.layers = recorder = Recorder(network.weights, self.trained, tape)
            row = self.row(network, given, motion, *more)
        return tf.concat([recorder.jacobian(row), row], 0)


def softening(errors: Array) -> Array:
    """Return the factors that make outliers count linearly, and errors that are not finite not at all."""
    sound = np.isfinite(errors)
    size = OUTLYING * np.median(np.abs(errors[sound])) + 1e-30 if sound.any() else 1.0
    return np.where(sound, 1 + (errors / size) ** 2, np.inf) ** -0.25


def padded(rows: Array) -> Array:
    """Return columns that fill whole chunks."""
    return np.pad(rows, [(0, 0), (0, -rows.shape[1] % CHUNK)], "edge")
