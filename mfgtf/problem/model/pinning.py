"""A game whose discount or bounds read some prices, at given values of those."""

from dataclasses import replace

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.problem.formulas.nodes import Node, number, substituted, summands, total, variable
from mfgtf.problem.model import tunable
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.rules import Statistic


def pinned(game: Game, values: Array, gains: Array) -> Game:
    """Each such price becomes an aggregate: its value, plus the `gains` times the excesses.

    That is Newton's estimate of the price that clears. So it is served, and gets its error, as any aggregate does.
    """
    assert game.tunable
    places, ends = game.calibrated, game.tunable
    changes = {variable("level", at): float(own) for at, own in zip(places, values, strict=True)}
    game, discount = game.substituted(changes), substituted([ends.discount], changes)[0].data
    bounds, *controls = (tunable.numbers(own, changes) for own in (ends.bounds, *ends.controls))
    if not (all((low < high).all() for low, high in (bounds, *controls)) and (discount > 0 or game.averaged)):
        raise SolverError("A price gives a discount that is not positive, or bounds that cross. Narrow its range.")
    statistics = list(game.statistics)
    for at, value, row in zip(places, values, gains, strict=True):
        parts: dict[int, list[Node]] = {}
        for gain, other in zip(row, places, strict=True):
            for who, (weight, formula) in game.statistics[other].means.items():
                parts.setdefault(who, []).append(formula * (gain * weight))
        first = min(parts)
        parts[first].append(number(value) / (variable("level", game.flows[first].mass) if first in game.flows else 1))
        statistics[at] = Statistic(statistics[at].name, {who: (1.0, total(own)) for who, own in parts.items()})
    return replace(
        game,
        discount=discount,
        space=replace(game.space, low=bounds[0], high=bounds[1]),
        players=[replace(own, low=low, high=high) for own, (low, high) in zip(game.players, controls, strict=True)],
        statistics=statistics,
        tunable=None,
        guess={at: own for at, own in game.guess.items() if at not in places},
    )


def uncleared(game: Game, at: int, price: float, excess: float) -> SolverError:
    """Return the error of a market that does not clear. If its formula ends in a target, it has the nearest one."""
    own, (low, high) = game.statistics[at], game.ranges[:, at]
    constant = sum(weight * summands(formula)[0] for weight, formula in own.means.values())
    nearest = abs(constant) - np.sign(constant) * excess
    target = (
        f" In place of {abs(constant):.4g}, the nearest value that can be met is {nearest:.4g}." if constant else ""
    )
    return SolverError(
        f"The market cannot clear with {own.name} in its range, from {low:g} to {high:g}: at {price:.3g} the mean of "
        f"what it clears is still {excess:.3g}.{target} Widen the range, or check the formula."
    )
