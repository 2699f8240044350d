"""Find the prices that the discount or a bound reads, by Broyden's method. Each trial solves a whole game."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.job import Job
from mfgtf.errors import SolverError
from mfgtf.models.policies.answer import Answer
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.pinning import pinned, uncleared

PROBING, LONGEST = 0.04, 0.3  # of a price's range: a first change, and the longest step
TRIALS = 20
UNSURE = 0.004  # of a price's size: a step that is too short to show a slope
STUCK = 0.03  # of a price's size: a step that is still wanted when the search ends, and so shows that it has failed


class _Trial(NamedTuple):
    values: Array
    excess: Array
    gains: Array
    answer: Answer


class Calibration:
    """`solve` takes a job, a game, an effort and any earlier answer. `gains` map the excesses to Newton's step."""

    def __init__(self, job: Job, game: Game, solve: Callable[[Job, Game, int, Answer | None], Answer]) -> None:
        self.job, self.game, self.solve, self.places, self.count = job, game, solve, game.calibrated, 0
        self.low, self.high = game.ranges[:, self.places]
        first = game.first_levels[self.places]
        self.widths = np.where(
            np.isfinite(self.high - self.low), self.high - self.low, 2 * np.abs(first) + (first == 0)
        )
        self.gains = np.diag(self.widths)
        self.last: Answer | None = None
        self.best = self._tried(first, 0)
        steps = np.diag(PROBING * self.widths * np.where(first + PROBING * self.widths < self.high, 1, -1))
        slopes = (
            np.transpose([self._tried(first + own, 0).excess - self.best.excess for own in steps]) / steps.diagonal()
        )
        if np.linalg.matrix_rank(slopes) < len(slopes):
            names = " and ".join(game.statistics[at].name for at in self.places)
            raise SolverError(f"What is to be cleared does not move with {names}. Give a target that does, or a guess.")
        self.gains = -np.linalg.inv(slopes)

    def settled(self, effort: int, tolerance: float) -> Answer:
        """Return the answer at an effort, once Newton's step is under this share of each price."""
        trust, best = 1.0, self.best
        if effort:
            self.best = best = self._tried(self._next(best, trust), effort)
        for _ in range(TRIALS):
            if (
                np.abs(self._next(best, trust) - best.values) <= tolerance * self._sizes
            ).all() or self.job.out_of_time():
                break
            try:
                new = self._tried(self._next(best, trust), effort)
            except SolverError:
                trust /= 2
                continue
            if (np.abs(step := new.values - best.values) > UNSURE * self._sizes).any():
                foreseen = -self.gains @ (new.excess - best.excess)
                self.gains = self.gains + np.outer(step - foreseen, step @ self.gains) / (step @ foreseen)
            if np.linalg.norm(self.gains @ new.excess / self.widths) < np.linalg.norm(
                self.gains @ best.excess / self.widths
            ):
                self.best = best = new
            else:
                trust *= 0.7
        left = np.abs(self.gains @ best.excess) / self._sizes
        if left.max() > STUCK and not self.job.hurried:
            raise uncleared(self.game, self.places[at := left.argmax()], best.values[at], best.excess[at])
        return Answer(
            self.game, best.answer.kind, best.answer.arrays | {"pinned": np.vstack([best.values, best.gains])}
        )

    @property
    def _sizes(self) -> Array:
        return np.maximum(np.abs(self.best.values), PROBING * self.widths)

    def _next(self, trial: _Trial, trust: float) -> Array:
        step = self.gains @ trial.excess
        step *= trust / max(np.abs(step / self.widths).max() / LONGEST, 1)
        return np.clip(trial.values + step, self.low, self.high)

    def _tried(self, values: Array, effort: int) -> _Trial:
        job, self.count = self.job.on(self.job.problem), self.count + 1
        job.prefix += f"trial-{self.count}-"
        names = (self.game.statistics[at].name for at in self.places)
        job.display.say(f"Trying {', '.join(f'{name} = {own:.5g}' for name, own in zip(names, values, strict=True))}")
        self.last = answer = self.solve(job, pinned(self.game, values, self.gains), effort, self.last)
        levels = np.array(job.chiefs(answer.levels(np.zeros(1))[0, self.places].tolist()))
        return _Trial(values, np.linalg.solve(self.gains, levels - values), self.gains, answer)
