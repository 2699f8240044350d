"""The discount, and the ends of the bounds and of the controls, as formulas of definitions, parameters and prices."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.problem.formulas import arrays, parser
from mfgtf.problem.formulas.names import Names
from mfgtf.problem.formulas.nodes import Node, number, substituted, variable, variables

Ends = tuple[Node, Node]


class Tunable(NamedTuple):
    """A game's, if any of them is no number. `bounds` are each axis's, and `controls` each population's."""

    discount: Node
    bounds: list[Ends]
    controls: list[list[Ends]]

    @property
    def formulas(self) -> list[Node]:
        return [self.discount, *itertools.chain(*self.bounds, *itertools.chain(*self.controls))]


class Constants:
    """Reads the formulas that stand where numbers do.

    `names` has the node of every name but the `definitions`, and `prices` the first value of each that may be read.
    """

    def __init__(
        self, names: Mapping[str, Node], definitions: Mapping[str, Any], prices: Mapping[Node, float], ranges: Any
    ) -> None:
        self.nodes, self.definitions, self.known = dict(names), definitions, Names([*names, *definitions])
        self.prices, self.read = prices, set[str]()
        corners: Any = (
            np.transpose([ranges.middle, *itertools.product(*zip(ranges.low, ranges.high, strict=True))])
            if ranges
            else []
        )
        self._values = {**prices, **dict(zip(variables("parameter", len(corners)), corners, strict=True))}

    def formula(self, key: str, given: Any) -> Node:
        try:
            return number(float(given))
        except (TypeError, ValueError):
            if not isinstance(given, str):
                raise InputError(f"{key} is {str(given)[:40]}. Give a number, or a formula in quotes.") from None
        node = parser.parse(key, given, self._meaning, self.known)
        for name in (name for name in parser.names_in(given) if not self._is_constant(self.nodes.get(name))):
            raise InputError(
                f"{key} reads {name}, which is not the same for all agents at all times. It may read numbers, "
                "parameters and, with horizon = inf, prices."
            )
        for name in (name for name in self.nodes if np.isnan(self.prices.get(self.nodes[name], 0))):
            if self.nodes[name].data in node.reads:
                raise InputError(f"{key} reads the price {name}, which needs a start. Give its range, or a guess.")
        return node

    def interval(self, key: str, given: Any) -> Ends:
        """Either end may be infinite, which a stored problem writes as text."""
        if isinstance(given, list | tuple | np.ndarray) and len(given) == 2:
            low, high = (self.formula(key, own) for own in given)
            if np.all(self.values(low) < self.values(high)):
                return low, high
        raise InputError(f"{key} is {str(given)[:40]}. Give [low, high], with low under high; inf stands for no bound.")

    def values(self, node: Node) -> Array:
        """Return those in the middle of a family's ranges, and then at each corner."""
        return np.atleast_1d(arrays.evaluate([node], self._values)[0])

    def widest(self, ends: Ends) -> tuple[float, float]:
        return float(self.values(ends[0]).min()), float(self.values(ends[1]).max())

    def _meaning(self, name: str) -> Node | None:
        self.read.add(name)
        if name not in self.nodes and name in self.definitions:
            given = self.definitions[name]
            text = isinstance(given, str) and parser.parse(f"define.{name}", given, self._meaning, self.known)
            self.nodes[name] = text or (variable("x") if callable(given) else self.formula(f"define.{name}", given))
        return self.nodes.get(name)

    def _is_constant(self, node: Node | None) -> bool:
        return not node or all(variable(*own) in self._values for own in node.reads)


def numbers(ends: list[Ends], changes: Mapping[Node, float]) -> Array:
    """Return the lower and the upper ends at some values of the prices."""
    return np.array([[own.data for own in substituted(pair, changes)] for pair in ends]).T


def first_price(ends: tuple[float, float], guess: float | None) -> float:
    return guess if guess is not None else sum(ends) / 2 if math.isfinite(ends[1] - ends[0]) else math.nan
