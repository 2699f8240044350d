"""The cost to go of agents who walk to the nearest goal of a floor plan, from its map of shortest paths."""

from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, Weights, constant, total
from mfgtf.floors.geodesics import Geodesics, Progress, Root, silent
from mfgtf.floors.shortest import origins, quadtree
from mfgtf.floors.shortest.origins import Origins
from mfgtf.floors.shortest.quadtree import CHOICES
from mfgtf.potential.networks.activations import Keep
from mfgtf.potential.networks.lookup import choices, rows
from mfgtf.potential.networks.potential import BasePotential, Jet

MERGED = -30.0  # the log-determinant of agents who have met at a corner, and of a way back that nobody came by
ROOT = len(Root._fields)
# How far from a corner's line an agent still counts as on it: in solver lengths, and as an angle seen from ahead.
ON_LINE, ON_LINE_ANGLE, NEAR_LINE = 2e-5, 2e-3, 2e-3


@keras.saving.register_keras_serializable("mfgtf")
class WayfindingPotential(BasePotential):
    """Φ = ½τp² + ½w(ℓ − τp)² for the length ℓ of the way, the time left τ and the pace p = min(wℓ/(1 + wτ), limit).

    ℓ is the distance to a root plus that root's own way, so Φ is exact beside the thinnest wall, and so are its
    Laplacian and its flow. Nothing is trained. Going back past a corner, agents head for one of the crowd's `starts`.
    """

    keeps = False
    costly = straight = merges = True
    least_steps = 256  # with fewer, the stages of RK4 step through walls
    reach = 1e3

    def __init__(
        self,
        roots: int,
        pieces: int,
        cells: int,
        levels: int,
        weight: float,
        limit: float | None,
        starts: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(2, 12 * CHOICES, 0, **kwargs)
        self.sizes = {"roots": roots, "pieces": pieces, "cells": cells, "levels": levels, "starts": starts}
        self.weight, self.limit = weight, limit
        shapes = {"roots": (roots, ROOT), "pieces": (pieces, 8), "owners": (pieces,), "square": (4,)}
        shapes |= {"starts": (starts, 2)} if starts else {}
        for name, shape in (shapes | {"children": (4 * cells,), "choices": (cells, CHOICES)}).items():
            self._add(name, np.zeros(shape), trainable=False)

    @classmethod
    def of(
        cls, ways: Geodesics, weight: float, limit: float | None, starts: Array, progress: Progress = silent
    ) -> "WayfindingPotential":
        tree = quadtree.of_ways(ways, progress)
        potential = cls(
            len(ways.roots),
            len(ways.pieces),
            len(tree.choices),
            tree.depth,
            weight,
            limit,
            len(starts),
            dtype="float64",
        )
        tables = {"roots": ways.roots, "pieces": ways.pieces.reshape(-1, 8), "owners": ways.owners, "starts": starts}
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

    def displace(
        self, prepared: Weights, position: Tensor, start: Tensor, end: Tensor, onward: bool = False
    ) -> tuple[Tensor, Tensor]:
        own, _, piece = self._root(prepared, position)
        leg = _Leg(self, prepared["roots"], own, position, 1 - start)
        walked = leg.pace * (end - start)
        ratio = (1 - leg.pace_slope * (end - start)) * (1 - walked * leg.bend)
        merged = (ratio <= 0) | ((walked > leg.distance) & (leg.following >= 0))
        first, length, root, lost = position, walked, own, tf.zeros_like(merged)
        if not onward:
            first, length, root, lost = self._retraced(prepared, position, own, piece, leg, -walked)
        log_det = tf.where(merged | lost, constant(MERGED, ratio), tf.math.log(tf.maximum(ratio, np.exp(MERGED))))
        return self._walked(prepared["roots"], first, length, root, position.shape[1]), log_det

    def merging_times(self, starts: Array) -> Array:
        tables, position = self.tensors(), tf.constant(starts.T)
        leg = _Leg(self, tables["roots"], self._root(tables, position)[0], position, 1.0)
        return np.where(leg.following >= 0, leg.distance / (leg.pace + 1e-300), np.inf)[0]

    def _walked(self, roots: Tensor, position: Tensor, length: Tensor, root: Tensor, count: int | None) -> Tensor:
        """Return where agents are after this `length` of their way. A negative one leads straight back."""

        def onward(place: Tensor, ahead: Tensor, root: Tensor) -> tuple[Tensor, ...]:
            now = _Leg(self, roots, root, place, 0.0)
            passes = (ahead > now.distance) & (now.following >= 0)
            place -= tf.where(passes, now.distance, ahead) * now.away
            root = tf.where(passes[0], tf.cast(now.following[0], tf.int32), root)
            return place, tf.where(passes, ahead - now.distance, 0 * ahead), root

        shapes = [tf.TensorShape([*lead, count]) for lead in ([2], [1], [])]
        state = [tf.ensure_shape(*pair) for pair in zip((position, length, root), shapes, strict=True)]
        return tf.while_loop(lambda _, ahead, __: tf.reduce_any(tf.abs(ahead) > 0), onward, state, shapes)[0]

    def _retraced(
        self, tables: Weights, position: Tensor, own: Tensor, piece: Tensor, leg: "_Leg", back: Tensor
    ) -> tuple[Tensor, ...]:
        """Return whence, how far and by which root to walk so as to be `back` by that much; and whose origin is lost.

        Those on the line from a corner came round it, from any of many places. Where nobody can have come from, the
        way back ends at the wall.
        """
        behind, outside, _ = self._root(tables, position + back * leg.away)
        lost = (back > 0) & (tf.not_equal(behind, own) | (outside > 8 / tables["square"][3] * tables["square"][2]))
        lines, sources = (constant(table, position) for table in self._origins)
        lines = tf.transpose(rows(lines, own), [2, 1, 0])
        corner, reach, number = lines[:2], lines[2], lines[3]
        toward = corner - (position - leg.distance * leg.away)[:, None]
        length = tf.sqrt(tf.reduce_sum(toward * toward, 0) + 1e-20)
        aside = tf.abs(toward[0] * leg.away[1] - toward[1] * leg.away[0]) * leg.distance / length
        allowed = tf.where(lost, constant(NEAR_LINE, aside), tf.minimum(ON_LINE_ANGLE * leg.distance, ON_LINE))
        ahead = tf.reduce_sum(toward * leg.away[:, None], 0)
        passed = (reach > 0) & (aside <= allowed) & (ahead > leg.distance - ON_LINE) & (ahead < leg.distance + back)
        wanted = leg.length + back
        merit = tf.where(passed, 1 / (1 + aside / ON_LINE) + 2 * tf.cast(reach >= wanted, aside.dtype), 0 * aside)
        choices = tf.transpose(rows(sources, _best(number, merit)), [2, 1, 0])
        source = _best(choices, -tf.abs(choices[2] - wanted) - 1e3 * tf.nn.relu(wanted - choices[2]))
        past = tf.reduce_any(passed, 0, True) & (back > 0)
        straight = tf.where(lost, tf.minimum(back, _room(rows(tables["pieces"], piece), position, leg.away)), back)
        return (
            tf.where(past, source[:2], position),
            tf.where(past, source[2:3] - wanted, -straight),
            tf.where(past[0], tf.cast(source[3], tf.int32), own),
            lost | past,
        )

    @cached_property
    def _origins(self) -> Origins:
        with tf.init_scope():
            arrays, tables = self.arrays(), self.tensors()
            starts = arrays.get("starts", np.zeros((0, 2)))
            places = np.concatenate([starts, origins.far_places(arrays["pieces"].reshape(-1, 4, 2))])
            return origins.of(
                arrays["roots"], places, self._root(tables, tf.constant(places.T))[0].numpy(), len(starts)
            )

    def _root(self, tables: Weights, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the number of each agent's root, its distance from that root's piece, and that piece's number."""
        position, strictness = tf.stop_gradient(position), tables["square"][3]
        pieces = choices(tables, self.sizes["levels"], position)
        corners = tf.reshape(tf.transpose(rows(tables["pieces"], pieces), [2, 0, 1]), [4, 2, CHOICES, -1])
        sides, apart = tf.concat([corners[1:], corners[:1]], 0) - corners, position[:, None] - corners
        along = tf.reduce_sum(apart * sides, 1, True) / (tf.reduce_sum(sides * sides, 1, True) + 1e-30)
        off = apart - tf.minimum(tf.maximum(along, 0), 1) * sides
        inside = tf.reduce_min(sides[:, 0] * apart[:, 1] - sides[:, 1] * apart[:, 0], 0) >= 0
        outside = tf.sqrt(tf.reduce_min(tf.reduce_sum(off * off, 1), 0)) * (1 - tf.cast(inside, off.dtype))
        owners = rows(tables["owners"], pieces)
        repeated = tf.concat([position] * CHOICES, 1)  # TFLite's converter drops a tile along an axis of unknown size
        rivals = _Leg(self, tables["roots"], tf.reshape(owners, [-1]), repeated, 0.0)
        scores = tf.reshape(rivals.length, [CHOICES, -1]) + strictness * outside
        best = tf.one_hot(tf.argmin(scores, 0), CHOICES, axis=0, dtype=scores.dtype)
        root, outside, piece = (tf.reduce_sum(best * each, 0) for each in (owners, outside, pieces))
        return tf.cast(root, tf.int32), outside, piece


def _best(values: Tensor, merit: Tensor) -> Tensor:
    """From `[..., k, N]`, pick for each agent the one of the greatest `merit [k, N]`."""
    return tf.reduce_sum(values * tf.one_hot(tf.argmax(merit, 0), merit.shape[0], axis=0, dtype=values.dtype), -2)


def _room(pieces: Tensor, position: Tensor, heading: Tensor) -> Tensor:
    """Return how far each agent can go before the far side of its piece `[N, 8]`, which is a wall."""
    first, second = tf.transpose(pieces)[2:4] - position, tf.transpose(pieces)[4:6] - position
    across, toward = (own[:1] * (second - first)[1:] - own[1:] * (second - first)[:1] for own in (first, heading))
    return tf.nn.relu(tf.math.divide_no_nan(across, toward))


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
