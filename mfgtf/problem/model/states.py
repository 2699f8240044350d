"""Axes that take only some values, and a distribution over those and the other axes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array, Tensor, column, tf
from mfgtf.errors import InputError, suggestion
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.external import as_distribution
from mfgtf.problem.formulas.names import NAME
from mfgtf.problem.formulas.tensors import picked
from mfgtf.problem.points import Points
from mfgtf.units import Units

MOST_VALUES = 1000
NEAR = 1e-4  # of the least gap between two values
ROUNDING = 0.002  # by which shares may miss one, as thirds to three digits do


@dataclass(frozen=True, eq=False)
class States:
    """One axis's rising `values`, a crowd's `shares` of them, and the `words` for them if they have any."""

    values: Array
    shares: Array
    words: tuple[str, ...] = ()

    @classmethod
    def read(cls, key: str, given: Any) -> "States":
        table = checks.table(key, given if isinstance(given, Mapping) else {"values": given}, ["values"], ["start"])
        stated = list(table["values"]) if isinstance(table["values"], list | tuple | range | np.ndarray) else []
        if not 2 <= len(stated) <= MOST_VALUES:
            raise InputError(f"{key}.values must list from 2 to {MOST_VALUES:,} numbers, or as many words.")
        words = tuple(own for own in stated if isinstance(own, str))
        if words and (len(words) < len(stated) or not all(re.fullmatch(NAME, own) for own in words)):
            raise InputError(
                f"{key}.values must be all numbers without quotes, or all words of letters, digits and _ that start "
                "with no digit."
            )
        values = np.arange(len(words), dtype=float) if words else checks.vector(f"{key}.values", stated)
        if len(set(words or values)) < len(values):
            raise InputError(f"{key}.values has one value twice. Give each once.")
        shares, order = _shares(f"{key}.start", table.get("start"), len(values)), np.argsort(values)
        return cls(values[order], shares[order], words)

    @property
    def labels(self) -> list[str]:
        return list(self.words) or [f"{own:g}" for own in self.values]

    @property
    def middles(self) -> Array:
        return (self.values[1:] + self.values[:-1]) / 2

    @property
    def slack(self) -> float:
        """By how much a number may miss one of the values, as float32 or a table's digits do."""
        return float(NEAR * np.diff(self.values).min() + 2e-7 * np.abs(self.values).max())

    @property
    def advice(self) -> str:
        listed = [f"{at} for {word}" for at, word in enumerate(self.words)] or self.labels
        return f"one of {', '.join(listed[:12])}{', ...' if len(listed) > 12 else ''}"

    def place(self, numbers: Tensor) -> Tensor:
        """Return the index of the value that is nearest to each of `[N]`."""
        return tf.reduce_sum(tf.cast(numbers > column(self.middles, numbers), tf.int32), 0)

    def valid(self, numbers: Tensor) -> Tensor:
        """Say which of `[N]` are values."""
        return tf.reduce_min(tf.abs(numbers - column(self.values, numbers)), 0) <= self.slack

    def among(self, key: str, given: Any) -> "States":
        """Return it with other shares: a list of those in the rising order of the values, or all on one value."""
        if isinstance(given, list | tuple | np.ndarray):
            return replace(self, shares=_shares(key, given, len(self.values)))
        if not any(chosen := [given == own for own in self.words or self.values]):
            raise InputError(f"{key} is {given!r}. Give one of {', '.join(self.labels[:12])}, or a share for each.")
        return replace(self, shares=np.array(chosen, float))


class WithStates(Distribution):
    """The `whole` distribution of the other axes, if there are any, and independent `states` by their axes."""

    bounded = quasi_random = True

    def __init__(self, whole: Distribution | None, states: Mapping[int, States]) -> None:
        self.whole, self.states, self.dim = whole, states, len(states) + (whole.dim if whole else 0)
        self.others = [axis for axis in range(self.dim) if axis not in states]
        if whole:
            self.bounded, self.pinned = whole.bounded or isinstance(whole, Points), whole.pinned

    def widened(self, spreads: Array) -> "WithStates":
        return WithStates(self.whole.widened(spreads[self.others]), self.states)  # type: ignore[union-attr]

    def log_density(self, points: Tensor) -> Tensor:
        found = self.whole.log_density(picked(points, self.others)) if self.whole else 0.0
        for axis, own in self.states.items():
            at = tf.cast(tf.equal(points[axis : axis + 1], column(own.values, points)), points.dtype)
            found += tf.math.log(tf.reduce_sum(at * column(own.shares, points), 0, True))
        return found

    def sample(self, count: int, rng: np.random.Generator, scheme: str = "random") -> Array:
        """Each joint state gets a run of the other axes' sample, which is as even as that sample is as a whole."""
        rows, places = np.zeros((count, self.dim)), (np.arange(count) + rng.random()) / count
        if self.whole:
            rows[:, self.others] = self.whole.sample(count, rng, scheme)
        for axis, own in self.states.items():
            before = np.append(0, own.shares.cumsum())
            at = np.minimum(np.searchsorted(before, places, "right") - 1, np.flatnonzero(own.shares)[-1])
            rows[:, axis], places = own.values[at], (places - before[at]) / own.shares[at]
            if own.shares[at].min() * count < 1 << len(self.states):  # too few agents to split again
                places = rng.permutation((np.arange(count) + rng.random()) / count)
        return rng.permutation(rows)

    def moments(self) -> tuple[Array, Array]:
        mean, cov = np.zeros(self.dim), np.zeros((self.dim, self.dim))
        if self.whole:
            mean[self.others], cov[np.ix_(self.others, self.others)] = self.whole.moments()
        for axis, own in self.states.items():
            mean[axis] = own.shares @ own.values
            cov[axis, axis] = own.shares @ (own.values - mean[axis]) ** 2 or np.var(own.values)
        return mean, cov

    def in_units(self, units: Units) -> Distribution:
        raise InputError("states cannot be rescaled, which this needs. Use mfgtf train with the default recipe.")

    def describe(self) -> dict[str, Any]:
        return self.whole.describe() if self.whole else {}


def joined(key: str, given: Any, states: Mapping[str, States], columns: Sequence[str]) -> Distribution:
    """Return the distribution over all the `columns`, of which the `given` one covers those that are no states."""
    others = [name for name in columns if name not in states]
    if given is None and others:
        raise InputError(f"{key} is missing. Give the distribution of {', '.join(others[:8])}.")
    whole = None if given is None else as_distribution(key, given, may_be_pinned=True)
    if whole and whole.dim != len(others):
        advice = f"Give those of {', '.join(others[:8])}." if others else "Leave it out: every axis is one of states."
        raise InputError(f"{key} has {whole.dim} dimensions. {advice}")
    if isinstance(whole, Points):
        whole = (whole.in_order(key, others) if set(whole.columns or ()) == set(others) else whole).as_start()
    by_axis = {axis: states[name] for axis, name in enumerate(columns) if name in states}
    return WithStates(whole, by_axis) if by_axis or not whole else whole


def of(given: Any, columns: Sequence[str] | None, initial: Any) -> tuple[dict[str, States], list[str]]:
    """Return each axis's states, and the names of all the axes."""
    if not isinstance(given, Mapping):
        raise InputError("states must be a table, with a name for each entry.")
    names = [str(name) for name in (given if columns is None and initial is None else columns or ())]
    for name in (name for name in given if name not in names):
        advice = suggestion(str(name), names) if names else "Name all the axes in columns, those of states too."
        raise InputError(f"states.{name} names no axis. {advice}")
    return {name: States.read(f"states.{name}", own) for name, own in given.items()}, names


def _shares(key: str, given: Any, count: int) -> Array:
    shares = checks.shares(key, given, count)
    if given is not None and abs(np.sum(given) - 1) > ROUNDING:
        raise InputError(f"{key} sums to {np.sum(given):g}. Give shares that sum to one.")
    return shares
