"""A network's size, and the weights that it may start from."""

from functools import cached_property

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.job import Arrays
from mfgtf.models.networks import hidden_ridges, nearest_regulator, neighbours
from mfgtf.models.policies import time_terms
from mfgtf.models.policies.jet import BENDS
from mfgtf.models.policies.network import input_count
from mfgtf.problem.formulas import arrays, ridges
from mfgtf.problem.formulas.nodes import TIME
from mfgtf.problem.model.game import Game

FREE_UNITS, UNITS_A_RIDGE = 8, 6  # wide ones: in any direction; and along each in which a formula bends
UNITS_A_TIE = 9  # along an axis that has neighbours
FEWEST_UNITS, NARROW_UNITS, ACTOR_UNITS = 32, 4, 24
FEW_TERMS, MANY_TERMS = (8, 3), (time_terms.COUNT, 8)  # functions of time: in an output, and within the net
FACTOR_TERMS = 3
UNFOLLOWED = 0.02  # of a function of time's range: what the few terms may miss it by
WEIGHTS_AN_INPUT = 200  # of the wide tanh units
USUAL_WEIGHTS, MOST_WEIGHTS = 7000, 14_000  # of those, since a step's work is the cube of all the weights
FIRST_CONTROLS = (0.0, -1.0, -2.0, -3.5, 1.0)  # what a bounded control's network may give at first
DENSE_INPUTS = 8  # up to which every unit reads them all
LEANING = 0.4  # of the steepness, in a unit that reads two axes
FEW_INPUTS = 16  # up to which the square units may turn from the axes
STEEPNESS = 1.8  # of a unit along a ridge
REACH = 1.8  # spreads from the middle, within which those units have their steps


class Blueprint:
    """One population's networks. `width` counts the wide tanh units, which `effort` multiplies unless given."""

    def __init__(self, game: Game, index: int, width: int | None = None, effort: int = 1) -> None:
        self.game, self.index, self.player = game, index, game.players[index]
        self.inputs = input_count(game) + 2 * int(game.space.periodic.sum())
        self.ridges = self._ridges()
        self.regulators = nearest_regulator.solutions(game, index) if nearest_regulator.helps(game, index) else []
        self.eventful = _is_eventful(game, index)
        self.terms, self.inner_terms = MANY_TERMS if self.regulators or self.eventful else FEW_TERMS
        if game.long_run:
            self.terms, self.inner_terms = 1, 0
        self.neighbours = self._neighbours()
        dense, sparse = (
            self.inputs + self.inner_terms + NARROW_UNITS + self.terms + FACTOR_TERMS,
            2 + self.inner_terms + self.terms,
        )
        each = float(np.mean([dense if own is None else sparse + len(own) for own in self.neighbours] or dense))
        wanted = [UNITS_A_RIDGE if own is None or not len(own) else UNITS_A_TIE for own in self.neighbours]
        budget = min(WEIGHTS_AN_INPUT * self.inputs, USUAL_WEIGHTS) / each
        usual = max(min(FREE_UNITS + sum(wanted), budget), FEWEST_UNITS * (self.inputs <= FEW_INPUTS), FREE_UNITS)
        self.width = int(min(width or effort * usual, MOST_WEIGHTS / each))

    def trained(self, weights: Arrays, actor: bool) -> Arrays:
        """Return which entries of each of the critic's matrices are trained, or of the actor's.

        A unit along an axis reads that and its neighbours, and goes to the output alone.
        """
        masks = {name: np.ones(own.shape, bool) for name, own in weights.items() if name.startswith("actor") == actor}
        if actor:
            return masks
        masks.pop("quadratic_output", None)
        masks["wide"][self.width :] = self.inputs <= FEW_INPUTS
        for unit, ridge in enumerate(self._placed(self.width)):
            if (others := self.neighbours[ridge]) is not None:
                masks["wide"][unit] = np.isin(range(self.inputs), [*others, np.abs(self.ridges[ridge]).argmax()])
                masks["narrow"][:, unit] = masks.get("wide_factor", masks["narrow"].T)[unit] = False
        return masks

    def choices(self, scales: Arrays, rng: np.random.Generator) -> list[Arrays]:
        """With the first weights Φ is the terminal cost. That may steer far too hard, so in the next it fades."""
        plain = self._weights(scales["spread"][:, 0], rng)
        if "actor_output" in plain:  # a control of one unit may spend a stock to nothing, or be far too timid
            bounded = np.isfinite(self.player.low) | np.isfinite(self.player.high)
            bias = np.outer(bounded, np.eye(plain["actor_output"].shape[1])[-1])
            return [plain | {"actor_output": own * bias} for own in FIRST_CONTROLS]
        if self.game.long_run:
            return [plain]
        found = [plain, *(_faded(plain, layer) for layer in time_terms.LAYERS)]
        if self.player.events.optional:  # an exit's own cost would solve the equation everywhere but at a kink
            return found[1:]
        sizes = scales["center"], scales["spread"], scales["costs"][0, 0]
        return found + [found[-1] | nearest_regulator.outputs(own, *sizes) for own in self.regulators]

    def of_a_density(self, scales: Arrays, rng: np.random.Generator) -> Arrays:
        """Return the first weights of a log-density, which has the same units as Φ."""
        plain = self._weights(scales["spread"][:, 0], rng)
        found = {name: own for name, own in plain.items() if not name.startswith(("actor", "quadratic"))}
        found = {name: own for name, own in found.items() if not name.endswith("factor")}
        return found if self.game.long_run else found | {"constant_output": np.zeros((1, time_terms.COUNT))}

    def _weights(self, spread: Array, rng: np.random.Generator) -> Arrays:
        inputs, width, along = self.inputs, self.width, self.ridges * np.resize(spread, self.inputs)
        along /= np.linalg.norm(along, axis=1, keepdims=True)

        def normal(rows: int, columns: int, size: float = 1.0) -> Array:
            return size * rng.standard_normal((rows, columns)) / np.sqrt(columns)

        def layer(count: int, terms: int) -> tuple[Array, Array]:
            """Most units start along the ridges, each at several places, and lean to its neighbours."""
            slopes, places, placed = normal(count, inputs), normal(count, 1), self._placed(count)
            each = len(placed) // max(len(along), 1)
            for unit, ridge in enumerate(placed):
                steepness, turn, others = STEEPNESS * rng.uniform(0.7, 1.3), unit // len(along), self.neighbours[ridge]
                slopes[unit], places[unit] = (
                    steepness * along[ridge],
                    steepness * REACH * ((2 * turn + 2) / (each + 1) - 1),
                )
                if others is not None and len(others):
                    slopes[unit, others[turn // 2 % min(len(others), 2)]] = (-1) ** turn * steepness
                    slopes[unit], places[unit] = LEANING * slopes[unit], LEANING * places[unit]
            return slopes, np.c_[normal(count, terms, 0.3), places]

        slopes, clock = layer(width, self.inner_terms)
        weights = {
            "wide": np.vstack([slopes, np.eye(inputs)]),
            "wide_clock": np.vstack([clock, np.zeros((inputs, self.inner_terms + 1))]),
            "narrow": np.c_[normal(NARROW_UNITS, width), normal(NARROW_UNITS, inputs, 0.3)],
            "narrow_clock": normal(NARROW_UNITS, self.inner_terms + 1, 0.3),
            "wide_output": np.zeros((width + inputs, self.terms)),
            "narrow_output": np.zeros((NARROW_UNITS, self.terms)),
            "linear_output": np.zeros((inputs, self.terms)),
            "gate_output": np.zeros((len(BENDS) + 1, self.terms)),  # and for the terminal cost itself
        }
        weights["narrow"] *= self.trained(weights, actor=False)["narrow"]
        if self.player.terminal.uses("x"):
            weights["wide_factor"] = np.zeros((width + inputs, FACTOR_TERMS))
            weights["linear_factor"] = np.zeros((inputs, FACTOR_TERMS))
        if self.game.needs_level(self.index):
            weights["constant_output"] = np.zeros((1, 1 if self.game.long_run else time_terms.COUNT))
        if self.regulators:
            weights["quadratic_output"] = np.zeros((inputs * inputs, self.terms))
        if not self.game.quadratic_in_controls[self.index]:
            count, units = len(self.player.controls), max(ACTOR_UNITS, 3 * len(along))
            weights["actor_first"] = np.hstack(layer(units, self.terms))
            weights["actor_second"] = normal(ACTOR_UNITS // 2, units + 1)
            weights["actor_output"] = np.zeros((count, units + ACTOR_UNITS // 2 + inputs + self.terms + 1))
        return weights

    @cached_property
    def _ties(self) -> neighbours.Ties:
        return neighbours.of(self.game, self.index)

    def _ridges(self) -> Array:
        """Return them in the network's inputs. Φ also bends at each bound, between states, and round a period."""
        game, unit = self.game, np.eye(self.inputs)
        walls = unit[[*np.flatnonzero(game.walls.any(0) & ~game.geometric), *game.space.states]]
        found = ridges.directions(self.player.formulas, game.dim)[: 2 * game.dim]
        if any(node.op == "call" and node.uses("x") for own in self.player.formulas for node in own.nodes()):
            bent = self._ties.bent  # a function shows no form, but trying it shows its ridges, or else its axes
            found = found if len(found) else hidden_ridges.of(game, self.index)
            found = found if len(found) or len(bent) > FEW_INPUTS else np.eye(game.dim)[bent]
        found = np.pad(found[~found[:, game.space.periodic].any(1)], [(0, 0), (0, self.inputs - game.dim)])
        found = found[np.abs(found @ walls.T).max(1, initial=0) < 1 - ridges.ALIKE]
        return np.vstack([walls, found, unit[input_count(game) :]])

    def _neighbours(self) -> list[Array | None]:
        """Return those of each ridge that lies along an axis, where there are too many inputs for all to read all."""
        game, wrapped = self.game, np.flatnonzero(self.game.space.periodic)
        if self.inputs <= DENSE_INPUTS or game.common or self.regulators:
            return [None] * len(self.ridges)
        axes = np.r_[: game.dim, wrapped, wrapped]  # of each input
        read = np.r_[~game.space.periodic, np.ones(2 * len(wrapped), bool)]

        def of(ridge: Array) -> Array | None:
            if (
                np.count_nonzero(ridge) > 1
                or (near := self._ties.neighbours[axes[at := np.abs(ridge).argmax()]]) is None
            ):
                return None
            found = np.concatenate([np.flatnonzero((axes == axis) & read) for axis in (axes[at], *near)])
            return found[found != at]

        return list(map(of, self.ridges))

    def _placed(self, count: int) -> Array:
        """Return the ridge of each of the first of so many units. The rest are free."""
        each = max(count - FREE_UNITS // 2, count // 2) // max(len(self.ridges), 1)
        return np.tile(range(len(self.ridges)), each).astype(int)


def may_widen(old: Arrays, new: Arrays) -> bool:
    """Say whether the `old` arrays are laid out as the `new` ones are, but for any fewer units."""

    def fits(name: str) -> bool:
        lacking = np.subtract(new[name].shape, old[name].shape)
        units = [0, 1] if name.endswith("narrow") else [1, 0] if "wide" in name else [0] * len(lacking)
        return bool((lacking >= 0).all() and (np.logical_not(lacking) | np.array(units, bool)).all())

    return all(name in old and old[name].ndim == own.ndim and fits(name) for name, own in new.items())


def widened(old: Arrays, new: Arrays) -> Arrays:
    """Return the `old` weights, with such of the `new` ones' tanh units as they lack. Those count for nothing yet."""
    count, more = len(old["wide"]) - old["wide"].shape[1], len(new["wide"]) - len(old["wide"])
    found = {name: old[name] for name in new}
    for name in (name for name in new if name.startswith("wide")):
        found[name] = np.insert(old[name], count, new[name][count : count + more], 0)
    return found | {"narrow": np.insert(old["narrow"], [count] * more, 0, 1)}


def _is_eventful(game: Game, index: int) -> bool:
    """Say whether some part of a formula changes in time in a way that the few terms cannot follow."""
    if game.long_run:
        return False
    parts = arrays.fixed_parts(game.players[index].formulas, "x", "u", "level", "pair", "density")
    times = game.clock.times(8 * game.clock.steps)
    signals = arrays.stacked([own for own in parts if own.uses("t")], {TIME: times}, times.shape).T
    terms = np.c_[time_terms.tabulated(times / times[-1])[:, time_terms.chosen(FEW_TERMS[0])], np.ones(len(times))]
    missed = signals - terms @ np.linalg.lstsq(terms, np.nan_to_num(signals, posinf=0, neginf=0))[0]
    return bool(
        game.clock.events
        or (missed.std(0) > UNFOLLOWED * np.ptp(signals, axis=0) + 1e-9 * np.abs(signals).max(0)).any()
    )


def _faded(weights: Arrays, layer: float) -> Arrays:
    """Return these weights, but with the terminal cost fading back in time at the rate of one of the `LAYERS`."""
    gate = weights["gate_output"].copy()
    place = time_terms.FIRST_LAYER + list(time_terms.LAYERS).index(layer)
    gate[-1] = -np.sqrt(layer / 3) * (time_terms.chosen(gate.shape[1]) == place)
    return weights | {"gate_output": gate}
