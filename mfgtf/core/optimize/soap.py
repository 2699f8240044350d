"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariances.

On small networks it needs a few times fewer steps than Adam, for a few small matrix products a step. Steps run on the
device. The bases change only between rounds of steps, on the host.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor

MOMENTUM = 0.95
MEMORY = 0.99
COVARIANCE_MEMORY = 0.99
ROTATED = 512  # a longer side of a matrix stays in its own axes
SIDES = ("left", "right")

Bases = list[dict[str, Tensor]]  # for each matrix, by side


class Moments(NamedTuple):
    """What a step changes. The first three are flat, and the two moments are in the bases."""

    weights: Tensor
    mean: Tensor
    square: Tensor
    typical_norm: Tensor  # of the gradient; zero before the first


def step(
    shapes: Sequence[tuple[int, ...]], bases: Bases, now: Moments, gradient: Tensor, count: Tensor, rate: Tensor
) -> tuple[Moments, Tensor]:
    """Take the `count`-th step, from 1. Return the new moments, and the gradient as it was used."""

    def turned(flat: Tensor, back: bool) -> Tensor:
        pieces = []
        for piece, shape, own in zip(tf.split(flat, [int(np.prod(s)) for s in shapes]), shapes, bases, strict=True):
            matrix = tf.reshape(piece, shape)
            matrix = tf.matmul(own["left"], matrix, transpose_a=not back) if "left" in own else matrix
            matrix = tf.matmul(matrix, own["right"], transpose_b=back) if "right" in own else matrix
            pieces.append(tf.reshape(matrix, [-1]))
        return tf.concat(pieces, 0)

    norm, seasoned = tf.norm(gradient), now.typical_norm > 0
    kept = tf.where(seasoned, tf.minimum(norm, 3 * now.typical_norm), norm)  # a rare huge one would freeze the squares
    gradient *= tf.math.divide_no_nan(kept, norm)
    rotated = turned(gradient, back=False)
    mean = now.mean + (1 - MOMENTUM) * (rotated - now.mean)
    square = now.square + (1 - MEMORY) * (rotated * rotated - now.square)
    length = rate * tf.sqrt(1 - MEMORY**count) / (1 - MOMENTUM**count)
    weights = now.weights - turned(length * mean / (tf.sqrt(square) + 1e-12), back=True)
    return Moments(weights, mean, square, tf.where(seasoned, 0.95 * now.typical_norm + 0.05 * kept, norm)), gradient


class Soap:
    """The state of one matrix between rounds, as arrays so that it resumes."""

    def __init__(self, shape: tuple[int, ...], dtype: str) -> None:
        self.state = {name: np.zeros(shape, dtype) for name in ("mean", "square")}
        for side, size in zip(SIDES, shape, strict=True):
            if 1 < size <= ROTATED:
                self.state |= {side: np.eye(size, dtype=dtype), f"{side}_covariance": np.zeros((size, size), dtype)}

    @property
    def bases(self) -> dict[str, Array]:
        return {side: self.state[side] for side in SIDES if side in self.state}

    def realign(self, mean: Array, square: Array, gradients: Array) -> None:
        """Take a round's moments and its `gradients`, and move to the covariances' present eigenvectors."""
        state = self.state = dict(self.state)  # the last one may be kept, to go back to
        mean, square = mean.reshape(state["mean"].shape), square.reshape(state["mean"].shape)
        gradients = gradients.reshape(-1, *mean.shape)
        for side, others in zip(SIDES, ((0, 2), (0, 1)), strict=True):
            if side in state:
                covariance = COVARIANCE_MEMORY ** len(gradients) * state[f"{side}_covariance"]
                covariance += np.tensordot(gradients[::2], gradients[::2], (others, others))  # half find them as well
                basis = np.linalg.eigh(covariance.astype(float))[1].astype(mean.dtype)
                turn = basis.T @ state[side]
                mean, square = (
                    (turn @ mean, turn**2 @ square) if side == "left" else (mean @ turn.T, square @ turn.T**2)
                )
                state |= {side: basis, f"{side}_covariance": covariance}
        state |= {"mean": mean, "square": square}
