"""The cost to go of agents who walk to the nearest goal of a floor plan, from its map of shortest paths."""

from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor, constant, total
from mfgtf.geometry import quadtree
from mfgtf.geometry.geodesics import Geodesics, Root
from mfgtf.geometry.quadtree import CHOICES
from mfgtf.layers.activations import Keep
from mfgtf.layers.lookup import choices, rows
from mfgtf.layers.potential import BasePotential, Jet
from mfgtf.layers.resnet import Weights

MERGED = -30.0  # the log-determinant of agents who have met at a corner, and of a way back that nobody came by
ROOT = len(Root._fields)


@keras.saving.register_keras_serializable("mfgtf")
class WayfindingPotential(BasePotential):
    """Φ = ½τp² + ½w(ℓ − τp)² for the length ℓ of the way, the time left τ and the pace p = min(wℓ/(1 + wτ), limit).

    ℓ is the distance to a root plus that root's own way, so Φ is exact beside the thinnest wall, and so are its
    Laplacian and its flow. Nothing is trained.
    """

    keeps = False
    costly = straight = True
    least_steps = 256  # with fewer, the stages of RK4 step through walls
    reach = 1e3

    def __init__(
        self, roots: int, pieces: int, cells: int, levels: int, weight: float, limit: float | None, **kwargs: Any
    ) -> None:
        super().__init__(2, 12 * CHOICES, 0, **kwargs)
        self.sizes = {"roots": roots, "pieces": pieces, "cells": cells, "levels": levels}
        self.weight, self.limit = weight, limit
        shapes = {"roots": (roots, ROOT), "pieces": (pieces, 8), "owners": (pieces,), "square": (4,)}
        for name, shape in (shapes | {"children": (4 * cells,), "choices": (cells, CHOICES)}).items():
            self._add(name, np.zeros(shape), trainable=False)

    @classmethod
    def of(cls, ways: Geodesics, weight: float, limit: float | None) -> "WayfindingPotential":
        tree = quadtree.of_ways(ways)
        potential = cls(
            len(ways.roots), len(ways.pieces), len(tree.choices), tree.depth, weight, limit, dtype="float64"
        )
        tables = {"roots": ways.roots, "pieces": ways.pieces.reshape(-1, 8), "owners": ways.owners}
        tables |= {"square": np.r_[tree.low, tree.size, quadtree.strictness(ways)], "children": tree.children.ravel()}
        potential.assign({name: table.astype(float) for name, table in (tables | {"choices": tree.choices}).items()})
        return potential

    def get_config(self) -> dict[str, Any]:
        return keras.layers.Layer.get_config(self) | self.sizes | {"weight": self.weight, "limit": self.limit}

    def prepare(self, weights: Weights) -> Weights:
        return weights

    def schedule(self, weights: Weights, time: Tensor) -> Weights:
        return {"left": 1 - time}

    def jet(self, prepared: Weights, scheduled: Weights, position: Tensor, keep: Keep | None = None) -> Jet:
        return _Leg(self, prepared["roots"], self._root(prepared, position)[0], position, scheduled["left"])

    def displace(self, prepared: Weights, position: Tensor, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        """Paths merge at corners, so the way back is known only to the last of them. Beyond, it goes straight on."""
        roots, own = prepared["roots"], self._root(prepared, position)[0]
        leg = _Leg(self, roots, own, position, 1 - start)
        walked = leg.pace * (end - start)

        def onward(place: Tensor, ahead: Tensor, root: Tensor) -> tuple[Tensor, ...]:
            now = _Leg(self, roots, root, place, 1 - start)
            passes = (ahead > now.distance) & (now.following >= 0)
            place -= tf.where(passes, now.distance, ahead) * now.away
            root = tf.where(passes[0], tf.cast(now.following[0], tf.int32), root)
            return place, tf.where(passes, ahead - now.distance, 0 * ahead), root

        shapes = [tf.TensorShape([*lead, position.shape[1]]) for lead in ([2], [1], [])]
        there = tf.while_loop(
            lambda _, ahead, __: tf.reduce_any(tf.abs(ahead) > 0), onward, [position, walked, own], shapes
        )[0]
        ratio = (1 - leg.pace_slope * (end - start)) * (1 - walked * leg.bend)
        root, outside = self._root(prepared, there)
        lost = (walked < 0) & (
            tf.not_equal(root, own)[None] | (outside[None] > 8 / prepared["square"][3] * prepared["square"][2])
        )
        merged = (ratio <= 0) | lost | ((walked > leg.distance) & (leg.following >= 0))
        return there, tf.where(merged, constant(MERGED, ratio), tf.math.log(tf.maximum(ratio, np.exp(MERGED))))

    def _root(self, tables: Weights, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return the number of each agent's root, and its distance from that root's piece."""
        position, strictness = tf.stop_gradient(position), tables["square"][3]
        pieces = choices(tables, self.sizes["levels"], position)
        corners = tf.reshape(tf.transpose(rows(tables["pieces"], pieces), [2, 0, 1]), [4, 2, CHOICES, -1])
        sides, apart = tf.concat([corners[1:], corners[:1]], 0) - corners, position[:, None] - corners
        along = tf.reduce_sum(apart * sides, 1, True) / (tf.reduce_sum(sides * sides, 1, True) + 1e-30)
        off = apart - tf.minimum(tf.maximum(along, 0), 1) * sides
        inside = tf.reduce_min(sides[:, 0] * apart[:, 1] - sides[:, 1] * apart[:, 0], 0) >= 0
        outside = tf.sqrt(tf.reduce_min(tf.reduce_sum(off * off, 1), 0)) * (1 - tf.cast(inside, off.dtype))
        owners = rows(tables["owners"], pieces)
        rivals = _Leg(self, tables["roots"], tf.reshape(owners, [-1]), tf.tile(position, [1, CHOICES]), 0.0)
        scores = tf.reshape(rivals.length, [CHOICES, -1]) + strictness * outside
        best = tf.one_hot(tf.argmin(scores, 0), CHOICES, axis=0, dtype=scores.dtype)
        return tf.cast(tf.reduce_sum(best * owners, 0), tf.int32), tf.reduce_sum(best * outside, 0)


class _Leg:
    """The jet of agents who head for given roots."""

    def __init__(
        self, potential: WayfindingPotential, roots: Tensor, root: Tensor, position: Tensor, left: Any
    ) -> None:
        self.weight, self.limit, self.left = potential.weight, potential.limit or 1e30, left
        own = tf.transpose(tf.reshape(rows(roots, root), [-1, ROOT]))
        first, self.side, remaining, self.following, self.pull = tf.split(own, [2, 2, 1, 1, 1])
        along = total((position - first) * self.side) / (total(self.side * self.side) + 1e-30)
        offset = self.pull * (position - first - tf.minimum(tf.maximum(along, 0), 1) * self.side)
        self.distance = tf.sqrt(total(offset * offset) + 1e-20)
        self.away, self.length = offset / self.distance, remaining + self.distance
        self.volume_rate = self.log_volume = tf.zeros([1, 1], position.dtype)

    @cached_property
    def pace(self) -> Tensor:
        return tf.minimum(self.weight * self.length / (1 + self.weight * self.left), self.limit)

    @cached_property
    def pace_slope(self) -> Tensor:
        return (
            self.pull * tf.cast(self.pace < self.limit, self.pace.dtype) * self.weight / (1 + self.weight * self.left)
        )

    @cached_property
    def bend(self) -> Tensor:
        """The Laplacian of ℓ, which a straight side has none of."""
        return self.pull * tf.cast(tf.equal(total(self.side * self.side), 0), self.pull.dtype) / self.distance

    @cached_property
    def phi(self) -> Tensor:
        return (self.left * tf.square(self.pace) + tf.square(self._slope) / self.weight) / 2

    @cached_property
    def gradient(self) -> Tensor:
        return self._slope * self.away

    @cached_property
    def time_derivative(self) -> Tensor:
        return self.pace * (self._slope - self.pace / 2)

    @cached_property
    def varying_laplacian(self) -> Tensor:
        return self._stiffness + self._slope * self.bend

    def curvature(self, directions: Tensor, factors: Tensor) -> Tensor:
        """See `NetworkJet.curvature`."""
        along, whole = tf.square(tf.reduce_sum(directions * self.away[:, None], 0)), tf.reduce_sum(directions**2, 0)
        return total(factors * (self._stiffness * along + self._slope * self.bend * (whole - along)))

    @cached_property
    def _slope(self) -> Tensor:
        return tf.where(self.pace < self.limit, self.pace, self.weight * (self.length - self.left * self.pace))

    @property
    def _stiffness(self) -> Tensor:
        return self.pull * self.weight * (1 - self.left * self.pace_slope)
