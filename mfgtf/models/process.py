"""What moves an agent: a list of parts, each of which the simulator, the networks and the lattice can all read.

The judges work through those three, so a new kind of motion is one more `Part`.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

from mfgtf.backend import Tensor, tf, total
from mfgtf.problem.formulas import nodes
from mfgtf.problem.formulas.nodes import ZERO, Node
from mfgtf.problem.formulas.tensors import Rows
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.rules import Player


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


class Leap(NamedTuple):
    """At the `rate` an agent goes `to` another place, whose formulas read its own place alone."""

    rate: Node
    to: list[Node]


@dataclass
class Rates:
    """What a lattice makes its jumps between nodes from. `covariances` are by pairs of axes, the lower first."""

    drifts: dict[int, Node] = field(default_factory=dict)
    covariances: dict[tuple[int, int], Node] = field(default_factory=dict)
    leaps: list[Leap] = field(default_factory=list)


class Part:
    """In each method, `rows` evaluates formulas at the agents' places and controls.

    Attributes:
        shocks: the Brownian motions that it has to itself. A part with none is a velocity, and gets Heun's correction.
        pathwise: whether the gradient of a path's cost, with its shocks held, is right on average.
    """

    shocks = 0
    pathwise = False

    @property
    def formulas(self) -> list[Node]:
        raise NotImplementedError

    def step(self, rows: Rows, length: Tensor, shocks: Shocks) -> Tensor:
        """Return how far it moves simulated agents, `[d, N]`."""
        raise NotImplementedError

    def apply(self, phi: Smooth, rows: Rows) -> Tensor:
        """Return its share of the generator: the rate at which it is expected to change Φ, `[1, N]`."""
        raise NotImplementedError

    def rates(self) -> Rates:
        """Return the same for a lattice, whose transpose carries the crowd."""
        raise NotImplementedError


class Drift(Part):
    pathwise = True

    def __init__(self, velocity: list[Node]) -> None:
        self.velocity = velocity

    @property
    def formulas(self) -> list[Node]:
        return self.velocity

    def step(self, rows: Rows, length: Tensor, shocks: Shocks) -> Tensor:
        return rows(self.velocity) * length

    def apply(self, phi: Smooth, rows: Rows) -> Tensor:
        return total(rows(self.velocity) * phi.gradient)

    def rates(self) -> Rates:
        return Rates(drifts=dict(enumerate(self.velocity)))


class Diffusion(Part):
    pathwise = True

    def __init__(self, player: Player) -> None:
        self.player, self.dim = player, len(player.noise)
        self.shocks = self.dim + len(player.shared)

    @property
    def formulas(self) -> list[Node]:
        return self.player.shocks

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


class Process:
    """One population's parts, summed."""

    def __init__(self, game: Game, index: int) -> None:
        self.game, self.parts = game, _parts(game.players[index])
        self.first_shock = sum(part.shocks for other in game.players[:index] for part in _parts(other))

    def steady_step(self, rows: Rows, length: Tensor) -> Tensor:
        """Return how far the parts without shocks move the agents."""
        none = Shocks(length[:0], length[:0])
        return tf.add_n([part.step(rows, length, none) for part in self.parts if not part.shocks])

    def random_step(self, rows: Rows, length: Tensor, shocks: Tensor, common: bool = True) -> Tensor:
        """Return how far the others do. `shocks` has every population's rows in turn, and then the common ones."""
        everyones, first, moves = shocks[shocks.shape[0] - self.game.common :], self.first_shock, []
        for part in (part for part in self.parts if part.shocks):
            own, first = shocks[first : first + part.shocks], first + part.shocks
            moves.append(part.step(rows, length, Shocks(own, everyones if common else 0 * everyones)))
        return tf.add_n(moves)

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
            [leap for own in each for leap in own.leaps],
        )


def shock_count(game: Game) -> int:
    """Return the rows of a step's shocks."""
    return sum(part.shocks for player in game.players for part in _parts(player)) + game.common


def _parts(player: Player) -> Sequence[Part]:
    return [Drift(player.drift), Diffusion(player), *player.further]
