"""What simulated agents make of each other: the statistics and the interactions, within each world of a batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.models.policies.interface import Given
from mfgtf.models.process import Process
from mfgtf.problem.formulas.nodes import ZERO
from mfgtf.problem.formulas.tensors import Rows, picked
from mfgtf.problem.model.game import Game

PARTNERS = 24  # that each agent meets in an interaction
GLIMPSE = 0.01  # of the horizon: the time over which the aggregates' own drift and noise are taken


class Made(NamedTuple):
    """`felt` are the levels with the agents' own aggregates in them. The others are as in a `Step`."""

    felt: Tensor
    levels: Tensor
    spreads: Tensor
    deviations: Tensor


@dataclass
class Worlds:
    """So many `worlds` of so many `agents`, of which the last `scouts` are no part of the crowd."""

    game: Game
    worlds: int
    agents: int
    scouts: int

    def observed(self, xs: list[Tensor], t: Tensor) -> Tensor:
        if not (game := self.game).seen:
            return None
        which = [at for at in game.order if at in game.seen]
        return picked(self._made([{"x": x, "t": t} for x in xs], tf.tile(t, [game.width, 1]), which).felt, game.seen)

    def made(self, givens: list[Given], foreseen: Tensor, weights: Sequence[Tensor] = ()) -> Made:
        return self._made(givens, foreseen, [*self.game.order, *self.game.prices], weights)

    def _made(self, givens: list[Given], foreseen: Tensor, which: list[int], weights: Sequence[Tensor] = ()) -> Made:
        game, levels = self.game, tf.unstack(foreseen[:, None])
        made, spreads, deviations = ([tf.zeros_like(givens[0]["t"])] * len(game.statistics) for _ in range(3))
        for at in which:
            for who, (weight, formula) in game.statistics[at].means.items():
                rows = Rows(givens[who] | {"level": tf.concat(levels, 0)})
                own, wavering = rows([formula]), rows([game.wavering(who, formula)])
                if who in game.flows and weights:  # and a sum is as wide as it is large
                    own = tf.math.multiply_no_nan(own, weights[who])
                    wavering = self._mean(own)
                mean = self._mean(own if game.planned else tf.stop_gradient(own))
                made[at] += weight * mean
                deviations[at] += weight * (own - mean)
                spreads[at] += abs(weight) * tf.sqrt(tf.stop_gradient(self._mean(tf.square(own - mean) + wavering**2)))
            spreads[at] = tf.maximum(spreads[at], float(game.least_spreads[at]))
            levels[at] = levels[at] if at in game.prices else made[at]
        return Made(*(tf.concat([foreseen[:0], *own], 0) for own in (levels, made, spreads, deviations)))

    def _mean(self, row: Tensor) -> Tensor:
        worlds = tf.reshape(row, [self.worlds, self.agents])
        means = tf.reduce_mean(worlds[:, : self.agents - self.scouts], 1, keepdims=True)
        return tf.reshape(means + tf.zeros_like(worlds), [1, -1])

    @cached_property
    def _partners(self) -> Array:
        """Each world draws its own, or a response that is found in some would gain in the others by knowing them."""
        crowd, shape = self.agents - self.scouts, (PARTNERS, self.worlds, self.agents)
        others = (np.arange(self.agents) + np.random.default_rng(0).integers(1, max(crowd, 2), shape)) % crowd
        return (others + self.agents * np.arange(self.worlds)[:, None]).ravel()

    def pairs(self, index: int, xs: list[Tensor]) -> Tensor:
        game, own = self.game, tf.tile(tf.transpose(xs[index]), [PARTNERS, 1])
        found = [xs[0][:0]]
        for at, pairs in enumerate(game.pairs):
            mean = 0 * xs[0][:1]
            for who, weight in (
                pairs.weights.items() if any(("pair", at) in f.reads for f in game.players[index].formulas) else ()
            ):
                others = tf.gather(tf.transpose(xs[who] if game.planned else tf.stop_gradient(xs[who])), self._partners)
                mean += weight * tf.reduce_mean(tf.reshape(pairs.kernel(own, others), [PARTNERS, -1]), 0, True)
            found.append(mean)
        return tf.concat(found, 0)

    def motion(self, xs: list[Tensor], t: Tensor, each: list[tuple[Process, Rows]], shocks: Tensor) -> Tensor:
        """Return the aggregates' drift and noise, from their differences as the whole crowd is shifted."""
        game, glimpse = self.game, GLIMPSE * self.game.horizon

        def around(moves: list[Tensor], lapse: float = 0.0) -> tuple[Tensor, Tensor]:
            ahead, behind = (
                self.observed(
                    [game.space.held(x + sign * move) for x, move in zip(xs, moves, strict=True)], t + sign * lapse
                )
                for sign in (1, -1)
            )
            return (ahead - behind) / 2, (ahead + behind) / 2 - self.observed(xs, t)

        root = float(np.sqrt(glimpse))
        rows, lapse = [own for _, own in each], 0 * t + glimpse
        drift = around([process.steady_step(own, lapse / 10) for process, own in each], glimpse / 10)[0] * 10
        drift += around([process.random_step(own, lapse, root * shocks, common=False) for process, own in each])[1]
        noises = []
        for at in range(game.common):
            columns = [player.common[at] if at < len(player.common) else [ZERO] * game.dim for player in game.players]
            slope, bend = around([root * own(column) for own, column in zip(rows, columns, strict=True)])
            noises.append(slope / root)
            drift += bend
        return tf.concat([drift / glimpse, *noises], 0)
