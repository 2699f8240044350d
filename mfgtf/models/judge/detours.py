"""Other routes over or round a hill in the cost, which no gradient shows.

Each of some agents tries many detours: for a part of the horizon it steers harder, or not at all, or the other way,
and is pushed in some direction. It takes the one that was cheapest under one draw of the noise, and is charged for
that under others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.models.judge.pushed import Pushed
from mfgtf.models.monte_carlo import Slices
from mfgtf.models.policies.interface import Strategy
from mfgtf.models.process import shock_count
from mfgtf.models.simulator import Simulator
from mfgtf.problem.model.clock import spaced
from mfgtf.problem.model.game import Game

DETOURS, AGENTS = 64, 16  # of which the first detour is none
GAINS, SIZES, LENGTHS = (1, 1, 0, 0, -1, 2, 3), (0, 0.5, 1, 2, 4), (0.1, 0.2, 0.35, 0.5)  # of the control; the horizon
MOST_STEPS, CHARGES = 64, 2
SOURCE = "a detour"


class Saving(NamedTuple):
    """For each population."""

    mean: Array
    error: Array


class Detours:
    """Agents feel the served crowd. Each detour is a world of the same agents under the same noise."""

    def __init__(self, game: Game, strategy: Callable[..., Strategy], dtype: str) -> None:
        def pushed(*shared: Tensor) -> Strategy:
            return Pushed(strategy(*shared[:-2]), *shared[-2:])

        self.game, self.simulator = game, Simulator(game, pushed, DETOURS, AGENTS, dtype, held=True, careful=False)

    def saving(self, shared: list[Tensor], crowd: Slices, sizes: Array, rng: np.random.Generator) -> Saving:
        """`shared` are the strategy's tensors, and `sizes` those of all populations' controls."""
        count, dtype = self.simulator.count, self.simulator.dtype
        start = np.tile(crowd.states[0][:, rng.choice(crowd.states.shape[2], AGENTS, replace=False)], DETOURS)
        pushes = sizes[:, None] * rng.choice(SIZES, count) * rng.standard_normal((len(sizes), count))
        gains, lengths = rng.choice(GAINS, (1, count)), rng.choice(LENGTHS, count) * (np.arange(count) >= AGENTS)
        begins = rng.choice([0, 0, 0.15, 0.3], count)
        times = crowd.times[spaced(crowd.times, MOST_STEPS + 1)]

        def savings() -> Array:
            state, paid = start, 0.0
            for before, after in zip(times, [*times[1:], times[-1]], strict=True):
                away = (begins <= before / times[-1]) & (before / times[-1] < begins + lengths)
                own = [tf.constant(pushes * away, dtype), tf.constant(np.where(away, gains, 1), dtype)]
                self.simulator.shared = [*shared, *own]
                shocks = np.sqrt(after - before) * rng.standard_normal((shock_count(self.game), AGENTS))
                step = self.simulator.step(state, before, after, np.tile(shocks, DETOURS))
                state, paid = step.state, paid + step.minimised.astype(float)
            paid = (paid + np.exp(-self.game.discount * times[-1]) * step.terminal).reshape(-1, DETOURS, AGENTS)
            return np.nan_to_num(paid[:, :1] - paid, nan=-1e30, posinf=-1e30, neginf=-1e30)

        with np.errstate(all="ignore"):
            chosen = np.minimum(savings(), savings()).argmax(1)[:, None]
            found = np.mean([np.take_along_axis(savings(), chosen, 1)[:, 0] for _ in range(CHARGES)], 0)
        return Saving(found.mean(1), found.std(1) / np.sqrt(AGENTS))
