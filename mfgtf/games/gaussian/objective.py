"""The training loss and its gradient on one chunk of agents, as one graph that XLA compiles whole."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import tensorflow as tf

from mfgtf.backend import Tensor, Weights, mean
from mfgtf.core.flat_weights import Layout
from mfgtf.games.gaussian.guidance import Guidance
from mfgtf.games.gaussian.timetable import Times, Timetable
from mfgtf.potential.flow import rk4, scoring
from mfgtf.potential.flow.dynamics import Flow, Instant, State
from mfgtf.potential.networks.activations import Keep
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.potential.networks.resnet import repeated
from mfgtf.problem.system import System

# Of an HJB residual, the agents' shares and its sampling noise. What its derivative needs passes through `keep`.
Penalty = Callable[[Tensor, Tensor, Tensor, Keep], Tensor]
REPEATED_ROWS = 128  # a larger block costs more in memory traffic than it saves
_map = tf.nest.map_structure


def absolute(residual: Tensor, share: Tensor, noise: Tensor, keep: Keep) -> Tensor:
    """The paper's penalty."""
    return tf.abs(keep("hjb", residual))


def centered_square(residual: Tensor, share: Tensor, noise: Tensor, keep: Keep) -> Tensor:
    """Ours. It ignores Φ's level, a function of time that moves nobody and is set after training."""
    return tf.square(keep("hjb", residual - tf.stop_gradient(mean(residual, share)))) - noise


def _recalled(stored: Weights, name: str, value: Tensor) -> Tensor:
    """Return what was stored under `name`, with the gradient of `value`, which the compiler then drops."""
    return tf.custom_gradient(lambda _: (tf.identity(stored[name]), lambda seed: seed))(value)


def _entries(row: Tensor, sizes: list[int], wide: int, like: Tensor) -> list[Tensor]:
    """Split a row of the schedule into columns. The first `wide` are repeated as one, for one gradient sum."""
    if not 0 < sum(sizes[:wide]) <= REPEATED_ROWS:
        return tf.split(row[:, None], sizes)
    block, *rest = tf.split(row[:, None], [sum(sizes[:wide]), *sizes[wide:]])
    return [*tf.split(repeated(block, like), sizes[:wide]), *rest]


def _buffer(slots: int, like: Tensor) -> tf.TensorArray:
    return tf.TensorArray(like.dtype, slots, element_shape=like.shape, clear_after_read=False)


class Objective:
    """J plus the HJB penalty. The gradient is RK4's discrete adjoint, which keeps each stage's state and a few results.

    Args:
        penalty: `None` leaves J alone.
        capacity: the most steps a call may ask for. It fixes the size of the buffers.
        scored_steps: if not zero, the most steps of a `value_only` call, and results end with `scoring.PARTS`.
    """

    def __init__(
        self,
        system: System,
        potential: BasePotential,
        penalty: Penalty | None,
        capacity: int,
        dtype: str,
        guidance: Guidance | None = None,
        scored_steps: int = 0,
    ) -> None:
        self.system, self.potential, self.penalty = system, potential, penalty
        self.guidance, self.layout, self.scored = guidance, Layout(potential), scored_steps > 0
        self.slots, self.timetable = rk4.STAGES * capacity, Timetable(potential, max(capacity, scored_steps), dtype)

    def __call__(self, flat: Tensor, value_only: Tensor, alphas: Tensor, *arrays: Tensor) -> Tensor:
        """Return [J, penalty, *gradient]. With `value_only` the adjoint is skipped, and the gradient means nothing.

        `alphas` weigh the running and the terminal HJB residual; the third is the share of `gaussian_cost`.
        `arrays` are the fields of one of the timetable's `times`, and then those of a chunk of agents.
        """
        times, (position, log_density, share) = Times(*arrays[:-3]), arrays[-3:]
        zero, sizes = tf.zeros([1, 1], flat.dtype), self.timetable.sizes
        with tf.GradientTape() as outer:
            outer.watch(flat)
            flow = Flow(self.system, self.potential, self.layout.tensors(flat))
            table = self.timetable.table(flow.weights, times)

        def stage_at(index: Tensor) -> rk4.Stage:
            return rk4.Stage(*tf.split(tf.gather(times.clock, index)[:, None], 3))

        def instant(prepared: Weights, row: Tensor, time: Tensor, state: State, keep: Keep | None = None) -> Instant:
            local = copy.copy(flow)
            local.prepared = prepared
            rows = dict(zip(sizes, _entries(row, [*sizes.values()], self.potential.elementwise, share), strict=True))
            return Instant(local, rows, time, state, share, keep)

        def stage_costs(now: Instant, stage: rk4.Stage, keep: Keep) -> list[Tensor]:
            penalty = tf.zeros_like(share)
            if self.penalty and not self.system.diffusion:
                penalty = alphas[0] * self.penalty(now.hjb_residual, share, now.running_charge.noise, keep)
            return [stage.weight * (now.transport + now.running), stage.weight * penalty]

        def forward(index: Tensor, stage: rk4.Stage, state: State, record: Any) -> tuple[State, Any]:
            paid, parts, visited = record
            kept: Weights = {}
            now = instant(flow.prepared, tf.gather(table, index), stage.time, state, kept.setdefault)
            slope, paid = now.slope, paid + tf.concat(stage_costs(now, stage, kept.setdefault), 0)
            slot = tf.minimum(index, self.slots - 1)  # only a call that skips the adjoint goes further
            visited = _map(lambda buffer, value: buffer.write(slot, value), visited, (state, kept))
            if self.scored:
                parts += stage.weight * scoring.rates(now, share)
            return slope, (paid, parts, visited)

        examples: Weights = {} if self.system.diffusion or not self.penalty else {"hjb": share}
        state = flow.launch(position, log_density)
        if self.potential.keeps:
            first = instant(flow.prepared, table[0], zero, state, examples.setdefault)
            _ = first.jet.gradient, first.jet.varying_laplacian  # for the shapes of what the jet keeps
        buffers = _map(partial(_buffer, self.slots), (state, examples))
        record = (*(tf.zeros([count, share.shape[1]], flat.dtype) for count in (2, 3)), buffers)
        state, (paid, parts, visited) = rk4.integrate(forward, stage_at, times.stages, state, record)

        sources = (flow.prepared, table[-1], state)
        with tf.GradientTape() as tape:
            tape.watch(sources)
            last = instant(*sources[:2], zero + 1, state)
            final = self._terminal_costs(last, share, alphas)
        shares = [share, share]
        by_prepared, by_last_row, adjoint = tape.gradient(final, sources, shares, unconnected_gradients="zero")

        def backward(index: Tensor, stage: rk4.Stage, slope_adjoint: State, record: Any) -> tuple[State, Any]:
            state, stored = _map(lambda buffer: buffer.read(index), visited)
            sources, recall = (flow.prepared, tf.gather(table, index), state), partial(_recalled, stored)
            with tf.GradientTape() as tape:
                tape.watch(sources)
                now = instant(*sources[:2], stage.time, state, recall)
                results = (now.slope, stage_costs(now, stage, recall))
            seeds = (slope_adjoint, shares)
            by_prepared, by_row, by_state = tape.gradient(results, sources, seeds, unconnected_gradients="zero")
            return by_state, (_map(tf.add, record[0], by_prepared), record[1].write(index, by_row))

        rows = self.timetable.rows
        record = (by_prepared, _buffer(rows, by_last_row).unstack(tf.pad(by_last_row[None], [(rows - 1, 0), (0, 0)])))
        undone = tf.where(value_only, 0, times.stages)
        by_prepared, by_rows = rk4.differentiate(backward, stage_at, undone, adjoint, record)
        gradient = outer.gradient((flow.prepared, table), flat, (by_prepared, by_rows.stack()))
        score = [scoring.totals(parts, last, share)] if self.scored else []
        means = mean(tf.concat([paid + tf.concat(final, 0), *score], 0), share)[:, 0]
        return tf.concat([means[:2], gradient, means[2:]], 0)

    def _terminal_costs(self, last: Instant, share: Tensor, alphas: Tensor) -> list[Tensor]:
        if not self.penalty:
            return [last.terminal, tf.zeros_like(share)]
        cost, residual, mismatch = last.terminal, last.terminal_residual, 0.0
        if self.guidance:
            smooth = self.guidance.gaussian_cost(last.state.position, last.log_density)
            cost += alphas[2] * (smooth - cost)
            residual += alphas[2] * (last.phi - smooth - residual)
            mismatch = self.guidance.mismatch(last.state.position, share)
        penalty = self.penalty(residual, share, last.terminal_charge.noise, lambda _, value: value)
        return [cost, alphas[1] * penalty + mismatch]
