"""The rate at which newcomers arrive, where that depends on the crowd or on what they will pay."""

import numpy as np

from mfgtf.backend import Array
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import TIME, variable, variables
from mfgtf.problem.model.game import Game

HALVINGS = 60
REACH, LONG_RUN_REACH = 20.0, 0.7  # the e-folds by which the rate may move


def following(game: Game, index: int, times: Array, levels: Array, phi: Array, size: float) -> Array:
    """Return the next guess of a population's `arriving`, from the `levels [T, K]` and the newcomers' `phi [T]`.

    Free entry is all but a step in `phi`. So the rate is taken at the `phi` that its own change would bring about, if
    each e-fold of the rate added `size` to that. Any size leaves the equilibrium where it is.
    """
    flows, entry = game.flows[index], game.players[index].events.entry
    assert entry
    known = dict(zip(variables("level", game.width), levels.T, strict=True)) | {TIME: times}
    known[variable("leaving")], before = levels[:, flows.leaving], np.maximum(levels[:, flows.arriving], 0)

    def rate(at: Array) -> Array:
        return arrays.stacked([entry.rate], known | {variable("phi"): at}, times.shape)[0]

    if not entry.rate.uses("phi"):
        return rate(phi)
    # Over time, entry may stop and resume. A long run's that fell to nothing at once would not come back.
    floor = (0 if game.long_run else levels[:, flows.mass].mean() / game.duration) + 1e-12 / game.duration
    low, high = np.outer([-1, 1], np.full(len(times), LONG_RUN_REACH if game.long_run else REACH))
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        over = (before + floor) * np.exp(middle) - floor > np.maximum(rate(phi + size * middle), 0)
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    return np.maximum((before + floor) * np.exp(low) - floor, 0)


def fed_back(game: Game) -> Array:
    """Return `[width]`: the levels that agents or newcomers answer to, and not just those that record them."""
    found = np.arange(game.width) < game.tolled_width
    for index, flows in game.flows.items():
        if entry := game.players[index].events.entry:
            found[[flows.arriving, flows.leaving]] = entry.rate.uses("phi"), entry.rate.uses("leaving")
            found[flows.phi] = game.planned
    return found
