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

import numpy as np

from mfgtf.backend import Array, Tensor
from mfgtf.formulas import arrays
from mfgtf.formulas.nodes import TIME, ZERO, Node, apply, degree, substituted, summands, total, variable, variables
from mfgtf.problem import clock, scales
from mfgtf.problem.clock import Clock
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.features import Features
from mfgtf.problem.scales import PROBES, Scales
from mfgtf.problem.space import Space

BRAKING = 256  # an agent may close on a bound without noise no faster than to reach it in the duration over this
BRIEF = 8  # relaxation times, which stand for the duration in that where they are shorter
LASTING = 32  # relaxation times, for which a long run is followed at most
ALIKE = 0.03  # of a control, or of a length: the least by which agents count as differing

Guess = Callable[[Array], Array]  # from times to the statistics that a search for the equilibrium is to start from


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
    def idle(self) -> Array:
        """The control that is nearest to none."""
        return np.clip(0, self.low, self.high)

    def covariance(self, first: int, second: int) -> Node:
        own = self.noise[first] ** 2 if first == second else ZERO
        return total([own, *(column[first] * column[second] for column in self.columns)])


@dataclass(frozen=True, eq=False)
class Game:
    """
    Attributes:
        watched: whether the control takes the aggregates as an input, as it does wherever common noise is stated.
        braking: the rate at which an agent may close on a bound without noise, if it is not the game's own `brake`.
    """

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
    braking: float | None = None

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def long_run(self) -> bool:
        return math.isinf(self.horizon)

    @property
    def duration(self) -> float:
        """The horizon. In the long run it is the time over which costs fade, unless all has settled long before."""
        return 1 / max(self.discount, self.scales.sure_pace / LASTING) if self.long_run else self.horizon

    @property
    def relaxations(self) -> float:
        """How many times over agents settle within the duration."""
        return self.scales.sure_pace * self.duration

    @property
    def brake(self) -> float:
        return self.braking or BRAKING * max(1 / self.duration, max(self.scales.pace, self.discount) / BRIEF)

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
    def scales(self) -> Scales:
        return scales.measured(self)

    @cached_property
    def clock(self) -> Clock:
        return clock.of(self)

    def first_control(self, index: int) -> Array:
        return scales.first_control(self, index, self.scales)

    @cached_property
    def first_levels(self) -> Array:
        return scales.first_levels(self, self.scales)

    def probes(self, index: int) -> arrays.Known:
        return scales.probes(self, index, self.scales, self.first_levels)

    def variances(self, index: int) -> Array:
        """Return the variance that a population's noise adds to each axis in a unit of time, over its `probes`."""
        formulas = [self.players[index].covariance(axis, axis) for axis in range(self.dim)]
        return arrays.stacked(formulas, self.probes(index), (PROBES,)).mean(1)

    @cached_property
    def least_spreads(self) -> Array:
        """What each statistic's spread counts as, at least, where all agents are in one place."""
        found = np.zeros(len(self.statistics))
        for index in range(len(self.players)):
            known = scales.scattered(self, self.probes(index), self.scales.lengths) | {TIME: 0.0}
            known |= dict(zip(variables("u", len(first := self.first_control(index))), first, strict=True))
            for at, statistic in enumerate(self.statistics):
                weight, formula = statistic.means.get(index, (0.0, ZERO))
                values = arrays.stacked([formula], known, (PROBES,))
                found[at] += ALIKE * abs(weight) * np.std(values[np.isfinite(values)])
        return found

    def wavering(self, index: int, formula: Node) -> Node:
        """Return what a little less steering changes in a formula. That is its spread where all agents choose alike."""
        idle = self.players[index].idle
        less = {
            own: own * (1 - ALIKE) + ALIKE * rest for own, rest in zip(variables("u", len(idle)), idle, strict=True)
        }
        return formula - substituted([formula], less)[0]

    @cached_property
    def mirrors(self) -> list[Array]:
        """For each population `[2, d]`: the lower and the upper bounds where agents reflect.

        Those have noise that no agent can avoid by doing nothing.
        """
        found = []
        for index, player in enumerate(self.players):
            known, noisy = self.probes(index), np.zeros((2, self.dim), bool)
            idle = dict(zip(variables("u", len(player.controls)), player.idle, strict=True))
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
        return [self.braked_at(index, self.brake) for index in range(len(self.players))]

    def braked_at(self, index: int, rate: float) -> list[Node]:
        player, hard, units = self.players[index], self.walls & ~self.mirrors[index], self.scales.controls[index]
        controls = variables("u", len(player.controls))
        steps: list[list[Node]] = [[] for _ in controls]
        for axis in np.flatnonzero(hard.any(0)):
            drift, x = player.drift[axis], variable("x", int(axis))
            speed = self.scales.lengths[axis] / self.scales.time
            pushes = [
                apply("max" if side == 0 else "min", (x - ends[axis]) * -rate - drift, 0)
                for side, ends in enumerate((self.space.low, self.space.high))
                if hard[side, axis]
            ]
            slopes = {
                at: _rise(drift, controls[at], units[at]) / speed for kind, at in sorted(drift.reads) if kind == "u"
            }
            size = total([1e-30, *(slope**2 for slope in slopes.values())])
            for at, slope in slopes.items():
                steps[at].append(total(pushes) * (slope / size) * (units[at] / speed))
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
            variable("level", at): own + (abs(own) or 1) * np.linspace(0, 0.1, 8)[:, None]
            for at, own in enumerate(self.first_levels)
        }
        hessians = arrays.quadratic(player.running, variables("u", len(player.controls)), known)[..., :-1, :-1]
        diagonal = np.diag(hessians.reshape(-1, *hessians.shape[-2:])[0])
        if not (diagonal > 0).all():
            return None
        sizes = np.sqrt(np.outer(diagonal, diagonal))
        hessians, slack = hessians / sizes, 1e-7
        price = hessians.reshape(-1, *hessians.shape[-2:])[0]
        coupled = np.abs(price - np.diag(np.diag(price))).max() > slack and (player.bounded or self.braked[index])
        if coupled or not np.abs(hessians - price).max() <= slack or np.linalg.eigvalsh(price).min() <= slack:
            return None
        return np.linalg.inv(price) / sizes


def _rise(formula: Node, control: Node, unit: float) -> Node:
    """Return a formula's rise over a unit of a control. It is exact where the formula is linear in the controls."""
    share, part = 1.0 if degree([formula], "u") <= 1 else 1e-3, scales.part_reading(formula, control)
    return (substituted([part], {control: control + share * unit})[0] - part) / share
