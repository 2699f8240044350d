"""What an answer needs beside its trained weights: Φ's level at each time, and the crowd's density."""

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.job import Arrays
from mfgtf.models.monte_carlo import SLICES
from mfgtf.models.networks.critic import Critic
from mfgtf.models.networks.training_crowd import TrainingCrowd, Walk
from mfgtf.models.policies import marginals, mixture
from mfgtf.problem.model.clock import spaced, subdivided
from mfgtf.problem.model.game import Game

LEVEL_TIMES = 500  # nothing holds the networks' own mean smooth in time, so the level follows it closely
LEVEL_AGENTS = 48
CROWD, WALLED_CROWD = 4000, 24_000  # agents that the density is fitted to; and agents × axes, for its marginals


def no_levels(game: Game, times: Array) -> Arrays:
    finer = subdivided(times, -(-LEVEL_TIMES // len(times)))
    return {"level_times": finer} | {f"{index}.level": np.zeros((len(finer), 1)) for index in range(len(game.players))}


def arrays(crowd: TrainingCrowd, critics: list[Critic], rng: np.random.Generator) -> Arrays:
    """Set Φ's levels, and return the arrays of the densities and the clock."""
    game, kept, runs = crowd.game, spaced(crowd.times, SLICES), list[Array]()
    wanted = max(WALLED_CROWD // game.dim if game.walls.any() else 0, CROWD)
    while sum(own.shape[2] for own in runs) < wanted:
        walk = crowd.walk(rng, scatter=0.0)
        runs.append(np.concatenate([walk.states[kept], walk.steps.levels[kept]], 1, dtype=float))
    whole = rng.permutation(np.concatenate(runs, 2), 2)
    *states, seen = np.split(whole, game.dim * np.arange(1, len(game.players) + 1), 1)
    found, between = game.clock.stored(), None if game.clock.plain else game.clock.times(4 * game.clock.steps)
    for index, own in enumerate(states):
        crowd.packing.arrays[f"{index}.level"] = _level(walk, critics[index], rng)[:, None]
        paths = (np.concatenate([own, seen], 1) if game.common else own).swapaxes(1, 2)
        walled, scored = marginals.fitted(game, crowd.times[kept], paths, CROWD)
        density = walled | mixture.fitted(crowd.times[kept], scored, between)
        if walled:
            density["floor"] = marginals.floor(game, density, paths[:, : int(1 / mixture.OUTLIERS)])
        found |= {f"{index}.{name}": value for name, value in density.items()}
    return found


def _level(walk: Walk, critic: Critic, rng: np.random.Generator) -> Array:
    """Return the function of time that takes the mean residual to zero."""
    times, discount = critic.packing.arrays["level_times"], critic.game.discount
    places = np.interp(times, walk.times, range(len(walk.times))).repeat(LEVEL_AGENTS)
    residuals = critic.residuals(walk.points(places, rng.integers(walk.states.shape[2], size=len(places))))
    means = np.ma.masked_invalid(residuals.reshape(len(times), -1)).mean(1).filled(0)
    level = np.zeros(len(times))
    for at, length in reversed(list(enumerate(np.diff(times)))):
        fade = np.exp(-discount * length)
        level[at] = fade * level[at + 1] + length * (means[at] + fade * means[at + 1]) / 2
    return level
