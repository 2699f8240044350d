"""How the crowd answers a change in its levels, found by letting the networks take a few steps under that."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.job import Arrays
from mfgtf.models.networks.levels import Levels
from mfgtf.models.networks.training_crowd import TrainingCrowd, Walk

PROBING, STEPS = 0.1, 2  # of a level's size; and the steps, to which a network of a control adds one
ANSWERED = 0.75  # of the answer is there after those steps


@dataclass
class Probe:
    """`respond` takes one step on all the networks."""

    crowd: TrainingCrowd
    levels: Levels
    respond: Callable[[Walk, np.random.Generator], float]

    def answer_to(self, change: Array) -> Array:
        """Return the statistics that agents make, always with the same noise, once they have answered other levels."""
        crowd, kept = self.crowd, dict(self.crowd.packing.arrays)
        self.levels.assign(kept["levels"] + change)
        for step in range(STEPS + (not all(crowd.game.quadratic_in_controls))):
            self.respond(crowd.walk(rng := crowd.job.rng("sensitivity", step)), rng)
        after = crowd.walk(np.random.default_rng(0))
        crowd.packing.arrays |= kept
        return after.steps.levels.mean(2, float)

    def sensitivity(self, late: Callable[[], bool]) -> Arrays:
        """Return by how much each level must move to undo a unit by which the agents miss it.

        The aggregates are raised together, and each price by itself. For the price of a stock that is the most at any
        time, and its `gains` are for a move at all times alike.
        """
        game, count = self.crowd.game, len(self.crowd.game.statistics)
        if game.stated == game.seen:
            return {}
        before = self.crowd.walk(np.random.default_rng(0))
        found, sizes = self.levels.gains(before), self.levels.sizes(before)
        for raised in filter(None, (game.order, *([at] for at in game.prices if at not in game.stock_prices))):
            if late():
                break
            change = PROBING * sizes * np.isin(range(count), raised)
            after = self.answer_to(np.pad(change, (0, game.width - count)))
            answers = (after - before.steps.levels.mean(2))[:, raised] / change[raised] / ANSWERED
            found[raised] = self.levels.sensitivity(raised, answers, found[raised])
        gains = found.copy()
        found[game.stock_prices] = self.levels.markets.sensitivity
        return {"sensitivity": found, "gains": gains}
