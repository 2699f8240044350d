"""Send each row of a request to one of several answers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import tensorflow as tf

from mfgtf.backend import Tensor

Answering = Callable[..., dict[str, Tensor]]


def routed(answers: Sequence[Answering]) -> Answering:
    """The last input is each row's index among the `answers`. One that no row asks for costs nothing."""

    def answer(*inputs: Tensor) -> dict[str, Tensor]:
        rows = [tf.cast(tf.where(tf.equal(inputs[-1], index))[:, 0], tf.int32) for index in range(len(answers))]
        parts = []
        for own, picked in zip(answers, rows, strict=True):
            given = [tf.gather(values, picked) for values in inputs[:-1]]
            traced = tf.function(own, autograph=False).get_concrete_function(*given)
            empty = {key: ([0, *spec.shape[1:]], spec.dtype) for key, spec in traced.structured_outputs.items()}
            parts.append(tf.cond(tf.size(picked) > 0, partial(traced, *given), partial(_nothing, empty)))
        return {key: tf.dynamic_stitch(rows, [part[key] for part in parts]) for key in parts[0]}

    return answer


def _nothing(outputs: dict[str, Any]) -> dict[str, Tensor]:
    return {key: tf.zeros(*form) for key, form in outputs.items()}
