"""Minibatch descent on a potential's weights: the one loop of the fit, the dual and the polish."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from threadpoolctl import threadpool_limits

from mfgtf.backend import Array, Tensor
from mfgtf.layers.flat_weights import Layout
from mfgtf.layers.potential import BasePotential
from mfgtf.optimize.soap import Soap
from mfgtf.simulation.devices import Kernel
from mfgtf.simulation.job import Arrays, Job

ROUND = 25  # steps in one iteration, between looks at the clock
CHUNKS = 2  # of each batch
WARM_UP = 50  # steps
CHECKS = 20  # rows of history, and held-out scores
PATIENCE = 4  # held-out scores without a gain, after which the rate runs out early

Draw = Callable[[int, np.random.Generator], Sequence[Array]]


@dataclass(frozen=True)
class Schedule:
    """`steps` batches of `batch` samples. The rate holds for the share `hold` of them, then falls straight to zero."""

    steps: int
    batch: int
    rate: float
    hold: float = 0.3

    def rate_at(self, step: int, progress: float) -> float:
        return self.rate * min(step / WARM_UP, 1) * min((1 - progress) / (1 - self.hold), 1)


class Descent:
    """Lowers a mean over samples, which come as arrays with one in each column.

    Args:
        value_and_gradient: maps the flat weights, the `shared` arguments and a chunk of samples to one vector.
        shared: gives those arguments for each step.
    """

    def __init__(
        self,
        job: Job,
        potential: BasePotential,
        value_and_gradient: Callable[..., Tensor],
        shared: Callable[[int], Sequence[Tensor]] = lambda _: (),
    ) -> None:
        self.job, self.potential, self.layout = job, potential, Layout(potential)
        self.kernel, self.shared = Kernel(value_and_gradient), shared

    @classmethod
    def on(cls, job: Job, potential: BasePotential, loss: Callable[..., Tensor]) -> "Descent":
        """Return the descent on `loss(weights, *arrays)`, by automatic differentiation."""
        layout = Layout(potential)

        def value_and_gradient(flat: Tensor, *arrays: Tensor) -> Tensor:
            with tf.GradientTape() as tape:
                tape.watch(flat)
                value = loss(layout.tensors(flat), *arrays)
            return tf.concat([value[None], tape.gradient(value, flat)], 0)

        return cls(job, potential, value_and_gradient)

    def run(
        self, stage: str, draw: Draw, schedule: Schedule, held_out: Sequence[Array] = (), share: float = 1
    ) -> float:
        """Train, and leave the result in the potential: the last weights, or the best on `held_out` if given.

        Under a time limit the rate runs out within `share` of the time left, so that a hurried answer is still a
        settled one. A later call with more time goes on from there. The result is the best held-out loss.
        """
        job, most = self.job, self.job.settings.iterations
        rounds = -(-schedule.steps // ROUND) if most is None else min(-(-schedule.steps // ROUND), most)
        state = _State(self.layout, self.layout.flatten(self.potential.arrays()).astype(job.settings.dtype))
        state.restore(job.load(stage))
        job.history += state.rows
        checks = self._chunks(held_out, schedule.batch // CHUNKS) if held_out else None
        allowed, first_progress = share * job.seconds_left(), state.round / max(rounds, 1)
        deadline = job.seconds_left() - allowed if np.isfinite(allowed) else 0.0
        if state.round < rounds and not state.finished:
            job.display.begin(state.round, rounds, stage)
        with threadpool_limits(1, "blas"):  # spinning BLAS threads would take the cores from XLA
            if checks and not state.round:
                state.judge(self._evaluate(state.flat, checks)[0])
            while not state.finished and state.round < rounds:
                planned = state.progress(rounds)
                spent = 0.0 if not np.isfinite(allowed) else 1 - (job.seconds_left() - deadline) / max(allowed, 1e-9)
                progress = max(planned, first_progress + (1 - first_progress) * spent if allowed > 0 else 1.0)
                if progress >= 1:
                    state.finished, job.hurried = planned >= 1, job.hurried or planned < 1
                    break
                loss = self._round(state, draw, job.rng(stage, state.round), schedule, progress, rounds)
                if state.round % max(rounds // CHECKS, 1) == 0:
                    if checks:
                        loss = self._evaluate(state.flat, checks)[0]
                        state.judge(loss)
                    self._record(stage, state, loss)
                job.save(stage, state.arrays(), force=False)
            if checks:
                state.judge(self._evaluate(state.flat, checks)[0])
        state.finished |= state.round >= rounds
        job.save(stage, state.arrays())
        self.potential.assign(self.layout.arrays((state.best if checks else state.flat).astype(float)))
        return state.best_loss

    def _round(
        self, state: "_State", draw: Draw, rng: np.random.Generator, schedule: Schedule, progress: float, rounds: int
    ) -> float:
        size, losses = schedule.batch // CHUNKS, []
        samples = draw(ROUND * schedule.batch, rng)
        for step in range(ROUND):
            batch = [array[:, step * schedule.batch : (step + 1) * schedule.batch] for array in samples]
            loss, gradient = self._evaluate(state.flat, self._chunks(batch, size), step)
            count = state.round * ROUND + step + 1
            if np.isfinite(loss) and np.isfinite(gradient).all():
                now = min(progress + step / ROUND / rounds, 1)
                state.step(gradient, count, schedule.rate_at(count, now))
                losses.append(loss)
        state.round += 1
        for optimizer in state.optimizers:
            optimizer.realign()
        return float(np.mean(losses)) if losses else np.nan

    def _chunks(self, arrays: Sequence[Array], size: int) -> object:
        """Cut samples into chunks of `size`. The last one is filled from the first."""
        count, dtype = arrays[0].shape[1], self.job.settings.dtype
        picks = [
            slice(at, at + size) if at + size <= count else (at + np.arange(size)) % count
            for at in range(0, count, size)
        ]
        return self.job.devices.place([[np.ascontiguousarray(a[:, pick], dtype) for a in arrays] for pick in picks])

    def _evaluate(self, flat: Array, placed: object, step: int = 0) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            result = self.job.devices.map(self.kernel, [flat, *self.shared(step)], placed).mean(0).astype(flat.dtype)
        return float(result[0]), result[1:]

    def _record(self, stage: str, state: "_State", loss: float) -> None:
        job = self.job
        earlier = job.history[-len(state.rows) - 1]["iteration"] if len(job.history) > len(state.rows) else 0
        row = {"iteration": earlier + state.round, "seconds": job.seconds, "loss": loss}
        state.rows.append(row)
        job.history.append(row)
        job.display.update(state.round, f"loss {loss:.4g}", job.seconds)


class _State:
    """Everything that a descent needs to go on."""

    COLUMNS = ("iteration", "seconds", "loss")
    NUMBERS = ("round", "finished", "best_loss", "misses", "winding_down", "typical_norm")

    def __init__(self, layout: Layout, flat: Array) -> None:
        self.flat, self.best = flat, flat.copy()
        self.ends, self.shapes = np.cumsum(layout.sizes), list(layout.shapes.values())
        self.optimizers = [Soap(shape, flat.dtype.name) for shape in self.shapes]
        self.round, self.finished, self.best_loss, self.misses, self.typical_norm = 0, False, np.inf, 0, np.inf
        self.winding_down = 0  # the round at which held-out scores stopped gaining
        self.rows: list[dict[str, float]] = []

    def progress(self, rounds: int) -> float:
        """Return the share of the schedule that is done. Winding down takes half as long as getting there did."""
        if not self.winding_down:
            return self.round / rounds
        before = self.winding_down / rounds
        return max(self.round / rounds, before + (1 - before) * 2 * (self.round / self.winding_down - 1))

    def step(self, gradient: Array, count: int, rate: float) -> None:
        norm = float(np.linalg.norm(gradient))
        kept = min(norm, 3 * self.typical_norm)  # a rare huge gradient would freeze the second moments
        self.typical_norm = 0.95 * self.typical_norm + 0.05 * kept if 0 < self.typical_norm < np.inf else norm or np.inf
        pieces = np.split(gradient * (kept / norm if norm else 1), self.ends[:-1])
        changes = (
            optimizer.direction(piece.reshape(shape), count).ravel()
            for optimizer, piece, shape in zip(self.optimizers, pieces, self.shapes, strict=True)
        )
        self.flat = self.flat + float(rate) * np.concatenate(list(changes))

    def judge(self, loss: float) -> None:
        if loss < self.best_loss:
            self.best, self.best_loss, self.misses = self.flat, loss, 0
        else:
            self.misses += 1
        if self.misses >= PATIENCE and not self.winding_down:
            self.winding_down = self.round

    def arrays(self) -> Arrays:
        arrays = {name: np.asarray(getattr(self, name)) for name in ("flat", "best", *self.NUMBERS)}
        arrays["rows"] = np.array([[row[name] for name in self.COLUMNS] for row in self.rows])
        for index, optimizer in enumerate([] if self.finished else self.optimizers):
            arrays |= {f"{index}.{name}": value for name, value in optimizer.state.items()}
        return arrays

    def restore(self, arrays: Arrays) -> None:
        if not arrays:
            return
        self.flat, self.best = arrays["flat"], arrays["best"]
        for name in self.NUMBERS:
            setattr(self, name, arrays[name].item())
        self.rows = [dict(zip(self.COLUMNS, row, strict=True)) for row in arrays["rows"].tolist()]
        for index, optimizer in enumerate([] if self.finished else self.optimizers):
            optimizer.state = {name: arrays[f"{index}.{name}"] for name in optimizer.state}
