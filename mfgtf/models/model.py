"""The answer to a `Game` as a Keras model."""

from functools import partial
from typing import Any, Self

import keras
import numpy as np

from mfgtf import host
from mfgtf.backend import Array, tf
from mfgtf.errors import InputError
from mfgtf.models import monte_carlo, queries
from mfgtf.models.policies.answer import Answer, AnyAnswer, FamilyAnswer
from mfgtf.models.simulator import Simulator
from mfgtf.models.walked import Walked
from mfgtf.problem.model.assembly import game_of
from mfgtf.problem.model.clock import subdivided
from mfgtf.problem.problem import Problem
from mfgtf.serve.array_model import ArrayModel
from mfgtf.serve.routing import Answering

SHOWN = 1024  # agents of a figure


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

    def walked(
        self,
        crowds: list[Array | None],
        size: int,
        times: Array,
        seed: int,
        parameters: Array | None = None,
        shown: bool = False,
    ) -> Walked:
        """Follow each population's agents, or its start where it has none.

        Those `shown` in a figure need few digits and half the steps, and are renewed by any newcomers.
        """
        game, rng, answer = self.answer.game, np.random.default_rng(seed), self.answer
        dtype = monte_carlo.float_type(game, "float32") if shown else "float64"
        if (key := ("simulator", size, dtype, renewed := shown and bool(game.flows))) not in self.traces():
            self.traces()[key] = Simulator(
                game, partial(answer.strategy, dtype), 1, size, dtype, held=True, valued=False, renewed=renewed
            )
        simulator: Any = self.traces()[key]
        each = [
            game.starts(at, size, rng) if own is None else game.space.folded_rows(own) for at, own in enumerate(crowds)
        ]
        between = -(-(2 - shown) * self.steps // (len(times) - 1))
        fine = subdivided(times, between)
        simulator.shared = [] if parameters is None else [tf.constant(parameters.T)]
        masses = monte_carlo.settled_masses(answer) if renewed and game.long_run and not game.passing else None
        with host.undisturbed():
            steps = simulator.walk(simulator.state_of([own.T for own in each], masses), fine, rng, paired=False)
            return Walked.of(game, fine, steps, between, rng)

    def positions(self, x: Array, times: Array) -> Array:
        crowds: list[Array | None] = [None] * len(self.problem.members)
        index, rng = self.population or 0, np.random.default_rng(0)
        crowds[index] = np.concatenate([x, self.answer.game.starts(index, SHOWN, rng)])[: max(SHOWN, len(x))]
        walked = self.walked(crowds, max(SHOWN, len(x)), times, 0, shown=True)
        renewed = self.answer.game.players[index].events.entry
        return (walked.x[:, index] if renewed else walked.lives(index)[0])[:, : len(x)]

    def examples(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        game, t = self.answer.game, rng.uniform(*self.problem.span, (2, count))
        which = {own.name: own.examples(count, rng) for own in self.problem.selectors}
        people = which.get("population", np.zeros(count, int))
        x = np.array([game.starts(index, count, rng) for index in range(len(game.players))])[people, range(count)]
        if "aggregates" in which:
            which["aggregates"] = np.tile(game.first_levels[game.stated], (count, 1))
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
