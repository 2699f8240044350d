"""A policy and a density that are read off a lattice, linearly along each axis and in time."""

import math

import numpy as np

from mfgtf.backend import Tensor, constant, tf
from mfgtf.models.policies.interface import Ask, Given, Weights
from mfgtf.problem.external import OUTSIDE
from mfgtf.problem.formulas.tensors import interpolated, located
from mfgtf.problem.model.game import Game

FAINT = 1e-6  # of an even density over the lattice: where the score fades out
STRIDE = 0.01  # of the lattice's width, over which the score is taken
NARROW = 0.08  # of the crowd's spread, where that is less


class Table:
    """`times` and `axis0`, `axis1`, ... are the knots. The other weights have a row for each node."""

    def __init__(self, game: Game, index: int, weights: Weights) -> None:
        self.space, self.weights, self.timeless = game.space, weights, game.long_run
        self.axes = [weights[f"axis{axis}"] for axis in range(game.dim)]

    def control(self, given: Given) -> Tensor:
        return self._read("control", given["x"], given["t"])

    def value(self, given: Given) -> Tensor:
        return self._read("phi", given["x"], given["t"])

    def eagerness(self, given: Given) -> Tensor:
        return self._read("eagerness", given["x"], given["t"])

    def log_density(self, ask: Ask) -> Tensor:
        low, high = self._ends()
        free = constant(self.space.periodic[:, None], low) > 0
        inside = tf.reduce_all(free | ((ask.x >= low) & (ask.x <= high)), 0, keepdims=True)
        density = self._read("density", ask.x, ask.t) + 1e-12 / tf.reduce_prod(high - low)
        return tf.where(inside, tf.math.log(density), constant(OUTSIDE, density))

    def score(self, ask: Ask) -> Tensor:
        (low, high), slopes = self._ends(), []
        middle, faint = self._read("density", ask.x, ask.t), FAINT / tf.reduce_prod(high - low)
        strides = STRIDE * (high - low)
        if "spreads" in self.weights:  # which a model before format 5 lacks
            strides = tf.minimum(strides, NARROW * interpolated(self.weights["times"], self.weights["spreads"], ask.t))
        for unit in np.eye(len(self.axes)):
            step = strides * constant(unit[:, None], low)
            ahead, behind = (self._read("density", ask.x + sign * step, ask.t) for sign in (1, -1))
            slopes.append(
                (ahead - behind) / tf.reduce_sum(step, 0, True) / (2 * (ahead + 4 * middle + behind) / 6 + faint)
            )
        return tf.concat(slopes, 0)

    def _ends(self) -> tuple[Tensor, Tensor]:
        return tf.stack([axis[:1] for axis in self.axes]), tf.stack([axis[-1:] for axis in self.axes])

    def _read(self, name: str, x: Tensor, t: Tensor) -> Tensor:
        knots = [self.weights["times"], *self.axes]
        places, sizes = [t[0], *tf.unstack(self.space.held(x), len(self.axes))], [own.shape[0] for own in knots]
        corner, offsets, shares = tf.zeros_like(t[0], tf.int32), np.zeros(1, np.int32), []
        for axis in range(self.timeless, len(knots)):
            stride = math.prod(sizes[axis + 1 :])
            if states := self.space.states.get(axis - 1):
                corner += stride * states.place(places[axis])
                continue
            index, share = located(knots[axis], places[axis])
            corner, offsets = corner + stride * index, np.concatenate([offsets, offsets + stride])
            shares.append(share)
        values = tf.gather(self.weights[name], offsets[:, None] + corner[None])  # `[corners, N, k]`
        for share in reversed(shares):
            before, after = tf.split(values, 2)
            values = before + share[:, None] * (after - before)
        return tf.transpose(values[0])
