"""Any game in one form, which the simulator, the general stages and their judge all read.

Each agent follows dX = drift dt + noise dW + common noise dW⁰, and minimises E ∫ e^(−discount·t) running dt +
e^(−discount·T) terminal. The formulas read these kinds of variable:

    x, u, t     an axis, a control, and the time
    level       a statistic of the crowd: an aggregate or a price. A planner's tolls on them follow, and any `Flows`.
    density     a population's, where the agent is
    pair        the mean of a kernel between the agent and the others
    parameter   of a family
    rest        in a terminal cost: the cost to go in the game `after`
"""

import graphlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from mfgtf.backend import Array, Tensor
from mfgtf.problem.distributions import Distribution, Mixture
from mfgtf.problem.features import Features
from mfgtf.problem.formulas.nodes import (
    ZERO,
    Node,
    degree,
    substituted,
    summands,
    total,
)
from mfgtf.problem.model.events import Events
from mfgtf.problem.model.space import Space
from mfgtf.problem.model.tunable import Tunable
from mfgtf.problem.uniform import Uniform


class Flows(NamedTuple):
    """The places among the levels of a population's whose mass may change.

    Those `arriving` do not include any who replace those `leaving`. `phi` is the newcomers' mean cost to go.
    """

    mass: int
    arriving: int
    leaving: int
    phi: int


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
        unsteered: whether it has no control, and so has been given one that moves nothing.
        definitions: those that differ between its agents.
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
    events: Events = field(default_factory=Events)
    unsteered: bool = False
    definitions: dict[str, Node] = field(default_factory=dict)

    @property
    def columns(self) -> list[list[Node]]:
        return [*self.shared, *self.common]

    @property
    def shocks(self) -> list[Node]:
        return [*self.noise, *(entry for column in self.columns for entry in column)]

    @property
    def noisy(self) -> bool:
        return any(entry is not ZERO for entry in self.shocks)

    @cached_property
    def formulas(self) -> list[Node]:
        return [*self.drift, *self.shocks, *self.events.formulas, self.running, self.terminal]

    @cached_property
    def steers_events(self) -> bool:
        return any(own.uses("u") for own in self.events.formulas)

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
class Rules:
    """A game as it is stated.

    Attributes:
        watched: whether the control takes the aggregates as an input, as it does wherever common noise is stated.
        braking: the rate at which an agent may close on a bound without noise, if it is not the game's own `brake`.
        before, after: the long runs whose crowd it starts as, and whose cost to go it ends with.
        guess: the user's first values of some statistics.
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
    before: Any = None
    after: Any = None
    tunable: Tunable | None = None
    guess: dict[int, float] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def long_run(self) -> bool:
        return math.isinf(self.horizon)

    @property
    def averaged(self) -> bool:
        """Whether agents minimise their average cost for ever."""
        return self.long_run and not self.discount

    @property
    def whole_time(self) -> float:
        """That over which costs count. The average cost has none, so one unit stands in."""
        return 1 / (self.discount or 1) if self.long_run else self.horizon

    @property
    def common(self) -> int:
        """The number of common noises."""
        return max(len(player.common) for player in self.players)

    @property
    def random(self) -> bool:
        """Whether chance moves anyone."""
        return any(own.noisy or own.events.jumps or own.events.entry for own in self.players)

    @property
    def eventful(self) -> bool:
        """Whether anyone jumps, leaves or arrives, so that no flow carries the crowd."""
        return any(own.events for own in self.players)

    @cached_property
    def flows(self) -> dict[int, Flows]:
        """By the index of each population whose mass may change."""
        first, size = self.tolled_width, len(Flows._fields)
        opened = [index for index, own in enumerate(self.players) if own.events.open]
        return {index: Flows(*range(first + at * size, first + (at + 1) * size)) for at, index in enumerate(opened)}

    @cached_property
    def passing(self) -> bool:
        """Whether it only asks when to leave, in the long run. Its crowd is then those on the way from the start."""
        choosing = all(own.events.optional and not own.events.entry for own in self.players)
        return self.long_run and choosing and not (self.statistics or self.uses("density", "pair"))

    @property
    def at_rest(self) -> bool:
        """Whether its crowd no longer changes."""
        return self.long_run and not self.passing

    @property
    def tolled_width(self) -> int:
        """The number of the statistics, with a planner's running and terminal toll on each."""
        return len(self.statistics) * (3 if self.planned else 1)

    @property
    def width(self) -> int:
        """The number of levels."""
        return self.tolled_width + len(Flows._fields) * len(self.flows)

    @property
    def prices(self) -> list[int]:
        return [index for index, statistic in enumerate(self.statistics) if statistic.price_range]

    @property
    def stock_prices(self) -> list[int]:
        """Those that clear a formula of the state alone."""
        return [at for at in self.prices if not any(own.uses("u") for own in self.statistics[at].formulas)]

    @property
    def calibrated(self) -> list[int]:
        """The prices that the discount or some bound reads."""
        reads = {pair for own in (self.tunable.formulas if self.tunable else ()) for pair in own.reads}
        return [at for at in self.prices if ("level", at) in reads]

    @cached_property
    def observed(self) -> list[int]:
        """The aggregates that a control takes as an input, if it is `watched`: those of the state alone."""
        found: list[int] = []
        for index in self.order if self.watched else ():
            reads = {pair for own in self.statistics[index].formulas for pair in own.reads}
            if not any(kind == "u" or (kind == "level" and other not in found) for kind, other in reads):
                found.append(index)
        return sorted(found)

    @property
    def seen(self) -> list[int]:
        """Those, unless the common noise is zero, so that all is foreseen."""
        return self.observed if self.common else []

    @property
    def implied(self) -> list[int]:
        """The other statistics of a game that is `watched`. They follow from the time and those that are observed."""
        return [at for at in range(len(self.statistics)) if self.watched and at not in self.observed]

    @property
    def priced(self) -> Array:
        """`[width]`: which levels are prices."""
        return np.isin(range(self.width), self.prices)

    @cached_property
    def ranges(self) -> Array:
        """`[2, width]`: the least and the most that each level may be."""
        ends = np.full((2, self.width), [[-np.inf], [np.inf]])
        for index in self.prices:
            ends[:, index] = self.statistics[index].price_range
        for own in self.flows.values():
            ends[0, [own.mass, own.arriving, own.leaving]] = 0
        return ends

    @property
    def stated(self) -> list[int]:
        return [index for index, statistic in enumerate(self.statistics) if statistic.stated]

    @cached_property
    def formulas(self) -> list[Node]:
        entries = [own.events.entry for own in self.players if own.events.entry]
        felt = [formula for part in (*self.players, *self.statistics) for formula in part.formulas]  # type: ignore[attr-defined]
        return [*felt, *(formula for own in entries for formula in (own.rate, own.replacing))]

    def substituted(self, changes: Mapping[Node, Any]) -> Self:
        """Return it with some variables replaced in all its formulas."""

        def new(formula: Node) -> Node:
            return substituted([formula], changes)[0]

        players = [
            replace(
                own,
                drift=list(map(new, own.drift)),
                noise=list(map(new, own.noise)),
                shared=[list(map(new, column)) for column in own.shared],
                common=[list(map(new, column)) for column in own.common],
                running=new(own.running),
                terminal=new(own.terminal),
                counted=list(map(new, own.counted)),
                events=own.events.changed(new),
            )
            for own in self.players
        ]
        statistics = [
            replace(own, means={at: (w, new(f)) for at, (w, f) in own.means.items()}) for own in self.statistics
        ]
        return replace(self, players=players, statistics=statistics)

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
            "events": self.eventful,
            "long_run": self.long_run,
            "transition": self.before or self.after,
            "lasting_turnover": self.long_run and self.flows,
            "average_cost": self.averaged,
            "common_noise": self.common,
            "density": self.uses("density"),
            "tolled_density": self.uses("density") and self.planned,
            "edged_density": self.uses("density") and any(map(self._has_edges, self.players)),
            "rough_density": self.uses("density") and any(map(self._is_rough, self.players)),
            "pairs": self.uses("pair"),
            "terminal_pairs": any(player.terminal.uses("pair") for player in self.players),
            "stock_prices": self.stock_prices,
            "tolled_turnover": self.planned and any(map(self._turns_on_statistics, self.players)),
            "nonlinear": any(degree(own.drift, "x", "u") > 1 or degree(own.shocks, "x", "u") for own in self.players)
            or degree(self.formulas, "x", "u") > 2,
        }
        return frozenset(name for name, has in traits.items() if has)

    def _has_edges(self, player: Player) -> bool:
        """Say whether a start's density jumps anywhere within the bounds. The long run has forgotten it."""
        start, ends = player.initial, [self.space.low, self.space.high]
        even = isinstance(start, Uniform) and not start.region and np.array_equal([start.low, start.high], ends)
        return not (self.long_run or even or (isinstance(start, Mixture) and not start.pinned))

    def _is_rough(self, player: Player) -> bool:
        """Say whether `models.fokker_planck` lacks a part of a population's motion."""
        shared = [entry for column in player.shared for entry in column]
        uneven = any(own.uses("x", "u", "density") or self.walls.any() for own in shared)
        paired = any(own.uses("pair") for own in (*player.drift, *player.shocks))
        return bool(player.events or self.space.states or uneven or paired)

    def _turns_on_statistics(self, player: Player) -> bool:
        """Say whether an exit at once or an entry reads an aggregate."""
        events = player.events
        formulas = [formula for own in events.stops for formula in (own.counted, own.margin or ZERO)]
        formulas += [events.entry.rate, events.entry.replacing] if events.entry else []
        return any(own.uses("level") for own in formulas)

    @property
    def state_rows(self) -> list[int]:
        """The rows of simulated agents: each population's places, and then their weights if any mass may change."""
        return [*[self.dim] * len(self.players), len(self.players) * bool(self.flows)]

    def needs_level(self, index: int) -> bool:
        """Say whether a choice depends on the level of a population's Φ, and not only on its differences."""
        events = self.players[index].events
        entering = events.entry and (self.planned or events.entry.rate.uses("phi"))
        return bool(events.stops or events.hazard.reads or entering)

    def starts(self, index: int, count: int, rng: np.random.Generator) -> Array:
        """Return a population's agents at the first time, `[count, d]`."""
        return self.space.folded_rows(self.players[index].initial.sample(count, rng, "sobol"))

    def newcomers(self, index: int) -> Array:
        """Return rows that stand for those who arrive in a population, if any do."""
        entry = self.players[index].events.entry
        return self.space.folded_rows(entry.sample) if entry else np.zeros((0, self.dim))

    @property
    def walls(self) -> Array:
        """`[2, d]`: the lower and the upper bounds that there are, other than a period's or those of states."""
        smooth = np.isin(range(self.dim), self.space.smooth)
        return np.isfinite([self.space.low, self.space.high]) & ~self.space.periodic & smooth
