"""The errors of what goes into a paper: each control, and each aggregate and price."""

from typing import Any

import numpy as np

from mfgtf.backend import Array, tf
from mfgtf.core.finding import MORE, SIZE, SURELY_OFF, TOLERANCE, Error
from mfgtf.models.judge.coarsening import Change
from mfgtf.models.judge.regret import Regret
from mfgtf.models.monte_carlo import HALVES, Sample
from mfgtf.models.policies.answer import AnyAnswer
from mfgtf.models.policies.implied import observed_among
from mfgtf.models.policies.interface import Ask
from mfgtf.models.simulator import Simulator
from mfgtf.problem.model.game import Game

CONTROL_TOLERANCE = 0.05
COVER = 1.4  # times a sampled estimate of a level's error
NOISE = 3  # standard errors, that noise may add to that
ROUGHNESS = 5  # factor by which a level's bound may be over its error


def controls(game: Game, regrets: list[Regret]) -> tuple[dict[str, float], list[Error]]:
    """Return each control's relative error by its name, and the claims that go with those, the largest first.

    None makes an answer poor. A control that costs little may be far off in an answer that is well worth serving.
    """
    found, errors = {}, []
    for index, (player, regret) in enumerate(zip(game.players, regrets, strict=True)):
        own, most = (regret.distances.shares(game, index, regret.stake, errors) for errors in (0, 2))
        for at, control in enumerate(() if player.unsteered else player.controls):
            name = f"{player.name}.{control}" if player.name else control
            found[name] = float(own[at])
            claim = f"The control {name} is off by about {own[at]:.1%}, so may not be within {CONTROL_TOLERANCE:.0%}"
            errors.append(Error(claim, most=most[at], remedy=MORE, tolerance=CONTROL_TOLERANCE))
    return found, sorted(errors, key=lambda own: -own.most)


def is_undecided(game: Game, index: int, regret: Regret) -> bool:
    """Say whether the noise of the search alone stands between the controls and their tolerance."""
    least, most = (regret.distances.shares(game, index, regret.stake, errors).max() for errors in (-1, 2))
    return bool(least < CONTROL_TOLERANCE < most)


def missed(answer: AnyAnswer, crowd: Sample) -> Array:
    """Return `[times, K]`: how far the networks' levels are surely off, though the agents took no better response."""
    misses = _misses(answer, crowd) * (not answer.game.common)  # where they have no one sign
    return _sensitivity(answer, crowd) * np.sign(misses) * np.maximum(np.abs(misses) - 2 * crowd.level_errors, 0)


def sampled(answer: AnyAnswer, crowd: Sample, shift: Array) -> Change:
    """Return the error of the networks' levels: what agents who took the best response would make of them, less those.

    The crowd's answer to that changes them again. Training has measured by how much, which is their `sensitivity`.
    """
    sensitivity, misses = _sensitivity(answer, crowd), _misses(answer, crowd)
    off = np.hypot(misses, shift) if answer.game.common else np.abs(misses + shift) + _noise(answer, crowd)
    gains = answer.nearest.arrays.get("gains", sensitivity)
    return Change(COVER * sensitivity * off[:-1].max(0), np.where(_priced(answer.game), gains, 1))


def implied_misses(answer: AnyAnswer, crowd: Sample, simulator: Simulator) -> Array:
    """Under common noise: return `[times, K]`, by how much each world's agents miss the levels, in root mean square."""
    game, misses, rng = answer.game, [], np.random.default_rng(0)
    for t, state in zip(crowd.shown[:-1], crowd.states, strict=False):
        steps = (simulator.step(own, t, t, simulator.shocks(rng, 0.0)) for own in np.split(state, HALVES, 1))
        made = tf.constant(np.hstack([own.levels[:, :: simulator.agents] for own in steps]), "float64")
        foreseen = answer.strategy("float64").levels(Ask(made, t + 0 * made[:1], observed_among(game, made)))
        misses.append(np.sqrt(np.mean((made - foreseen * ~game.priced[:, None]) ** 2, 1)))
    return np.transpose([np.interp(crowd.times, crowd.shown[:-1], own) for own in np.transpose(misses)])


def is_noisy(answer: AnyAnswer, crowd: Sample, shift: Array, errors: Array) -> bool:
    """Say whether some standard `errors [times, K]` alone may stand between the levels and their tolerance."""
    change = sampled(answer, crowd, shift)
    quiet = change._replace(levels=change.levels - COVER * _sensitivity(answer, crowd) * NOISE * errors.max(0))
    least, most = (levels(answer, crowd, own)[1][0].most for own in (quiet, change))
    return bool(least < TOLERANCE < most)


def _noise(answer: AnyAnswer, crowd: Sample) -> Array:
    """A long run's levels are taken late, when the agents' mirrored noise has evened out their starts."""
    errors = crowd.level_errors
    return errors[len(errors) // 2 :].mean(0) + 0 * errors if answer.game.long_run else errors


def _misses(answer: AnyAnswer, crowd: Sample) -> Array:
    if crowd.misses is not None:
        return crowd.misses
    priced = _priced(answer.game)
    misses = crowd.levels - answer.levels(crowd.times)[:, : len(priced)] * ~priced
    return misses[len(misses) // 2 :].mean(0) + 0 * misses if answer.game.long_run else misses


def _sensitivity(answer: AnyAnswer, crowd: Sample) -> Array:
    """A model before format 6 has none of its own."""
    unknown = np.where(_priced(answer.game), answer.game.scales.prices / (crowd.spreads.mean(0) + 1e-300), 1)
    return answer.nearest.arrays.get("sensitivity", unknown)


def _priced(game: Game) -> Array:
    return game.priced[: len(game.statistics)]


def levels(answer: AnyAnswer, crowd: Sample, change: Change) -> tuple[dict[str, Any], list[Error]]:
    """Return the report's `aggregates`, and the claims on them, the largest first.

    A level's size is the largest that it gets, or the agents' mean distance from it if that is more. The networks'
    bound on the price of a stock is too loose to show that one is off.
    """
    game, found, errors = answer.game, {}, []
    values = answer.levels(crowd.times, crowd.levels[:, game.seen])
    for at in (at for at in game.stated if at not in game.seen):
        name, own, error = game.statistics[at].name, values[:, at], float(change.levels[at])
        spread = max(crowd.deviations[:, at].mean(), game.least_spreads[at])
        size = float(max(np.abs(own).max(), change.sensitivity[at] * spread, 1e-300))
        mean = np.trapezoid(own, crowd.times) / crowd.times[-1]
        found[name] = {"first": float(own[0]), "mean": float(mean), "last": float(own[-1]), "size": size}
        found[name]["error"] = error if np.isfinite(error) else None  # type: ignore[assignment]
        if "rest_levels" in answer.nearest.arrays:
            found[name]["at_rest"] = float(answer.nearest.arrays["rest_levels"][at])
        claim = f"The {'price' if at in game.prices else 'aggregate'} {name} is off by {SIZE} of its size"
        if np.isfinite(error):
            least = error / size / ROUGHNESS * (at not in game.stock_prices or answer.nearest.kind != "network")
            errors.append(Error(claim, least, error / size, limit=SURELY_OFF))
        else:
            errors.append(
                Error(f"The error of {name} is not known, since the game could not be solved on longer steps")
            )
    return found, sorted(errors, key=lambda own: -own.most)
