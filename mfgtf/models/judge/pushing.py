"""A planner's better crowds, by pushing everyone's control at once.

No single agent gains by leaving a planner's stationary point, even where that is a maximum of the whole cost. So the
whole crowd is simulated under the served control plus each of some constants, both small and large.
"""

from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array, tf
from mfgtf.models.judge.pushed import Pushed
from mfgtf.models.monte_carlo import Sample
from mfgtf.models.policies.answer import AnyAnswer
from mfgtf.models.simulator import Simulator
from mfgtf.problem.model.clock import spaced
from mfgtf.problem.model.game import Game, Guess

AGENTS, WAYS = 128, 4  # in each crowd; and the most directions of a push
SIZES = np.geomspace(0.003, 300, 40)  # of the control's unit, which is known only roughly
MOST_STEPS = 512
SOURCE = "a push of the whole crowd"


class Cheaper(NamedTuple):
    """What the best push saves at least, and the statistics of the crowd that it makes."""

    saving: float
    guess: Guess


def applies(game: Game) -> bool:
    """Other crowds would not clear the markets, nor have the served density. A few jumps would decide a small one."""
    unfit = game.prices or game.long_run or game.uses("density") or game.eventful
    return game.planned and bool(game.statistics) and not unfit


def cheaper(answer: AnyAnswer, sample: Sample, dtype: str, rng: np.random.Generator) -> Cheaper | None:
    game, pushes = answer.game, _pushes(answer.game, rng)
    worlds, masses = pushes.shape[1], np.array([player.mass for player in game.players])
    alone, shared = Simulator(game, answer.strategy, 1, AGENTS, dtype), [tf.constant(pushes.repeat(AGENTS, 1), dtype)]
    simulator = Simulator(game, lambda own: Pushed(answer.strategy(dtype), own), worlds, AGENTS, dtype, shared=shared)
    times = sample.times[spaced(sample.times, MOST_STEPS + 1)]
    state, paid, levels = np.tile(alone.starts(rng), worlds), np.zeros(simulator.count), []
    with np.errstate(all="ignore"):
        for start, end in zip(times, [*times[1:], times[-1]], strict=True):
            step = simulator.step(state, start, end, np.tile(alone.shocks(rng, end - start), worlds))
            state, paid = step.state, paid + masses @ (step.costs[::3] + step.costs[1::3])
            levels.append(step.levels[:, ::AGENTS])
        paid = (paid + np.exp(-game.discount * game.horizon) * masses @ step.ends[::3]).reshape(worlds, AGENTS)
        savings = paid[0] - paid
        sure = np.nan_to_num(savings.mean(1) - 3 * savings.std(1) / np.sqrt(AGENTS), nan=0, posinf=0)
    made = np.array(levels)[:, :, sure.argmax()].T
    if sure.max() <= 0:
        return None
    return Cheaper(float(sure.max()), lambda at: np.transpose([np.interp(at, times, own) for own in made]))


def _pushes(game: Game, rng: np.random.Generator) -> Array:
    """Return `[controls of all populations, worlds]`. The first world has none."""
    units = np.concatenate(game.scales.controls)
    ways = (
        np.eye(len(units))
        if len(units) <= WAYS
        else np.c_[np.ones(len(units)), rng.normal(size=(len(units), WAYS - 1))]
    )
    pushes = np.multiply.outer(units[:, None] * ways, np.r_[-SIZES, SIZES]).reshape(len(units), -1)
    return np.c_[0 * units, pushes]
