"""A problem that is stated as its paper writes it. `docs/models.md` gives the keys."""

import copy
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mfgtf.errors import InputError, suggestion, within
from mfgtf.problem.features import FORMULA_KEYS, Features
from mfgtf.problem.formulas.nodes import number, variable
from mfgtf.problem.functions.user import Stored
from mfgtf.problem.model import assembly, long_run, lowering, soundness, states
from mfgtf.problem.model.event_keys import EventKeys
from mfgtf.problem.model.formula import Formula
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.long_run import LongRun
from mfgtf.problem.model.statement import Statement
from mfgtf.problem.problem import Problem
from mfgtf.problem.selection import ByAggregates, ByParameters, Selector
from mfgtf.problem.terms import Template, Term

MOST_PARAMETERS = 3  # each multiplies the solves that a family takes
LONGEST = 1e18  # the square of a longer horizon is past float32
PRICING = ("transport_weight", "control", "transport_power", "max_speed", "hamiltonian")
ROLES = ("running", "terminal")


class Formulated(Problem):
    """What `Problem` gives for a `Formula`, or for any of `FORMULA_KEYS`."""

    general = True
    _values: Mapping[str, float] = {}  # of a family's parameters, where they have been fixed

    _before: LongRun | None = None
    earlier: "Formulated | None" = None  # with the changes of a start at rest

    precedence = 2

    @staticmethod
    def claims(terms: list[Any], options: Mapping[str, Any]) -> bool:
        endless = isinstance(options.get("horizon"), float) and options["horizon"] == math.inf
        by_axis = isinstance(drift := options.get("drift"), Mapping) and not isinstance(drift, Stored)
        general = any(isinstance(term, Term) and term.general for term in terms)
        return endless or by_axis or general or any(map(options.get, FORMULA_KEYS))

    def __init__(
        self, initial: Any = None, running: Any = (), terminal: Any = (), *, parameters: Any = None, **options: Any
    ) -> None:
        terms = [list(own) if isinstance(own, list | tuple) else [own] for own in (running, terminal)]
        if not any(terms) and (options.get("jump") or options.get("exit")):  # which may be all that agents pay for
            terms[0].append(Formula(0))
        if isinstance(getattr(initial, "problem", None), Problem):  # a solution
            initial = long_run.solved_as(initial.problem)
        long_run.require_compatible(initial, terms, parameters, options)
        if isinstance(initial, LongRun):
            self._before, initial = initial, initial.guess
            changed = options | {"define": {**(options.get("define") or {}), **self._before.define}}
            with within("initial: "):
                self.earlier = Formulated(initial, terms[0], **changed)
                long_run.require_like(self.earlier.game, self._before.solved)
        if options.get("states"):
            each, options["columns"] = states.of(options["states"], options.get("columns"), initial)
            initial = states.joined("initial", initial, each, options["columns"])
        self._given = (initial, terms, {key: value for key, value in options.items() if value is not None})
        if parameters:
            self.ranges = ByParameters(parameters)
            if len(self.ranges.names) > MOST_PARAMETERS:
                raise InputError(
                    f"A model in formulas takes up to {MOST_PARAMETERS} parameters. Fix the others in define."
                )
        self._read(None)

    def _read(self, values: Mapping[str, float] | None) -> None:
        """Without `values`, formulas read any parameters as variables, and built-in terms take them mid-range."""
        initial, terms, options = self._given
        keys = {key: options[key] for key in (*FORMULA_KEYS, "drift") if key in options}
        if not (isinstance(keys.get("drift"), Mapping) or callable(keys.get("drift"))):
            keys.pop("drift", None)
        plain = {key: value for key, value in options.items() if key not in keys}
        fixed = values or (self.ranges.named(self.ranges.middle) if self.ranges else {})
        _require_compatible(keys, plain, terms)
        if isinstance(name := plain.get("transport_weight"), str):
            if name not in fixed:
                raise InputError(f"transport_weight is {name!r}, which is no parameter. {suggestion(name, fixed)}")
            plain["transport_weight"] = fixed[name]
        endless = plain.get("horizon") == math.inf
        filled = [[term.at(fixed) if isinstance(term, Template) else term for term in own] for own in terms]
        plain |= {"horizon": 1.0} if endless else {}
        super().__init__(initial, filled[0], filled[1], **plain)
        self.horizon = math.inf if endless else self.horizon
        if not endless and self.horizon > LONGEST:
            raise InputError(f"horizon is {self.horizon:g}, and may be {LONGEST:g}. For no end, give horizon = inf.")
        if endless and self.terminal:
            raise InputError("horizon = inf has no terminal cost. Remove it.")
        nodes = {name: number(fixed[name]) if values else variable("parameter", at) for at, name in enumerate(fixed)}
        self.statement = Statement(self, keys, nodes)
        self.event_keys = EventKeys(self.statement)
        for key in ("drift", "noise", "common_noise"):
            self.statement.field(key)
        for role in ROLES:
            for at, term in enumerate(getattr(self, role)):
                if isinstance(term, Formula):
                    self.statement.formula(f"{role}[{at}].cost", term.cost)
        self.selectors = (self.ranges,) if self.ranges else ()
        if not any(term.of for term in self.terms) and not any(of for _, of in self.statement.aggregates.values()):
            self.selectors = (*watching(self.game), *self.selectors)
            soundness.require_sound(self.game)
            if self.lifted is self:
                soundness.require_solvable(self.game)

    @cached_property
    def game(self) -> Game:
        return assembly.game_of(self)

    @cached_property
    def lifted(self) -> Problem:  # type: ignore[override]
        return self if self.ranges else lowering.lowered(self, self.game) or self

    @property
    def task(self) -> str:
        return "formulas"

    @property
    def span(self) -> tuple[float, float]:
        """In the long run, paths are shown for the game's `duration`."""
        return 0.0, self.horizon if math.isfinite(self.horizon) else self.game.duration

    @property
    def arrival(self) -> bool:
        return False

    @property
    def control(self) -> Any:
        return list(self.statement.controls) or super().control

    @property
    def features(self) -> Features:
        own = super().features - {"statement", "earlier", "event_keys", "game", "density", "pairs", "equilibrium"}
        return own | {key for key, value in self.statement.keys.items() if value} | self.game.features

    def at(self, values: Mapping[str, float]) -> "Formulated":
        """Return the problem with these values of its parameters."""
        fixed = copy.copy(self)
        for name in ("game", "lifted", "ranges"):
            vars(fixed).pop(name, None)
        with within(suffix=f" That is with {', '.join(f'{name} = {value:g}' for name, value in values.items())}."):
            fixed._read(values)
        fixed._values = dict(values)
        return fixed

    def unread(self) -> set[str]:
        _, terms, options = self._given
        named = {
            name
            for own in terms
            for term in own
            if isinstance(term, Template)
            for name in term.names_in(term.arguments)
        }
        return (
            set(self.ranges.names if self.ranges else ())
            - self.statement.read
            - named
            - {str(options.get("transport_weight"))}
        )

    def describe(self) -> dict[str, Any]:
        whole, statement, (_, terms, options) = super().describe(), self.statement, self._given
        for role, stated in zip(ROLES, terms, strict=True):
            for at, (table, term) in enumerate(zip(whole[role], stated, strict=True)):
                if isinstance(term, Formula) and not isinstance(term, LongRun):
                    table["cost"] = statement.described(f"{role}[{at}].cost", term.cost)
                elif isinstance(term, Template) and self.ranges:
                    named = {key: term.arguments[key] for key in ("weight", "center") if key in term.arguments}
                    table |= statement.described("", named)
        if statement.controls:
            del whole["transport"]
        elif self.ranges and isinstance(options.get("transport_weight"), str):
            whole["transport"]["weight"] = options["transport_weight"]
        keys = {key: value for key, value in statement.keys.items() if value and key != "series"}
        whole |= {key: statement.described(key, value) for key, value in (keys | self._event_tables()).items()}
        if self._before:
            changes = statement.described("define", self._before.define)
            parts = {"type": LongRun.type, "define": changes, "guess": whole["initial"]}
            whole["initial"] = {key: own for key, own in parts.items() if own}
        if not whole["initial"]:
            del whole["initial"]
        rows = {
            name: {"times": own.times.tolist(), "values": own.values.tolist()} for name, own in statement.series.items()
        }
        extras = {
            "series": rows,
            "define": whole.get("define", {}) | dict(self._values),
            "parameters": self.ranges and self.ranges.describe(),
            "horizon": statement.described("horizon", self.horizon),
        }
        return whole | {key: value for key, value in extras.items() if value}

    def _event_tables(self) -> dict[str, Any]:
        """Return those keys with their tables in lists, and with our own distributions."""
        keys, ours = self.statement.keys, self.event_keys.distributions
        found: dict[str, Any] = {key: [keys[key]] for key in ("jump", "exit") if isinstance(keys.get(key), Mapping)}
        if keys.get("draws"):
            found["draws"] = {name: ours[f"draws.{name}"] for name in keys["draws"]}
        if "entry.at" in ours:
            found["entry"] = {**keys["entry"], "at": ours["entry.at"]}
        if keys.get("controls") == {} and self.event_keys.events:
            found["controls"] = {}
        return found


def watching(game: Game) -> tuple[Selector, ...]:
    """Return the input by which a caller says what the aggregates are now, if there is common noise."""
    names = [game.statistics[index].name for index in game.observed]
    return (ByAggregates(names),) if names else ()


def _require_compatible(keys: Mapping[str, Any], plain: Mapping[str, Any], terms: list[list[Any]]) -> None:
    for key in (key for key in ("domain", "proposal", "hamiltonian") if key in plain):
        advice = "State the walls as bounds, or as a cost." if key == "domain" else "Leave it out."
        raise InputError(f"Formulas and their keys do not go with {key}. {advice}")
    for key in (key for key in PRICING if key in plain and keys.get("controls")):
        raise InputError(
            f"controls do not go with {key}: agents then move by drift alone, and pay only the stated costs. Put the "
            "price of motion in a running formula."
        )
    for key in (key for key in (*PRICING[1:], "drift") if key in plain and keys.get("states")):
        raise InputError(f"states do not go with {key} in that form. State the motion by controls and a drift table.")
    if keys.get("noise") and plain.get("diffusion"):
        raise InputError("noise is given beside diffusion. Give one of them: a diffusion ν is a noise of sqrt(2ν).")
