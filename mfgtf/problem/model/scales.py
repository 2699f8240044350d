"""A game's own sizes and paces, found by trying its formulas. Every step, guess and floor is a multiple of one.

So no answer depends on the user's units, or on where their origin lies.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mfgtf.backend import Array
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.arrays import Known
from mfgtf.problem.formulas.nodes import TIME, ZERO, Node, summands, total, variable, variables
from mfgtf.problem.model.rules import Rules

PROBES, FEW = 256, 16  # agents that formulas are tried on; and those that a whole range of sizes is tried on
SIZES = 10 ** np.arange(-36, 36.1, 0.25)[:, None]
UNIT_STEP = 1000  # a control's or a price's unit is a power of this, so that a model in handy units keeps them
ROUNDING = 1e-9  # of a cost: a bend that is no more than this is that of a straight line
PASSES = 4
RELAXED = 2  # relaxation times, after which a crowd has spread as far as it will
LASTING = 32  # relaxation times, for which a long run is followed at most
SETTLING = 4  # times over which a crowd spreads, for which one that pays its average cost is followed
WIDER = 100  # times the crowd, over which a pace must hold to count as sure


@dataclass(frozen=True)
class Scales:
    """
    Attributes:
        lengths: `[d]`: how far the agents differ along each axis, or move within `time`.
        controls: for each population, the unit of each control; and `prices`, that of each statistic that is a price.
        pace: the quickest rate at which agents move a length, by themselves or by choice.
        sure_pace: the rate at which they settle, by jumps or exits, or by a cost that bends. It holds far out too.
        last_pace: the rate to which the terminal cost spurs them.
    """

    lengths: Array
    time: float
    controls: list[Array]
    prices: Array
    pace: float = 0.0
    sure_pace: float = 0.0
    last_pace: float = 0.0


class Measured(Rules):
    """A game with its scales."""

    @cached_property
    def scales(self) -> Scales:
        return _measured(self)

    def first_control(self, index: int) -> Array:
        return first_control(self, index, self.scales)

    @cached_property
    def first_levels(self) -> Array:
        return first_levels(self, self.scales)

    def probes(self, index: int) -> Known:
        return probes(self, index, self.scales, self.first_levels)

    def variances(self, index: int) -> Array:
        """Return the variance that a population's noise adds to each axis in a unit of time, over its `probes`."""
        formulas = [self.players[index].covariance(axis, axis) for axis in range(self.dim)]
        return arrays.stacked(formulas, self.probes(index), (PROBES,)).mean(1)

    @property
    def duration(self) -> float:
        """The horizon. In the long run it is the time over which costs fade, unless all has settled long before."""
        if self.averaged:
            return SETTLING * self.scales.time
        return 1 / max(self.discount, self.scales.sure_pace / LASTING) if self.long_run else self.horizon

    @property
    def fading(self) -> float:
        """The rate at which a start ceases to matter in the long run."""
        return self.discount or 1 / self.duration

    @property
    def relaxations(self) -> float:
        """How many times over agents settle within the duration."""
        return self.scales.sure_pace * self.duration


def _measured(game: Rules) -> Scales:
    """Each scale depends on the others, so they are found in turns."""
    whole = game.whole_time
    starts = np.concatenate(
        [game.starts(index, PROBES, np.random.default_rng(0)) for index in range(len(game.players))]
    )
    spread = (starts - starts[0]).std(0)
    units = [np.ones(len(player.controls)) for player in game.players]
    scales = Scales(spread, whole, units, np.ones(len(game.statistics)))
    with np.errstate(all="ignore"):
        for turn in range(PASSES):
            before = scales
            scales = replace(scales, lengths=_lengths(game, scales, starts))
            trials = [_Trial(game, index, scales) for index in range(len(game.players))]
            scales = replace(scales, controls=[own.control_units() for own in trials], prices=_prices(game, trials))
            pace, last_pace = np.max([_Trial(game, own.index, scales).paces() for own in trials], 0)
            pace = max(pace, event_pace := max(own.event_pace() for own in trials))
            time = min(np.inf if game.averaged else whole, RELAXED / pace) if pace else whole
            scales = replace(scales, pace=float(pace), last_pace=float(last_pace))
            kept = all(map(np.array_equal, [scales.prices, *scales.controls], [before.prices, *before.controls]))
            if kept and 0.5 < time / scales.time < 2:
                break
            scales = replace(scales, time=math.sqrt(time * scales.time) if turn else time)
        wide = replace(scales, lengths=WIDER * _lengths(game, replace(scales, time=whole), starts))
        everyone = range(len(game.players))
        sure = min(max(_Trial(game, index, own).paces(bent=True)[0] for index in everyone) for own in (scales, wide))
    return replace(scales, sure_pace=float(max(sure, event_pace)))


def first_control(game: Rules, index: int, scales: Scales) -> Array:
    """Return zero, or where that is not strictly within the bounds, a control that is."""
    low, high, unit = game.players[index].low, game.players[index].high, scales.controls[index]
    with np.errstate(invalid="ignore"):
        inside = np.where(np.isinf(high), low + unit, np.where(np.isinf(low), high - unit, (low + high) / 2))
    return np.where((low < 0) & (high > 0), 0.0, inside)


def first_levels(game: Rules, scales: Scales) -> Array:
    """Return the statistics of the start under the `first_control`. A price is in the middle of its range.

    The user's `guess` stands in place of either.
    """
    levels = np.zeros(game.width)
    for index in game.prices:
        (low, high), unit = game.ranges[:, index], scales.prices[index]
        levels[index] = (low + high) / 2 if math.isfinite(high - low) else np.clip(0, low + unit, high - unit)
    levels[list(game.guess)] = list(game.guess.values())
    for index in (index for index in game.order if index not in game.guess):
        for who, (weight, formula) in game.statistics[index].means.items():
            known = probes(game, who, scales, levels, 0) | {TIME: 0.0}
            levels[index] += weight * np.mean(arrays.evaluate([formula], known)[0])
    for own in game.flows.values():  # a crowd that is replaced once while its costs count
        levels[own.mass], levels[[own.arriving, own.leaving]] = 1, 1 / game.whole_time
    return levels


def probes(game: Rules, index: int, scales: Scales, levels: Array, reach: float = 0.5) -> Known:
    """Return values for every variable: `PROBES` of a population's agents, with some controls and times."""
    player, rng = game.players[index], np.random.default_rng(0)
    x, first = game.starts(index, PROBES, rng), first_control(game, index, scales)
    room = np.minimum(np.minimum(first - player.low, player.high - first), scales.controls[index])
    density = np.exp(np.clip(-np.log(2.5 * np.maximum(x.std(0), 1e-3 * scales.lengths) + 1e-300).sum(), -200, 200))
    values: dict[str, Any] = {
        "x": x.T,
        "u": (first + reach * room * rng.uniform(-1, 1, (PROBES, len(first)))).T,
        "t": [game.whole_time * rng.random(PROBES)],
        "level": list(levels),
        "density": [density * rng.uniform(0.1, 1, PROBES) for _ in game.players],
        "pair": [0.0] * len(game.pairs),
        "rest": [0.0],
        "parameter": list(game.parameters),
    }
    return {variable(kind, at): value for kind, own in values.items() for at, value in enumerate(own)}


def scattered(game: Rules, known: Known, lengths: Array) -> Known:
    """Return the probes with their agents spread over these lengths."""
    axes = variables("x", game.dim)
    x = np.array([known[axis] for axis in axes]).T
    more = np.sqrt(np.maximum(1 - (x.std(0) / lengths) ** 2, 0)) * lengths
    x = game.space.folded_rows(x + more * np.random.default_rng(1).uniform(-1.7, 1.7, x.shape))
    return known | dict(zip(axes, x.T, strict=True))


def part_reading(formula: Node, name: Node) -> Node:
    """Return the summands that read a variable. The others would only add their rounding to its effect."""
    pairs = [pair for pair in summands(formula)[1] if name.data in pair[0].reads]
    return total([part for part, _ in pairs], [factor for _, factor in pairs])


def _lengths(game: Rules, scales: Scales, starts: Array) -> Array:
    """Where nothing tells agents apart, a hundredth of the bounds, or of the place itself, stands in."""
    levels, found = first_levels(game, scales), [(starts - starts[0]).std(0)]
    for index, player in enumerate(game.players):
        known, rest = probes(game, index, scales, levels), dict.fromkeys(variables("u", len(player.controls)), 0.0)
        variances = arrays.stacked([player.covariance(axis, axis) for axis in range(game.dim)], known | rest, (PROBES,))
        drifts = arrays.stacked(player.drift, known | rest, (PROBES,))
        for jump in player.events.jumps:
            for chance, to in jump.landings(2):
                moves = [jump.rate * (end - x) ** 2 for end, x in zip(to, variables("x", game.dim), strict=True)]
                variances = variances + chance * arrays.stacked(moves, known | rest, (PROBES,))
        found += [np.sqrt(_typical(variances) * scales.time), _typical(drifts) * scales.time / RELAXED]
    width = game.space.high - game.space.low
    otherwise = np.where(np.isfinite(width), width, np.abs(starts[0])) / 100
    lengths = np.where(np.isin(range(game.dim), game.space.smooth), np.minimum(np.max(found, 0), width), width / 2)
    return np.where(lengths > 0, lengths, np.where(otherwise > 0, otherwise, 1.0))


def _prices(game: Rules, trials: Sequence["_Trial"]) -> Array:
    """A price's unit changes a cost or a drift by as much as that varies among the agents."""
    units = np.ones(len(game.statistics))
    for at in game.prices:
        name, found = variable("level", at), []
        for own in trials:
            for formula in (own.player.running, *own.player.drift, own.player.terminal):
                if name.data in formula.reads:
                    once, twice = own.along([part_reading(formula, name)], name, 0.0, [1, 2])[0]
                    rest = arrays.stacked([formula - part_reading(formula, name)], own.known, (PROBES,))[0]
                    found += _crossing(_typical(twice - once), np.nanstd(rest))
        units[at] = _unit(min(found, default=1.0))
    return units


class _Trial:
    """One population's formulas, on agents who are spread over the lengths."""

    def __init__(self, game: Rules, index: int, scales: Scales) -> None:
        self.game, self.index, self.scales, self.player = game, index, scales, game.players[index]
        self.known = scattered(game, probes(game, index, scales, first_levels(game, scales)), scales.lengths)
        self.few = {name: np.ravel(value)[:FEW] for name, value in self.known.items()}
        self.lengths = np.array([np.std(self.known[axis]) for axis in variables("x", game.dim)])
        self.controls = variables("u", len(self.player.controls))

    def along(self, formulas: list[Node], name: Node, start: float, steps: Sequence[float]) -> Array:
        """Return `[formulas, steps, SIZES, FEW]`, where a variable is `start` plus a step times a size."""
        values = start + np.multiply.outer(steps, SIZES)
        return arrays.stacked(formulas, self.few | {name: values}, (len(steps), len(SIZES), FEW))

    def control_units(self) -> Array:
        """A unit moves an agent by a length within the time, or lies where the control's own cost is least."""
        player, units = self.player, []
        for name, low, high in zip(self.controls, player.low, player.high, strict=True):
            idle, sign = float(np.clip(0, low, high)), 1 if high > 0 else -1
            found = _crossing(self._pace_along(name, idle, sign), 1 / self.scales.time)
            for way in {sign, -1 if low < 0 else 1}:
                once, twice = self.along([part_reading(player.running, name)], name, idle, [way, 2 * way])[0]
                found += _crossing(np.median(twice - once, 1), 0.0) if np.isinf(high - low) else []
            units.append(_unit(min(max(found, default=1.0), high - low)))
        return np.array(units)

    def event_pace(self) -> float:
        """Return the rate at which an agent jumps or leaves, in the states where that is quick."""
        rates = arrays.stacked([total(self.player.events.rates.values())], self.known, (PROBES,))[0]
        return float(np.quantile(np.nan_to_num(rates, posinf=0), 0.9).clip(0))

    def paces(self, bent: bool = False) -> tuple[float, float]:
        """Agents go as fast as makes their effort equal to what their place costs, or the `bent` part of that."""
        player, first = self.player, first_control(self.game, self.index, self.scales)
        *drifts, running, terminal = self._variation([*player.drift, player.running, player.terminal])
        running = self._bend(player.running) if bent else running
        paces, last_paces = list(np.nan_to_num(drifts / self.lengths, posinf=0)), [0.0]
        for name, start, low, high in zip(self.controls, first, player.low, player.high, strict=True):
            sign, room = (1, high - start) if high - start >= start - low else (-1, start - low)
            pace = self._pace_along(name, start, sign)
            costs = self.along([part_reading(player.running, name)], name, start, [0, sign, 2 * sign])[0]
            effort = _typical(costs[2] - 2 * costs[1] + costs[0])
            effort[effort < ROUNDING * _typical(costs[2])] = 0
            for found, paid, stake in ((paces, effort, running), (last_paces, effort / pace, terminal)):
                size = min([*_crossing(np.nan_to_num(paid), stake), room])
                found += [np.interp(size, SIZES[:, 0], pace)] if stake and np.isfinite(size) else []
        return max(paces), max(last_paces)

    def _pace_along(self, name: Node, start: float, sign: int) -> Array:
        """Return the rate at which more of a control moves an agent by a length, for each of the `SIZES`."""
        player, rates = self.player, [np.zeros(len(SIZES))]
        shakes = any(own.uses("u") for own in player.shocks)
        for axis, length in enumerate(self.lengths):
            variance = player.covariance(axis, axis) if shakes else ZERO
            for formula, unit in ((player.drift[axis], length), (variance, length**2)):
                if name.data in formula.reads:
                    once, twice = self.along([part_reading(formula, name)], name, start, [sign, 2 * sign])[0]
                    rates.append(_typical(twice - once) / unit)
        for rate in (own for own in player.events.rates.values() if name.data in own.reads):
            once, twice = self.along([part_reading(rate, name)], name, start, [sign, 2 * sign])[0]
            rates.append(_typical(twice - once))
        return np.max(rates, 0)

    def _bend(self, formula: Node) -> float:
        """Return by how much a formula's mean over two agents differs from its value between them, four times."""
        places = {axis: self.known[axis] for axis in variables("x", self.game.dim)}
        first, middle, second = (
            arrays.stacked(
                [formula], self.known | {axis: x + share * (np.roll(x, 1) - x) for axis, x in places.items()}, (PROBES,)
            )[0]
            for share in (0, 0.5, 1)
        )
        bend = float(_typical(2 * (first + second - 2 * middle)))
        return bend if bend > ROUNDING * _typical(first) else 0.0

    def _variation(self, formulas: list[Node]) -> Array:
        """Return by how much each formula changes when two agents swap places."""
        swapped = {axis: np.roll(self.known[axis], 1) for axis in variables("x", self.game.dim)}
        here, there = (arrays.stacked(formulas, known, (PROBES,)) for known in (self.known, self.known | swapped))
        return _typical(here - there)


def _typical(values: Array) -> Array:
    """Return the mean size along the last axis, of the values that are finite."""
    finite = np.isfinite(values)
    return np.abs(np.where(finite, values, 0)).sum(-1) / np.maximum(finite.sum(-1), 1)


def _crossing(values: Array, target: float) -> list[float]:
    """Return the first of the `SIZES` at which the values rise past a target, if there is one."""
    return SIZES[1:][(values[:-1] < target) & (values[1:] > target)][:1, 0].tolist()


def _unit(size: float) -> float:
    return float(UNIT_STEP ** np.round(math.log(size, UNIT_STEP)))
