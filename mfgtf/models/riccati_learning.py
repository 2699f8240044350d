"""An answer in closed form, as one of several `models.equilibria`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array, tf
from mfgtf.errors import SolverError
from mfgtf.models import riccati
from mfgtf.models.policies.answer import Answer
from mfgtf.models.policies.interface import Ask
from mfgtf.problem.model.game import ALIKE
from mfgtf.problem.model.scales import PROBES

FEWER = 8  # times the steps, on which its crowd learns


class InClosedForm(NamedTuple):
    answer: Answer

    @property
    def times(self) -> Array:
        game = self.answer.game
        return riccati.times_of(game)[:: 1 if not game.clock.plain else FEWER]

    @property
    def levels(self) -> Array:
        return np.transpose(
            [np.interp(self.times, self.answer.arrays["times"], own) for own in self.answer.arrays["levels"].T]
        )

    @property
    def spreads(self) -> Array:
        return self.answer.game.least_spreads / ALIKE + 1e-300

    @property
    def paid(self) -> float:
        game, strategy = self.answer.game, self.answer.strategy("float64")
        starts = (tf.constant(game.starts(at, PROBES, np.random.default_rng(0)).T) for at in range(len(game.players)))
        return sum(
            game.players[at].mass * np.mean(strategy.value(at, Ask(x, 0 * x[:1]))) for at, x in enumerate(starts)
        )

    def ends(self, at: int) -> Array:
        return np.array([np.inf, -np.inf])

    def learner(self) -> Callable[[Array], Array]:
        players = [riccati.Population(self.answer.game, at, self.times) for at in range(len(self.answer.game.players))]

        def change(levels: Array) -> Array:
            try:
                with np.errstate(all="raise", under="ignore"):
                    return riccati.turn(players, levels)
            except riccati.FAILURES:
                raise SolverError("Riccati's equations have no solution at these aggregates.") from None

        return change

    def settled(self, levels: Array) -> "InClosedForm | None":
        found = riccati.solved(
            self.answer.game, lambda times: np.transpose([np.interp(times, self.times, own) for own in levels.T])
        )
        return InClosedForm(found) if found else None
