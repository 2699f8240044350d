"""Minibatch descent on a potential's weights: the one loop of the fit, the dual and the deep descent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import tensorflow as tf
from threadpoolctl import threadpool_limits

from mfgtf.backend import Array, Tensor
from mfgtf.core.devices import Kernel
from mfgtf.core.flat_weights import Layout
from mfgtf.core.job import Arrays, Job, fingerprint
from mfgtf.core.optimize import soap
from mfgtf.core.templates import ours
from mfgtf.core.weighted import Weighted

ROUND = 25  # steps in one iteration, which is one compiled call
WARM_UP = 50  # steps
CHECKS = 20  # rows of history, and held-out scores
PROBES = 2  # batches, on which the gain is measured after each round
FEWEST_ROUNDS = 4
PATIENCE = 4  # held-out scores without a gain, after which the rate runs out early

Draw = Callable[[int, np.random.Generator], Sequence[Array]]
Place = tuple[Array, float, list[Arrays]]  # the weights, a gradient's typical norm, and the optimizers' states
Conditions = Callable[[Array, np.random.Generator], Sequence[Array]]


@dataclass(frozen=True)
class Schedule:
    """At most `steps` batches of `batch` samples. The rate holds for the share `hold`, then falls straight to zero.

    It runs out early once the later half of the steps so far has gained less than the `tolerance`, on some fixed
    samples. Under a `contest` a cost may rightly rise, so that counts as a gain too.
    """

    steps: int
    batch: int
    rate: float
    hold: float = 0.3
    tolerance: float = 0.0
    contest: bool = False

    def rate_at(self, step: Array, progress: Array) -> Array:
        return self.rate * np.minimum(step / WARM_UP, 1) * np.minimum((1 - progress) / (1 - self.hold), 1)


class Descent:
    """Lowers a mean over samples, which come as arrays with one in each column.

    Args:
        value_and_gradient: maps the flat weights, a step's conditions and a chunk of samples to one vector.
        conditions: maps the share of the schedule that is done at each step of a round to arrays with a row for each.
    """

    def __init__(
        self,
        job: Job,
        potential: Weighted,
        value_and_gradient: Callable[..., Tensor],
        conditions: Conditions = lambda *_: (),
    ) -> None:
        self.job, self.potential, self.layout = job, potential, Layout(potential)
        self.kernel, self.conditions = Kernel(value_and_gradient), conditions
        self._rounds: dict[Any, Any] = {}  # traced, by the kernel's form and the batch

    @classmethod
    def on(
        cls, job: Job, potential: Weighted, loss: Callable[..., Tensor], conditions: Conditions = lambda *_: ()
    ) -> "Descent":
        """Return the descent on `loss(weights, *arrays)`, by automatic differentiation."""
        layout = Layout(potential)

        def value_and_gradient(flat: Tensor, *arrays: Tensor) -> Tensor:
            with tf.GradientTape() as tape:
                tape.watch(flat)
                value = loss(layout.tensors(flat), *arrays)
            return tf.concat([value[None], tape.gradient(value, flat)], 0)

        return cls(job, potential, value_and_gradient, conditions)

    def run(
        self,
        stage: str,
        draw: Draw,
        schedule: Schedule,
        held_out: Sequence[Array] = (),
        share: float = 1,
    ) -> float:
        """Train, and leave the result in the potential: the last weights, or the best on `held_out` if given.

        Under a time limit the rate runs out within `share` of the time left, so that a hurried answer is still a
        settled one. A later call with more time goes on from there. The result is the best held-out loss.
        A checkpoint is known by its first weights and its samples.
        """
        job, most = self.job, self.job.settings.iterations
        rounds = -(-schedule.steps // ROUND) if most is None else min(-(-schedule.steps // ROUND), most)
        state = _State(self.layout, self.layout.flatten(self.potential.arrays()).astype(job.settings.dtype))
        origin = fingerprint([*self.potential.arrays().values(), *draw(schedule.batch, job.rng("origin"))])
        state.restore(job.load(stage, origin))
        job.history += state.rows
        checks = self._chunks(held_out, job.share(schedule.batch)) if held_out else None
        probe = self._probe(draw, schedule, job.rng(stage)) if schedule.tolerance and not checks else None
        allowed, first_progress = share * job.seconds_left(), state.round / max(rounds, 1)
        deadline = job.seconds_left() - allowed if np.isfinite(allowed) else 0.0
        if state.round < rounds and not state.finished:
            job.display.begin(state.round, rounds, stage)
        with threadpool_limits(1, "blas"):  # spinning BLAS threads would take the cores from XLA
            if checks and not state.round:
                state.judge(self._evaluate(state.flat, checks))
            while not state.finished and state.round < rounds:
                planned = state.progress(rounds)
                spent = 0.0 if not np.isfinite(allowed) else 1 - (job.seconds_left() - deadline) / max(allowed, 1e-9)
                progress = max(planned, first_progress + (1 - first_progress) * spent if allowed > 0 else 1.0)
                if progress >= 1:
                    state.finished, job.hurried = planned >= 1, job.hurried or planned < 1
                    break
                before = state.place
                loss = self._round(state, draw, job.rng(stage, state.round), schedule, progress, rounds)
                state.guard(before, loss)
                if probe and not state.winding_down:
                    state.scores.append(job.chiefs(probe(state)))
                    state.winding_down = state.round * state.has_settled(schedule)
                if state.round % max(rounds // CHECKS, 1) == 0:
                    if checks:
                        loss = self._evaluate(state.flat, checks)
                        state.judge(loss)
                    self._record(stage, state, loss)
                job.save(stage, state.arrays(), origin, force=False)
            if checks:
                state.judge(self._evaluate(state.flat, checks))
        state.finished |= state.round >= rounds
        if probe or checks:
            job.outcome = "converged" if state.winding_down or most is not None else "full_length"
        job.save(stage, state.arrays(), origin)
        self.potential.assign(self.layout.arrays((state.best if checks else state.flat).astype(float)))
        return state.best_loss

    def score(self, weights: Arrays, samples: Sequence[Array], batch: int) -> float:
        """Return the loss of these weights on some samples."""
        flat = self.layout.flatten(weights).astype(self.job.settings.dtype)
        return self._evaluate(flat, self._chunks(samples, self.job.share(batch)))

    def _probe(self, draw: Draw, schedule: Schedule, rng: np.random.Generator) -> Callable[["_State"], float]:
        """Return the loss of a state on fixed samples, under the conditions of the last step.

        It is a few steps that go nowhere, since the kernel would compile again outside a round.
        """
        tables = self._tables(draw, rng, schedule, np.ones(ROUND), np.ones(ROUND))
        return lambda state: float(self._call(state, tables, PROBES)[1][:PROBES].mean())

    def _round(
        self, state: "_State", draw: Draw, rng: np.random.Generator, schedule: Schedule, progress: float, rounds: int
    ) -> float:
        count = state.round * ROUND + np.arange(1, ROUND + 1)
        progresses = np.minimum(progress + np.arange(ROUND) / ROUND / rounds, 1)
        tables = self._tables(draw, rng, replace(schedule, rate=state.caution * schedule.rate), count, progresses)
        moments, losses, gradients = self._call(state, tables, ROUND)
        state.after_round(moments, gradients)
        return float(losses[np.isfinite(losses)].mean()) if np.isfinite(losses).any() else np.nan

    def _tables(self, draw: Draw, rng: np.random.Generator, schedule: Schedule, count: Array, progresses: Array) -> Any:
        """Return a round's pace, its conditions and its samples, each with a row for each step."""
        chunks, size = self.job.devices.chunks, self.job.share(schedule.batch)
        samples = [  # `[steps, chunks, rows, size]`
            np.moveaxis(array.reshape(-1, ROUND, chunks, size), 0, 2) for array in draw(ROUND * chunks * size, rng)
        ]
        return [count, schedule.rate_at(count, progresses)], self.conditions(progresses, rng), samples

    def _call(self, state: "_State", tables: Any, steps: int) -> Any:
        dtype, limit = self.job.settings.dtype, tf.constant(steps)
        given = tf.nest.map_structure(lambda a: tf.constant(np.asarray(a, dtype)), (*state.for_device(), *tables))

        def call() -> Any:
            if (key := (self.kernel.jit, given[4][0].shape[-1])) not in self._rounds:
                self._rounds[key] = tf.function(self._steps, autograph=False).get_concrete_function(*given, limit)
            return self._rounds[key](*given, limit)

        example = [given[0].weights, *(table[0] for table in given[3]), *(table[0, 0] for table in given[4])]
        return tf.nest.map_structure(np.asarray, self.kernel.attempt(call, example))

    def _steps(
        self, moments: soap.Moments, bases: soap.Bases, pace: list[Tensor], conditions: Any, samples: Any, limit: Tensor
    ) -> tuple[soap.Moments, Tensor, Tensor]:
        """Take so many of a round's steps, and return the moments, the losses and the gradients."""
        update = _updating(tuple(self.layout.shapes.values()))

        def step(index: Tensor, moments: soap.Moments, losses: Any, gradients: Any) -> tuple[Any, ...]:
            own_pace, shared, chunks = tf.nest.map_structure(lambda table: table[index], (pace, conditions, samples))
            result = self.job.devices.mean(self.kernel, [moments.weights, *shared], chunks)
            moments, loss, gradient = update(bases, moments, result, *own_pace)
            return index + 1, moments, losses.write(index, loss), gradients.write(index, gradient)

        records = [tf.TensorArray(moments.weights.dtype, limit) for _ in range(2)]
        ends = tf.while_loop(lambda index, *_: index < limit, step, (0, moments, *records), parallel_iterations=1)
        return ends[1], ends[2].stack(), ends[3].stack()

    def _chunks(self, arrays: Sequence[Array], size: int) -> object:
        """Cut samples into chunks of `size`. The last one is filled from the first."""
        count, dtype = arrays[0].shape[1], self.job.settings.dtype
        picks = [
            slice(at, at + size) if at + size <= count else (at + np.arange(size)) % count
            for at in range(0, count, size)
        ]
        return self.job.devices.place([[np.ascontiguousarray(a[:, pick], dtype) for a in arrays] for pick in picks])

    def _evaluate(self, flat: Array, placed: object) -> float:
        with np.errstate(all="ignore"):
            return float(self.job.devices.map(self.kernel, [flat], placed)[:, 0].mean())

    def _record(self, stage: str, state: "_State", loss: float) -> None:
        job = self.job
        earlier = job.history[-len(state.rows) - 1]["iteration"] if len(job.history) > len(state.rows) else 0
        row = {"iteration": earlier + state.round, "seconds": job.seconds, "loss": loss}
        state.rows.append(row)
        job.history.append(row)
        job.display.update(state.round, f"loss {loss:.4g}", job.seconds)


@lru_cache(16)
def _updating(shapes: tuple[tuple[int, ...], ...]) -> Any:
    return ours(partial(_update, shapes))


def _update(shapes: Any, bases: soap.Bases, now: soap.Moments, result: Tensor, count: Tensor, rate: Tensor) -> Any:
    """Return the moments, the loss and the gradient of a step. One that is not finite changes nothing."""
    finite = tf.math.is_finite(tf.reduce_sum(result * result))
    new, gradient = soap.step(shapes, bases, now, tf.where(finite, result[1:], tf.zeros_like(now.weights)), count, rate)
    return tf.nest.map_structure(partial(tf.where, finite), new, now), result[0], gradient


class _State:
    """Everything that a descent needs to go on."""

    COLUMNS = ("iteration", "seconds", "loss")
    NUMBERS = ("round", "finished", "best_loss", "misses", "winding_down", "typical_norm")

    def __init__(self, layout: Layout, flat: Array) -> None:
        self.flat, self.best = flat, flat.copy()
        self.ends, self.shapes = np.cumsum(layout.sizes), list(layout.shapes.values())
        self.optimizers = [soap.Soap(shape, flat.dtype.name) for shape in self.shapes]
        self.round, self.finished, self.best_loss, self.misses, self.typical_norm = 0, False, np.inf, 0, 0.0
        self.winding_down = 0  # the round at which the scores stopped gaining
        self.rows: list[dict[str, float]] = []
        self.scores: list[float] = []  # on the fixed samples, after each round
        self.caution, self._lowest = 1.0, np.inf  # a factor on the rate, and a round's least loss
        self._sound = self.place  # where that round began

    @property
    def place(self) -> Place:
        return self.flat, self.typical_norm, [own.state for own in self.optimizers]

    def guard(self, before: Place, loss: float) -> None:
        """After a round with no finite loss, no step could move again. Take the best round again, more slowly."""
        if loss < self._lowest:
            self._lowest, self._sound = loss, before
        elif np.isnan(loss):
            (self.flat, self.typical_norm, states), self.caution = self._sound, self.caution / 3
            for optimizer, state in zip(self.optimizers, states, strict=True):
                optimizer.state = state

    def progress(self, rounds: int) -> float:
        """Return the share of the schedule that is done. Winding down takes half as long as getting there did."""
        if not self.winding_down:
            return self.round / rounds
        before = self.winding_down / rounds
        return max(self.round / rounds, before + (1 - before) * 2 * (self.round / self.winding_down - 1))

    def for_device(self) -> tuple[soap.Moments, soap.Bases]:
        mean, square = (
            np.concatenate([each.state[name].ravel() for each in self.optimizers]) for name in ("mean", "square")
        )
        typical_norm = np.nan_to_num(self.typical_norm, posinf=0)
        return soap.Moments(self.flat, mean, square, typical_norm), [each.bases for each in self.optimizers]

    def after_round(self, moments: soap.Moments, gradients: Array) -> None:
        self.flat, self.typical_norm, self.round = moments.weights, float(moments.typical_norm), self.round + 1
        pieces = (np.split(flat, self.ends[:-1], -1) for flat in (moments.mean, moments.square, gradients))
        for optimizer, *own in zip(self.optimizers, *pieces, strict=True):
            optimizer.realign(*own)

    def judge(self, loss: float) -> None:
        if loss < self.best_loss:
            self.best, self.best_loss, self.misses = self.flat, loss, 0
        else:
            self.misses += 1
        if self.misses >= PATIENCE and not self.winding_down:
            self.winding_down = self.round

    def has_settled(self, schedule: Schedule) -> bool:
        """The scores are taken two at a time, since each step shakes them."""
        count = len(self.scores)
        if count < FEWEST_ROUNDS:
            return False
        gain = np.mean(self.scores[count // 2 - 1 : count // 2 + 1]) - np.mean(self.scores[-2:])
        return bool((abs(gain) if schedule.contest else gain) < schedule.tolerance)

    def arrays(self) -> Arrays:
        arrays = {name: np.asarray(getattr(self, name)) for name in ("flat", "best", "scores", *self.NUMBERS)}
        arrays["rows"] = np.array([[row[name] for name in self.COLUMNS] for row in self.rows])
        for index, optimizer in enumerate([] if self.finished else self.optimizers):
            arrays |= {f"{index}.{name}": value for name, value in optimizer.state.items()}
        return arrays

    def restore(self, arrays: Arrays) -> None:
        if not arrays:
            return
        self.flat, self.best = arrays["flat"], arrays["best"]
        self.scores = list(arrays.get("scores", ()))  # which a checkpoint of a descent of fixed length lacks
        for name in self.NUMBERS:
            setattr(self, name, arrays[name].item())
        self.rows = [dict(zip(self.COLUMNS, row, strict=True)) for row in arrays["rows"].tolist()]
        for index, optimizer in enumerate([] if self.finished else self.optimizers):
            optimizer.state = {name: arrays[f"{index}.{name}"] for name in optimizer.state}
        self._sound = self.place
