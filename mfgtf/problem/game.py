"""Any game in one form, which the simulator, the general stages and their judge all read.

Each agent follows dX = drift dt + noise dW + common noise dW⁰, and minimises E ∫ e^(−discount·t) running dt +
e^(−discount·T) terminal. The formulas read these kinds of variable:

    x, u, t     an axis, a control, and the time
    level       a statistic of the crowd: an aggregate or a price. A planner's tolls on them follow.
    density     a population's, where the agent is
    pair        the mean of a kernel between the agent and the others
    parameter   of a family
"""

import graphlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor
from mfgtf.formulas import arrays
from mfgtf.formulas.nodes import TIME, ZERO, Node, apply, degree, substituted, summands, total, variable, variables
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.features import Features
from mfgtf.problem.space import FAR, Space

BRAKING = 256  # an agent may close on a bound without noise no faster than to reach it in the duration over this
PROBES = 256


@dataclass(frozen=True)
class Statistic:
    """The sum over populations of a weight times a formula's mean. A price is what makes that zero."""

    name: str
    means: dict[int, tuple[float, Node]]
    price_range: tuple[float, float] | None = None
    stated: bool = True  # and not just a part of a built-in term

    @property
    def formulas(self) -> list[Node]:
        return [formula for _, formula in self.means.values()]


@dataclass(frozen=True)
class Pairs:
    """The mean of `kernel(x [N, d], y [N, d])` over the y of some populations, each times its weight."""

    kernel: Callable[[Tensor, Tensor], Tensor]
    weights: dict[int, float]


@dataclass(frozen=True, eq=False)
class Player:
    """One population.

    Attributes:
        low, high: the bounds of its `controls`.
        noise: for each axis, that of a Brownian motion of its own.
        shared, common: columns of noise, each with one motion: the agent's own, and everyone's.
        running, terminal: what an agent minimises. Under a planner they include the tolls.
        counted: the transport, running and terminal parts of the objective.
        by_costate: whether its controls are the p of a stated Hamiltonian, of which Φ's slope is the best.
    """

    name: str
    mass: float
    initial: Distribution
    controls: list[str]
    low: Array
    high: Array
    drift: list[Node]
    noise: list[Node]
    shared: list[list[Node]]
    common: list[list[Node]]
    running: Node
    terminal: Node
    counted: list[Node]
    by_costate: bool = False

    @property
    def columns(self) -> list[list[Node]]:
        return [*self.shared, *self.common]

    @property
    def shocks(self) -> list[Node]:
        return [*self.noise, *(entry for column in self.columns for entry in column)]

    @property
    def noisy(self) -> bool:
        return any(entry is not ZERO for entry in self.shocks)

    @property
    def formulas(self) -> list[Node]:
        return [*self.drift, *self.shocks, self.running, self.terminal]

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    @cached_property
    def steering_cost(self) -> Node:
        """The part of the running cost that reads a control."""
        parts = [pair for pair in summands(self.running)[1] if pair[0].uses("u")]
        return total([part for part, _ in parts], [factor for _, factor in parts])

    @property
    def first_control(self) -> Array:
        """Zero, or where that is not strictly within the bounds, a control that is."""
        low, high = np.maximum(self.low, -FAR), np.minimum(self.high, FAR)
        inside = np.where(high >= FAR, low + 1, np.where(low <= -FAR, high - 1, (low + high) / 2))
        return np.where((low < 0) & (high > 0), 0.0, inside)

    def covariance(self, first: int, second: int) -> Node:
        own = self.noise[first] ** 2 if first == second else ZERO
        return total([own, *(column[first] * column[second] for column in self.columns)])


@dataclass(frozen=True, eq=False)
class Game:
    """`watched` says that the control takes the aggregates as an input, as it does wherever common noise is stated."""

    names: list[str]
    space: Space
    horizon: float
    discount: float
    players: list[Player]
    statistics: list[Statistic] = field(default_factory=list)
    pairs: list[Pairs] = field(default_factory=list)
    planned: bool = False
    watched: bool = False
    parameters: Array = field(default_factory=lambda: np.zeros(0))  # at which it is probed

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def long_run(self) -> bool:
        return math.isinf(self.horizon)

    @property
    def duration(self) -> float:
        """The horizon, or in the long run the time over which costs fade."""
        return 1 / self.discount if self.long_run else self.horizon

    @property
    def common(self) -> int:
        """The number of common noises."""
        return max(len(player.common) for player in self.players)

    @property
    def width(self) -> int:
        """The number of levels: the statistics, and for a planner a running and a terminal toll on each."""
        return len(self.statistics) * (3 if self.planned else 1)

    @property
    def prices(self) -> list[int]:
        return [index for index, statistic in enumerate(self.statistics) if statistic.price_range]

    @cached_property
    def ranges(self) -> Array:
        """`[2, width]`: the least and the most that each level may be."""
        ends = np.full((2, self.width), [[-np.inf], [np.inf]])
        for index in self.prices:
            ends[:, index] = self.statistics[index].price_range
        return ends

    @property
    def stated(self) -> list[int]:
        return [index for index, statistic in enumerate(self.statistics) if statistic.stated]

    @cached_property
    def formulas(self) -> list[Node]:
        return [formula for part in (*self.players, *self.statistics) for formula in part.formulas]  # type: ignore[attr-defined]

    def uses(self, *kinds: str) -> bool:
        return any(formula.uses(*kinds) for formula in self.formulas)

    @cached_property
    def order(self) -> list[int]:
        """The aggregates, each after any that it reads."""
        needs = {
            index: {other for formula in own.formulas for kind, other in formula.reads if kind == "level"}
            for index, own in enumerate(self.statistics)
            if not own.price_range
        }
        return [index for index in graphlib.TopologicalSorter(needs).static_order() if index in needs]

    @cached_property
    def features(self) -> Features:
        """See `problem.features`."""
        traits = {
            "bounds": self.space.bounded or any(player.bounded for player in self.players),
            "hamiltonian": any(player.by_costate for player in self.players),
            "long_run": self.long_run,
            "common_noise": self.common,
            "density": self.uses("density"),
            "pairs": self.uses("pair"),
            "terminal_pairs": any(player.terminal.uses("pair") for player in self.players),
            "stock_prices": any(not any(f.uses("u") for f in self.statistics[k].formulas) for k in self.prices),
            "nonlinear": any(degree(own.drift, "x", "u") > 1 or degree(own.shocks, "x", "u") for own in self.players)
            or degree(self.formulas, "x", "u") > 2,
        }
        return frozenset(name for name, has in traits.items() if has)

    def starts(self, index: int, count: int, rng: np.random.Generator) -> Array:
        """Return a population's agents at the first time, `[count, d]`."""
        return self.space.folded_rows(self.players[index].initial.sample(count, rng, "sobol"))

    @cached_property
    def first_levels(self) -> Array:
        """The statistics of the start under `first_control`. A price is in the middle of its range."""
        levels = np.zeros(self.width)
        for index in self.prices:
            low, high = self.ranges[:, index]
            levels[index] = (low + high) / 2 if math.isfinite(high - low) else np.clip(0, low + 1, high - 1)
        for index in self.order:
            for who, (weight, formula) in self.statistics[index].means.items():
                known = self._probes(who, levels, 0) | {TIME: 0.0}
                levels[index] += weight * np.mean(arrays.evaluate([formula], known)[0])
        return levels

    def probes(self, index: int) -> arrays.Known:
        """Return values for every variable: `PROBES` of a population's agents, with some controls and times."""
        return self._probes(index, self.first_levels, 0.5)

    def variances(self, index: int) -> Array:
        """Return the variance that a population's noise adds to each axis in a unit of time, over its `probes`."""
        formulas = [self.players[index].covariance(axis, axis) for axis in range(self.dim)]
        return arrays.stacked(formulas, self.probes(index), (PROBES,)).mean(1)

    def _probes(self, index: int, levels: Array, reach: float) -> arrays.Known:
        player, rng = self.players[index], np.random.default_rng(0)
        x, first = self.starts(index, PROBES, rng), player.first_control
        room = np.minimum(np.minimum(first - player.low, player.high - first), 1)
        density = np.exp(np.clip(-np.log(2.5 * x.std(0) + 1e-300).sum(), -200, 200))
        values: dict[str, Any] = {
            "x": x.T,
            "u": (first + reach * room * rng.uniform(-1, 1, (PROBES, len(first)))).T,
            "t": [self.duration * rng.random(PROBES)],
            "level": list(levels),
            "density": [density * rng.uniform(0.1, 1, PROBES) for _ in self.players],
            "pair": [0.0] * len(self.pairs),
            "parameter": list(self.parameters),
        }
        return {variable(kind, at): value for kind, own in values.items() for at, value in enumerate(own)}

    @cached_property
    def mirrors(self) -> list[Array]:
        """For each population `[2, d]`: the lower and the upper bounds where agents reflect.

        Those have noise that no agent can avoid by doing nothing.
        """
        found = []
        for index, player in enumerate(self.players):
            known, noisy = self.probes(index), np.zeros((2, self.dim), bool)
            idle = dict(zip(variables("u", len(player.controls)), np.clip(0, player.low, player.high), strict=True))
            for side, axis in np.argwhere(self.walls):
                there = known | idle | {variable("x", axis): (self.space.low, self.space.high)[side][axis]}
                at, near = (np.max(arrays.evaluate([player.covariance(axis, axis)], k)[0]) for k in (there, known))
                noisy[side, axis] = at > 1e-20 * near
            found.append(noisy)
        return found

    @property
    def walls(self) -> Array:
        """`[2, d]`: the lower and the upper bounds that there are, other than a period's."""
        return np.isfinite([self.space.low, self.space.high]) & ~self.space.periodic

    @cached_property
    def braked(self) -> list[list[Node]]:
        """For each population, its controls after one Newton step to those that keep it within bounds without noise.

        The list is empty if there are no such bounds.
        """
        return [self._braked(player, self.walls & ~own) for player, own in zip(self.players, self.mirrors, strict=True)]

    def _braked(self, player: Player, hard: Array) -> list[Node]:
        controls, rate = variables("u", len(player.controls)), BRAKING / self.duration
        steps: list[list[Node]] = [[] for _ in controls]
        for axis in np.flatnonzero(hard.any(0)):
            drift, x = player.drift[axis], variable("x", int(axis))
            pushes = [
                apply("max" if side == 0 else "min", (x - ends[axis]) * -rate - drift, 0)
                for side, ends in enumerate((self.space.low, self.space.high))
                if hard[side, axis]
            ]
            slopes = {at: _slope(drift, controls[at]) for kind, at in sorted(drift.reads) if kind == "u"}
            size = total([1e-30, *(slope**2 for slope in slopes.values())])
            for at, slope in slopes.items():
                steps[at].append(total(pushes) * (slope / size))
        return [total([own, *step]) for own, step in zip(controls, steps, strict=True)] if any(steps) else []

    @cached_property
    def inverse_prices(self) -> list[Array | None]:
        """For each population R⁻¹, if its best control is −R⁻¹ ∂H/∂u at u = 0, clipped to its bounds."""
        return [self._inverse_price(index) for index in range(len(self.players))]

    def _inverse_price(self, index: int) -> Array | None:
        player = self.players[index]
        if degree([player.running], "u") != 2 or degree(player.drift, "u") > 1 or degree(player.shocks, "u"):
            return None
        known = {name: np.ravel(value)[:8, None] for name, value in self.probes(index).items()}
        known |= {
            variable("level", at): own + np.linspace(0, 0.1, 8)[:, None] for at, own in enumerate(self.first_levels)
        }
        hessians = arrays.quadratic(player.running, variables("u", len(player.controls)), known)[..., :-1, :-1]
        price = hessians.reshape(-1, *hessians.shape[-2:])[0]
        slack = 1e-7 * np.abs(price).max()
        coupled = np.abs(price - np.diag(np.diag(price))).max() > slack and (player.bounded or self.braked[index])
        if coupled or not np.abs(hessians - price).max() <= slack or np.linalg.eigvalsh(price).min() <= slack:
            return None
        return np.linalg.inv(price)


def _slope(formula: Node, control: Node) -> Node:
    """Return a difference quotient, which is exact where the formula is linear in the controls."""
    step = 1.0 if degree([formula], "u") <= 1 else 1e-3
    return (substituted([formula], {control: control + step})[0] - formula) / step
