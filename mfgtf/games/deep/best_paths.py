"""Each agent's own best path, by a search from a first guess. It serves any motion, in any dimension.

An agent steers by the costate p = gain · x + offset. The gain is that of the nearest linear-quadratic problem, under
which a change of the offsets costs its own square, however stiff the terminal cost. So Adam on a few cosines suffices.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, constant
from mfgtf.core.devices import Devices, Kernel
from mfgtf.games.deep import polylines
from mfgtf.games.deep.softening import Softness, softened
from mfgtf.problem.hamiltonian import Costate
from mfgtf.problem.system import System
from mfgtf.problem.terms import Crowd

WAVES = 20
PLACES = 2  # on each leg, at each step
RESTING = 4  # last steps that change nothing, over whose places the cost is averaged
NOISES = 31  # draws of the blur, which the steps take in turn
GOLDEN = 0.618034
UNTAMED = 1e4  # times a typical cost

# From the nodes `[legs + 1, d, N]` and the anchors: the log-density at each node, and any further cost `[1, N]`.
Surroundings = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Paths(NamedTuple):
    """Agents along the last axis. `offsets`, `middles` and `costates` are `[legs, d, N]`; `anchors` is `[k, N]`."""

    starts: Array
    offsets: Array
    anchors: Array
    cost: Array
    middles: Array
    costates: Array
    ends: Array

    def take(self, agents: Array) -> "Paths":
        return Paths(*(part[..., agents] for part in self))


@dataclass(frozen=True)
class Persistence:
    """A search of `steps` steps. `reach` is the first one's length, in `size`s, and `blur` the first, in spreads."""

    steps: int
    reach: float = 0.04
    blur: float = 0.0
    taming: float = UNTAMED  # the first ceiling on a cost, in typical costs
    steepest: float = 1e30  # slope by any one control, in sizes: a wall's would stall the steps of all the others


class PathSearch:
    """Searches under the costs of `system` that need no crowd, and under its `surroundings`.

    Args:
        nodes: the times of `polylines.nodes`.
        gains: `[legs, d, d]`, at the legs' middles.
        whitener: `[d, m]`, the changes of the costate that each cost a unit of effort.
        typical: an agent's cost without obstacles.
        least_blur: not zero for costs that jump.
    """

    def __init__(
        self,
        system: System,
        devices: Devices,
        nodes: Array,
        gains: Array,
        whitener: Array,
        typical: float,
        least_blur: float,
        surroundings: Surroundings,
    ) -> None:
        self.system, self.devices, self.nodes, self.gains, self.whitener = system, devices, nodes, gains, whitener
        self.typical, self.least_blur, self.surroundings = typical, least_blur, surroundings
        self.times = polylines.legs(nodes)[0]
        self.waves = np.cos(np.pi * np.outer(self.times, range(WAVES))) * np.sqrt(np.r_[1, [2] * (WAVES - 1)])
        self.size = np.sqrt(2 * typical / whitener.shape[1])  # of a control
        self.chunk = int(np.clip(1 << int(np.log2(2048 / system.dim)), 16, 128))
        self.kernel = Kernel(self._search, quiet=True)

    def detours(self, count: int, rng: np.random.Generator) -> Array:
        """Return random changes to offsets, of every size."""
        decay = np.r_[0.3, np.arange(1, WAVES) ** -1.5][:, None, None]
        series = (
            self.size * rng.uniform(0.1, 1.5, count) * decay * rng.normal(size=(WAVES, self.whitener.shape[1], count))
        )
        return self.whitener @ np.tensordot(self.waves, series, 1)

    def improved(
        self,
        starts: Array,
        offsets: Array,
        anchors: Array,
        how: Persistence,
        rng: np.random.Generator,
        begin: float = 0.0,
    ) -> Paths:
        """Return the paths that a search reaches from these offsets. With no steps, they are the offsets' own.

        Agents set out at the time `begin`: the legs before it have no length.
        """
        (dim, count), legs = starts.shape, len(self.times)
        members = np.arange(count + -count % self.chunk).reshape(-1, self.chunk) % count
        chunks = [[part[..., own].astype(np.float32) for part in (starts, offsets, anchors)] for own in members]
        noise, nodes = rng.normal(size=(NOISES, dim, 1, self.chunk)), np.maximum(self.nodes, begin)
        shared = (
            np.array([how.steps, how.reach * self.size, how.blur, how.taming, how.steepest * self.size]),
            noise,
            nodes[1:],
            *polylines.legs(nodes),
        )
        rows = self.devices.map(self.kernel, [part.astype(np.float32) for part in shared], self.devices.place(chunks))
        cost, ends, tables = np.split(np.concatenate(rows, 1)[:, :count], [1, 1 + dim])
        offsets, middles, costates = tables.reshape(3, legs, dim, count)
        return Paths(starts, offsets, anchors, np.nan_to_num(cost[0], nan=np.inf), middles, costates, ends)

    def _search(self, settings: Tensor, noise: Tensor, *given: Tensor) -> Tensor:
        (steps, reach, blur, taming, steepest), (*clock, starts, offsets, anchors) = tf.unstack(settings), given

        def step(index: Tensor, series: Tensor, mean: Tensor, square: Tensor, cost: Tensor, _: Any) -> Any:
            left = tf.nn.relu(steps - index) / tf.maximum(steps, 1)
            early = tf.nn.relu(2 * left - 1)
            softness = Softness(
                self.typical * taming**early * UNTAMED ** (1 - early),
                blur * early + self.least_blur * tf.where(left > 0, left + 0.1, 1e-3),
                noise[tf.cast(index, tf.int32) % NOISES],
            )
            with tf.GradientTape() as tape:
                tape.watch(series)
                changed = offsets + constant(self.whitener, series) @ tf.tensordot(
                    constant(self.waves, series), series, 1
                )
                shift = tf.where(left > 0, index * GOLDEN % 1, (index - steps + 0.5) / RESTING)
                paid, found = self._paid(clock, starts, changed, anchors, shift, softness)
            slope = tape.gradient(paid, series)
            slope = tf.where(tf.math.is_finite(slope), slope, 0.0)
            slope /= tf.maximum(tf.sqrt(tf.reduce_mean(slope * slope, 0, keepdims=True)) / steepest, 1)
            mean = 0.9 * mean + 0.1 * slope
            square = 0.95 * square + 0.05 * tf.reduce_mean(slope * slope, [0, 1], keepdims=True)
            series -= reach * left**1.5 * mean * tf.math.rsqrt(square / (1 - 0.95 ** (index + 1)) + 1e-12)
            return index + 1, series, mean, square, tf.where(left > 0, 0.0, cost + paid / RESTING), found

        zero = tf.zeros([WAVES, self.whitener.shape[1], starts.shape[1]])
        nothing = tf.zeros([starts.shape[0] * (1 + 3 * len(self.times)), starts.shape[1]])
        first = (0.0, zero, zero, zero[:1, :1], nothing[:1], nothing)
        return tf.concat(tf.while_loop(lambda index, *_: index < steps + RESTING, step, first)[-2:], 0)

    def _paid(
        self, clock: list[Tensor], starts: Tensor, offsets: Tensor, anchors: Tensor, shift: Tensor, softness: Softness
    ) -> tuple[Tensor, Tensor]:
        """Return each agent's cost, and in rows its end, offsets, middles and costates."""
        system, (dim, agents), one = self.system, starts.shape, tf.ones_like(starts[:1])

        def leg(_: Any, row: Any, state: Any) -> Any:
            time, length, gain, offset = row
            middle = state[0] + length / 2 * state[1]
            effort = system.hamiltonian.at(middle, time, Costate(tf.stop_gradient(gain) @ middle + offset))
            return (
                *polylines.moved(system, effort, state[0], length),
                length * effort.price,
                middle,
                effort.jet.gradient,
            )

        ends, times, lengths = (part[:, None, None] for part in clock)
        rows = (times, lengths, constant(self.gains, starts), offsets)
        first = (starts, 0 * starts, 0 * one, starts, starts)
        path, _, price, middles, costates = polylines.scan(leg, (), rows, first)
        levels, paid = self.surroundings(path, anchors)
        paid += tf.reduce_sum(price, 0)
        if system.problem.running:
            at_nodes = (path, ends * one, levels[:, None])
            place, time, level = [polylines.along(part, shift * one, PLACES) for part in at_nodes]
            noise = tf.reshape(tf.tile(softness.noise, [1, place.shape[1] // agents, 1]), [dim, -1])
            crowd = Crowd(place, time, level, tf.ones_like(time))
            rates = softened(
                lambda at: system.running(at).for_one(), crowd, softness._replace(noise=noise), self.least_blur > 0
            ).cost
            paid += tf.transpose(lengths[1:, 0]) @ polylines.leg_means(rates, PLACES, agents)
        if system.problem.terminal:
            sharp = Softness(UNTAMED**2 * self.typical, softness.blur * (self.least_blur > 0), softness.noise[:, 0])
            crowd = Crowd(path[-1], one[:, :1], levels[-1:], one)
            paid += softened(lambda at: system.terminal(at).for_one(), crowd, sharp, self.least_blur > 0).cost
        tables = (tf.reshape(table, [-1, agents]) for table in (offsets, middles, costates))
        return paid, tf.concat([path[-1], *tables], 0)
