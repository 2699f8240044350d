"""A problem for every value of some parameters."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Tensor, constant, tf
from mfgtf.errors import InputError, suggestion, within
from mfgtf.problem.external import as_distribution
from mfgtf.problem.functions.user import UserFunction
from mfgtf.problem.lifting import LiftedStart, LiftedTerm, lifted_function, within_range
from mfgtf.problem.problem import Problem
from mfgtf.problem.selection import ByParameters
from mfgtf.problem.steering import MAX_DIM
from mfgtf.problem.terms import KL, Cost, Template, Term

ROLES = ("running", "terminal")
REFUSED = ("domain", "hamiltonian", "proposal")


class Reading:
    """A user's function whose last arguments are the parameters of these `names`."""

    def __init__(self, function: Any, names: Sequence[str]) -> None:
        self.function, self.names = function, list(names)

    def __call__(self, *rows: Tensor) -> Tensor:
        return self.function(*rows)

    def at(self, values: Mapping[str, float]) -> Callable[..., Any]:
        return lambda x, t, *rest: self.function(
            x, t, *rest, *(tf.zeros_like(t) + constant(values[n], t) for n in self.names)
        )


class Family(Problem):
    """What `Problem(parameters=...)` gives. Its attributes are those of the problem in the middle of the ranges."""

    ranges: ByParameters

    precedence = 1

    @staticmethod
    def claims(terms: list[Any], options: Mapping[str, Any]) -> bool:
        return bool(options.get("parameters"))

    def __init__(self, initial: Any, running: Any = (), terminal: Any = (), *, parameters: Any, **options: Any) -> None:
        ranges, start = ByParameters(parameters), as_distribution("initial", initial)
        for key in (key for key in REFUSED if options.get(key) is not None):
            raise InputError(f"parameters do not go with {key}. Solve for each value apart, or leave it out.")
        self.ranges, self.selectors, self._start, self._options = ranges, (ranges,), start, options
        self.readings: dict[str, Reading] = {}  # by their places in a description
        self._terms = {
            role: [
                self._read_term(f"{role}[{i}]", term)
                for i, term in enumerate(terms if isinstance(terms, list | tuple) else [terms])
            ]
            for role, terms in zip(ROLES, (running, terminal), strict=True)
        }
        for key in ("drift", "control"):
            if callable(options.get(key)):
                self._read(key, options[key], ("x", "t"))
        for values in (ranges.low, ranges.high, ranges.middle):
            middle = self.at(ranges.named(values))
        # An arrival's weight depends on the price of moving. It is chosen once, since the family is trained with one.
        for index, term in enumerate(middle.terminal):
            if isinstance(term, KL) and term.arrive:
                self._terms["terminal"][index] = term
        vars(self).update(vars(middle))
        self._middle = middle
        self._require_liftable()

    @property
    def task(self) -> str:
        return "family"

    @property
    def arrival(self) -> bool:
        return False

    def at(self, values: Mapping[str, float]) -> Problem:
        """Return the problem with these values."""
        options: Any = self._options | {
            key: own.at(values) for key, own in self.readings.items() if key in self._options
        }
        if isinstance(name := options.get("transport_weight"), str):
            if name not in values:
                raise InputError(f"transport_weight is {name!r}, which is no parameter. {suggestion(name, values)}")
            options["transport_weight"] = values[name]

        def term(place: str, stated: Any) -> Any:
            with within(f"{place}."):
                made = stated.at(values) if isinstance(stated, Template) else stated
            return Cost(self.readings[place].at(values), made.weight or 0.0) if place in self.readings else made

        terms = ([term(f"{role}[{i}]", stated) for i, stated in enumerate(self._terms[role])] for role in ROLES)
        return Problem(self._start, next(terms), next(terms), **options)

    @cached_property
    def lifted(self) -> Problem:  # type: ignore[override]
        ranges, dim, count = self.ranges, self.dim, len(self.ranges.names)
        steering, scaled = self.steering, isinstance(self._options.get("transport_weight"), str)
        matrix = np.eye(dim) if self.control is None else self.control
        blow = self._of_lifted("drift", self.drift)
        steer = self._of_lifted(
            "control", matrix if callable(matrix) else lambda x, t: constant(matrix, x) + 0 * x[:, :, None]
        )

        def drift(x: Tensor, t: Tensor) -> Tensor:
            return tf.pad(blow(x, t), [(0, 0), (0, count)])

        def control(x: Tensor, t: Tensor) -> Tensor:
            """A weight λ on u is a weight of one on √λ u."""
            return tf.pad(steer(x, t) * self.control_factor(x)[:, :, None], [(0, 0), (0, count), (0, 0)])

        lifted = _Lifted(
            LiftedStart(self.initial, ranges),
            *([self._lifted_term(role, index) for index in range(len(self._terms[role]))] for role in ROLES),
            transport_weight=1.0 if scaled else steering.weight if steering else self.transport_weight,
            transport_power=steering.power if steering else 2.0,
            max_speed=steering.max_speed if steering else None,
            horizon=self.horizon,
            kind=self.kind,
            diffusion=self.diffusion,
            drift=self.drift and drift if self.state_matrix is None else np.pad(self.state_matrix, (0, count)),
            control=control if scaled or callable(matrix) else np.pad(matrix, [(0, count), (0, 0)]),
        )
        lifted.family = self
        return lifted

    def control_factor(self, rows: Tensor) -> Tensor:
        """Return what turns the lifted problem's control into the user's, `[N, 1]`, at lifted rows."""
        name = self._options.get("transport_weight")
        if not isinstance(name, str):
            return tf.ones_like(rows[:, :1])
        return tf.transpose(tf.math.rsqrt(within_range(tf.transpose(rows), self.ranges, self.ranges.names.index(name))))

    def describe(self) -> dict[str, Any]:
        whole = self._middle.describe()
        tables = {f"{role}[{index}]": table for role in ROLES for index, table in enumerate(whole[role])} | whole
        for role in ROLES:
            for table, stated in zip(whole[role], self._terms[role], strict=True):
                named = _named(stated)
                table |= {"weight": named["weight"]} if isinstance(named.get("weight"), str) else {}
                if Template.names_in({"center": (center := named.get("center"))}):
                    entries = center if isinstance(center, list | tuple) else [center]
                    table["center"] = [
                        a if isinstance(a, str) else b for a, b in zip(entries, table["center"], strict=True)
                    ]
        for place, reading in self.readings.items():
            tables[place] |= reading.function.describe() | {"parameters": reading.names}
        if isinstance(name := self._options.get("transport_weight"), str):
            whole["transport"]["weight"] = name
        return whole | {"parameters": self.ranges.describe()}

    def _read_term(self, place: str, term: Any) -> Any:
        term = Cost(term) if callable(term) and not isinstance(term, type) else term
        function = term.function if isinstance(term, Cost) else _named(term).get("function")
        if isinstance(term, Cost) or (isinstance(term, Template) and term.kind is Cost):
            self._read(place, function, ("x", "t", "log_density"))
        return term

    def _read(self, place: str, function: Any, usual: Sequence[str]) -> None:
        """Freeze a function if it has arguments that are named after parameters."""
        ranges, rng = self.ranges, np.random.default_rng(0)
        if isinstance(function, Reading):
            names, positional = function.names, function.function
        else:
            names = [name for name in _arguments(function) if name in ranges.names]

            def positional(*rows: Tensor) -> Tensor:
                return function(*rows[: len(usual)], **dict(zip(names, rows[len(usual) :], strict=True)))

        if names:
            values = ranges.examples(16, rng)[:, [ranges.names.index(name) for name in names]].T
            points, horizon = self._start.sample(16, rng), checks.positive("horizon", self._options.get("horizon", 1))
            examples, marks = (
                [*[points, np.linspace(*span, 16), np.linspace(-3, 0, 16)][: len(usual)], *values]
                for span in ((horizon * place.startswith("terminal"), horizon), Cost.span)
            )
            frozen = UserFunction(place, positional, examples, None, (*usual, *names), marks)
            self.readings[place] = Reading(frozen.require_portable(), names)

    def _of_lifted(self, place: str, plain: Any) -> Callable[..., Any]:
        reading = self.readings.get(place, Reading(plain, []))
        return lifted_function(reading.function, reading.names, self.ranges)

    def _lifted_term(self, role: str, index: int) -> Term:
        term, named, ranges = getattr(self, role)[index], _named(self._terms[role][index]), self.ranges
        if not isinstance(term, Cost):
            return LiftedTerm(term, ranges, self.dim, named)
        own = self._of_lifted(f"{role}[{index}]", term.function)
        if not isinstance(name := named.get("weight"), str):
            return Cost(own, term.weight or 0.0)
        return Cost(lambda x, *rest: own(x, *rest) * within_range(tf.transpose(x), ranges, ranges.names.index(name))[0])

    def unread(self) -> set[str]:
        terms = [term for terms in self._terms.values() for term in terms]
        read = {name for term in terms for name in Template.names_in(_named(term))}
        read |= {name for each in self.readings.values() for name in each.names}
        weight = self._options.get("transport_weight")
        return set(self.ranges.names) - read - {weight if isinstance(weight, str) else ""}

    def _require_liftable(self) -> None:
        weight = self._options.get("transport_weight")
        if self._middle.arrival:
            raise InputError("parameters do not go with two clouds. Solve for each value apart.")
        if isinstance(weight, str) and self.steering and (self.limited or self.steering.power != 2):
            raise InputError("A transport weight that is a parameter needs power 2, and no max_speed. Fix one of them.")
        if self.dim + len(self.ranges.names) > MAX_DIM:
            raise InputError(f"dim and the parameters together go up to {MAX_DIM}. Use fewer.")


def require_read(problem: Problem) -> Problem:
    for name in sorted(problem.unread()):
        raise InputError(
            f"Nothing reads the parameter {name}. Name it as a weight, a centre or an argument, or remove it."
        )
    return problem


class _Lifted(Problem):
    family: Family

    @property
    def stated(self) -> Problem:
        return self.family


def _named(term: Any) -> dict[str, Any]:
    return term.arguments if isinstance(term, Template) else {}


def _arguments(function: Any) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []
