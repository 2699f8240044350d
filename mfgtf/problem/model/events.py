"""What may happen to an agent at a stroke: a jump, an exit, and its arrival."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mfgtf.backend import Array
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.formulas.nodes import ZERO, Node, substituted, total

QUANTILES = NEWCOMERS = 1 << 12
FEW_VALUES = 16
SMOOTH_ORDER = 5  # the most points of one Gaussian rule. More are spent on bins, which a kink needs.


@dataclass(frozen=True, eq=False)
class Draw:
    """A distribution of one number, as equally likely `quantiles`."""

    quantiles: Array

    @classmethod
    def of(cls, distribution: Distribution) -> "Draw":
        sample = distribution.sample(64 * QUANTILES, np.random.default_rng(0), "sobol")
        bins = np.sort(sample[:, 0]).reshape(QUANTILES, -1)
        return cls(bins[:, 32] if len(np.unique(bins)) <= FEW_VALUES else bins.mean(1))

    def rule(self, count: int) -> list[tuple[float, float]]:
        """Return up to `count` values with their chances: Gauss's rule (Golub and Welsch), in each of some bins.

        A draw that takes only a few values gives those.
        """
        values, counts = np.unique(self.quantiles, return_counts=True)
        if len(values) <= FEW_VALUES:
            return list(zip(values, counts / QUANTILES, strict=True))
        bins, order = (1, count) if count <= SMOOTH_ORDER else (count // 2, 2)
        found = []
        for own in np.array_split(self.quantiles, bins):
            middle, width = own.mean(), np.ptp(own) or 1.0
            scaled = (own - middle) / width
            basis = np.linalg.qr(np.vander(scaled, min(order, len(set(scaled.round(3)))), increasing=True))[0]
            values, vectors = np.linalg.eigh(basis.T * scaled @ basis)
            found += list(zip(middle + width * values, vectors[0] ** 2 * len(own) / QUANTILES, strict=True))
        return found


def outcomes(formulas: list[Node], draws: Mapping[Node, Draw], most: int) -> list[tuple[float, list[Node]]]:
    """Return the formulas at about `most` joint values of the draws that they read, each with its chance."""
    read = [name for name in draws if any(name.data in own.reads for own in formulas)]
    rules = [draws[name].rule(max(int(most ** (1 / len(read)) + 1e-9), 2)) for name in read]
    return [
        (
            math.prod(chance for _, chance in picks),
            substituted(formulas, {name: value for name, (value, _) in zip(read, picks, strict=True)}),
        )
        for picks in itertools.product(*rules)
    ]


@dataclass(frozen=True, eq=False)
class Jump:
    """At the `rate` an agent goes `to` another place, which has a formula for every axis."""

    key: str
    rate: Node
    to: list[Node]
    draws: Mapping[Node, Draw]

    @property
    def fixed(self) -> bool:
        """Whether its landings depend on the agent's place alone."""
        return all(kind in ("x", "draw") for own in self.to for kind, _ in own.reads)

    def landings(self, most: int) -> list[tuple[float, list[Node]]]:
        return outcomes(self.to, self.draws, most)


@dataclass(frozen=True, eq=False)
class Stop:
    """An exit at once, for a `cost` of which the objective has the part `counted`.

    It is forced where the `margin` is zero or more. Without one it is the agent's choice.
    """

    cost: Node
    counted: Node
    margin: Node | None = None


@dataclass(frozen=True, eq=False)
class Entry:
    """Newcomers arrive `at` a distribution: at the `rate`, and beside that `replacing` so many for each who leaves.

    The rate may read the variables `leaving` and `phi`.
    """

    rate: Node
    replacing: Node
    at: Distribution

    @cached_property
    def sample(self) -> Array:
        """Rows that stand for that distribution."""
        return self.at.sample(NEWCOMERS, np.random.default_rng(0), "sobol")


@dataclass(frozen=True, eq=False)
class Events:
    """One population's. What the jumps and the `hazards` cost on average is part of its running cost.

    Attributes:
        hazards: the rate of each exit that has one, by its key.
        forced, optional: all the other exits of each kind, as one.
    """

    jumps: list[Jump] = field(default_factory=list)
    hazards: dict[str, Node] = field(default_factory=dict)
    forced: Stop | None = None
    optional: Stop | None = None
    entry: Entry | None = None

    def __bool__(self) -> bool:
        return bool(self.jumps or self.open)

    @property
    def stops(self) -> list[Stop]:
        return [own for own in (self.forced, self.optional) if own]

    @property
    def exits(self) -> bool:
        return bool(self.hazards or self.stops)

    @property
    def open(self) -> bool:
        """Whether the crowd's mass may change."""
        return bool(self.exits or self.entry)

    @property
    def hazard(self) -> Node:
        return total(self.hazards.values())

    @property
    def rates(self) -> dict[str, Node]:
        return {f"{key}.rate": own for key, own in ({own.key: own.rate for own in self.jumps} | self.hazards).items()}

    @property
    def formulas(self) -> list[Node]:
        """Those that an agent feels, with any draws at a few values."""
        landings = [entry for own in self.jumps for _, to in own.landings(2) for entry in to]
        stops = [formula for own in self.stops for formula in (own.cost, own.margin or ZERO)]
        return [*self.rates.values(), *landings, *stops]

    def changed(self, change: Callable[[Node], Node]) -> "Events":
        """Return them with each formula changed."""
        jumps = [replace(own, rate=change(own.rate), to=list(map(change, own.to))) for own in self.jumps]
        forced, optional = (
            own and Stop(change(own.cost), change(own.counted), own.margin and change(own.margin))
            for own in (self.forced, self.optional)
        )
        entry = self.entry and Entry(change(self.entry.rate), change(self.entry.replacing), self.entry.at)
        return Events(jumps, {key: change(own) for key, own in self.hazards.items()}, forced, optional, entry)
