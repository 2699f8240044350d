"""Objective and gradient on the paper's network at the sizes of its Table 1, against the floor and autodiff."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import tensorflow as tf

import mfgtf
from benchmarks.timing import Row, once, peak_megabytes, typical
from mfgtf.backend import Tensor, total
from mfgtf.core import devices
from mfgtf.games.gaussian.trainer import Trainer
from mfgtf.potential.fitting.start import Start, paper_start
from mfgtf.settings import Settings

SIZES = {
    mfgtf.ot: {2: 2304, 10: 6400, 50: 16384, 100: 36864},
    mfgtf.crowd: {2: 2304, 10: 6400, 50: 9216, 100: 12544},
}
WIDTH = 16


class AutodiffPotential(mfgtf.Potential):
    """The same potential, with the Laplacian from d Hessian-vector products, all in one batch."""

    def jet(self, prepared: Any, scheduled: Any, position: Tensor, keep: Any = None) -> Any:
        dim, exact = self.dim, super().jet

        class Jet(type(exact(prepared, scheduled, position))):  # type: ignore[misc]
            @cached_property
            def varying_laplacian(self) -> Tensor:
                copies = tf.tile(position, [1, dim])
                axes = tf.repeat(tf.eye(dim), position.shape[1], axis=1)
                with tf.GradientTape() as tape:
                    tape.watch(copies)
                    slopes = exact(prepared, scheduled, copies).gradient * axes
                return total(tf.reshape(total(tape.gradient(slopes, copies) * axes), [dim, -1]))

        return Jet(prepared | scheduled, self.depth, position, None)


def product_rate() -> float:
    """Return the machine's best float32 rate on large square products, in operations a second."""
    square = tf.random.normal((2048, 2048))
    return 2 * 2048**3 / min(once(lambda: (square @ square).numpy()) for _ in range(6))


def operations(dim: int, agents: int, steps: int) -> float:
    """Count the matrix products of one pass forward and two back, with none repeated."""
    forward = dim * dim + 2 * WIDTH * dim + 2 * WIDTH**2 + WIDTH**2 * min(dim, WIDTH)
    return 3 * 2 * forward * 4 * steps * agents


def timed(problem: mfgtf.Problem, settings: Settings, start: Start) -> tuple[float, float, int]:
    """Return the seconds to compile, the seconds of one evaluation, and the steps."""
    trainer = Trainer(problem, settings, start, devices.connect("single"))
    loss, weights = trainer.loss(trainer.training_agents()), trainer.progress.weights
    first = once(lambda: loss(weights))
    seconds = typical(lambda: loss(weights))
    return first - seconds, seconds, trainer.progress.steps


def measure(options: Any) -> Iterator[Row]:
    rate, rows = product_rate(), []
    for build, sizes in SIZES.items():
        for dim, agents in sizes.items():
            settings = Settings(recipe="paper", agents=agents)
            compiling, seconds, steps = timed(build(dim), settings, paper_start(build(dim), settings))
            row = {"problem": build.__name__, "d": dim, "agents": agents, "compile s": compiling, "s": seconds}
            floor = operations(dim, agents, steps) / rate
            rows.append(row | {"GFLOP/s": rate / 1e9, "× floor": seconds / floor, "peak MB": round(peak_megabytes())})
    for row in rows:  # after the rest, whose peak memory it would hide; on fewer agents, since its time is linear
        dim, few = row["d"], max(64, 2304 * 2 // row["d"])
        row["autodiff ×"] = ""
        if row["problem"] == "ot":
            settings = Settings(recipe="paper", agents=few)
            start = Start(paper_start(mfgtf.ot(dim), settings).units, AutodiffPotential(dim, dtype="float64"))
            row["autodiff ×"] = timed(mfgtf.ot(dim), settings, start)[1] * row["agents"] / few / row["s"]
        yield row
