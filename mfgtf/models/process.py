"""What moves an agent: a list of parts, each of which the simulator, the networks and the lattice can all read.

The judges work through those three, so a new kind of motion is one more `Part`. An exit at once is a condition on Φ
and no part of its generator: see `models.stopping`.
"""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mfgtf.backend import Array, Tensor, constant, tf, total
from mfgtf.problem.formulas import nodes
from mfgtf.problem.formulas.nodes import ZERO, Node
from mfgtf.problem.formulas.tensors import Rows
from mfgtf.problem.model.events import Jump
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.rules import Player

LANDINGS = 4  # of a jump's draws, at which a smooth function is taken


class Shocks(NamedTuple):
    """Brownian increments over a step, a row for each motion: those that a part has to itself, and everyone's."""

    own: Tensor
    common: Tensor


class Smooth(Protocol):
    """A function Φ, at the agents' places."""

    value: Tensor
    gradient: Tensor

    def at(self, x: Tensor) -> Tensor: ...

    def curvature(self, noise: Tensor | None, shared: list[Tensor], common: list[Tensor]) -> Tensor:
        """Return ½ tr(Σ∇²Φ), for the noises of a `Player`."""


@dataclass
class Rates:
    """What a lattice makes its jumps between nodes from. `covariances` are by pairs of axes, the lower first."""

    drifts: dict[int, Node] = field(default_factory=dict)
    covariances: dict[tuple[int, int], Node] = field(default_factory=dict)
    jumps: list[Jump] = field(default_factory=list)
    hazard: Node = ZERO


class Part:
    """In each method, `rows` evaluates formulas at the agents' places and controls.

    Attributes:
        shocks: the Brownian motions that it has to itself.
    """

    shocks = 0

    def step(self, rows: Rows, length: Tensor, shocks: Shocks) -> Tensor:
        """Return how far it moves simulated agents, `[d, N]`; or for an exit the share of each that stays."""
        raise NotImplementedError

    def apply(self, phi: Smooth, rows: Rows) -> Tensor:
        """Return its share of the generator: the rate at which it is expected to change Φ, `[1, N]`."""
        raise NotImplementedError

    def rates(self) -> Rates:
        """Return the same for a lattice, whose transpose carries the crowd."""
        raise NotImplementedError


class Drift(Part):
    def __init__(self, velocity: list[Node]) -> None:
        self.velocity = velocity

    def step(self, rows: Rows, length: Tensor, shocks: Shocks) -> Tensor:
        return rows(self.velocity) * length

    def apply(self, phi: Smooth, rows: Rows) -> Tensor:
        return total(rows(self.velocity) * phi.gradient)

    def rates(self) -> Rates:
        return Rates(drifts=dict(enumerate(self.velocity)))


class Diffusion(Part):
    def __init__(self, player: Player) -> None:
        self.player, self.dim = player, len(player.noise)
        self.shocks = self.dim + len(player.shared)

    def step(self, rows: Rows, length: Tensor, shocks: Shocks) -> Tensor:
        moves = [rows(self.player.noise) * shocks.own[: self.dim]]
        moves += [rows(column) * shocks.own[at] for at, column in enumerate(self.player.shared, self.dim)]
        moves += [rows(column) * shocks.common[at] for at, column in enumerate(self.player.common)]
        return tf.add_n(moves)

    def apply(self, phi: Smooth, rows: Rows) -> Tensor:
        player = self.player
        noise = rows(player.noise) if any(own is not ZERO for own in player.noise) else None
        return phi.curvature(noise, [rows(own) for own in player.shared], [rows(own) for own in player.common])

    def rates(self) -> Rates:
        pairs = itertools.combinations_with_replacement(range(self.dim), 2)
        return Rates(covariances={pair: self.player.covariance(*pair) for pair in pairs})


class Jumps(Part):
    """A step takes at most one. Its shocks say whether, which, and with what draws."""

    def __init__(self, jumps: list[Jump]) -> None:
        self.jumps, self.draws = jumps, {name.data[1]: own for jump in jumps for name, own in jump.draws.items()}
        self.shocks = 2 + len(self.draws) if jumps else 0

    def chance(self, rows: Rows, length: Tensor) -> Tensor:
        """With the rate times the length, the mean count of jumps is exact, and so is a crowd at rest."""
        return tf.minimum(total(self._rates(rows)) * length, 1)

    def step(self, rows: Rows, length: Tensor, shocks: Shocks, start: Tensor = None) -> Tensor:
        """The move is that of an agent who does jump. It may have drifted to another `start` by then."""
        _, which, *chances = tf.unstack(uniform(shocks.own, length)[:, None])
        drawn = [0 * length] * (max(self.draws, default=0) + 1)
        for (at, draw), own in zip(self.draws.items(), chances, strict=True):
            drawn[at] = pick(draw.quantiles[:, None], own)
        x, rates = rows.given["x"] if start is None else start, self._rates(rows)
        there, end = Rows(rows.given | {"x": x, "draw": tf.concat(drawn, 0)}), x
        passed = tf.cumsum(rates, 0, exclusive=True) <= which * total(rates)
        for at, jump in enumerate(self.jumps):
            end = tf.where(passed[at : at + 1] & (rates[at : at + 1] > 0), there(jump.to), end)
        return end - x

    def apply(self, phi: Smooth, rows: Rows) -> Tensor:
        means = [sum(chance * phi.at(rows(to)) for chance, to in own.landings(LANDINGS)) for own in self.jumps]
        return total(self._rates(rows) * (tf.concat(means, 0) - phi.value))

    def rates(self) -> Rates:
        return Rates(jumps=self.jumps)

    def _rates(self, rows: Rows) -> Tensor:
        return tf.nn.relu(rows([own.rate for own in self.jumps]))


class Exit(Part):
    """Agents leave at the `hazard`. A simulated one stays, with a weight that falls."""

    def __init__(self, hazard: Node) -> None:
        self.hazard = hazard

    def step(self, rows: Rows, length: Tensor, shocks: Shocks) -> Tensor:
        return tf.exp(-tf.nn.relu(rows([self.hazard])) * length)

    def apply(self, phi: Smooth, rows: Rows) -> Tensor:
        return -tf.nn.relu(rows([self.hazard])) * phi.value

    def rates(self) -> Rates:
        return Rates(hazard=self.hazard)


class Process:
    """One population's parts. A step's `shocks` have every population's rows in turn, and then the common ones."""

    def __init__(self, game: Game, index: int) -> None:
        self.game, player = game, game.players[index]
        self.drift, self.diffusion = Drift(player.drift), Diffusion(player)
        self.jumps, self.exit = Jumps(player.events.jumps), Exit(player.events.hazard)
        events = ((self.jumps, player.events.jumps), (self.exit, player.events.hazards))
        self.events: list[Part] = [part for part, stated in events if stated]
        self.parts = [self.drift, self.diffusion, *self.events]
        self._rows = np.cumsum([sum(sum(_shocks(own)) for own in game.players[:index]), *_shocks(player)])

    def shocks(self, shocks: Tensor) -> list[Shocks]:
        """Return those of the diffusion, of the jumps and of the entry."""
        everyones = shocks[shocks.shape[0] - self.game.common :]
        return [Shocks(shocks[first:last], everyones) for first, last in itertools.pairwise(self._rows.tolist())]

    def steady_step(self, rows: Rows, length: Tensor) -> Tensor:
        return self.drift.step(rows, length, Shocks(length[:0], length[:0]))

    def random_step(self, rows: Rows, length: Tensor, shocks: Tensor, common: bool = True) -> Tensor:
        own = self.shocks(shocks)[0]
        return self.diffusion.step(rows, length, own if common else own._replace(common=0 * own.common))

    def apply(self, phi: Smooth, rows: Rows) -> Tensor:
        return tf.add_n([part.apply(phi, rows) for part in self.parts])

    @cached_property
    def rates(self) -> Rates:
        """With an entry for every axis and for every pair of them."""
        each, axes = [part.rates() for part in self.parts], range(self.game.dim)
        pairs = itertools.combinations_with_replacement(axes, 2)
        return Rates(
            {axis: nodes.total([own.drifts.get(axis, ZERO) for own in each]) for axis in axes},
            {pair: nodes.total([own.covariances.get(pair, ZERO) for own in each]) for pair in pairs},
            [jump for own in each for jump in own.jumps],
            nodes.total([own.hazard for own in each]),
        )


def shock_count(game: Game) -> int:
    """Return the rows of a step's shocks."""
    return sum(sum(_shocks(player)) for player in game.players) + game.common


def uniform(shocks: Tensor, length: Tensor) -> Tensor:
    """Map Brownian increments to numbers that are even between 0 and 1."""
    return tf.math.erfc(shocks * tf.math.rsqrt(2 * length + 1e-30)) / 2


def pick(table: Array, chances: Tensor) -> Tensor:
    """Return `[k, N]` from equally likely rows `[n, k]`, for `uniform` numbers `[1, N]`."""
    at = tf.minimum(tf.cast(chances[0] * len(table), tf.int32), len(table) - 1)
    return tf.transpose(tf.gather(constant(table, chances), at))


def _shocks(player: Player) -> tuple[int, int, int]:
    """An entry's say whether a newcomer takes an agent's place, and which."""
    return Diffusion(player).shocks, Jumps(player.events.jumps).shocks, 2 * bool(player.events.entry)
