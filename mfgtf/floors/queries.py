"""The signatures of an evacuation, or of a game on a floor, read off its triangles.

The velocity is Raviart and Thomas's field of the flows across a triangle's sides, over its density. So it has no part
into a wall, and people who follow it are where the density is.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, constant
from mfgtf.floors.buckets import Buckets
from mfgtf.grid.triangles import areas_of, side
from mfgtf.problem.external import OUTSIDE
from mfgtf.problem.formulas.tensors import located
from mfgtf.serve.signatures import TRAJECTORY_POINTS, trajectory

STRIDE = 0.3  # of a triangle's side: a step of `transport`
ROUNDING = 1e-3  # of a side: a point that far outside a triangle is in it
MOST_STEPS = 100_000
REACH = 1e9


class Spot(NamedTuple):
    """Some points' triangles, how far inside each side they are, and the points, moved onto their triangles."""

    cell: Tensor
    depths: Tensor
    shares: Tensor  # of the corners
    place: Tensor


class Walk(NamedTuple):
    """Where people are, at what `time`, and the `exit` that they have reached by then, or −1."""

    place: Tensor
    time: Tensor
    exit: Tensor


def _in_float64(query: Callable[..., dict[str, Tensor]]) -> Callable[..., dict[str, Tensor]]:
    """The speed jumps between triangles, so along a way the rounding of float32 would grow to centimetres."""

    @wraps(query)
    def widened(self: Any, x: Tensor, *times: Tensor, **named: Tensor) -> dict[str, Tensor]:
        given, more = tf.nest.map_structure(lambda own: tf.cast(own, tf.float64), ((x, *times), named))
        return {name: tf.cast(own, x.dtype) for name, own in query(self, *given, **more).items()}

    return widened


class Scales(NamedTuple):
    """What the tables' `density` and `speed` count in; and in those, the `top` speed and a `faint` density."""

    density: float
    speed: float
    top: float
    faint: float


class FloorQueries:
    """An evacuation's. With `smoothed`, people go where they head, at the speed by which ways are chosen."""

    def __init__(self, problem: Any, arrays: dict[str, Array], smoothed: bool = False) -> None:
        self.smoothed = smoothed
        corners = arrays["vertices"][arrays["cells"]]
        areas, lengths = areas_of(corners), np.linalg.norm(np.roll(corners, -1, 1) - corners, axis=2)
        self.problem, self.origin, self.buckets = problem, arrays["origin"], Buckets(corners, arrays["neighbours"])
        self.arrays = arrays | {"corners": corners, "sizes": side(areas), "heights": 2 * areas[:, None] / lengths}
        self._tensors: dict[Any, Tensor] = {}

    @property
    def scales(self) -> Scales:
        return Scales(self.problem.jam_density, self.problem.max_speed, 1.0, 1e-4)

    def spot(self, x: Tensor) -> Spot:
        return self._spot(self._local(x))

    def serving_default(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        spot = self.spot(x)
        return self._phi(spot, t) | {"velocity": self._velocity(spot, t)} | self._density(spot, t)

    def phi(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        return self._phi(self.spot(x), t)

    def velocity(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        return {"velocity": self._velocity(self.spot(x), t)}

    def density(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        return self._density(self.spot(x), t)

    exact_density = density

    def trusted(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        return {"trusted": tf.cast(self._inside(self.spot(x)), x.dtype)}

    @_in_float64
    def transport(self, x: Tensor, t0: Tensor, t1: Tensor) -> dict[str, Tensor]:
        """Whoever reaches an exit stays there. `log_det` is the fall of the log-density along the way."""
        walk = self.walk(x, t0, t1)
        logs = [
            self._density(self._spot(own), t)["log_density"]
            for own, t in ((self._local(x), t0), (walk.place, walk.time))
        ]
        known = tf.minimum(*logs) > np.log(0.01 * self.scales.faint * self.scales.density)
        return {
            "position": walk.place + constant(self.origin, x),
            "log_det": tf.where(known, logs[0] - logs[1], 0 * t0),
        }

    @_in_float64
    def trajectory(self, x: Tensor) -> dict[str, Tensor]:
        times, zero = constant(np.linspace(0, self.problem.horizon, TRAJECTORY_POINTS), x), tf.zeros_like(x[:, 0])

        def advance(at: Tensor, walk: Walk) -> Walk:
            return self._walked(walk._replace(time=zero + times[at - 1]), zero + times[at])

        first = Walk(self._local(x), zero, tf.cast(zero, tf.int32) - 1)
        return trajectory(x, times, first, advance, lambda walk: walk.place + constant(self.origin, x))

    def walk(self, x: Tensor, start: Tensor, end: Tensor) -> Walk:
        """Its places are counted from the `origin`."""
        return self._walked(Walk(self._local(x), start, tf.zeros_like(start, tf.int32) - 1), end)

    def _walked(self, first: Walk, end: Tensor) -> Walk:
        """Take midpoint steps, each row at its own pace. Only those who are still on their way take another."""
        longest = float(np.diff(self.arrays["times"]).max())

        def going(walk: Walk) -> Tensor:
            return tf.not_equal(walk.time, end) & (walk.exit < 0)

        def step(count: Tensor, walk: Walk) -> tuple[Tensor, Walk]:
            rows = tf.where(going(walk))
            place, time, goal = (tf.gather(own, rows[:, 0]) for own in (walk.place, walk.time, end))
            spot = self._spot(place)
            velocity = self._flow(spot, time)
            length = STRIDE * tf.gather(self._tensor("sizes", place), spot.cell) / (tf.norm(velocity, axis=1) + 1e-30)
            length = tf.minimum(length, longest)
            later = tf.where(tf.abs(goal - time) <= length, goal, time + tf.sign(goal - time) * length)
            lapse = (later - time)[:, None]
            middle = self._spot(spot.place + lapse / 2 * velocity)
            there = self._spot(spot.place + lapse * self._flow(middle, (time + later) / 2))
            doors = tf.gather(self._tensor("neighbours"), there.cell)
            left = tf.reduce_max(tf.where((there.depths < 0) & (doors < -1) & (lapse > 0), -2 - doors, -1), 1)
            moved = (there.place, later, left)
            updated = (tf.tensor_scatter_nd_update(old, rows, new) for old, new in zip(walk, moved, strict=True))
            return count + 1, Walk(*(tf.ensure_shape(new, old.shape) for new, old in zip(updated, walk, strict=True)))

        return tf.while_loop(lambda count, walk: (count < MOST_STEPS) & tf.reduce_any(going(walk)), step, (0, first))[1]

    def _tensor(self, name: str, like: Tensor = None) -> Tensor:
        """Return an array in the float type of `like`. Without that, whole numbers, or else as it is stored."""
        if (key := (name, like is not None and like.dtype)) not in self._tensors:
            array = self.arrays[name]
            with tf.init_scope():
                plain = array.astype(np.int32) if array.dtype.kind == "i" else array.reshape(-1, *array.shape[2:])
                self._tensors[key] = tf.constant(plain) if like is None else constant(array, like)
        return self._tensors[key]

    def _local(self, x: Tensor) -> Tensor:
        return tf.minimum(tf.maximum(x - constant(self.origin, x), -REACH), REACH)

    def _spot(self, place: Tensor) -> Spot:
        cell, depths = self.buckets.found(place)
        shares = tf.nn.relu(depths / tf.gather(self._tensor("heights", place), cell))
        shares = tf.concat([shares[:, 1:], shares[:, :1]], 1) / tf.reduce_sum(shares, 1, keepdims=True)
        return Spot(cell, depths, shares, tf.reduce_sum(shares[:, :, None] * self._corners(cell, place), 1))

    def _corners(self, cell: Tensor, like: Tensor) -> Tensor:
        return tf.gather(self._tensor("corners", like), cell)

    def _inside(self, spot: Spot) -> Tensor:
        return tf.reduce_min(spot.depths, 1) >= -ROUNDING * tf.gather(self._tensor("sizes", spot.place), spot.cell)

    def _at(self, name: str, rows: Tensor, t: Tensor, by_mass: bool = False) -> Tensor:
        """Read a table over time at some rows, `[N]` or `[N, 3]`. `by_mass` weighs the two times by their densities."""
        (index, share), count = located(self._tensor("times", t), t), self.arrays[name].shape[1]
        rows += tf.reshape(index * count, [-1, *[1] * (rows.shape.rank - 1)])
        if by_mass:
            earlier, later = (
                tf.cast(tf.gather(self._tensor("fill"), own), t.dtype) + self.scales.faint
                for own in (rows, rows + count)
            )
            share *= later / (earlier + share * (later - earlier))
        before, after = (tf.cast(tf.gather(self._tensor(name), own), t.dtype) for own in (rows, rows + count))
        return before + tf.reshape(share, [-1, *[1] * (before.shape.rank - 1)]) * (after - before)

    def _phi(self, spot: Spot, t: Tensor) -> dict[str, Tensor]:
        return {"phi": tf.reduce_sum(spot.shares * self._at("phi", tf.gather(self._tensor("cells"), spot.cell), t), 1)}

    def _density(self, spot: Spot, t: Tensor) -> dict[str, Tensor]:
        density = self.scales.density * self._at("fill", spot.cell, t) * tf.cast(self._inside(spot), t.dtype)
        return {"log_density": tf.where(density > 0, tf.math.log(density), constant(OUTSIDE, t)), "density": density}

    def _velocity(self, spot: Spot, t: Tensor) -> Tensor:
        return self._flow(spot, t)

    def _flow(self, spot: Spot, t: Tensor) -> Tensor:
        """Someone who has strayed into a wall is turned back towards the floor."""
        corners = self._corners(spot.cell, t)
        arms = spot.place[:, None] - tf.concat([corners[:, 2:], corners[:, :2]], 1)
        flow = tf.reduce_sum(
            self._at("heading" if self.smoothed else "flux", spot.cell, t, not self.smoothed)[:, :, None] * arms, 1
        )
        way, size = _unit(flow), tf.gather(self._tensor("sizes", t), spot.cell)
        pace = (
            1 / self._at("slowness", spot.cell, t) if self.smoothed else tf.norm(flow, axis=1) * side(1) ** 2 / 2 / size
        )
        walled = tf.equal(tf.gather(self._tensor("neighbours"), spot.cell), -1) & (spot.depths < 0)
        back = _unit(tf.reduce_mean(corners, 1) - spot.place) * tf.cast(
            tf.reduce_any(walled, 1, True) & ~self._inside(spot)[:, None], t.dtype
        )
        return self.scales.speed * tf.minimum(pace, self.scales.top)[:, None] * _unit(way + back)


class CrowdedFloorQueries(FloorQueries):
    """A game's. With noise, the flow only carries the density. The control is the corners' `pull`, within its limit."""

    @property
    def scales(self) -> Scales:
        limited = self.problem.limited and not self.problem.diffusion
        return Scales(1.0, 1.0, self.problem.steering.max_speed if limited else 1e30, float(self.arrays["faint"]))

    def pull(self, spot: Spot, t: Tensor) -> Tensor:
        """Return a noisy agent's control before its limit."""
        at_corners = self._at("pull", tf.gather(self._tensor("cells"), spot.cell), t)
        return tf.reduce_sum(spot.shares[:, :, None] * at_corners, 1)

    def _velocity(self, spot: Spot, t: Tensor) -> Tensor:
        if not self.problem.diffusion:
            return self._flow(spot, t)
        control, drift = self.pull(spot, t), self.problem.drift
        if self.problem.limited:
            control = _unit(control) * tf.minimum(
                tf.norm(control, axis=1, keepdims=True), self.problem.steering.max_speed
            )
        return control + drift(spot.place + constant(self.origin, t), t) if drift else control


def _unit(vectors: Tensor) -> Tensor:
    return vectors * tf.math.rsqrt(tf.reduce_sum(vectors * vectors, 1, keepdims=True) + 1e-24)
