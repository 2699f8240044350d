"""A start or an end at rest: how it is stated, and the crowd that a lattice finds for it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor
from mfgtf.errors import InputError, suggestion
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.formulas.nodes import TIME, ZERO
from mfgtf.problem.model.formula import Formula
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.space import Space
from mfgtf.units import Units


class LongRun(Formula):
    """The model at rest. As `initial` it is the crowd at time 0, with the changes in `define`, from a first `guess`.

    As the terminal cost it is the cost to go, in the model as it is at the horizon.
    """

    type = "long_run"
    solved: Game | None = None  # the game of the solution that it was given as

    def __init__(self, define: Mapping[str, Any] | None = None, guess: Any = None) -> None:
        if not isinstance(define or {}, Mapping):
            raise InputError("define must be a table, with a name for each entry.")
        super().__init__(0)
        self.define, self.guess = dict(define or {}), guess

    def describe(self) -> dict[str, Any]:
        return {"type": self.type}


class OnNodes(Distribution):
    """A crowd whose `mass` lies on the nodes of a lattice with these `knots`."""

    bounded = quasi_random = True

    def __init__(self, knots: list[Array], mass: Array) -> None:
        self.knots, self.shares, self.total, self.dim = knots, mass / mass.sum(), float(mass.sum()), len(knots)

    @classmethod
    def of(cls, space: Space, arrays: Mapping[str, Array], index: int) -> "OnNodes":
        """Return a population's first crowd, from the arrays of a table."""
        knots = [arrays[f"axis{axis}"] for axis in range(len(space.low))]
        mass = arrays[f"{index}.density"].reshape(-1, *map(len, knots))[0].astype(float)
        for axis in space.smooth:
            widths = np.gradient(knots[axis]) * np.r_[0.5, np.ones(len(knots[axis]) - 2), 0.5]
            mass = mass * widths.reshape(-1, *[1] * (len(knots) - axis - 1))
        return cls(knots, mass)

    def sample(self, count: int, rng: np.random.Generator, scheme: str = "random") -> Array:
        before = self.shares.cumsum()
        picks = np.searchsorted(before, (np.arange(count) + rng.random()) / count * before[-1])
        places = np.unravel_index(rng.permutation(picks), self.shares.shape)
        return np.array([own[place] for own, place in zip(self.knots, places, strict=True)]).T

    def moments(self) -> tuple[Array, Array]:
        rows = self.sample(1 << 14, np.random.default_rng(0))
        return rows.mean(0), np.atleast_2d(np.cov(rows.T))

    def log_density(self, points: Tensor) -> Tensor:
        raise NotImplementedError("The answer's table serves it.")

    def in_units(self, units: Units) -> Distribution:
        raise NotImplementedError("Only the paper's games rescale a start.")

    def describe(self) -> dict[str, Any]:
        raise NotImplementedError("The problem states it as a `LongRun`.")


def at_rest(game: Game, time: float) -> Game:
    """Return the long run of a game as it is at one time."""
    game = game.substituted({TIME: time})
    players = [replace(own, terminal=ZERO, counted=[*own.counted[:2], ZERO]) for own in game.players]
    return replace(game, horizon=math.inf, players=players, before=None, after=None)


def started(game: Game, arrays: Mapping[str, Array]) -> Game:
    """Return a game that starts at rest with the start that its table has, in place of the guess."""
    players = [replace(own, initial=OnNodes.of(game.space, arrays, at)) for at, own in enumerate(game.players)]
    return replace(game, players=players, braking=game.brake)


def solved_as(problem: Any) -> LongRun:
    """Return the start that a solution of this problem stands for."""
    if not (problem.general and problem.game.at_rest and not problem.selectors):
        raise InputError("initial is a solution, but not of one crowd with horizon = inf. Give a distribution.")
    found = LongRun(problem.describe().get("define"), getattr(problem.initial, "whole", problem.initial))
    found.solved = problem.game
    return found


def require_like(earlier: Game, solved: Game | None) -> None:
    if solved and (at_rest(earlier, 0.0).formulas, earlier.discount) != (solved.formulas, solved.discount):
        raise InputError("that solution is of a model that differs in more than define. State what changes in define.")


def require_compatible(initial: Any, terms: list[list[Any]], parameters: Any, options: Mapping[str, Any]) -> None:
    starts, ends = isinstance(initial, LongRun), [term for term in terms[1] if isinstance(term, LongRun)]
    if any(isinstance(term, LongRun) for term in terms[0]):
        raise InputError("running has a term of the type long_run, which only initial or terminal may be.")
    if not (starts or ends):
        return
    clashes = {
        "parameters": parameters,
        "common_noise": options.get("common_noise"),
        "horizon = inf": options.get("horizon") == math.inf,
        "another terminal cost": ends and len(terms[1]) > 1,
        'kind = "control"': ends and options.get("kind") == "control",
        "a terminal define or guess": any(own.define or own.guess for own in ends),
        "a function in initial.define": starts and any(map(callable, initial.define.values())),
    }
    for key in (key for key, has in clashes.items() if has):
        raise InputError(f"A start or an end of the type long_run does not go with {key}. Leave one out.")
    if not options.get("discount"):
        raise InputError("A start or an end of the type long_run needs a discount. Give a positive rate.")
    names = [*(options.get("define") or ())]
    for name in (name for name in (initial.define if starts else ()) if name not in names and not initial.solved):
        raise InputError(f"initial.define.{name} changes nothing, since define lacks it. {suggestion(name, names)}")
    if starts and initial.guess is None and not options.get("states"):
        raise InputError("initial.guess is missing. Give any distribution near where the crowd is at rest.")
