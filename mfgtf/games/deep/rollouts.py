"""J and its gradient on polylines, for any motion. The density is carried only if a cost feels it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor, Weights, mean, total
from mfgtf.games.deep import polylines
from mfgtf.games.deep.softening import Softness, softened
from mfgtf.potential.flow import agents
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.problem.system import System
from mfgtf.problem.terms import Charge, Crowd

NUDGE = 0.005  # solver lengths, for the Jacobian by differences


@dataclass(frozen=True)
class Shape:
    """What is fixed when the loss is compiled.

    Attributes:
        places: on each leg, at which the running cost is sampled.
        jumps: whether a cost jumps.
        value_weight: on the error of Φ as a cost to go, which settles it along the directions that no control feels.
        typical: an agent's cost.
        probes: directions along which the flow's Jacobian is taken, for the density. As many as the axes are exact.
        pushed: the share of the agents that are pushed off their paths, and count from then on.
        learns_density: whether a model of a noisy crowd's density is trained, and not known.
    """

    legs: int = 32
    places: int = 3
    jumps: bool = False
    value_weight: float = 0.0
    typical: float = 1.0
    probes: int = 0
    pushed: float = 0.0
    learns_density: bool = True


class Agents(NamedTuple):
    """A chunk. Each agent has its own `offset` of the places, `blurring`, and `push` at a `push_time`."""

    position: Tensor
    log_density: Tensor
    share: Tensor
    offset: Tensor
    blurring: Tensor
    push: Tensor
    push_time: Tensor
    probes: Tensor  # `[d · probes, N]`: orthogonal directions, whose outer products have the identity as their mean
    chance: Tensor  # standard normal numbers for each leg's noise


class Path(NamedTuple):
    """After a leg. `paid` and `owed` are its cost and its marginal cost, but for the costs of position."""

    position: Tensor
    velocity: Tensor
    log_density: Tensor
    strain: Tensor  # the velocity's derivative along the probes
    paid: Tensor
    owed: Tensor
    phi: Tensor


class Walk(NamedTuple):
    """`counted [legs + 1, N]` is 0 before a push, and `penalty` is the loss of any model of the density."""

    crowd: Agents
    counted: Tensor
    path: Path
    penalty: Tensor


class Rollouts:
    """A loss for `minibatch.Descent`, whose conditions are the `nodes` of the legs and a `Softness`."""

    shakes = 0  # random vectors that move an agent on each leg
    value_scale = 0.05  # of a typical cost: up to here an error of Φ counts by its square

    def __init__(self, system: System, potential: BasePotential, shape: Shape) -> None:
        self.system, self.potential, self.shape = system, potential, shape
        self.local, self.paired = system.keeping(lambda t: not t.pairwise), system.keeping(lambda t: t.pairwise)

    def draw(self, count: int, rng: np.random.Generator) -> Agents:
        dim, shape = self.system.dim, self.shape
        (chunk,) = agents.draw(self.system, count, count, rng, "matched", "float64")
        if self.paired.problem.terms:  # each replica's few must be independent of each other
            order = rng.permutation(count)
            chunk = agents.Chunk(*(part[:, order] for part in chunk))
        chances = (shape.legs + 1) * max(dim * self.shakes, 1)
        moves, probes = self.system.moves, max(shape.probes, 1)  # a family's parameters add no volume
        frames = np.linalg.qr(rng.standard_normal((count, dim, probes)) * moves[:, None])[0]
        frames *= np.sqrt(moves.sum() / probes) * rng.choice([-1, 1], (count, 1, probes))
        return Agents(
            *chunk,
            offset=rng.random((1, count)),
            blurring=rng.standard_normal((dim * shape.places, count)),
            push=rng.uniform(0, 2, count) * rng.standard_normal((dim, count)) * self.system.moves[:, None],
            push_time=np.where(rng.random((1, count)) < shape.pushed, rng.random(count) ** 1.5, -1),
            probes=frames.reshape(count, -1).T,
            chance=rng.standard_normal((chances, count), np.float32),
        )

    def __call__(self, weights: Weights, nodes: Tensor, ceiling: Tensor, blur: Tensor, *chunk: Tensor) -> Tensor:
        """Return J, with the gradient of the whole loss."""
        walk = self.walk(weights, nodes, Agents(*chunk))
        return self.loss(walk, *self.charges(walk, nodes, ceiling, blur))

    def walk(self, weights: Weights, nodes: Tensor, crowd: Agents) -> Walk:
        crowd = crowd._replace(share=crowd.share / tf.reduce_sum(crowd.share))
        counted = tf.cast(nodes[:-1, None] > crowd.push_time, nodes.dtype)
        return Walk(
            crowd, counted, *self._with_density(weights, nodes, self._path(weights, nodes, crowd, counted), crowd)
        )

    def loss(self, walk: Walk, on_legs: Charge, at_end: Charge) -> Tensor:
        crowd, counted, path, penalty = walk
        paid, share = total(counted[1:] * on_legs.cost) + counted[-1:] * at_end.cost, crowd.share
        if self.shape.pushed:  # one who lands in a wall must not drown out the rest
            share *= tf.stop_gradient(1 / (1 + (1 - counted[:1]) * tf.nn.relu(paid) / self.shape.typical))
        objective = mean(paid, share)[0, 0]
        if self.shape.value_weight:
            error, emphasis = path.phi[:, 0] - tf.stop_gradient(to_go(on_legs, at_end)), counted * crowd.share
            misfit = _misfit(error, emphasis, self.value_scale * self.shape.typical)
            penalty += self.shape.value_weight * tf.reduce_sum(emphasis * misfit) / self.shape.legs
        return objective + penalty - tf.stop_gradient(penalty)

    def charges(self, walk: Walk, nodes: Tensor, ceiling: Tensor, blur: Tensor) -> tuple[Charge, Charge]:
        """Return what each agent pays on each leg, `[legs, N]`, and at the end."""
        path, crowd, softness = walk.path, walk.crowd, Softness(ceiling, blur, walk.crowd.blurring)
        shape, (dim, count), one = self.shape, crowd.position.shape, tf.ones_like(crowd.share)
        ends = (path.position, nodes[1:, None, None] * one, path.log_density)
        place, time, level = [polylines.along(part, crowd.offset, shape.places) for part in ends]
        noise = tf.tile(tf.reshape(softness.noise, [dim, -1]), [1, shape.legs])
        along = Crowd(place, time, level, tf.ones_like(time))
        rates = softened(self._priced(self.local.running), along, softness._replace(noise=noise), shape.jumps)
        on_legs = (
            (nodes[2:] - nodes[1:-1])[:, None] * polylines.leg_means(rate, shape.places, count) + own[1:, 0]
            for rate, own in zip(rates, (path.paid, path.owed), strict=False)
        )
        last = Crowd(path.position[-1], one[:, :1], path.log_density[-1], crowd.share, independent=True)
        untamed = Softness(1e6 * softness.ceiling, softness.blur * shape.jumps, noise[:, :count])
        ending = softened(self._priced(self.local.terminal), last, untamed, shape.jumps)
        met = self.paired.terminal(last)
        return Charge(*on_legs), Charge(ending.cost + met.cost, ending.marginal + met.marginal)

    def _path(self, weights: Weights, nodes: Tensor, crowd: Agents, counted: Tensor) -> Path:
        system, potential, shape, zero = self.system, self.potential, self.shape, tf.zeros_like(crowd.share)
        times, lengths = polylines.legs(nodes)
        schedule = potential.schedule(weights, times[None])
        sizes = {name: rows.shape[0] for name, rows in schedule.items()}
        probes = tf.reshape(crowd.probes, [system.dim, -1, zero.shape[1]])

        def leg(prepared: Weights, row: Any, before: Path) -> Path:
            scheduled = dict(zip(sizes, tf.split(row[0][:, None], [*sizes.values()]), strict=True))
            time, length, pushed, chance = map(tf.stop_gradient, row[1:])
            start = self._shaken(before.position, length, chance[: system.dim])
            middle = start + length / 2 * before.velocity
            jet = potential.jet(prepared, scheduled, middle)
            effort = system.hamiltonian.at(middle, time, jet)
            position, velocity = polylines.moved(system, effort, start, length)
            position = self._shaken(position, length, chance[system.dim :])
            if shape.pushed:
                position = tf.where(pushed > 0, tf.stop_gradient(position) + crowd.push, position)
                velocity = tf.where(pushed > 0, tf.stop_gradient(velocity), velocity)
            strain, squeezed = before.strain, zero
            if shape.probes:
                beside = tf.reshape(middle[:, None] + NUDGE * probes, [system.dim, -1])
                moving = system.hamiltonian.at(beside, time, potential.jet(prepared, scheduled, beside))
                strain = (tf.reshape(system.velocity(moving), probes.shape) - system.velocity(effort)[:, None]) / NUDGE
                squeezed = _squeezed(probes, length * strain, length * before.strain)
            met = self.paired.running(Crowd(middle, time, zero, crowd.share, independent=True))
            paid, owed = (length * (effort.price + rate) for rate in met[:2])
            # Φ is to follow the cost to go, and no agent is to move for that.
            phi = jet.phi - total(tf.stop_gradient(jet.gradient) * (middle - tf.stop_gradient(middle)))
            return Path(
                position,
                velocity,
                before.log_density + squeezed,
                strain,
                paid,
                owed,
                phi if shape.value_weight else zero,
            )

        rows = (
            tf.transpose(tf.concat([*schedule.values()], 0)),
            times[:, None, None],
            lengths[:, None, None],
            tf.pad(counted[1:] - counted[:-1], [(0, 1), (0, 0)])[:, None],  # the last leg that does not count
            tf.reshape(crowd.chance, [shape.legs + 1, -1, zero.shape[1]]),
        )
        first = Path(crowd.position, 0 * crowd.position, crowd.log_density, 0 * probes, zero, zero, zero)
        return polylines.scan(leg, potential.prepare(weights), rows, first)

    def _shaken(self, position: Tensor, length: Tensor, chance: Tensor) -> Tensor:
        """Return where the noise of half a leg puts agents."""
        return position

    def _with_density(self, weights: Weights, nodes: Tensor, path: Path, crowd: Agents) -> tuple[Path, Tensor]:
        """Return the path with the crowd's log-density along it, and the loss of any model of that."""
        return path, tf.zeros([], nodes.dtype)

    def _priced(self, charge: Any) -> Any:
        return charge


def to_go(on_legs: Charge, at_end: Charge) -> Tensor:
    """Return what each agent has yet to pay from the middle of each leg, the first one of no length included."""
    owed = tf.pad(on_legs.marginal, [(1, 0), (0, 0)])
    return tf.cumsum(owed, reverse=True) - owed / 2 + at_end.marginal


def _misfit(error: Tensor, emphasis: Tensor, scale: float) -> Tensor:
    """Return the size of each error from its row's own level, which is Huber's, so that no outlier shifts it.

    A change of level must have no gradient: nothing would ever satisfy it, and the weights would run away.
    """
    misfit = tf.ones_like(error)
    for _ in range(3):
        weight = tf.stop_gradient(emphasis / misfit)
        level = tf.math.divide_no_nan(*(tf.reduce_sum(part, 1, keepdims=True) for part in (weight * error, weight)))
        misfit = tf.sqrt(tf.square(error - level) + scale**2)
    return misfit


def _squeezed(probes: Tensor, strain: Tensor, earlier: Tensor) -> Tensor:
    """Return a leg's gain of log-density, from its Jacobian J times its length, and the last leg's.

    The gain is −tr J but for terms in J's change and its cube. Left out, they let training make up volume by a flow
    too quick for the legs. So they count, and always against it, though never by more than J's own size.
    """
    excess = tf.sqrt(1 + tf.square(strain - earlier) / 2) - 1 + tf.abs(strain) * tf.tanh(5 / 12 * tf.square(strain))
    return total(tf.reduce_sum(excess - probes * strain, 1))
