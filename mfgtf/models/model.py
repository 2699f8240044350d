"""The answer to a `Game` as a Keras model."""

from functools import partial
from typing import Any, Self

import keras
import numpy as np

from mfgtf.backend import Array, tf
from mfgtf.errors import InputError
from mfgtf.models import monte_carlo, queries
from mfgtf.models.policies.answer import Answer, AnyAnswer, FamilyAnswer
from mfgtf.models.simulator import Simulator
from mfgtf.models.walked import Walked
from mfgtf.problem.model.assembly import game_of
from mfgtf.problem.problem import Problem
from mfgtf.serve.array_model import ArrayModel
from mfgtf.serve.routing import Answering

MOST_STEPS = 512  # for jumps, in a figure
CROWD = 1024  # the fewest agents who go along with some rows


@keras.saving.register_keras_serializable("mfgtf")
class GameModel(ArrayModel):
    answer: AnyAnswer

    @classmethod
    def of(cls, whole: Problem, answer: AnyAnswer, steps: int) -> Self:
        return cls(steps)._holding(whole, answer)

    def restore(self, whole: Any, arrays: dict[str, Array]) -> Self:
        return self._holding(
            whole, FamilyAnswer.of(whole, arrays) if whole.ranges else Answer.of(game_of(whole), arrays)
        )

    def _holding(self, whole: Any, answer: AnyAnswer) -> Self:
        fixed = answer.fixed if isinstance(answer, FamilyAnswer) else None
        problem = whole if fixed is None else whole.at(whole.ranges.named(fixed))
        self.__dict__.update(whole=whole, problem=problem, answer=answer)  # past Keras, which would wrap their lists
        return self

    @property
    def spread(self) -> Array:
        return np.sqrt(np.diag(self.answer.game.players[0].initial.moments()[1]))

    def arrays(self) -> dict[str, Array]:
        return self.answer.flat()

    def signature(self, name: str, traces: dict[Any, Any] | None = None) -> Answering:
        return queries.signature(self.answer, self.steps, name, [own.name for own in self.problem.selectors])

    def member(self, index: int) -> Self:
        return self._view(self.answer, index)

    def at(self, values: Array) -> Self:
        whole: Any = self.whole
        answer: Any = self.answer
        return self._view(answer.at(whole.at(whole.ranges.named(values)).game, values), self.population)

    def _view(self, answer: AnyAnswer, population: int | None) -> Self:
        view = self.of(self.whole, answer, self.steps)
        view.__dict__.update(population=population, _traced=self.traces() if answer is self.answer else {})
        return view

    def rows(self, x: Any) -> Array:
        """An axis of states takes only its values, or the words for them."""
        states, names = self.answer.game.space.states, self.problem.names
        words = {word: at for own in states.values() for at, word in enumerate(own.words)}
        found = super().rows(_numbered(x, words) if words else x)
        for axis, own in states.items():
            for row in np.flatnonzero(~own.valid(tf.constant(found[:, axis])).numpy())[:1]:
                raise InputError(f"x has {names[axis]} = {found[row, axis]:g} in row {row}. Give {own.advice}.")
        return found

    def simulated(self, x: Array, times: Array, seed: int, named: dict[str, Any]) -> tuple[Array, Array | None]:
        game, watched = self.answer.game, [own for own in self.problem.selectors if own.name == "aggregates"]
        which = self.selected(len(x), {own.name: np.zeros(own.shape) for own in watched} | named)
        if game.tunable and any(own.reads for pair in game.tunable.bounds for own in pair):
            return self._simulated_apart(x, times, seed, which)
        people = which.get("population", np.zeros(len(x), int))
        groups = [np.flatnonzero(people == at) for at in range(len(game.players))]
        paths, left = np.zeros((len(times), *x.shape)), np.zeros(len(x))
        for index, rows in enumerate(groups):
            if not len(rows):
                continue
            size = max(map(len, groups)) if game.common else 1 << len(rows).bit_length()
            crowds = [np.resize(x[own], (size, game.dim)) if len(own) else None for own in groups]
            values = which["parameters"][np.resize(rows, size)] if "parameters" in which else None
            lives, when = self.walked(crowds, size, times, seed, values).lives(index)
            paths[:, rows], left[rows] = lives[:, : len(rows)], when[: len(rows)]
        return paths, left if any(own.events.exits for own in game.players) else None

    def _simulated_apart(
        self, x: Array, times: Array, seed: int, which: dict[str, Array]
    ) -> tuple[Array, Array | None]:
        """Where a family's parameters move the bounds, the rows of each set of values have a space of their own."""
        paths, left, exits = np.zeros((len(times), *x.shape)), np.zeros(len(x)), None
        sets, places = np.unique(which.pop("parameters"), axis=0, return_inverse=True)
        for at, values in enumerate(sets):
            rows = places.ravel() == at
            paths[:, rows], exits = self.at(values).simulated(
                x[rows], times, seed, {k: own[rows] for k, own in which.items()}
            )
            left[rows] = 0 if exits is None else exits
        return paths, None if exits is None else left

    def walked(
        self, crowds: list[Array | None], size: int, times: Array, seed: int, parameters: Array | None = None
    ) -> Walked:
        """Follow each population's agents, or its start where it has none."""
        answer, rng = self.answer, np.random.default_rng(seed)
        if (key := ("simulator", size)) not in self.traces():
            self.traces()[key] = Simulator(
                answer.game, partial(answer.strategy, "float64"), 1, size, "float64", held=True, valued=False
            )
        simulator: Any = self.traces()[key]
        simulator.shared = [] if parameters is None else [tf.constant(parameters.T)]
        each = [answer.game.starts(at, size, rng) if own is None else own for at, own in enumerate(crowds)]
        state = simulator.state_of([answer.game.space.folded_rows(own).T for own in each])
        return Walked.by(simulator, state, times, self._steps(2), rng)

    def shown(
        self, times: Array, at_rest: bool, count: int | None = None, rng: np.random.Generator | None = None
    ) -> Walked:
        """Return the whole crowd, from its start or `at_rest`. Without a `count`, it is by the judge's simulator."""
        answer, rng, size = self.answer, rng or np.random.default_rng(0), count and max(count + count % 2, CROWD)
        if (key := ("crowd", size)) not in self.traces():
            dtype = monte_carlo.float_type(answer.game, "float32")
            strategy = partial(answer.strategy, dtype)
            self.traces()[key] = (
                Simulator(answer.game, strategy, 1, size, dtype, held=True, valued=False, renewed=True)
                if size
                else monte_carlo.simulator_of(answer.game, strategy, dtype)
            )
        simulator = self.traces()[key]
        state = monte_carlo.settled(answer, simulator, rng) if at_rest else simulator.starts(rng)
        return Walked.by(simulator, state, times, self.steps if answer.game.long_run else self._steps(1), rng)

    def _steps(self, care: int) -> int:
        """A step takes at most one jump, so those need far shorter steps than a drift does."""
        game = self.answer.game
        jumps = int(monte_carlo.STEPS_A_RELAXATION * game.relaxations) if game.eventful else 0
        return care * max(self.steps, min(jumps, care * MOST_STEPS))

    def positions(self, x: Array, times: Array) -> Array:
        crowds: list[Array | None] = [None] * len(self.problem.members)
        index, rng = self.population or 0, np.random.default_rng(0)
        crowds[index] = np.concatenate([x, self.answer.game.starts(index, CROWD, rng)])[: max(CROWD, len(x))]
        return self.walked(crowds, max(CROWD, len(x)), times, 0).lives(index)[0][:, : len(x)]

    def examples(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        game, t = self.answer.game, rng.uniform(*self.problem.span, (2, count))
        which = {own.name: own.examples(count, rng) for own in self.problem.selectors}
        people = which.get("population", np.zeros(count, int))
        x = np.array([game.starts(index, count, rng) for index in range(len(game.players))])[people, range(count)]
        if "aggregates" in which:
            which["aggregates"] = np.tile(game.first_levels[game.observed], (count, 1))
        elif not (game.watched or game.eventful) and count > 8:  # a few are only to warm a server up
            x = self.query("transport", x, 0.0, t[0], **which)["position"]
        return {"x": x, "t": t[0], "t0": t[0], "t1": t[1]} | which


def _numbered(x: Any, words: dict[str, int]) -> Any:
    """Return rows with each word of an axis of states replaced by its number."""

    def number(cell: Any) -> Any:
        return words.get(cell.strip(), cell) if isinstance(cell, str) else cell

    if hasattr(x, "infer_objects"):  # a data frame, or one of its rows
        return x.astype(object).map(number).infer_objects()
    if isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.dtype.kind in "OU"):
        return [_numbered(own, words) for own in x]
    return number(x)
