"""Run a compiled function on every chunk of agents: on threads, or on the replicas of a `tf.distribute` strategy."""

import contextlib
import os
import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor
from mfgtf.core import cluster, compiled

CPU_CHUNK, ACCELERATOR_CHUNK = 1024, 8192  # agents; a CPU is fastest when a stage fits in its cache
WIDER = 8  # times a CPU's batch, on an accelerator. With more, the pairs of a coupling would take gigabytes.


class Kernel:
    """A function of shared arguments and one chunk, under XLA unless a user's function rules that out."""

    def __init__(self, function: Callable[..., Tensor], quiet: bool = False) -> None:
        self.function, self.tried, self.jit, self.quiet = function, False, True, quiet
        self._programs: dict[Any, compiled.Program] = {}

    def __call__(self, *arguments: Tensor) -> Array:
        return self.traced(*arguments).numpy()

    def traced(self, *arguments: Tensor) -> Tensor:
        return self.trace(*arguments)(*arguments)

    def run(self, *arguments: Tensor) -> Array:
        """Call it, and the first time settle whether XLA serves."""
        return self.attempt(lambda: self(*arguments), arguments)

    def trace(self, *arguments: Tensor) -> compiled.Program:
        key = (self.jit, arguments[-1].shape[-1])  # only the chunk's size varies
        if key not in self._programs:
            self._programs[key] = compiled.Program(self.function, arguments, self.jit)
        return self._programs[key]

    def attempt(self, call: Callable[[], Any], arguments: Sequence[Tensor]) -> Any:
        """Return `call()`, which runs `traced` on arguments like these. The first call settles whether XLA serves."""
        if not self.tried:
            self.tried = True
            # XLA takes the inputs of a nested tf.function's gradient for constants, and compiles for every value.
            if not self.trace(*arguments).nests:
                with contextlib.suppress(tf.errors.InvalidArgumentError, tf.errors.UnimplementedError):
                    return call()
            if not self.quiet:
                warnings.warn("XLA cannot compile one of the problem's functions, so it runs without.", stacklevel=1)
            self.jit = False
        return call()


def _tensors(shared: Sequence[Array | Tensor]) -> list[Tensor]:
    return [tf.constant(array) if isinstance(array, np.ndarray) else array for array in shared]


class Devices:
    """One device. On a CPU each core takes whole chunks, which beats splitting every small op between cores."""

    chief, several_workers = True, False
    compile_seconds = 0.0  # spent in the first call of each kernel

    def __init__(self) -> None:
        on_cpu = not tf.config.list_logical_devices("GPU")
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.on_cpu, self._all_cores, self._cores = on_cpu, cores or 1, (cores or 1) if on_cpu else 1
        self._compiling: Future[Array] | None = None  # the last that was begun ahead
        self._threads, self._compiler = ThreadPoolExecutor(self._cores), ThreadPoolExecutor(1)
        self.chunks = 2 if on_cpu else 1  # of a minibatch, which is too small for more cores to gain
        self.cpu = f"CPU ({cores or 1} core{'s' if (cores or 1) > 1 else ''})"
        self.names = [self.cpu if on_cpu else tf.config.list_logical_devices("GPU")[0].name]

    def free_cores(self) -> int:
        """Return those of the CPU that no compiling takes. BLAS's threads spin while they wait for a busy one."""
        return max(self._all_cores - bool(self._compiling and not self._compiling.done()), 1)

    def chunk(self, dim: int, costly: bool = False) -> int:
        """Return the best number of agents to run at once, for a potential that may be `costly`."""
        return (
            ACCELERATOR_CHUNK
            if not self.on_cpu
            else CPU_CHUNK // 8
            if costly
            else CPU_CHUNK
            if dim <= 32
            else CPU_CHUNK // 2
        )

    def widened(self, count: int) -> int:
        """Return how many samples to take at once, in place of a `count` that suits a CPU."""
        return count if self.on_cpu else WIDER * count

    def mean(self, kernel: Kernel, shared: Sequence[Tensor], arrays: Sequence[Tensor]) -> Tensor:
        """Within a graph, return the kernel's mean over the `chunks` along the first axis of `arrays`."""
        chunks = zip(*(tf.unstack(array, self.chunks) for array in arrays), strict=True)
        return tf.add_n([kernel.traced(*shared, *chunk) for chunk in chunks]) / self.chunks

    def place(self, chunks: Sequence[Sequence[Array]]) -> Any:
        """Move chunks to where they will run."""
        return [[tf.constant(array) for array in chunk] for chunk in chunks]

    def compile_ahead(self, kernel: Kernel, shared: Sequence[Array | Tensor], placed: Any) -> None:
        """Start compiling for this `map` on another core. If that fails, `map` fails in the same way and reports it."""
        arguments, began = [*_tensors(shared), *placed[0]], time.monotonic()
        kernel.trace(*arguments)  # on this thread, since a user's function need not be safe on two at once
        self._compiling = self._compiler.submit(kernel, *arguments)
        self.compile_seconds += time.monotonic() - began

    def map(self, kernel: Kernel, shared: Sequence[Array | Tensor], placed: Any) -> Array:
        """Return the kernel's result for each chunk, `[chunks, k]` in float64."""
        return np.array(self.each(kernel, shared, placed), np.float64)

    def each(self, kernel: Kernel, shared: Sequence[Array | Tensor], placed: Any) -> list[Array]:
        """Return those results as they come."""
        arguments, pending, results = _tensors(shared), iter(range(len(placed))), {}

        def work() -> None:
            for index in pending:
                results[index] = kernel(*arguments, *placed[index])

        if not kernel.tried:
            began = time.monotonic()
            results[0] = kernel.run(*arguments, *placed[next(pending)])
            self.compile_seconds += time.monotonic() - began
        helpers = [self._threads.submit(work) for _ in range(min(self._cores, len(placed)) - 1)]
        try:
            work()  # on this thread too, since waking another takes a tenth of a small chunk's time
        finally:
            deque(pending, 0)  # after an error or an interrupt, leave the helpers nothing
        for helper in helpers:
            helper.result()
        return [results[index] for index in range(len(placed))]

    def from_chief(self, data: bytes) -> bytes:
        """Return the chief's `data` on every worker."""
        return data

    def agreed(self, opinion: object) -> bool:
        """Return the chief's side of a branch on every worker. Their clocks differ, and so may their rounding."""
        return bool(self.from_chief(b"yes" if opinion else b""))


class Replicas(Devices):
    """The replicas of a strategy. Each takes whole chunks, so their number does not change the result."""

    def __init__(self, strategy: tf.distribute.Strategy) -> None:
        super().__init__()
        self.strategy, self.count = strategy, strategy.num_replicas_in_sync
        self.chunks = self.count
        self.chief = strategy.extended.should_checkpoint
        self.several_workers = isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy)
        self.on_cpu &= not isinstance(strategy, tf.distribute.TPUStrategy)
        self.names = list(strategy.extended.worker_devices)
        self._steps: dict[Any, Any] = {}
        self._gather = tf.function(lambda parts: strategy.gather(parts, 0), autograph=False, reduce_retracing=True)

    def mean(self, kernel: Kernel, shared: Sequence[Tensor], arrays: Sequence[Tensor]) -> Tensor:
        def own() -> Tensor:
            replica = tf.distribute.get_replica_context().replica_id_in_sync_group
            return kernel.traced(*shared, *(array[replica] for array in arrays))

        return self.strategy.reduce("MEAN", self.strategy.run(own), None)

    def place(self, chunks: Sequence[Sequence[Array]]) -> Any:
        def turn(first: int) -> Any:
            def own(replica: Any) -> list[Tensor]:
                """Whether it has a chunk, and one of the right shape in any case."""
                at = first + replica.replica_id_in_sync_group
                return [tf.constant(a) for a in (at < len(chunks), *chunks[at % len(chunks)])]

            return self.strategy.experimental_distribute_values_from_function(own)

        return len(chunks), [turn(first) for first in range(0, len(chunks), self.count)]

    def compile_ahead(self, kernel: Kernel, shared: Sequence[Array | Tensor], placed: Any) -> None:
        """Do nothing: every worker must run its collective steps in the same order."""

    def each(self, kernel: Kernel, shared: Sequence[Array | Tensor], placed: Any) -> list[Array]:
        count, turns = placed
        arguments = _tensors(shared)
        example = [*arguments, *self.strategy.experimental_local_results(turns[0])[0][1:]]
        results = [kernel.attempt(lambda: self._step(kernel)(arguments, turns[0]), example)]
        results += [self._step(kernel)(arguments, turn) for turn in turns[1:]]
        return list(np.concatenate(results)[:count])

    def _step(self, kernel: Kernel) -> Any:
        def own(busy: Tensor, *given: Tensor) -> Tensor:
            result = kernel.trace(*given).outputs
            return tf.cond(busy, lambda: kernel.traced(*given), lambda: tf.zeros(result.shape, result.dtype))[None]

        def step(arguments: list[Tensor], chunk: Any) -> Tensor:
            return self.strategy.gather(self.strategy.run(own, (chunk[0], *arguments, *chunk[1:])), 0)

        if (key := (kernel, kernel.jit)) not in self._steps:
            self._steps[key] = tf.function(step, autograph=False)
        return self._steps[key]

    def from_chief(self, data: bytes) -> bytes:
        if not self.several_workers:
            return data
        size = int(self._first(np.array([len(data)], np.int64))[0])
        words = np.frombuffer((data if self.chief else b"").ljust(size + 8 - size % 8), np.int64)
        return self._first(words).tobytes()[:size]

    def _first(self, words: Array) -> Array:
        """Return the words of replica 0, which is on the chief."""
        own = self.strategy.experimental_distribute_values_from_function(lambda _: tf.constant(words[None]))
        return self._gather(own)[0].numpy()


_WORKERS: list[Replicas] = []  # a process joins its cluster once


def connect(strategy: str) -> Devices:
    """Return the devices of a `strategy` setting. Call it before any other TensorFlow op."""
    if strategy == "auto":  # never multiworker, which opens a port: a cluster's launcher sets TF_CONFIG unasked
        if os.environ.get("TPU_NAME") or tf.config.list_physical_devices("TPU"):
            strategy = "tpu"
        else:
            strategy = "mirrored" if len(tf.config.list_physical_devices("GPU")) > 1 else "single"
    if strategy == "single":
        return Devices()
    if strategy == "mirrored":
        found = tf.config.list_logical_devices("GPU") or tf.config.list_logical_devices("CPU")
        return Replicas(tf.distribute.MirroredStrategy([device.name for device in found]))
    if strategy == "multiworker":
        if not _WORKERS:
            _WORKERS.append(Replicas(cluster.join()))
        return _WORKERS[0]
    return Replicas(cluster.tpu())
