"""A network's size, and the weights that it may start from."""

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.job import Arrays
from mfgtf.models.networks import nearest_regulator
from mfgtf.models.policies import time_terms
from mfgtf.models.policies.jet import BENDS
from mfgtf.models.policies.network import input_count
from mfgtf.problem.formulas import ridges
from mfgtf.problem.model.game import Game

FREE_UNITS, UNITS_A_RIDGE = 8, 6  # wide ones: in any direction; and along each in which a formula bends
FEWEST_UNITS, NARROW_UNITS, ACTOR_UNITS = 32, 4, 24
TERMS, FACTOR_TERMS, INNER_TERMS = 8, 3, 3  # functions of time: in an output, in the factor, and within the net
USUAL_WEIGHTS, MOST_WEIGHTS = 7000, 14_000  # of the wide tanh units. A step's work is the cube of all the weights.
FEW_INPUTS = 16  # up to which the square units may turn from the axes
STEEPNESS, REACH = 1.8, 2.5  # of a unit along a ridge; and the spreads from the middle within which those have their steps


class Blueprint:
    """One population's networks. `width` counts the wide tanh units, and `effort` multiplies those of its own choice."""

    def __init__(self, game: Game, index: int, width: int | None = None, effort: int = 1) -> None:
        self.game, self.index, self.player = game, index, game.players[index]
        self.inputs, self.ridges = input_count(game) + 2 * int(game.space.periodic.sum()), self._ridges()
        self.regulators = nearest_regulator.solutions(game, index) if nearest_regulator.helps(game, index) else []
        self.terms = time_terms.COUNT if game.clock.events or self.regulators else TERMS
        each = self.inputs + INNER_TERMS + NARROW_UNITS + self.terms + FACTOR_TERMS
        usual = max(FREE_UNITS + UNITS_A_RIDGE * len(self.ridges), FEWEST_UNITS * (self.inputs <= FEW_INPUTS))
        self.width = min(width or effort * min(usual, USUAL_WEIGHTS // each), MOST_WEIGHTS // each)

    def trained(self, weights: Arrays, actor: bool) -> dict[str, int]:
        """Return how many rows of each of the critic's matrices are trained, or of the actor's."""
        rows = {name: len(own) for name, own in weights.items() if name.startswith("actor") == actor}
        rows.pop("quadratic_output", None)
        return rows if actor or self.inputs <= FEW_INPUTS else rows | {"wide": self.width}

    def choices(self, scales: Arrays, rng: np.random.Generator) -> list[Arrays]:
        """With the first weights Φ is the terminal cost. That may steer far too hard early on, so in the next it fades."""
        plain = self._weights(scales["spread"][:, 0], rng)
        if "actor_output" in plain:
            return [plain]
        found = [plain, *(_faded(plain, layer) for layer in time_terms.LAYERS)]
        sizes = scales["center"], scales["spread"], scales["costs"][0, 0]
        return found + [found[-1] | nearest_regulator.outputs(own, *sizes) for own in self.regulators]

    def _weights(self, spread: Array, rng: np.random.Generator) -> Arrays:
        inputs, width, along = self.inputs, self.width, self._scaled_ridges(spread)

        def normal(rows: int, columns: int, size: float = 1.0) -> Array:
            return size * rng.standard_normal((rows, columns)) / np.sqrt(columns)

        def layer(count: int, terms: int) -> tuple[Array, Array]:
            """Most units start along the ridges, each at several places."""
            slopes, places = normal(count, inputs), normal(count, 1)
            if each := max(count - FREE_UNITS, count // 2) // len(along) if len(along) else 0:
                steepness = STEEPNESS * rng.uniform(0.7, 1.3, (each * len(along), 1))
                slopes[: len(steepness)] = steepness * along.repeat(each, 0)
                steps = np.linspace(-REACH, REACH, each + 2)[1:-1]
                places[: len(steepness)] = steepness * np.tile(steps, len(along))[:, None]
            return slopes, np.c_[normal(count, terms, 0.3), places]

        slopes, clock = layer(width, INNER_TERMS)
        weights = {
            "wide": np.vstack([slopes, np.eye(inputs)]),
            "wide_clock": np.vstack([clock, np.zeros((inputs, INNER_TERMS + 1))]),
            "narrow": np.c_[normal(NARROW_UNITS, width), normal(NARROW_UNITS, inputs, 0.3)],
            "narrow_clock": normal(NARROW_UNITS, INNER_TERMS + 1, 0.3),
            "wide_output": np.zeros((width + inputs, self.terms)),
            "narrow_output": np.zeros((NARROW_UNITS, self.terms)),
            "linear_output": np.zeros((inputs, self.terms)),
            "gate_output": np.zeros((len(BENDS) + 1, self.terms)),  # and for the terminal cost itself
        }
        if self.player.terminal.uses("x"):
            weights["wide_factor"] = np.zeros((width + inputs, FACTOR_TERMS))
            weights["linear_factor"] = np.zeros((inputs, FACTOR_TERMS))
        if self.regulators:
            weights["quadratic_output"] = np.zeros((inputs * inputs, self.terms))
        if not self.game.quadratic_in_controls[self.index]:
            count, units = len(self.player.controls), max(ACTOR_UNITS, 3 * len(along))
            weights["actor_first"] = np.hstack(layer(units, self.terms))
            weights["actor_second"] = normal(ACTOR_UNITS // 2, units + 1)
            weights["actor_output"] = np.zeros((count, units + ACTOR_UNITS // 2 + inputs + self.terms + 1))
        return weights

    def _ridges(self) -> Array:
        """Φ also bends towards each bound."""
        game = self.game
        walls = np.eye(game.dim)[(game.walls.any(0) & ~game.geometric) | game.space.periodic]
        found = ridges.directions(self.player.formulas, game.dim)
        found = found[np.abs(found @ walls.T).max(1, initial=0) < 1 - ridges.ALIKE]
        return np.vstack([walls, found[: 2 * game.dim]])

    def _scaled_ridges(self, spread: Array) -> Array:
        """Return them in the network's inputs, where a periodic axis has a cosine and a sine."""
        game, turned = self.game, 2 * int(self.game.space.periodic.sum())
        along = self.ridges * spread[: game.dim] * ~game.space.periodic
        along = np.pad(along[along.any(1)], [(0, 0), (0, self.inputs - game.dim)])
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        return np.vstack([along, np.eye(self.inputs)[self.inputs - turned :]])


def widened(old: Arrays, new: Arrays) -> Arrays:
    """Return the `old` weights, with such of the `new` ones' tanh units as they lack. Those count for nothing yet."""
    more, found = len(new["wide"]) - len(old["wide"]), {name: old[name] for name in new}
    picks = np.linspace(0, len(new["wide"]) - new["wide"].shape[1] - 1, more).round().astype(int)
    for name in (name for name in new if name.startswith("wide")):
        found[name] = np.vstack([new[name][picks], old[name]])
    return found | {"narrow": np.pad(old["narrow"], [(0, 0), (more, 0)])}


def _faded(weights: Arrays, layer: float) -> Arrays:
    """Return these weights, but with the terminal cost fading back in time at the rate of one of the `LAYERS`."""
    gate = weights["gate_output"].copy()
    place = time_terms.FIRST_LAYER + list(time_terms.LAYERS).index(layer)
    gate[-1] = -np.sqrt(layer / 3) * (time_terms.chosen(gate.shape[1]) == place)
    return weights | {"gate_output": gate}
