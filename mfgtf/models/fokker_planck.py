"""The Fokker-Planck equation of a neural log-density ℓ, under a drift b and a noise of covariance Σ:

∂ℓ/∂t = source + velocity·∇ℓ + ½ Σ:(∇²ℓ + ∇ℓ∇ℓᵀ),   source = ½ div div Σ − div b,   velocity = div Σ − b
"""

from typing import Any, NamedTuple

import numpy as np

from mfgtf.backend import Tensor, column, constant, tf, total
from mfgtf.models.policies.interface import Ask
from mfgtf.models.policies.jet import Jet
from mfgtf.models.policies.strategy import context
from mfgtf.problem.formulas.tensors import Rows
from mfgtf.problem.model.space import FAR

STRIDE = 0.02  # spreads, over which the motion is differenced


class Motion(NamedTuple):
    """What the equation takes from the agents' controls. Each but `source` has a row for every axis.

    Attributes:
        sealing: the slope of ℓ at which no mass flows along an axis, as it must not where agents reflect.
        shared: the columns of any noise that several axes share, one under another.
    """

    source: Tensor
    velocity: Tensor
    noise: Tensor
    sealing: Tensor
    shared: Tensor

    @classmethod
    def of(cls, strategy: Any, index: int, ask: Ask) -> "Motion":
        game, player, network = strategy.game, strategy.game.players[index], strategy.densities[index]
        dim, strides = game.dim, STRIDE * Jet(network, network.given(ask)).lengths
        low, high = np.where(game.walls, [game.space.low, game.space.high], [[-FAR], [FAR]])
        x = tf.minimum(tf.maximum(ask.x, column(low, strides) + strides), column(high, strides) - strides)
        moves = constant(np.c_[np.eye(dim), -np.eye(dim), np.zeros(dim)][:, :, None], x) * strides[:, None]
        around = Ask(tf.reshape(x[:, None] + moves, [dim, -1]), tf.tile(ask.t, [1, 2 * dim + 1]))
        rows = Rows(context(strategy, around) | {"u": strategy.control(index, around)})

        def along_own_axes(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """Return each row's value, slope and bend along its own axis."""
            values, unit = tf.reshape(values, [dim, 2 * dim + 1, -1]), constant(np.eye(dim)[:, :, None], x)
            ahead, behind = (tf.reduce_sum(unit * own, 1) for own in tf.split(values[:, :-1], 2, 1))
            return values[:, -1], (ahead - behind) / (2 * strides), (ahead + behind - 2 * values[:, -1]) / strides**2

        drift, stretch, _ = along_own_axes(rows(player.drift))
        variance, slope, bend = along_own_axes(tf.square(rows(player.noise)))
        shared = rows([entry for own in player.shared for entry in own])[:, : x.shape[1]]
        sealing = tf.math.divide_no_nan(2 * drift - slope, variance)
        return cls(total(bend / 2 - stretch), slope - drift, tf.sqrt(variance), sealing, shared)

    @classmethod
    def unpacked(cls, rows: Tensor, dim: int) -> "Motion":
        return cls(*tf.split(rows, [1, dim, dim, dim, -1]))

    @property
    def columns(self) -> list[Tensor]:
        count = self.shared.shape[0] // self.noise.shape[0]
        return tf.split(self.shared, count) if count else []

    def spreading(self, score: Tensor) -> Tensor:
        """Return Σ∇ℓ."""
        return sum((own * total(own * score) for own in self.columns), tf.square(self.noise) * score)

    def residual(self, jet: Jet) -> Tensor:
        """Return the rate by which ℓ should rise faster than it does. The `jet`'s own time runs backward."""
        carried = total((self.velocity + self.spreading(jet.gradient) / 2) * jet.gradient)
        return jet.rate + self.source + carried + jet.diffusion(self.noise, self.columns)
