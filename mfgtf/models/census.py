"""Agents of an answer's crowd at some times: from its table if it has one, or else simulated."""

from typing import Any

import numpy as np

from mfgtf.backend import Array, tf
from mfgtf.models import tabled_crowd
from mfgtf.models.fate import resampled
from mfgtf.models.model import GameModel
from mfgtf.models.policies.answer import AnyAnswer
from mfgtf.models.policies.interface import Ask
from mfgtf.models.policies.strategy import context
from mfgtf.problem.formulas.tensors import Rows
from mfgtf.serve.frames import Census

USUAL = 4096  # agents


def taken(model: GameModel, times: Array, count: int | None, seed: int) -> list[Census]:
    """Return one for each time. Without a `count` it is of as many agents as are quickly had, with no definitions."""
    answer, game, rng = model.answer, model.answer.game, np.random.default_rng(seed)
    if answer.nearest.kind == "table":
        crowds, seen = tabled(answer, times, count or USUAL, rng), None
    else:
        crowds, seen = _simulated(model, times, count, rng)
    t, strategy = tf.constant(times.repeat(crowds.shape[2])[None], "float64"), answer.strategy("float64")
    each: list[dict[str, Array]] = []
    for index, player in enumerate(game.players):
        ask = Ask(tf.constant(np.concatenate(crowds[:, index]).T), t, seen)
        given = context(strategy, ask) | {"u": strategy.control(index, ask)}
        columns = dict(zip(game.names, ask.x, strict=True))
        columns |= {} if player.unsteered else dict(zip(player.controls, given["u"], strict=True))
        if count:
            columns |= dict(zip(player.definitions, Rows(given)(list(player.definitions.values())), strict=True))
        each.append({name: np.reshape(own, (len(times), -1)) for name, own in columns.items()})
    levels = (
        np.reshape(given["level"], (game.width, len(times), -1)).mean(2) if game.stated else np.zeros((0, len(times)))
    )
    return [
        Census(
            {
                player.name: {name: own[at] for name, own in columns.items()}
                for player, columns in zip(game.players, each, strict=True)
            },
            {game.statistics[place].name: float(levels[place, at]) for place in game.stated},
        )
        for at in range(len(times))
    ]


def tabled(answer: AnyAnswer, times: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `[times, P, count, d]`."""
    return np.stack([tabled_crowd.drawn(answer, at, times, count, rng) for at in range(len(answer.game.players))], 1)


def _simulated(model: GameModel, times: Array, count: int | None, rng: np.random.Generator) -> tuple[Array, Any]:
    """Return the same, and under common noise the aggregates that each agent observes."""
    game = model.answer.game
    asked = np.full(len(times), game.duration) if game.at_rest else times
    shown = np.union1d(asked, [0.0, game.duration if not asked.any() else 0.0])
    crowd = model.shown(shown, game.at_rest, count, rng)
    kept = np.searchsorted(shown, asked)
    picks = np.array([[resampled(own, rng)[:count] for own in crowd.weights[at]] for at in kept])
    x = np.take_along_axis(crowd.x[kept], picks[..., None], 2).astype(float)
    if not game.seen:
        return x, None
    return x, tf.constant(np.concatenate(crowd.levels[kept][:, game.seen, :count], 1), "float64")
