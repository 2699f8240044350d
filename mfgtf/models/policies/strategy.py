"""Everyone's policies and densities together, for one game or for a family of them."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, column, constant, tf
from mfgtf.models import stopping
from mfgtf.models.policies import implied, marginals
from mfgtf.models.policies.by_state import ByState
from mfgtf.models.policies.density_network import DensityNetwork
from mfgtf.models.policies.interface import Ask, Density, Given, Moments, Policy, Strategy, Weights
from mfgtf.models.policies.mixture import MovingMixture
from mfgtf.models.policies.network import Network
from mfgtf.models.policies.regulator import Regulator
from mfgtf.models.policies.table import Table
from mfgtf.problem.formulas.nodes import degree
from mfgtf.problem.formulas.tensors import Rows, interpolated
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.space import FAR


def _beside_a_network(game: Game, index: int, weights: Weights) -> Density:
    if game.uses("density"):
        return DensityNetwork(game, index, weights)
    return (ByState if game.space.states or index in game.flows else marginals.density)(game, index, weights)


KINDS: dict[str, tuple[Callable[..., Policy], Callable[..., Density]]] = {  # by their names in a stored model
    "table": (Table, Table),
    "regulator": (Regulator, MovingMixture),
    "network": (Network, _beside_a_network),
}
BRAKINGS = 5  # Newton steps, where one may not be enough


def context(strategy: Strategy, ask: Ask) -> Given:
    """Return what the game's formulas read at some agents, but for their controls and their pairs."""
    game = strategy.game
    given = {"x": game.space.held(ask.x), "t": ask.t, "level": strategy.levels(ask), "parameter": strategy.parameters}
    given["moments"] = ask.moments
    return given | densities_at(strategy, ask._replace(x=given["x"]))


def densities_at(strategy: Strategy, ask: Ask) -> Given:
    """Return each population's, and its logarithm, if any is felt."""
    if not (game := strategy.game).uses("density"):
        return {}
    logs = tf.concat([strategy.log_density(index, ask) for index in range(len(game.players))], 0)
    return {"log_density": tf.maximum(logs, -80.0 * game.dim), "density": tf.exp(tf.maximum(logs, -80))}


def admissible(game: Game, index: int, given: Given, control: Tensor, brake: Tensor = None) -> Tensor:
    """Return the nearest control within its own bounds that takes no agent past a bound without noise.

    It may close on such a bound at the rate `brake [1, N]`, or else at the game's own.
    """
    player = game.players[index]
    braked = (game.braked if brake is None else game.braked_by)[index]
    low, high = column(np.maximum(player.low, -FAR), control), column(np.minimum(player.high, FAR), control)
    if game.tunable and any(own.reads for pair in game.tunable.controls[index] for own in pair):  # of a family
        ends = (Rows(given)(own) for own in zip(*game.tunable.controls[index], strict=True))
        low, high = (tf.minimum(tf.maximum(own, -FAR), FAR) for own in ends)
    simple = degree(player.drift, "u") <= 1 and all(sum(k == "u" for k, _ in own.reads) <= 1 for own in player.drift)
    for _ in range(0 if not braked else 1 if simple else BRAKINGS):
        control = Rows(given | {"u": tf.minimum(tf.maximum(control, low), high), "brake": brake})(braked)
    return tf.minimum(tf.maximum(control, low), high) if player.bounded else control


class Equilibrium:
    """The `weights` of population 1 are named `1.phi` and so on. Those without a number are everyone's."""

    def __init__(self, game: Game, kind: str, weights: Weights) -> None:
        self.game, self.weights, self.parameters = game, weights, None
        self.own = [
            {name.removeprefix(f"{index}."): value for name, value in weights.items()}
            for index in range(len(game.players))
        ]
        policy, density = KINDS[kind]
        self.policies = [policy(game, *pair) for pair in enumerate(self.own)]
        self.densities = [density(game, *pair) for pair in enumerate(self.own)]
        for own in (own for own in self.policies if isinstance(own, Network)):
            own.densities_at = partial(densities_at, self)

    def levels(self, ask: Ask) -> Tensor:
        if not self.game.width:
            return ask.t[:0]
        if self.game.common:
            return implied.levels(self.game, self.own[0], ask.t, ask.observed)
        times = Moments(ask.t, ask.moments)
        return times.spread(interpolated(self.weights["times"], self.weights["levels"], times.t))

    def control(self, index: int, ask: Ask) -> Tensor:
        given = context(self, ask)
        return admissible(self.game, index, given, self.policies[index].control(given))

    def value(self, index: int, ask: Ask) -> Tensor:
        given = {"x": self.game.space.held(ask.x), "t": ask.t, "level": self.levels(ask), "moments": ask.moments}
        value, events = self.policies[index].value(given), self.game.players[index].events
        return stopping.bounded(events, Rows(context(self, ask)), value) if events.stops else value

    def eagerness(self, index: int, ask: Ask) -> Tensor:
        given = context(self, ask) | {"u": self.control(index, ask)}
        return self.policies[index].eagerness(given)  # type: ignore[attr-defined]

    def log_density(self, index: int, ask: Ask) -> Tensor:
        return self.densities[index].log_density(ask)

    def score(self, index: int, ask: Ask) -> Tensor:
        return self.densities[index].score(ask)

    def trusted(self, index: int, ask: Ask) -> Tensor:
        floor = interpolated(self.own[index]["density_times"], self.own[index]["floor"], ask.t)
        return tf.cast(self.log_density(index, ask) >= floor, ask.x.dtype)


class Blend:
    """A polynomial in the parameters through the equilibria at some `nodes [J, k]`, which span the `ranges [2, k]`.

    It is taken at `parameters [k, N]`, or at `[k, 1]` for all agents.
    """

    def __init__(
        self, game: Game, members: Sequence[Strategy], nodes: Array, ranges: Array, parameters: Tensor
    ) -> None:
        self.game, self.members, self.ranges, self.parameters = game, members, ranges, parameters
        self.powers = powers(nodes.shape[1], len(nodes))
        self.inverse = np.linalg.inv(monomials(_scaled(nodes, ranges), self.powers))

    def levels(self, ask: Ask) -> Tensor:
        return self._blended(ask, lambda own: own.levels(ask))

    def control(self, index: int, ask: Ask) -> Tensor:
        control = self._blended(ask, lambda own: own.control(index, ask))
        return admissible(self.game, index, context(self, ask), control)

    def value(self, index: int, ask: Ask) -> Tensor:
        return self._blended(ask, lambda own: own.value(index, ask))

    def eagerness(self, index: int, ask: Ask) -> Tensor:
        return self._blended(ask, lambda own: own.eagerness(index, ask))

    def log_density(self, index: int, ask: Ask) -> Tensor:
        logs = tf.concat([own.log_density(index, ask) for own in self.members], 0)
        top = tf.reduce_max(logs, 0, keepdims=True)
        return top + tf.math.log(tf.maximum(tf.reduce_sum(self._shares(ask) * tf.exp(logs - top), 0, True), 1e-6))

    def score(self, index: int, ask: Ask) -> Tensor:
        return self._blended(ask, lambda own: own.score(index, ask))

    def trusted(self, index: int, ask: Ask) -> Tensor:
        return tf.cast(self._blended(ask, lambda own: own.trusted(index, ask)) > 0.3, ask.x.dtype)

    def _blended(self, ask: Ask, asked: Callable[[Any], Tensor]) -> Tensor:
        shares = self._shares(ask)
        return tf.add_n([shares[at : at + 1] * asked(own) for at, own in enumerate(self.members)])

    def _shares(self, ask: Ask) -> Tensor:
        low, high = (column(end, ask.x) for end in self.ranges)
        scaled = tf.unstack((2 * self.parameters - low - high) / (high - low), len(self.ranges[0]))
        terms = []
        for row in self.powers:
            terms.append(tf.ones_like(scaled[0]))
            for own in itertools.chain.from_iterable([own] * power for own, power in zip(scaled, row, strict=True)):
                terms[-1] *= own
        return constant(self.inverse.T, ask.x) @ tf.stack(terms)


def powers(count: int, terms: int) -> Array:
    """Return the exponents `[terms, count]` of the monomials of least degree."""
    return np.array(sorted(itertools.product(range(terms), repeat=count), key=sum)[:terms])


def monomials(points: Array, exponents: Array) -> Array:
    return np.prod(points[:, None] ** exponents, 2)


def _scaled(points: Array, ranges: Array) -> Array:
    return (2 * points - ranges.sum(0)) / np.ptp(ranges, axis=0)
