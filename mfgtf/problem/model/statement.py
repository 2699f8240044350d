"""The names of one population's model, and its formulas read in their terms."""

import graphlib
import inspect
import math
import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array, Tensor, tf
from mfgtf.errors import InputError, suggestion
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.family import Reading
from mfgtf.problem.formulas import arrays, parser
from mfgtf.problem.formulas.names import NAME, Names
from mfgtf.problem.formulas.nodes import TIME, ZERO, Node, called, made, number, sealed, variable, variables
from mfgtf.problem.functions.user import UserFunction
from mfgtf.problem.model import series
from mfgtf.problem.model.space import Space
from mfgtf.problem.model.states import WithStates
from mfgtf.problem.model.tunable import Constants, Tunable, first_price
from mfgtf.problem.problem import Problem

TABLES = ("controls", "define", "series", "aggregates", "prices", "bounds", "draws", "guess")
OF_ENTRY = ("leaving", "phi")  # the names that its rate may read
MAX_NAMES = 5000
EXAMPLES = 16


class Statement:
    """Reads the keys of `problem.model.formulated`. `values` fix a family's parameters, or give them as variables.

    Attributes:
        controls: the bounds of each, by name. `tunable` has the formulas of those, the `space`'s and the `discount`.
        states: those of each axis that has some, by its name.
        aggregates: by name, the formula as it was given, and the populations that it is a mean over, if named.
        prices: by name, what clears and the range.
        readings: the user's functions, by their places in a description.
        read: the names that formulas have used.
    """

    def __init__(self, problem: Problem, keys: Mapping[str, Any], values: Mapping[str, Node]) -> None:
        self.problem, self.keys, self.readings, self.read = problem, keys, dict[str, Reading](), set[str]()
        tables = {key: _table(key, keys.get(key)) for key in TABLES}
        by_axis = problem.initial.states if isinstance(problem.initial, WithStates) else {}
        self.states = {problem.names[axis]: own for axis, own in by_axis.items()}
        self.series = {
            name: series.read(f"series.{name}", given, problem.horizon) for name, given in tables["series"].items()
        }
        self.aggregates = {name: _aggregate(name, given) for name, given in tables["aggregates"].items()}
        prices = {name: _price(name, given) for name, given in tables["prices"].items()}
        words = self._words()
        if problem.general:
            named = {"columns": problem.names, "parameters": values, "states": words} | tables
            _require_distinct(named | {"bounds": (), "guess": ()})
        self.levels = [*self.aggregates, *prices]
        self.nodes: dict[str, Node] = {"pi": number(math.pi), "t": TIME, "density": variable("density"), **values}
        kinds = {"x": problem.names, "u": tables["controls"], "level": self.levels, "draw": tables["draws"]}
        for kind, names in kinds.items():
            self.nodes |= {name: variable(kind, index) for index, name in enumerate(names)}
        self.nodes |= {name: number(place) for name, place in words.items()}
        self.nodes |= {name: made("series", (TIME,), own) for name, own in self.series.items()}
        self.nodes |= self._of_entry({*self.nodes, *tables["define"]})
        self._known = Names([*self.nodes, *tables["define"]])
        self.guess = self._guess(tables["guess"], {name: ends for name, (_, ends) in prices.items()})
        own = {name: formula for name, (formula, of) in self.aggregates.items() if not of}
        order = list(_in_order(tables["define"], own, self._known))
        firsts = {self.nodes[name]: first_price(ends, self.guess.get(name)) for name, (_, ends) in prices.items()}
        self._read_ends(tables, firsts if math.isinf(problem.horizon) else {})
        self._examples = self._first_examples([ends for _, ends in prices.values()])
        for name in order:
            if name in own:
                mean = arrays.evaluate([self.formula(f"aggregates.{name}", own[name])], self._examples)[0]
                self._examples[self.nodes[name]] = np.mean(mean)
            else:
                self.nodes[name] = sealed(self.formula(f"define.{name}", tables["define"][name]))
        self.definitions = {name: self.nodes[name] for name in tables["define"]}
        self.prices = {
            name: (self.formula(f"prices.{name}.clears", clears), ends) for name, (clears, ends) in prices.items()
        }

    def formula(self, key: str, given: Any) -> Node:
        """Return the node of some text, a number or a function."""
        if isinstance(given, str):
            self.read.update(map(self._known.spelt, parser.names_in(given)))
            return parser.parse(key, given, self.nodes.get, self._known)
        if callable(given):
            return self._function(key, given, [()]).item()
        if isinstance(given, numbers.Real) and not isinstance(given, bool) and math.isfinite(given):
            return number(given)
        raise InputError(f"{key} is {str(given)[:40]}. Give a finite number, or a formula in quotes.")

    def field(self, key: str) -> Array:
        """Return the formulas under a key that has one for each axis: `[d]`, or `[d, k]` where there are lists."""
        given, names = self.keys.get(key), self.problem.names
        if callable(given):
            return self._function(key, given, [(len(names),), *([(len(names), -1)] if key != "drift" else [])])
        table = self.by_axis(_table(key, given))
        for name in table.keys() - set(names):
            raise InputError(f"{key}.{name} names no axis. {suggestion(name, names)}")
        for name in table.keys() & self.states:
            raise InputError(f"{key}.{name} moves an axis of states, which only a jump can. State it as a jump.")
        lists = {name: own for name, own in table.items() if isinstance(own, list | tuple) and key != "drift"}
        lone = {name: self.formula(f"{key}.{name}", table[name]) for name in table if name not in lists}
        if not lists:
            return np.array([lone.get(name, ZERO) for name in names])
        mixed = any(formula is not ZERO for formula in lone.values())
        count = max(map(len, lists.values())) if not mixed else len(names) if key == "noise" else 1
        matrix = np.full((len(names), max(count, 1)), ZERO)
        for axis, name in enumerate(names):
            if name in lists and len(lists[name]) != matrix.shape[1]:
                raise InputError(
                    f"{key}.{name} has {len(lists[name])} entries. Give {matrix.shape[1]}, as the matrix has columns."
                )
            if name in lists:
                matrix[axis] = [self.formula(f"{key}.{name}[{at}]", own) for at, own in enumerate(lists[name])]
            elif mixed:
                matrix[axis, axis if key == "noise" else 0] = lone.get(name, ZERO)
        return matrix

    def described(self, key: str, given: Any) -> Any:
        """Return what was given under `key`, as plain data."""
        if isinstance(given, Distribution):
            return given.describe()
        if callable(given):
            reading = self.readings[key]
            return {"type": "python", "parameters": reading.names} | reading.function.describe()
        if isinstance(given, Mapping):
            return {name: self.described(f"{key}.{name}", own) for name, own in given.items() if own is not None}
        if isinstance(given, list | tuple | range | np.ndarray):
            return [self.described(f"{key}[{at}]", own) for at, own in enumerate(given)]
        return given if isinstance(given, str | bool) else float(given) if math.isfinite(given) else str(float(given))

    def by_axis(self, table: Mapping[str, Any]) -> dict[str, Any]:
        axes = Names(self.problem.names)
        return {axes.spelt(name): value for name, value in table.items()}

    def _guess(self, table: Mapping[str, Any], ranges: Mapping[str, tuple[float, float]]) -> dict[str, float]:
        found = {}
        for name, given in table.items():
            if (name := self._known.spelt(name)) not in self.levels:
                raise InputError(f"guess.{name} names no aggregate and no price. {suggestion(name, self.levels)}")
            found[name] = float(checks.numbers(f"guess.{name}", given, (0,)))
            low, high = ranges.get(name, (-np.inf, np.inf))
            if not low <= found[name] <= high:
                raise InputError(f"guess.{name} is {given}. Give a value within its range, from {low:g} to {high:g}.")
        return found

    def _read_ends(self, tables: Mapping[str, Mapping[str, Any]], prices: Mapping[Node, float]) -> None:
        """In a family the numbers are the widest bounds, and the discount in the middle of the ranges."""
        constants, names = Constants(self.nodes, tables["define"], prices, self.problem.ranges), self.problem.names
        discount = constants.formula("discount", self.keys.get("discount", 0))
        for value in constants.values(discount):
            checks.positive("discount", float(value), or_zero=True)
        self.discount = float(constants.values(discount)[0])
        controls = {name: constants.interval(f"controls.{name}", ends) for name, ends in tables["controls"].items()}
        bounds = {
            name: constants.interval(f"bounds.{name}", ends) for name, ends in self.by_axis(tables["bounds"]).items()
        }
        self.controls = {name: constants.widest(ends) for name, ends in controls.items()}
        self.space = self._space(
            {name: constants.widest(ends) for name, ends in bounds.items()}, self.keys.get("periodic")
        )
        each = zip(names, map(number, self.space.low), map(number, self.space.high), strict=True)
        self.tunable = Tunable(
            discount, [bounds.get(name, (low, high)) for name, low, high in each], [list(controls.values())]
        )
        for name in (name for name, wraps in zip(names, self.space.periodic, strict=True) if wraps):
            if any(own.reads for own in bounds[name]):
                raise InputError(
                    f"bounds.{name} is a period, which may read no parameter and no price. Rescale {name}."
                )
        self.read |= constants.read

    def _words(self) -> dict[str, int]:
        """Two axes may share a word, if it stands for one number on both."""
        found: dict[str, int] = {}
        for name, own in self.states.items():
            for place, word in enumerate(own.words):
                if found.setdefault(word, place) != place:
                    raise InputError(f"states.{name} has {word} in another place than an earlier axis. Rename one.")
        return found

    def _of_entry(self, taken: set[str]) -> dict[str, Node]:
        entry = self.keys.get("entry")
        rate = entry.get("rate") if isinstance(entry, Mapping) else None
        for name in taken.intersection(OF_ENTRY, parser.names_in(rate) if isinstance(rate, str) else ()):
            raise InputError(f"entry.rate reads {name}, which has a meaning of its own there. Rename your {name}.")
        return {name: variable(name) for name in OF_ENTRY if entry and name not in taken}

    def _space(self, bounds: Mapping[str, Any], periodic: Any) -> Space:
        names = self.problem.names
        wrapped = list(self.by_axis(dict.fromkeys(checks.names("periodic", periodic or None))))
        for key, name in (*(("bounds", name) for name in bounds), *(("periodic", name) for name in wrapped)):
            if name not in names:
                raise InputError(f"{key} names {name}, which is no axis. {suggestion(name, names)}")
            if name in self.states:
                raise InputError(f"{key} names {name}, which takes only the values of its states. Leave it out.")
        bounds = {**bounds, **{name: own.values[[0, -1]] for name, own in self.states.items()}}
        ends = np.array([bounds.get(name, (-np.inf, np.inf)) for name in names], float)
        for name in (name for name in wrapped if not np.isfinite(ends[names.index(name)]).all()):
            raise InputError(f"periodic names {name}, which lacks two finite bounds. Give them under bounds.")
        states = {names.index(name): own for name, own in self.states.items()}
        return Space(ends[:, 0], ends[:, 1], np.isin(names, wrapped), states)

    def _first_examples(self, prices: Sequence[tuple[float, float]]) -> arrays.Known:
        """Return values at which a user's functions are tried."""
        problem, rng = self.problem, np.random.default_rng(0)

        def within(low: float, high: float) -> Array:
            start = np.clip(-1, low, max(high - 2, low))
            return start + (min(start + 2, high) - start) * rng.uniform(0.2, 0.8, EXAMPLES)

        values = {
            "x": self.space.folded_rows(problem.initial.sample(EXAMPLES, rng)).T,
            "u": [within(*ends) for ends in self.controls.values()],
            "t": [np.linspace(0, min(problem.horizon, 1e9), EXAMPLES)],
            "density": [np.geomspace(0.01, 1, EXAMPLES)],
            "level": [1.0] * len(self.aggregates) + [within(*ends) for ends in prices],
            "draw": [0.5] * len(self.keys.get("draws") or ()),
            **dict.fromkeys(OF_ENTRY, (1.0,)),
            "parameter": problem.ranges.middle if problem.ranges else (),
        }
        return {variable(kind, at): value for kind, own in values.items() for at, value in enumerate(own)}  # type: ignore[arg-type, var-annotated]

    def _function(self, key: str, function: Any, shapes: Sequence[tuple[int, ...]]) -> Array:
        """Return the nodes of a TensorFlow function of x and t, in one of the `shapes`."""
        names, controls = extra_arguments(function), variables("u", len(self.controls))
        spelt = [self._known.spelt(name) for name in names]
        for name in (name for name in spelt if name not in self.nodes and not (name == "u" and controls)):
            raise InputError(f"{key} has the argument {name}, which is not a known name. {self._known.advice(name)}")
        self.read.update(spelt)
        inputs: list[Any] = [variables("x", self.problem.dim), TIME]
        inputs += [controls if name == "u" and controls else self.nodes[name] for name in spelt]
        groups = [own if isinstance(own, list) else [own] for own in inputs]

        def shaped(pieces: Sequence[Any], transposed: Any) -> list[Any]:
            return [transposed(a) if isinstance(own, list) else a[0] for a, own in zip(pieces, inputs, strict=True)]

        def positional(x: Tensor, t: Tensor, *rest: Tensor) -> Tensor:
            more = dict(zip(names, rest, strict=True))
            return function(x=x, t=t, **more) if {"x", "t"} <= set(_arguments(function)) else function(x, t, **more)

        examples = shaped([arrays.stacked(group, self._examples, (EXAMPLES,)) for group in groups], np.transpose)
        given = function.function if isinstance(function, Reading) else positional
        frozen = UserFunction(key, given, examples, None, ("x", "t", *names)).require_portable()
        self.readings[key], shape = Reading(frozen, names), tuple(frozen.result_shape)
        if not any(len(own) == len(shape) and own[:1] == shape[:1] for own in shapes):
            raise InputError(f"{key} returned shape {['N', *shape]}. Return {['N', *shapes[0]]}.".replace("'", ""))

        def rows(stacked: Tensor) -> Tensor:
            result = frozen(*shaped(tf.split(stacked, list(map(len, groups))), tf.transpose))
            return tf.transpose(tf.reshape(result, [-1, math.prod(shape)]))

        return np.reshape(called(rows, [node for group in groups for node in group], math.prod(shape)), shape)  # type: ignore[arg-type]


def extra_arguments(function: Any) -> list[str]:
    """Return the names that a function asks for beyond x and t. One with a default is the function's own affair."""
    if isinstance(function, Reading):
        return function.names
    names = _arguments(function)
    return [name for name in names if name not in ("x", "t")] if {"x", "t"} <= set(names) else names[2:]


def _arguments(function: Any) -> list[str]:
    found = inspect.signature(function).parameters.values()
    return [
        own.name for own in found if own.default is own.empty and own.kind not in (own.VAR_KEYWORD, own.VAR_POSITIONAL)
    ]


def interval(key: str, given: Any) -> tuple[float, float]:
    """Return `[low, high]`. Either may be infinite, which a stored problem writes as text."""
    try:
        low, high = (float(end) for end in given if not isinstance(given, str | Mapping))
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(f"{key} is {str(given)[:40]}. Give [low, high], with low under high; inf stands for no bound.")
    return low, high


def _table(key: str, given: Any) -> Mapping[str, Any]:
    if given is not None and not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise InputError(f"{key} must be a table, with a name for each entry.")
    if given and len(given) > MAX_NAMES:
        raise InputError(f"{key} has {len(given):,} entries, and may have {MAX_NAMES:,}. Use fewer.")
    return given or {}


def _parts(key: str, given: Any, main: str, other: str) -> tuple[Any, Any]:
    if not isinstance(given, Mapping):
        return given, None
    table = checks.table(key, given, [main], [other])
    return table[main], table.get(other)


def _aggregate(name: str, given: Any) -> tuple[Any, tuple[str, ...]]:
    formula, of = _parts(f"aggregates.{name}", given, "mean", "of")
    return formula, checks.names(f"aggregates.{name}.of", of)


def _price(name: str, given: Any) -> tuple[Any, tuple[float, float]]:
    clears, ends = _parts(f"prices.{name}", given, "clears", "range")
    return clears, interval(f"prices.{name}.range", (-np.inf, np.inf) if ends is None else ends)


def _require_distinct(tables: Mapping[str, Any]) -> None:
    homes = {"t": "the time", "density": "the crowd's density"}
    for key, names in tables.items():
        for name in names:
            if key != "columns" and not re.fullmatch(NAME, name):
                raise InputError(f"{key} has the name {name[:40]!r}. Use letters, digits and _, and no digit first.")
            if name in homes:
                raise InputError(f"{key} has the name {name}, which is already {homes[name]}. Rename one of them.")
            homes[name] = f"in {key}"


def _in_order(definitions: Mapping[str, Any], aggregates: Mapping[str, Any], known: Names) -> Iterator[str]:
    """Yield the names, each after those that it reads."""
    stated = {**definitions, **aggregates}
    reads = {
        name: parser.names_in(own) if isinstance(own, str) else extra_arguments(own) if callable(own) else []
        for name, own in stated.items()
    }
    reads = {name: list(map(known.spelt, own)) for name, own in reads.items()}
    try:
        yield from (name for name in graphlib.TopologicalSorter(reads).static_order() if name in stated)
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        key = f"{'define' if circle[0] in definitions else 'aggregates'}.{circle[0]}"
        advice = "State one of them without the others. What balances a mean is a price."
        raise InputError(f"{key} is defined in a circle: {' → '.join(circle[:12])}. {advice}") from None
