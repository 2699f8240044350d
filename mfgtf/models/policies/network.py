"""A neural cost to go with exact second derivatives, and the control that goes with it.

Φ = terminal + gate(terminal, t) + net(z, t) + level(t), where the last three are zero at the horizon. The gate is a sum
of a few smooth steps in the terminal cost, which lets that fade or flatten back in time. z is the scaled state, with
the aggregates if there is common noise. The net has a wide layer of tanh and square units, and a narrow one after it;
the output weighs the units of both by functions of time.
"""

from functools import cached_property

import numpy as np

from mfgtf.backend import Array, Tensor, column, constant, tf, total
from mfgtf.models.policies.interface import Given, Weights
from mfgtf.problem.formulas.nodes import ZERO
from mfgtf.problem.formulas.tensors import Rows, interpolated, picked
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.space import FAR

WAVES = np.arange(1, 15)[:, None]  # half periods over the horizon
LAYERS = np.array([3.0, 9, 27, 81])[:, None]  # rates of decay back from the horizon, over it
CLOCK = 2 + len(WAVES) + len(LAYERS)
BENDS = np.linspace(-2.5, 2.5, 6)[:, None]  # where the gate has its steps, in spreads of the terminal cost
OUTPUTS = ("wide", "narrow", "linear", "gate")
ACTOR_WIDTH = 48
REACH = 1e9  # spreads, beyond which a state is read as if it lay there
EXACT_AXES, PROBES = 24, 4
STRIDE = 0.05  # spreads, over which the terminal cost's curvature is taken. That also counts a kink's.


def input_count(game: Game) -> int:
    return game.dim + game.width if game.common else game.dim


def first_weights(game: Game, index: int, width: int, rng: np.random.Generator) -> dict[str, Array]:
    """Return the trainable weights, with which Φ is the terminal cost."""
    inputs = input_count(game) + 2 * int(game.space.periodic.sum())
    squares, narrow = inputs, 32 if inputs <= 32 else 8

    def normal(rows: int, columns: int, size: float = 1.0) -> Array:
        return size * rng.standard_normal((rows, columns)) / np.sqrt(columns)

    weights = {
        "wide": np.vstack([normal(width, inputs), np.eye(inputs)]),
        "wide_clock": np.vstack([np.c_[normal(width, CLOCK, 0.3), normal(width, 1)], np.zeros((squares, CLOCK + 1))]),
        "narrow": np.c_[normal(narrow, width), normal(narrow, squares, 0.3)],
        "narrow_clock": normal(narrow, CLOCK + 1, 0.3),
        "wide_output": np.zeros((width + squares, CLOCK)),
        "narrow_output": np.zeros((narrow, CLOCK)),
        "linear_output": np.zeros((inputs, CLOCK)),
        "gate_output": np.zeros((len(BENDS) + 1, CLOCK)),  # and for the terminal cost itself
    }
    if game.inverse_prices[index] is None:
        seen, controls = inputs + CLOCK + 1, len(game.players[index].controls)
        weights |= {
            "actor_first": np.c_[normal(ACTOR_WIDTH, inputs), normal(ACTOR_WIDTH, CLOCK, 0.3), normal(ACTOR_WIDTH, 1)],
            "actor_second": normal(ACTOR_WIDTH, ACTOR_WIDTH + 1),
            "actor_output": np.zeros((controls, 2 * ACTOR_WIDTH + seen)),
        }
    return weights


def faded(weights: dict[str, Array], layer: int | None) -> dict[str, Array]:
    """Return first weights with which Φ is the terminal cost, fading back in time as one of the `LAYERS`."""
    found = {name: value.copy() for name, value in weights.items()}
    for name in (name for name in found if name.endswith("gate_output") and layer is not None):
        found[name][-1, layer - len(LAYERS)] = -np.sqrt(LAYERS[layer, 0] / 3)  # type: ignore[operator]
    return found


class Network:
    """Its weights are the `first_weights` and these.

    Attributes:
        center, spread: of the inputs.
        control_units: see `problem.model.scales`.
        last_levels: the game's, at the horizon.
        level: Φ's, at `level_times`.
        costs: the net's unit, a residual's, and the terminal cost's middle and spread along the paths.
    """

    def __init__(self, game: Game, index: int, weights: Weights) -> None:
        self.game, self.index, self.player, self.weights = game, index, game.players[index], weights

    def value(self, given: Given) -> Tensor:
        return Jet(self, given).value + interpolated(self.weights["level_times"], self.weights["level"], given["t"])

    def control(self, given: Given, jet: "Jet | None" = None) -> Tensor:
        """Where the Hamiltonian is quadratic in the control, its minimum; and otherwise a second network's."""
        jet, player, inverse = jet or Jet(self, given), self.player, self.game.inverse_prices[self.index]
        if inverse is None:
            return self._acted(tf.concat([jet.inputs, jet.clock], 0))
        costate, rest = jet.gradient[: self.game.dim], tf.tile(tf.zeros_like(given["t"]), [len(inverse), 1])
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(rest)
            rows = Rows(given | {"u": rest})
            paid, drift = rows([player.steering_cost]), rows(player.drift)
        slope = tape.gradient([paid, drift], rest, [tf.ones_like(paid), costate])
        diagonal = np.count_nonzero(inverse) == len(inverse)
        return -column(np.diag(inverse), slope) * slope if diagonal else -constant(inverse, slope) @ slope

    def _acted(self, seen: Tensor) -> Tensor:
        weights, player = self.weights, self.player
        first = tf.tanh(weights["actor_first"] @ seen)
        second = tf.tanh(weights["actor_second"] @ tf.concat([first, seen[-1:]], 0))
        raw = weights["actor_output"] @ tf.concat([first, second, seen], 0)
        raw = tf.minimum(tf.maximum(raw, -20), 20)
        below, above = np.isfinite(player.low), np.isfinite(player.high)
        low, high = np.where(below, player.low, 0), np.where(above, player.high, 0)
        unit = self.weights.get("control_units", 1.0)  # which a model before format 5 lacks
        forms = [  # each spans decades, so that a control's unit need be known only roughly
            (below & above, lambda: column(low, raw) + column(high - low, raw) * tf.sigmoid(2 * raw)),
            (below & ~above, lambda: column(low, raw) + unit * tf.exp(raw)),
            (~below & above, lambda: column(high, raw) - unit * tf.exp(raw)),
            (~below & ~above, lambda: unit * (tf.exp(raw) - tf.exp(-raw)) / 2),
        ]
        return tf.add_n([column(mask, raw) * form() for mask, form in forms if mask.any()])

    def terminal(self, state: Tensor) -> Tensor:
        """Return the terminal cost at columns of the state, with any aggregates under it."""
        game, zero = self.game, tf.zeros_like(state[:1])
        levels = state[game.dim :] if game.common else self.weights["last_levels"] + zero
        return Rows({"x": state[: game.dim], "t": zero + game.horizon, "level": levels})([self.player.terminal])


class Jet:
    """Φ without its level, and its derivatives, in the user's units. Each is built when first asked for."""

    def __init__(self, network: Network, given: Given) -> None:
        self.network, self.weights, game = network, network.weights, network.game
        self.state = tf.concat([given["x"], given["level"]], 0) if game.common and game.width else given["x"]
        self.share, weights = given["t"] / game.horizon, network.weights
        self.unit = weights["costs"][0]
        self.wrapped = np.flatnonzero(game.space.periodic).tolist()
        self.scale = column(np.append(~game.space.periodic, np.ones(input_count(game) - game.dim)), self.state)
        self.scale /= weights["spread"]
        self.inputs = tf.minimum(tf.maximum((self.state - weights["center"]) * self.scale, -REACH), REACH)
        if self.wrapped:
            self.turn = column(2 * np.pi / (game.space.high - game.space.low)[self.wrapped], self.state)
            angle = self.turn * picked(self.state, self.wrapped)
            self.cos, self.sin = tf.cos(angle), tf.sin(angle)
            self.inputs = tf.concat([self.inputs, self.cos, self.sin], 0)
        left, waves, layers = 1 - self.share, constant(WAVES, self.share), constant(LAYERS, self.share)
        self.angles, self.decays = np.pi * waves * left, tf.exp(-layers * left)
        self.basis = tf.concat(
            [left, left * left, tf.sin(self.angles) / waves, (1 - self.decays) / tf.sqrt(layers / 3)], 0
        )
        self.clock = tf.concat([self.basis, tf.ones_like(left)], 0)

    @cached_property
    def _wide(self) -> tuple[Tensor, Tensor, Tensor]:
        """The first layer, with its first and second derivatives."""
        weights = self.weights
        before = weights["wide"] @ self.inputs + weights["wide_clock"] @ self.clock
        count = before.shape[0] - self.inputs.shape[0]
        bent, straight = tf.tanh(before[:count]), before[count:]
        slope = 1 - bent * bent
        pairs = ((bent, straight * straight / 2), (slope, straight), (-2 * bent * slope, tf.ones_like(straight)))
        return tuple(tf.concat(pair, 0) for pair in pairs)  # type: ignore[return-value]

    @cached_property
    def _narrow(self) -> Tensor:
        return tf.tanh(self.weights["narrow"] @ self._wide[0] + self.weights["narrow_clock"] @ self.clock)

    @cached_property
    def _outputs(self) -> list[Tensor]:
        return [self.weights[f"{name}_output"] @ self.basis for name in OUTPUTS]

    @cached_property
    def _adjoints(self) -> tuple[Tensor, Tensor]:
        """The net's derivatives by the wide layer's units, and by what goes into the narrow one's."""
        narrow = self._outputs[1] * (1 - self._narrow * self._narrow)
        return self._outputs[0] + tf.matmul(self.weights["narrow"], narrow, transpose_a=True), narrow

    @cached_property
    def _terminal(self) -> tuple[Tensor, Tensor]:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(state := tf.identity(self.state))
            cost = self.network.terminal(state)
        return cost, tape.gradient(cost, state, unconnected_gradients="zero")

    @cached_property
    def _gate(self) -> tuple[Tensor, Tensor]:
        """Φ's first and second derivatives by the terminal cost."""
        bent, weights = self._bent(self._terminal[0]), self._outputs[3]
        slopes = weights[:-1] * (1 - bent * bent)
        return 1 + weights[-1:] + total(slopes), -2 * total(slopes * bent) / self.weights["costs"][3]

    def _bent(self, terminal: Tensor) -> Tensor:
        return tf.tanh((terminal - self.weights["costs"][2]) / self.weights["costs"][3] - constant(BENDS, terminal))

    @cached_property
    def value(self) -> Tensor:
        return (terminal := self.network.terminal(self.state)) + self._summed(self._outputs, terminal)

    def _summed(self, outputs: list[Tensor], terminal: Tensor) -> Tensor:
        (wide, narrow, linear, gate), (*_, mean, spread) = outputs, tf.unstack(self.weights["costs"])
        net = total(wide * self._wide[0]) + total(narrow * self._narrow) + total(linear * self.inputs)
        gated = gate[-1:] * (terminal - mean) + spread * total(gate[:-1] * self._bent(terminal))
        return self.unit * net + gated

    @cached_property
    def _pull(self) -> Tensor:
        """The net's gradient by its inputs."""
        return tf.matmul(self.weights["wide"], self._adjoints[0] * self._wide[1], transpose_a=True) + self._outputs[2]

    @cached_property
    def gradient(self) -> Tensor:
        count, turned = self.state.shape[0], len(self.wrapped)
        slope = self._pull[:count] * self.scale
        if turned:
            along = self.turn * (self._pull[-turned:] * self.cos - self._pull[count:-turned] * self.sin)
            slope += constant(np.eye(count)[:, self.wrapped], slope) @ along
        return self._gate[0] * self._terminal[1] + self.unit * slope

    @cached_property
    def _pace(self) -> Tensor:
        """The basis's derivative in time."""
        left = 1 - self.share
        parts = [
            tf.ones_like(left),
            2 * left,
            np.pi * tf.cos(self.angles),
            constant(np.sqrt(3 * LAYERS), left) * self.decays,
        ]
        return tf.concat(parts, 0) / -self.network.game.horizon

    @cached_property
    def rate(self) -> Tensor:
        """∂Φ/∂t."""
        weights, pace = self.weights, self._pace
        outputs = [weights[f"{name}_output"] @ pace for name in OUTPUTS]
        inner = total(self._adjoints[0] * self._wide[1] * (weights["wide_clock"][:, :-1] @ pace))
        inner += total(self._adjoints[1] * (weights["narrow_clock"][:, :-1] @ pace))
        return self._summed(outputs, self._terminal[0]) + self.unit * inner

    def diffusion(self, noise: Tensor | None, columns: list[Tensor]) -> Tensor:
        """Return ½ tr(Σ∇²Φ), for a `noise [d, N]` along each axis and more along `columns [inputs, N]`."""
        count, player = self.state.shape[0], self.network.player
        axes = [axis for axis, own in enumerate(player.noise) if own is not ZERO] if noise is not None else []
        plain, unit = [axis for axis in axes if axis not in self.wrapped], np.eye(count)
        columns = [*columns, *(column(unit[a], noise) * noise[a : a + 1] for a in axes if a in self.wrapped)]  # type: ignore[index]
        net = terminal = squared = 0 * self.share
        if plain:
            variances = tf.square(picked(noise, plain))
            net += self._along_axes(plain, variances * tf.square(picked(self.scale, plain)))
            terminal += self._terminal_along_axes(plain, variances)
            squared += total(variances * tf.square(picked(self._terminal[1], plain)))
        for own in columns:
            net += self._along(own)
            squared += tf.square(total(own * self._terminal[1]))
            size = tf.stop_gradient(tf.sqrt(total(tf.square(own / self.weights["spread"])) + 1e-12)) / STRIDE
            terminal += size * size * self._second_differences((own / size)[:, None])
        return (self._gate[0] * terminal + self._gate[1] * squared + self.unit * net) / 2

    def _terminal_along_axes(self, axes: list[int], variances: Tensor) -> Tensor:
        """Beyond `EXACT_AXES` it is Hutchinson's estimate, whose signs are the state's low digits."""
        spread, unit = picked(self.weights["spread"], axes), constant(np.eye(self.state.shape[0])[:, axes], variances)
        if len(axes) <= EXACT_AXES:
            return total(
                variances / (STRIDE * spread) ** 2 * self._second_differences(unit[:, :, None] * STRIDE * spread)
            )
        waves = np.arange(len(axes))[:, None, None] + np.arange(PROBES)[:, None] ** 2
        signs = tf.sign(
            tf.sin(997 * picked(self.inputs, axes)[:, None] * constant(1 + waves / 7, unit) + constant(waves, unit))
        )
        size = tf.stop_gradient(tf.sqrt(total(variances / spread**2) / len(axes) + 1e-12)) * 2 / STRIDE
        steps = tf.reshape(signs * (tf.sqrt(variances + 1e-30) / size)[:, None], [len(axes), -1])
        steps = steps if len(axes) == unit.shape[0] else unit @ steps
        return size * size * total(self._second_differences(tf.reshape(steps, [unit.shape[0], PROBES, -1]))) / PROBES

    def _along_axes(self, axes: list[int], variances: Tensor) -> Tensor:
        wide, narrow = tf.transpose(picked(tf.transpose(self.weights["wide"]), axes)), self.weights["narrow"]
        through = tf.reshape(tf.transpose(wide)[:, None] * narrow, [-1, wide.shape[0]]) @ self._wide[1]
        slopes = tf.reshape(through, [len(axes), narrow.shape[0], -1])
        return self._curved((wide * wide) @ variances, tf.reduce_sum(slopes * slopes * variances[:, None], 0))

    def _along(self, direction: Tensor) -> Tensor:
        tangent, bend = direction * self.scale, 0.0
        if turned := len(self.wrapped):
            angle = self.turn * picked(direction, self.wrapped)
            tangent = tf.concat([tangent, -self.sin * angle, self.cos * angle], 0)
            bend = -total(self._pull[-2 * turned :] * self.inputs[-2 * turned :] * tf.tile(angle * angle, [2, 1]))
        wide = self.weights["wide"] @ tangent
        return self._curved(wide * wide, tf.square(self.weights["narrow"] @ (self._wide[1] * wide))) + bend

    def _curved(self, wide: Tensor, narrow: Tensor) -> Tensor:
        """Take the squared tangents of what goes into each layer."""
        return total(self._adjoints[0] * self._wide[2] * wide) - 2 * total(self._adjoints[1] * self._narrow * narrow)

    def _second_differences(self, steps: Tensor) -> Tensor:
        """Map `[inputs, K, N or 1]` to the terminal cost's, `[K, N]`. One that is not finite counts for nothing."""
        if not self.network.player.terminal.reads:
            return tf.zeros_like(steps[0] + self.share)
        shifted = self.state[:, None] + tf.concat([steps, -steps], 1)
        costs = tf.reshape(self.network.terminal(tf.reshape(shifted, [steps.shape[0], -1])), [2, steps.shape[1], -1])
        differences = (costs[0] - self._terminal[0]) + (costs[1] - self._terminal[0])
        return tf.where(tf.abs(differences) < FAR, differences, tf.zeros_like(differences))
