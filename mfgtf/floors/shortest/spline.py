"""Splines on a floor's triangles, which runs of format 3 may hold. Nothing fits them now."""

from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor, Weights, constant, total
from mfgtf.floors.shortest.quadtree import CHOICES
from mfgtf.potential.networks.activations import Keep
from mfgtf.potential.networks.lookup import choices, rows
from mfgtf.potential.networks.potential import BasePotential, Jet

TURNS = (np.arange(3)[:, None] + np.arange(3)) % 3
TO_THIRD = np.array([[-1, 1, 0], [-1, 0, 1], [3, 0, 0]])  # from shares of the corners to those of the first third's
_POWERS = ["aaa", "aab", "abb", "bbb", "aac", "abc", "bbc", "acc", "bcc", "ccc"]
SYMMETRIC = np.eye(10)[[_POWERS.index("".join(sorted(i + j + k))) for i in "abc" for j in "abc" for k in "abc"]]


@keras.saving.register_keras_serializable("mfgtf")
class SplinePotential(BasePotential):
    """Φ = S(x, t)/(1 − t + `slack`), where S is linear in time between the middles of equal steps.

    In space S is the reduced element of Hsieh, Clough and Tocher: a cubic on each third of a triangle, given by its
    value and its slope at the vertices. That slope is continuous, and across a side it is linear along the side. So
    agents keep off a wall if they do at its vertices, and the Laplacian is exact.
    """

    keeps = False
    costly = True
    least_steps = 64  # with fewer, the stages of RK4 step through walls
    reach = 1e3

    def __init__(
        self, vertices: int, triangles: int, steps: int, cells: int, levels: int, slack: float, **kwargs: Any
    ) -> None:
        super().__init__(2, 12 * CHOICES, 0, **kwargs)
        self.sizes = {"vertices": vertices, "triangles": triangles, "steps": steps, "cells": cells, "levels": levels}
        self.slack = slack
        shapes = {"values": (steps * vertices, 3), "vertices": (vertices, 2), "triangles": (3 * triangles,)}
        shapes |= {"frames": (triangles, 6), "square": (3,), "children": (4 * cells,), "choices": (cells, CHOICES)}
        for name, shape in shapes.items():
            self._add(name, np.zeros(shape), trainable=False)

    def get_config(self) -> dict[str, Any]:
        return keras.layers.Layer.get_config(self) | self.sizes | {"slack": self.slack}

    def prepare(self, weights: Weights) -> Weights:
        return weights

    def schedule(self, weights: Weights, time: Tensor) -> Weights:
        return {"time": time}

    def jet(self, prepared: Weights, scheduled: Weights, position: Tensor, keep: Keep | None = None) -> Jet:
        (time,), (vertices, _, steps, *_) = tf.unstack(scheduled["time"]), self.sizes.values()
        numbers, shares = self._third(prepared, position)
        place = tf.minimum(tf.maximum(time * steps - 0.5, 0), steps - 1)
        below = tf.minimum(tf.floor(place), steps - 2)
        before, after = (
            tf.transpose(rows(prepared["values"], numbers + step * vertices), [2, 0, 1]) for step in (below, below + 1)
        )
        gain, change = 1 / (1 - time + self.slack), after - before
        now = gain * (before + (place - below) * change)
        rate = gain * (now + change * steps * tf.cast((place > 0) & (place < steps - 1), place.dtype))
        return Cubic(tf.transpose(rows(prepared["vertices"], numbers), [2, 0, 1]), shares, now, rate)

    def _third(self, tables: Weights, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return each agent's three vertices and its shares of them, the least first. One in a wall is drawn out."""
        near = choices(tables, self.sizes["levels"], tf.stop_gradient(position))
        origin, by_x, by_y = tf.split(tf.transpose(rows(tables["frames"], near), [2, 0, 1]), 3)
        apart = position[:, None] - origin
        later = apart[:1] * by_x + apart[1:] * by_y
        shares = tf.concat([1 - later[:1] - later[1:], later], 0)
        best = tf.one_hot(tf.argmax(tf.reduce_min(shares, 0), 0), CHOICES, axis=0, dtype=shares.dtype)
        shares = tf.reduce_sum(best * shares, 1)
        turn = tf.transpose(tf.gather(constant(TURNS, shares), tf.argmin(shares, 0)))
        turned = tf.nn.relu(
            tf.reduce_sum(tf.one_hot(tf.cast(turn, tf.int32), 3, axis=1, dtype=shares.dtype) * shares, 1)
        )
        return rows(tables["triangles"], 3 * total(best * near) + turn), turned / total(turned)


class Cubic:
    """The jet at `shares [3, N]` of `corners [2, 3, N]`, in the third of the triangle opposite the first corner.

    `values [3, 3, N]` are Φ and its slope at each corner, and `rates` their rates of change.
    """

    def __init__(self, corners: Tensor, shares: Tensor, values: Tensor, rates: Tensor = None) -> None:
        self.corners, self.values, self.rates = corners, values, rates
        self.place, self.onward = constant(TO_THIRD, shares) @ shares, _next(corners) - corners
        self.volume_rate = self.log_volume = tf.zeros([1, 1], shares.dtype)

    @cached_property
    def phi(self) -> Tensor:
        return total(self._linear * self.place)

    @cached_property
    def gradient(self) -> Tensor:
        return 3 * tf.reduce_sum(self._slopes * self._linear, 1)

    @cached_property
    def time_derivative(self) -> Tensor:
        return total(tf.reduce_sum(self._form(self.rates) * self.place, 1) * self.place)

    @cached_property
    def hessian(self) -> Tensor:
        """`[2, 2, N]`."""
        half = tf.reduce_sum(self._slopes[:, None] * self._quadratic, 2)
        return 6 * tf.reduce_sum(half[:, None] * self._slopes, 2)

    @cached_property
    def varying_laplacian(self) -> Tensor:
        return (self.hessian[0, 0] + self.hessian[1, 1])[None]

    def curvature(self, directions: Tensor, factors: Tensor) -> Tensor:
        """See `NetworkJet.curvature`."""
        bent = tf.reduce_sum(self.hessian[:, :, None] * directions, 1)
        return total(factors * tf.reduce_sum(bent * directions, 0))

    @cached_property
    def _slopes(self) -> Tensor:
        """Of `place`, `[2, 3, N]`."""
        (run, rise), (back_run, back_rise) = (tf.unstack(sides) for sides in (_next(self.onward), self.onward))
        area = back_run[0] * rise[0] - back_rise[0] * run[0]
        return tf.stack([constant(TO_THIRD, run) @ part for part in (-rise, run)]) / area

    @cached_property
    def _quadratic(self) -> Tensor:
        return self._form(self.values)

    @cached_property
    def _linear(self) -> Tensor:
        return tf.reduce_sum(self._quadratic * self.place, 1)

    def _form(self, values: Tensor) -> Tensor:
        """Return the cubic's blossom with one argument at `place`, `[3, 3, N]`, from its Bézier ordinates."""
        level, slope, onward = values[0], values[1:], self.onward
        inward = tf.reduce_mean(self.corners, 1, keepdims=True) - self.corners
        # Side i leads from corner i to the next. `first` and `second` lie on it, `inner` and `middle` beside it.
        first, inner = (level + tf.reduce_sum(slope * way, 0) / 3 for way in (onward, inward))
        second = _next(level) - tf.reduce_sum(_next(slope) * onward, 0) / 3
        foot = tf.reduce_sum(inward * onward, 0) / tf.reduce_sum(onward * onward, 0)
        middle = (inner + _next(inner) + (1 - foot) * (2 * first - level - second)) / 2
        middle += foot * (2 * second - _next(level) - first) / 2
        core = (inner + middle + _next(_next(middle))) / 3
        ordinates = [level[1:2], first[1:2], second[1:2], level[2:], inner[1:2], middle[1:2], inner[2:], core[1:]]
        whole = constant(SYMMETRIC, level) @ tf.concat([*ordinates, total(core) / 3], 0)
        return tf.reduce_sum(tf.reshape(whole, [3, 3, 3, tf.shape(whole)[1]]) * self.place, 2)


def _next(values: Tensor) -> Tensor:
    """Return at each corner, along the last axis but one, the value of the next."""
    return tf.concat([values[..., 1:, :], values[..., :1, :]], -2)
