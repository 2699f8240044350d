"""An input of every signature that says which of several answers a row asks for."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array, Tensor
from mfgtf.errors import InputError, suggestion

MOST_PARAMETERS = 8
TAKEN = ("x", "t", "t0", "t1", "log_density", "steps", "signature", "parameters", "population", "seed")


class Selector(Protocol):
    """The input has this `name`, a `shape` for each row, and the `dtype` given or else that of x."""

    name: str
    names: list[str]  # of its choices, or of its columns
    shape: tuple[int, ...]
    dtype: str | None
    advice: str  # what a valid one is

    def valid(self, values: Tensor) -> Tensor: ...

    def rows(self, value: Any, count: int) -> Array:
        """Return what a user gave as one valid row for each of `count` points."""

    def examples(self, count: int, rng: np.random.Generator) -> Array: ...


class ByPopulation:
    name = "population"
    shape: tuple[int, ...] = ()
    dtype: str | None = "int32"

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self.advice = "one of " + ", ".join(f"{index} ({name})" for index, name in enumerate(names))

    def valid(self, values: Tensor) -> Tensor:
        return (values >= 0) & (values < len(self.names))

    def rows(self, value: Any, count: int) -> Array:
        """Take names or numbers. A name that looks like a number is a name, if it is given as text."""
        if value is None:
            raise InputError(f"population is missing. Give {self.advice}.")
        given = np.asarray(value, object).ravel().tolist()
        if len(given) not in (1, count):
            raise InputError(f"population has {len(given)} entries for {count} points. Give one, or one for each.")
        known: dict[Any, int] = {key: index for index in range(len(self.names)) for key in (index, str(index))}
        known |= {name: index for index, name in enumerate(self.names)}
        for row, entry in enumerate(given):
            if not isinstance(entry, str | int | float | np.number) or entry not in known:
                raise InputError(f"population{f'[{row}]' if len(given) > 1 else ''} is {entry!r}. Give {self.advice}.")
        return np.broadcast_to(np.array([known[entry] for entry in given], np.int32), count)

    def examples(self, count: int, rng: np.random.Generator) -> Array:
        return np.arange(count, dtype=np.int32) % len(self.names)


class ByParameters:
    name = "parameters"
    dtype: str | None = None

    def __init__(self, ranges: Any) -> None:
        if not isinstance(ranges, Mapping) or len(ranges) > MOST_PARAMETERS:
            raise InputError(
                f"parameters must give a range for each of up to {MOST_PARAMETERS} names, as toll = [10, 100]."
            )
        for name, ends in ranges.items():
            if not isinstance(name, str) or not name.isidentifier() or name in TAKEN:
                raise InputError(
                    f"{name!r} cannot name a parameter. Use letters, digits and _, and none of {', '.join(TAKEN)}."
                )
            if len(span := checks.vector(f"parameters.{name}", ends)) != 2 or not span[0] < span[1]:
                raise InputError(
                    f"parameters.{name} is {ends!r}. Give a range: the lowest value, and then a higher one."
                )
        self.names, (self.low, self.high) = list(ranges), np.array(list(ranges.values()), float).T
        self.shape: tuple[int, ...] = (len(ranges),)
        self.advice = ", ".join(f"{name} from {a:g} to {b:g}" for name, (a, b) in ranges.items())

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2

    def named(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def describe(self) -> dict[str, list[float]]:
        return dict(zip(self.names, np.c_[self.low, self.high].tolist(), strict=True))

    def valid(self, values: Tensor) -> Tensor:
        slack = 1e-6 * np.maximum(np.abs(self.low), np.abs(self.high))  # float32 may round either end outward
        return (values >= self.low - slack) & (values <= self.high + slack)

    def rows(self, value: Any, count: int) -> Array:
        table = _by_name(self, "parameter", value, count)
        for row, column in np.argwhere(~self.valid(table)):
            place = f"{self.names[column]}{f'[{row}]' if np.ptp(table, axis=0).any() else ''} is {table[row, column]:g}"
            raise InputError(f"{place}. Give a value from {self.low[column]:g} to {self.high[column]:g}.")
        return table

    def examples(self, count: int, rng: np.random.Generator) -> Array:
        return rng.uniform(self.low, self.high, (count, *self.shape))


class ByAggregates:
    """Under common noise: the crowd's aggregates, as the caller observes them now."""

    name = "aggregates"
    dtype: str | None = None

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self.shape: tuple[int, ...] = (len(names),)
        self.advice = f"the present value of {', '.join(names)}"

    def valid(self, values: Tensor) -> Tensor:
        return abs(values) < np.inf

    def rows(self, value: Any, count: int) -> Array:
        return _by_name(self, "aggregate", value, count)

    def examples(self, count: int, rng: np.random.Generator) -> Array:
        return np.ones((count, *self.shape))


def _by_name(selector: ByAggregates | ByParameters, kind: str, value: Any, count: int) -> Array:
    """Take a dict by name, or values in the stated order: one for all points, or one for each."""
    names = selector.names
    if value is None or isinstance(value, Mapping):
        for name in set(value or ()) - set(names):
            raise InputError(f"{name!r} is no {kind}. {suggestion(str(name), names)}")
        for name in (name for name in names if name not in (value or ())):
            raise InputError(f"The {kind} {name} is missing. Give {selector.advice}.")
        columns = [checks.numbers(name, (value or {})[name], (0, 1)).ravel() for name in names]
        value = np.array([np.resize(own, max(map(len, columns))) for own in columns]).T
        if len({len(own) for own in columns} - {1}) > 1:
            raise InputError(f"The {kind}s have different numbers of values. Give one, or one for each point.")
    if not count:
        return np.zeros((0, *selector.shape))
    table = np.atleast_2d(checks.numbers(selector.name, value, (0, 1, 2)))
    if table.shape[1:] != selector.shape or len(table) not in (1, count):
        raise InputError(
            f"{selector.name} has shape {list(table.shape)}. Give {', '.join(names)}, once or for each point."
        )
    return np.broadcast_to(table, (count, *selector.shape))
