"""What a better choice of when to leave could save at most, in any dimension.

By Itô's formula an agent who leaves at any time pays Φ at its start, plus the HJB residual up to then, plus the exit's
cost over Φ there, on average. Nobody does better than one who picks that time with hindsight (Rogers, 2002). The bound
holds for any Φ, and is tight for the true one.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.core.devices import Kernel
from mfgtf.models.monte_carlo import HALVES, Slices
from mfgtf.models.networks import residual
from mfgtf.models.policies import hjb
from mfgtf.models.policies.interface import Ask, Strategy
from mfgtf.models.policies.strategy import context
from mfgtf.models.simulator import Simulator
from mfgtf.problem.formulas.nodes import number
from mfgtf.problem.formulas.tensors import Rows
from mfgtf.problem.model.game import Game

AGENTS = 1024  # in each half
SOURCE = "leaving with hindsight"


class Bound(NamedTuple):
    """One population's: the `most` that it could save with its `error`, and what staying at all is `worth`."""

    most: float
    error: float
    worth: float


class Hindsight:
    def __init__(self, game: Game, strategy: Callable[..., Strategy], dtype: str) -> None:
        self.game, self.choosing = game, [at for at, own in enumerate(game.players) if own.events.optional]
        self.simulator = Simulator(game, strategy, 1, AGENTS, dtype, held=True, valued=False)
        self.kernels = {index: Kernel(partial(self._sensed, index)) for index in self.choosing}

    def bounds(self, crowd: Slices, seed: list[int]) -> dict[int, Bound]:
        """Return one for each population that may choose to leave."""
        if not self.choosing:
            return {}
        if not self.kernels[self.choosing[-1]].tried:  # compile before several threads run
            self._half(crowd.times[:2], [0])
        with ThreadPoolExecutor(HALVES) as threads:
            halves = threads.map(lambda at: self._half(crowd.times, [*seed, at]), range(HALVES))
            savings, worths = np.concatenate(list(halves), 2)
        each = zip(savings.mean(1), savings.std(1) / np.sqrt(savings.shape[1]), worths.mean(1), strict=True)
        return {index: Bound(*own) for index, own in zip(self.choosing, each, strict=True)}

    def _half(self, times: Array, seed: list[int]) -> Array:
        """Return `[2, choosing, N]`: what each agent would save, and what it has saved by not leaving at once."""
        game, simulator, rng, sensed = self.game, self.simulator, np.random.default_rng(seed), []
        for (state, step), time in zip(simulator.walk(simulator.starts(rng), times, rng), times, strict=True):
            xs, pairs = np.split(state, np.cumsum(game.state_rows)), np.split(step.pairs, len(game.players))
            t = np.full((1, AGENTS), time)
            sensed.append([simulator.run(self.kernels[at], xs[at], t, pairs[at]) for at in self.choosing])
        rate, gap, eagerness, hazard, margin = np.nan_to_num(np.moveaxis(np.array(sensed, float), 2, 0))

        def integral(rates: Array) -> Array:
            steps = (rates[1:] + rates[:-1]) / 2 * np.diff(times)[:, None, None]
            return np.concatenate([0 * rates[:1], steps.cumsum(0)])

        weight = np.exp(-integral(hazard + game.discount)) * np.cumprod(margin < 0, 0)
        gap[-1], eagerness[-1] = np.minimum(gap[-1], 0), 1
        paid = integral(weight * rate) + weight * gap
        served = np.take_along_axis(paid, (eagerness > 0).argmax(0)[None], 0)[0]
        return np.array([served - paid.min(0), paid[0] - served])

    def _sensed(self, index: int, *arguments: Tensor) -> Tensor:
        *shared, x, t, pairs = arguments
        strategy: Any = self.simulator.strategy(*shared)
        events, given = self.game.players[index].events, context(strategy, Ask(x, t, None, 1)) | {"pair": pairs}
        own = residual.of(strategy.policies[index], given)
        assert events.optional
        margin = events.forced.margin if events.forced and events.forced.margin else number(-1)
        cost, rest = tf.split(Rows(given | {"u": own.control})([events.optional.cost, events.hazard, margin]), [1, 2])
        return tf.concat([own.value, cost - own.jet.value, hjb.eagerness(own.jet, given, own.value), rest], 0)
