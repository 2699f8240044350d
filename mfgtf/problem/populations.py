"""Several crowds on one floor, who may feel each other."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array
from mfgtf.errors import InputError, suggestion
from mfgtf.problem.features import FORMULA_KEYS, Features
from mfgtf.problem.model import assembly, soundness
from mfgtf.problem.model.formulated import watching
from mfgtf.problem.model.game import Game
from mfgtf.problem.problem import Problem
from mfgtf.problem.selection import ByPopulation
from mfgtf.problem.steering import MAX_DIM
from mfgtf.problem.terms import Congestion

SHARED = ("dim", "horizon", "kind", "columns", "domain", "parameters", "bounds", "periodic", "discount")
MOST = 32
CONGESTED_DIM = 4  # with more, a few dozen agents cannot stand for a density


class Populations(Problem):
    """A problem for each name. They share their `dim`, `horizon`, `kind`, `domain` and `parameters`.

    `masses` is a list in the same order, or a dict by name; by default each is 1. The attributes of a `Problem` that
    are not shared are those of the first.
    """

    def __init__(self, problems: Mapping[str, Problem], masses: Any = None) -> None:
        if not isinstance(problems, Mapping) or not 0 < len(problems) <= MOST:
            raise InputError(f"Populations takes a dict from 1 to {MOST} names to their mfgtf.Problem.")
        names = list(checks.names("a population's name", list(problems)))
        for name, problem in problems.items():
            if not isinstance(problem, Problem) or problem.clouds or isinstance(problem, Populations):
                raise InputError(f"Population {name!r} is a {type(problem).__name__}. Give an mfgtf.Problem.")
            if problem.task == "evacuation":
                raise InputError(f"Population {name!r} is an evacuation, which has one crowd. State everyone in one.")
            if problem.general and (
                getattr(problem, "earlier", None) or "long_run" in [t.type for t in problem.terminal]
            ):
                raise InputError(f"Population {name!r} starts or ends at rest. Make the populations an axis of states.")
            for key in SHARED:
                if _shared(problem, key) != _shared(problems[names[0]], key):
                    raise InputError(f"The {key} of {name!r} differs from that of {names[0]!r}. Give all the same.")
        if isinstance(masses, Mapping):
            for name in set(masses) - set(names):
                raise InputError(f"masses names {name!r}, which is no population. {_listed(name, names)}")
            masses = [masses.get(name, 1.0) for name in names]
        sizes = checks.vector("masses", np.ones(len(names)) if masses is None else masses)
        if len(sizes) != len(names):
            raise InputError(f"masses has {len(sizes)} entries for {len(names)} populations. Give one for each.")
        vars(self).update(
            {key: value for key, value in vars(problems[names[0]]).items() if key not in ("lifted", "game")}
        )
        self._members, self.general = dict(problems), any(problem.general for problem in problems.values())
        self.selectors = (ByPopulation(names), *([self.ranges] if self.ranges else []))
        self._masses = {
            name: checks.positive(f"The mass of {name!r}", size) for name, size in zip(names, sizes, strict=True)
        }
        if not self.general:
            require_playable(self)
            return
        if self.ranges and not all(problem.general for problem in problems.values()):
            raise InputError("With parameters, state every population in formulas, or none.")
        first, *others = (_values(problem) for problem in problems.values())
        if any(own != first for own in others):
            raise InputError("The values of states differ between populations. Give all the same; start may differ.")
        self.selectors = (self.selectors[0], *watching(self.game), *self.selectors[1:])
        soundness.require_sound(self.game)
        soundness.require_solvable(self.game)

    @cached_property
    def game(self) -> Game:
        return assembly.game_of(self)

    @property
    def members(self) -> dict[str, Problem]:
        return self._members

    @property
    def masses_by_name(self) -> dict[str, float]:
        return self._masses

    @property
    def features(self) -> Features:
        if self.general:
            return self.game.features | {"populations"}
        return frozenset({"populations"}).union(*(member.features for member in self.members.values()))

    @property
    def task(self) -> str:
        return "formulas" if self.general else "family" if self.ranges else "equilibrium"

    @property
    def lifted(self) -> "Populations":
        return self if self.general else self._each(lambda member: member.lifted)

    @property
    def stated(self) -> "Populations":
        return self._each(lambda member: member.stated)

    def at(self, values: Mapping[str, float]) -> "Populations":
        """Return the populations at these values of the parameters."""
        return self._each(lambda member: member.at(values))

    def unread(self) -> set[str]:
        return set.intersection(*(member.unread() for member in self.members.values()))

    @property
    def span(self) -> tuple[float, float]:
        return (0.0, self.game.duration) if self.general else next(iter(self.members.values())).span

    @property
    def arrival(self) -> bool:
        return False

    @property
    def control(self) -> Any:
        """The signature of this name needs every population to have as many controls."""
        if self.general:
            alike = len({len(player.controls) for player in self.game.players}) == 1
            return next((own.control for own in self.members.values() if own.control is not None and alike), None)
        counts = {
            len(each.steering.weight) if each.steering and each.control is not None else 0
            for each in self.members.values()
        }
        return super().control if len(counts) == 1 else None

    def starts(self, count: int, rng: np.random.Generator, *selected: Any) -> Array:
        return np.array([each.initial.sample(count, rng) for each in self.members.values()])[selected[0], range(count)]

    def describe(self) -> dict[str, Any]:
        each = {name: problem.describe() for name, problem in self.members.items()}
        own = [
            {"name": name, "mass": self._masses[name]}
            | {key: value for key, value in table.items() if key not in SHARED}
            for name, table in each.items()
        ]
        return {key: value for key, value in next(iter(each.values())).items() if key in SHARED} | {"population": own}

    def _each(self, change: Callable[[Any], Problem]) -> "Populations":
        changed = {name: change(member) for name, member in self.members.items()}
        return self if changed == self.members else Populations(changed, self._masses)


def require_playable(problem: Problem) -> None:
    """Refuse what no search for an equilibrium can take."""
    names = [name for name in problem.members if name]
    if problem.dim > MAX_DIM:
        raise InputError(f"dim is {problem.dim}, and populations and impact go up to {MAX_DIM}. Use fewer dimensions.")
    for name, member in problem.members.items():
        if member.diffusion and member.domain and not member.domain.region.convex:
            raise InputError("With populations or impact, diffusion needs a convex floor. State the walls as a cost.")
        for role in ("running", "terminal"):
            for index, term in enumerate(getattr(member, role)):
                place = f"{name}{': ' if name else ''}{role}[{index}]"
                for unknown in set(term.of) - set(names):
                    raise InputError(f"{place}.of names {unknown!r}, which is no population. {_listed(unknown, names)}")
                if isinstance(term, Congestion) and member.stated.dim > CONGESTED_DIM:
                    raise InputError(
                        f"{place}: here congestion goes up to {CONGESTED_DIM} dimensions. Use an interaction."
                    )


def _values(problem: Problem) -> dict[int, Any]:
    return {axis: (own.words, own.values.tolist()) for axis, own in getattr(problem.initial, "states", {}).items()}


def _listed(name: Any, names: list[str]) -> str:
    if not names:
        return "State the problem within mfgtf.Populations, or as [[population]] tables."
    return f"They are {', '.join(names)}. {suggestion(str(name), names)}"


def _shared(problem: Problem, key: str) -> Any:
    if key in FORMULA_KEYS:
        return problem.general and problem.describe().get(key) or None
    if key == "parameters":
        return problem.ranges and problem.ranges.describe()
    return problem.domain and problem.domain.describe() if key == "domain" else getattr(problem, key)
