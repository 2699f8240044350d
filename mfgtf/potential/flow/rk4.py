"""Classical Runge-Kutta as a loop over single stages, and its exact discrete adjoint.

The loop's body holds one evaluation of the right-hand side, so a graph's size and its compile time do not depend on
the number of steps, which may change from call to call.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from mfgtf.backend import Tensor, constant
from mfgtf.potential.networks.clock import paced, unpaced, warped

STAGES = 4
TABLEAU = ([0, 1 / 2, 1 / 2, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6])  # each stage's lead and weight, for a step of one
_map = tf.nest.map_structure


class Stage(NamedTuple):
    """One evaluation: at `time`, `lead` along the last slope from the step's start; its slope counts `weight`."""

    time: Tensor
    lead: Tensor
    weight: Tensor

    @classmethod
    def of(cls, index: Tensor, begin: Tensor, end: Tensor) -> "Stage":
        """Return the stage of this index, whose step is from `begin` to `end`."""
        lead, weight = (tf.gather(constant(tableau, begin), index % STAGES) * (end - begin) for tableau in TABLEAU)
        return cls(begin + lead, lead, weight)


class Grid:
    """`steps` steps from `start` to `end` (each `[1, T]`, in either order), of equal length on the warped clock.

    With `prorated`, that many would span the whole horizon. Each column takes its own share of them, and then waits.
    """

    def __init__(
        self,
        start: Tensor,
        end: Tensor,
        steps: Tensor,
        warp: float,
        knots: Sequence[float] = (),
        prorated: bool = False,
    ) -> None:
        self.warp, self.knots, self.stages, self.counts = warp, knots, STAGES * steps, None
        self.origin = warped(paced(start, knots), warp)
        whole, steps = warped(paced(end, knots), warp) - self.origin, tf.cast(steps, start.dtype)
        if prorated:
            self.counts = steps = tf.stop_gradient(tf.maximum(tf.math.ceil(tf.abs(whole) * steps - 1e-3), 1))
            self.stages = STAGES * tf.cast(tf.reduce_max(tf.pad(steps, [(0, 0), (0, 1)])), tf.int32)
        self.length = whole / steps

    def stage(self, index: Tensor) -> Stage:
        """Return the stage of one index, or of a vector of them when T is 1."""
        step = tf.cast(index // STAGES, self.origin.dtype)
        nodes = [node if self.counts is None else tf.minimum(node, self.counts) for node in (step, step + 1)]
        begin, end = (unpaced(warped(self.origin + self.length * node, 1 / self.warp), self.knots) for node in nodes)
        return Stage.of(index, begin, end)


def integrate(
    slope_at: Callable[[Tensor, Stage, Any, Any], tuple[Any, Any]],
    stage_at: Callable[[Tensor], Stage],
    stages: Tensor,
    state: Any,
    record: Any = (),
    held: Callable[[Any], Any] | None = None,
) -> tuple[Any, Any]:
    """Return the final state and record. `slope_at(index, stage, state, record)` gives a slope and a new record.

    `held` puts the state back within its bounds, before each step.
    """

    def body(index: Tensor, origin: Any, reached: Any, slope: Any, record: Any) -> tuple[Any, ...]:
        stage, first = stage_at(index), tf.equal(index % STAGES, 0)
        if held:
            reached = tf.ensure_shape(tf.where(first, held(reached), reached), reached.shape)
        origin = _map(lambda new, old: tf.where(first, new, old), reached, origin)
        slope, record = slope_at(index, stage, _map(lambda y, k: y + stage.lead * k, origin, slope), record)
        slope = _map(lambda k, y: tf.ensure_shape(k, y.shape), slope, origin)
        return index + 1, origin, _map(lambda y, k: y + stage.weight * k, reached, slope), slope, record

    start = (0, state, state, _map(tf.zeros_like, state), record)
    limit = stages if isinstance(stages, int) else None  # XLA needs one to differentiate the loop
    _, _, state, _, record = tf.while_loop(lambda index, *_: index < stages, body, start, maximum_iterations=limit)
    return state, record


def differentiate(
    pull_back: Callable[[Tensor, Stage, Any, Any], tuple[Any, Any]],
    stage_at: Callable[[Tensor], Stage],
    stages: Tensor,
    adjoint: Any,
    record: Any,
) -> Any:
    """Run `integrate` in reverse from the final state's `adjoint`, and return the record.

    `pull_back(index, stage, slope_adjoint, record)` gives the adjoint of that stage's state and a new record.
    """

    def body(index: Tensor, after: Any, before: Any, handed_back: Any, record: Any) -> tuple[Any, ...]:
        stage, first = stage_at(index), tf.equal(index % STAGES, 0)
        here, record = pull_back(index, stage, _map(lambda a, b: stage.weight * a + b, after, handed_back), record)
        before = _map(tf.add, before, here)
        after = _map(lambda new, old: tf.where(first, new, old), before, after)
        return index - 1, after, before, _map(lambda a: stage.lead * a, here), record

    start = (stages - 1, adjoint, adjoint, _map(tf.zeros_like, adjoint), record)
    return tf.while_loop(lambda index, *_: index >= 0, body, start)[-1]
