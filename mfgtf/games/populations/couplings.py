"""What agents pay for the other agents of their own or another population, from a sample of those."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor
from mfgtf.problem.impact import Impact
from mfgtf.problem.interaction import Interaction
from mfgtf.problem.terms import Congestion, Term

WIDEST, NEAR = 0.4, 0.1  # of a crowd's `widths`: the most that it is smoothed over, and the volume that a kernel needs
SPACINGS = 16  # into which the agents along an axis are cut, to measure how closely they stand
PARTNERS = 8  # whom each agent meets, under a user's function


class Seen(NamedTuple):
    """Agents at K times, `[K, N, d]` in the user's units, and their weights `[N]`, which add up to their mass."""

    position: Tensor
    velocity: Tensor
    weight: Tensor


def is_coupling(term: Term) -> bool:
    return isinstance(term.stated, Interaction | Congestion | Impact)


def first_bandwidth(dim: int) -> float:
    """Return the narrowest that leaves a few agents within a kernel."""
    return min(WIDEST, NEAR ** (1 / dim))


def share_of_potential(term: Term) -> float:
    """Return how much of what agents pay goes into a game's potential, if the coupling is mutual."""
    term = term.stated
    return 1 / (1 + term.power) if isinstance(term, Congestion) else 0.5 if isinstance(term, Interaction) else 1.0


def paid(term: Term, places: Tensor, crowds: list[Seen], bandwidth: Tensor) -> Tensor:
    """Return what agents at `places [K, N, d]` pay at weight one, `[K, N]`. Any further axes are parameters."""
    return term.factor(places) * _paid(term.stated, places[:, :, : crowds[0].position.shape[2]], crowds, bandwidth)


def _paid(term: Term, places: Tensor, crowds: list[Seen], bandwidth: Tensor) -> Tensor:
    if isinstance(term, Congestion):
        density = tf.add_n([_density(places, crowd, bandwidth) for crowd in crowds])
        return density if term.power == 1 else tf.pow(tf.nn.relu(density) + 1e-12, term.power)
    assert isinstance(term, Interaction | Impact)
    return tf.add_n([_mean(term, places, crowd) for crowd in crowds])


def _mean(term: Interaction | Impact, places: Tensor, crowd: Seen) -> Tensor:
    weight = crowd.weight
    if isinstance(term, Impact) and not term.function:
        return tf.reduce_sum(places * tf.reduce_sum(crowd.velocity * weight[:, None], 1, keepdims=True), 2)
    if isinstance(term, Interaction) and not callable(term.kernel):
        squares = _half_squares(places, crowd.position, term.length or 1.0)
        return tf.reduce_sum((_bell(squares) if term.length else squares) * weight, 2)
    (times, count, dim), given = places.shape, []
    picks = np.eye(count)[(np.arange(count)[:, None] + np.arange(PARTNERS)).ravel() % count]
    picks = tf.constant(picks, places.dtype)  # a product, since XLA differentiates a gather slowly
    for part in crowd[: 2 if isinstance(term, Impact) else 1]:
        given.append(tf.reshape(tf.einsum("pn,knd->kpd", picks, part), [-1, dim]))
    values = term.between(tf.reshape(tf.tile(places, [1, 1, PARTNERS]), [-1, dim]), *given)
    weights = tf.reshape(picks @ weight[:, None], [count, PARTNERS]) * (count / PARTNERS)
    return tf.reduce_sum(tf.reshape(values, [times, count, PARTNERS]) * weights, 2)


def _density(places: Tensor, crowd: Seen, bandwidth: Tensor) -> Tensor:
    """Twice one Gaussian kernel less a wider one, which cancels the leading error of smoothing."""
    dim, width = places.shape[2], bandwidth * widths(tf.stop_gradient(crowd.position))
    wide = _bell(_half_squares(places, crowd.position, width) / 2)
    height = (2 * np.pi) ** (-dim / 2) / tf.reduce_prod(width, 2)
    return height * tf.reduce_sum((2 * wide - 2 ** (-dim / 2)) * wide * crowd.weight, 2)


def widths(positions: Tensor) -> Tensor:
    """Return along each axis the spread of a Gaussian that is as dense, `[K, 1, d]`. Gaps in a crowd add nothing."""
    count, ordered = positions.shape[1], tf.sort(positions, 1)
    apart = max(count // SPACINGS, 2)
    spacings = ordered[:, apart:] - ordered[:, :-apart] + 1e-4 * (ordered[:, -1:] - ordered[:, :1]) + 1e-12
    return count / (2 * np.sqrt(np.pi) * (apart - 1)) / tf.reduce_mean(1 / spacings, 1, keepdims=True)


def _half_squares(first: Tensor, second: Tensor, length: Tensor) -> Tensor:
    """Return ½|x − y|²/length² for all pairs, `[K, N, M]`."""
    middle = tf.stop_gradient(tf.reduce_mean(second, 1, keepdims=True))
    first, second = (first - middle) / length, (second - middle) / length
    sizes = tf.reduce_sum(first * first, 2)[:, :, None] + tf.reduce_sum(second * second, 2)[:, None]
    return sizes / 2 - tf.matmul(first, second, transpose_b=True)


def _bell(half_squares: Tensor) -> Tensor:
    return tf.exp(-tf.minimum(half_squares, 30))  # subnormal numbers are slow
