"""What an answer needs beside its trained weights: Φ's level at each time, and the crowd's density."""

from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

from mfgtf.backend import Array, tf
from mfgtf.core.job import Arrays
from mfgtf.errors import SolverError
from mfgtf.models.fate import resampled
from mfgtf.models.monte_carlo import SLICES
from mfgtf.models.networks.critic import Critic
from mfgtf.models.networks.density_fit import DensityFit
from mfgtf.models.networks.training_crowd import TrainingCrowd, Walk
from mfgtf.models.policies import by_state, marginals, mixture
from mfgtf.models.policies.interface import Ask
from mfgtf.problem.model.clock import spaced, subdivided
from mfgtf.problem.model.game import Game

LEVEL_TIMES = 500  # nothing holds the networks' own mean smooth in time, so the level follows it closely
LEVEL_AGENTS = 48
DRAWS = 32  # for each agent, by which a long run's mass is found
LONG_WALKS, UNSETTLED = 24, 0.33  # of its width. A random walk spreads by 0.41 of it in twice the time.
CROWD, WALLED_CROWD = 4000, 24_000  # agents that the density is fitted to; and agents × axes, for its marginals


def no_levels(game: Game, times: Array) -> Arrays:
    finer = subdivided(times, -(-LEVEL_TIMES // len(times)))
    return {"level_times": finer} | {f"{index}.level": np.zeros((len(finer), 1)) for index in range(len(game.players))}


def arrays(
    crowd: TrainingCrowd, critics: list[Critic], densities: list[DensityFit], rng: np.random.Generator
) -> Arrays:
    """Set Φ's levels, and return the arrays of the densities and the clock."""
    game, kept, runs = crowd.game, spaced(crowd.times, SLICES), list[Array]()
    wanted = max(WALLED_CROWD // game.dim if game.walls.any() else 0, CROWD)
    while sum(own.shape[2] for own in runs) < wanted:
        walk = crowd.go_on(crowd.walk(rng, scatter=0.0))
        parts = [walk.places, walk.weights(len(game.players)), walk.steps.levels]
        runs.append(np.concatenate([own[kept] for own in parts], 1, dtype=float))
        if game.long_run:  # when all times are alike, but for the scouts, who come from the start
            runs[-1] = np.concatenate(runs[-1][SLICES // 2 :: SLICES // 2, :, ~walk.scouting], 1)[None].repeat(2, 0)
    whole = rng.permutation(np.concatenate(runs, 2), 2)
    *states, weights, seen = np.split(whole, np.cumsum([*game.state_rows[:-1], len(game.players)]), 1)
    found, times = game.clock.stored(), crowd.times[[0, -1] if game.long_run else kept]
    if game.long_run:
        found["crowd"] = np.vstack([own[0] for own in states]).astype(np.float32)
    for fit in densities:  # first, since Φ's level goes with theirs
        found |= _of_a_network(fit, walk, times, states[fit.index], rng)
    for index, own in enumerate(states):
        if not game.needs_level(index):
            crowd.packing.arrays[f"{index}.level"] = _level(walk, critics[index], own[0], rng)[:, None]
        if densities:
            continue
        paths = np.concatenate([own, seen[:, game.seen]], 1).swapaxes(1, 2)
        paths = np.array([x[resampled(present, rng)] for x, present in zip(paths, weights[:, index], strict=True)])
        density = _density(game, times, paths)
        if index in game.flows:
            mass = crowd.packing.arrays["levels"][:, game.flows[index].mass]
            density["floor"] += np.log(np.interp(density["density_times"], crowd.times, mass) + 1e-30)[:, None]
        found |= {f"{index}.{name}": value for name, value in density.items()}
    return found


def stood(crowd: TrainingCrowd, arrays: Arrays) -> Array | None:
    """Return where the training's agents stand in an answer's long run, if it is of one."""
    count = crowd.simulator.count * crowd.job.devices.chunks
    return arrays["crowd"][:, :count].astype(crowd.packing.dtype) if "crowd" in arrays else None


def require_settled(crowd: TrainingCrowd, rng: np.random.Generator) -> None:
    """Follow a new crowd for long, and see whether it still spreads in the later half of that."""
    game, before, crowd.stood, ends = crowd.game, crowd.stood, None, []
    for _ in range(LONG_WALKS):
        walk = crowd.go_on(crowd.walk(rng, scatter=0.0))
        ends.append(np.quantile(walk.places[-1][:, ~walk.scouting], [0.1, 0.9], 1))
    crowd.stood, half = before, ends[LONG_WALKS // 2 - 1]
    spreading = np.abs(ends[-1] - half).sum(0) > UNSETTLED * np.ptp(half, axis=0)
    for axis in np.flatnonzero(spreading.reshape(-1, game.dim).any(0) & np.isinf(game.space.high - game.space.low))[:1]:
        name = game.names[axis]
        raise SolverError(
            f"The crowd never settles: it spreads along {name} without end. Give {name} a bound, or a cost or a drift "
            "that brings agents back."
        )


def _density(game: Game, times: Array, paths: Array) -> Arrays:
    states, smooth = by_state.fitted(game, times, paths), by_state.smooth_part(game)
    rare = np.log(by_state.RARE) * bool(states) - sum(np.log(len(own.values)) for own in game.space.states.values())
    if not smooth.dim:
        return states | {"density_times": times, "floor": np.full((len(times), 1), rare)}
    paths = np.delete(paths, list(game.space.states), 2)
    walled, scored = marginals.fitted(smooth, times, paths, CROWD)
    found = walled | mixture.fitted(times, scored, None if game.clock.plain else game.clock.times(4 * game.clock.steps))
    if walled:
        found["floor"] = marginals.floor(smooth, found, paths[:, : int(1 / mixture.OUTLIERS)])
    return found | states | {"floor": found["floor"] + rare}


def _of_a_network(fit: DensityFit, walk: Walk, times: Array, x: Array, rng: np.random.Generator) -> Arrays:
    """Give a neural density a mass of one, and return where it is trusted, from agents at `x [times, d, N]`."""
    arrays = fit.packing.arrays
    if fit.game.long_run:
        fit.normalise(x[0], rng, DRAWS)
    else:  # the residual's mean over the crowd is the rate at which mass is lost
        means = _mean_residuals(walk, fit, np.flatnonzero(~walk.scouting), rng)
        level = cumulative_trapezoid(means, arrays["level_times"], initial=0)
        backward = np.interp(fit.game.duration - arrays["level_times"], arrays["level_times"], level)
        arrays[fit.prefix + "level"] = backward[:, None]
    floors = [[np.quantile(fit.log_densities(own, t), mixture.OUTLIERS)] for own, t in zip(x, times, strict=True)]
    network: Any = fit.packing.strategy(tf.constant(fit.packing.packed())).densities[fit.index]
    return network.bulk(times, x) | {f"{fit.index}.density_times": times, f"{fit.index}.floor": np.array(floors)}


def _mean_residuals(walk: Walk, fit: Critic | DensityFit, agents: Array, rng: np.random.Generator) -> Array:
    """Return one for each of the `level_times`."""
    times = fit.packing.arrays["level_times"]
    places = np.interp(times, walk.times, range(len(walk.times))).repeat(LEVEL_AGENTS)
    residuals = fit.residuals(walk.points(places, rng.choice(agents, len(places))))
    return np.ma.masked_invalid(residuals.reshape(len(times), -1)).mean(1).filled(0)


def _level(walk: Walk, critic: Critic, crowd: Array, rng: np.random.Generator) -> Array:
    """Return the function of time that takes the mean residual to zero, or for an average cost Φ's mean."""
    times, game = critic.packing.arrays["level_times"], critic.game
    if game.averaged:
        strategy, x = (
            critic.packing.strategy(tf.constant(critic.packing.packed())),
            tf.constant(crowd, critic.packing.dtype),
        )
        return critic.packing.arrays[f"{critic.index}.level"][:, 0] - np.mean(
            strategy.value(critic.index, Ask(x, 0 * x[:1]))
        )
    discount = game.discount + game.players[critic.index].events.hazard.data  # which is a number here
    means, level = _mean_residuals(walk, critic, np.arange(walk.states.shape[2]), rng), np.zeros(len(times))
    if game.long_run:
        return level + means.mean() / discount
    for at, length in reversed(list(enumerate(np.diff(times)))):
        fade = np.exp(-discount * length)
        level[at] = fade * level[at + 1] + length * (means[at] + fade * means[at + 1]) / 2
    return level
