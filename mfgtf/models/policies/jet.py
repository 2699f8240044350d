"""A neural cost to go, with its exact derivatives.

Φ = terminal + gate(terminal, t) + terminal · factor(z, t) + net(z, t), where all but the first are zero at the horizon.
The gate is a sum of a few smooth steps in the terminal cost, which lets that fade or flatten back in time. The factor
holds the many models whose Φ is a multiple of their terminal cost. z is the scaled state, with the aggregates if there
is common noise. The net has a wide layer of tanh and square units, and a narrow one after it; the output weighs the
units of both by functions of time.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mfgtf.backend import Tensor, column, constant, tf, total
from mfgtf.models.policies.interface import Given, Moments, Weights
from mfgtf.models.policies.time_terms import Timeless, TimeTerms
from mfgtf.problem.formulas.nodes import ZERO
from mfgtf.problem.formulas.tensors import picked
from mfgtf.problem.model.space import FAR

if TYPE_CHECKING:
    from mfgtf.models.policies.network import Network

BENDS = np.linspace(-2.5, 2.5, 6)[:, None]  # where the gate has its steps, in spreads of the terminal cost
OUTPUTS = ("wide", "narrow", "linear", "gate", "quadratic", "constant")
FACTORS = ("wide", "linear")
REACH = 1e9  # spreads, beyond which a state is read as if it lay there
EXACT_AXES, PROBES = 24, 4
STRIDE = 0.05  # spreads, over which the terminal cost's curvature is taken. That also counts a kink's.


class Layers:
    """Every product with a weight matrix. Training records them, to find each point's own gradient."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights

    def forward(self, name: str, columns: Tensor) -> Tensor:
        return self.weights[name] @ columns

    def backward(self, name: str, columns: Tensor) -> Tensor:
        return tf.matmul(self.weights[name], columns, transpose_a=True)

    def squared(self, variances: Tensor, partners: list[int] | None = None) -> Tensor:
        """Return the variance of what goes into each wide unit, from those of the inputs.

        With `partners`, it is the part that comes of each input's covariance with its partner.
        """
        return (self.weights["wide"] * self.partnered(partners)) @ variances

    def partnered(self, partners: list[int] | None) -> Tensor:
        return self.weights["wide"] if partners is None else tf.gather(self.weights["wide"], partners, axis=1)

    def through(self, slopes: Tensor) -> Tensor:
        """Return `[inputs, narrow, N]`: the gradient of what goes into each narrow unit, from the wide ones' slopes."""
        wide, narrow = self.weights["wide"], self.weights["narrow"]
        paths = tf.reshape(tf.transpose(wide)[:, None] * narrow, [-1, wide.shape[0]])
        return tf.reshape(paths @ slopes, [wide.shape[1], narrow.shape[0], -1])


class Jet:
    """Φ without any level that is found afterwards, and its derivatives, in the user's units, each built on demand.

    Attributes:
        inputs: z. A periodic axis is read by its cosine and its sine, and a geometric one by its logarithm.
        lengths: how far the state moves for one unit of z.
    """

    def __init__(self, network: "Network", given: Given) -> None:
        self.network, self.weights, self.layers, game = network, network.weights, network.layers, network.game
        self.state = tf.concat([given["x"], picked(given["level"], game.seen)], 0) if game.seen else given["x"]
        self.moments, self.zero, weights = Moments(given["t"], given.get("moments")), 0 * given["t"], self.weights
        self.time = (Timeless if game.long_run else TimeTerms)(self.moments.t, game.duration)
        self.unit, _, self.middle, self.span = network.costs
        self.wrapped, seen = np.flatnonzero(game.space.periodic).tolist(), self.state.shape[0] - game.dim
        place, self.lengths, self.bend = self.state, weights["spread"], None
        if "geometric" in weights:
            low, logs = column(np.pad(game.floors, (0, seen)), place), weights["geometric"] > 0
            gap = tf.where(logs, tf.maximum(place - low, 1 / FAR**0.5), tf.ones_like(place))
            place, self.lengths = tf.where(logs, tf.math.log(gap), place), self.lengths * gap
            self.bend = -weights["geometric"] / (self.lengths * gap)
        self.scale = (kept := column(np.append(~game.space.periodic, np.ones(seen)), place)) / self.lengths
        self.inputs = tf.minimum(tf.maximum((place - weights["center"]) * (kept / weights["spread"]), -REACH), REACH)
        if self.wrapped:
            self.turn = column(2 * np.pi / (game.space.high - game.space.low)[self.wrapped], self.state)
            angle = self.turn * picked(self.state, self.wrapped)
            self.cos, self.sin = tf.cos(angle), tf.sin(angle)
            self.inputs = tf.concat([self.inputs, self.cos, self.sin], 0)

    def _timed(self, name: str, terms: Tensor) -> Tensor:
        return self.moments.spread(self.layers.forward(name, terms))

    def _clocked(self, name: str) -> Tensor:
        return self._timed(name, self.time.with_one(self.weights[name].shape[1]))

    def _clock_rate(self, name: str) -> Tensor:
        return self._timed(name, tf.pad(self.time.rates(self.weights[name].shape[1] - 1), [[0, 1], [0, 0]]))

    def _in_time(self, names: tuple[str, ...], suffix: str, rows: Callable[[int], Tensor]) -> dict[str, Tensor]:
        kept = (name for name in names if name + suffix in self.weights)
        return {name: self._timed(name + suffix, rows(self.weights[name + suffix].shape[1])) for name in kept}

    @cached_property
    def _wide(self) -> tuple[Tensor, Tensor, Tensor]:
        """The first layer, with its first and second derivatives."""
        before = self.layers.forward("wide", self.inputs) + self._clocked("wide_clock")
        count = before.shape[0] - self.inputs.shape[0]
        bent, straight = tf.tanh(before[:count]), before[count:]
        slope, square = 1 - bent * bent, straight * straight / 2 - self.weights.get("mean_square", 0.0)
        pairs = ((bent, square), (slope, straight), (-2 * bent * slope, tf.ones_like(straight)))
        return tuple(tf.concat(pair, 0) for pair in pairs)  # type: ignore[return-value]

    @cached_property
    def _narrow(self) -> Tensor:
        return tf.tanh(self.layers.forward("narrow", self._wide[0]) + self._clocked("narrow_clock"))

    @cached_property
    def _factors(self) -> dict[str, Tensor]:
        return self._in_time(FACTORS, "_factor", self.time.values)

    @cached_property
    def _outputs(self) -> dict[str, Tensor]:
        return self._joined(self._in_time(OUTPUTS, "_output", self.time.values), self._factors)

    def _joined(self, outputs: dict[str, Tensor], factors: dict[str, Tensor]) -> dict[str, Tensor]:
        """With the terminal cost held, the factor's weights are more of the net's."""
        for name, own in factors.items():
            outputs[name] += own * ((self._terminal - self.weights["pivot"]) / self.span)
        return outputs

    @cached_property
    def _adjoints(self) -> tuple[Tensor, Tensor]:
        """The net's derivatives by the wide layer's units, and by what goes into the narrow one's."""
        narrow = self._outputs["narrow"] * (1 - self._narrow * self._narrow)
        return self._outputs["wide"] + self.layers.backward("narrow", narrow), narrow

    @cached_property
    def _terminal(self) -> Tensor:
        return self.network.terminal(self.state)

    @cached_property
    def _terminal_slope(self) -> Tensor:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(state := tf.identity(self.state))
            cost = self.network.terminal(state)
        return tape.gradient(cost, state, unconnected_gradients="zero")

    @cached_property
    def _steps(self) -> Tensor:
        return tf.tanh((self._terminal - self.middle) / self.span - constant(BENDS, self.zero))

    @cached_property
    def _gate(self) -> tuple[Tensor, Tensor]:
        """Φ's first and second derivatives by the terminal cost."""
        bent, weights, spread = self._steps, self._outputs["gate"], self.span
        slopes = weights[:-1] * (1 - bent * bent)
        factor = self.unit / spread * self._shallow(self._factors) if self._factors else 0.0
        return 1 + weights[-1:] + total(slopes) + factor, -2 * total(slopes * bent) / spread

    @cached_property
    def value(self) -> Tensor:
        return self._terminal + self._summed(self._outputs)

    def _shallow(self, outputs: dict[str, Tensor]) -> Tensor:
        return total(outputs["wide"] * self._wide[0]) + total(outputs["linear"] * self.inputs)

    def _summed(self, outputs: dict[str, Tensor]) -> Tensor:
        gate, mean, spread = outputs["gate"], self.middle, self.span
        net = self._shallow(outputs) + total(outputs["narrow"] * self._narrow)
        if "constant" in outputs:
            net += outputs["constant"]
        if "quadratic" in outputs:
            net += total(self.inputs * self._quadratic(outputs, self.inputs)) / 2
        return self.unit * net + gate[-1:] * (self._terminal - mean) + spread * total(gate[:-1] * self._steps)

    def _quadratic(self, outputs: dict[str, Tensor], columns: Tensor) -> Tensor:
        count = columns.shape[0]
        return tf.reduce_sum(tf.reshape(outputs["quadratic"], [count, count, -1]) * columns[:, None], 0)

    @cached_property
    def _pull(self) -> Tensor:
        """The net's gradient by its inputs."""
        pull = self.layers.backward("wide", self._adjoints[0] * self._wide[1]) + self._outputs["linear"]
        return pull + self._quadratic(self._outputs, self.inputs) if "quadratic" in self._outputs else pull

    def _by_state(self, pull: Tensor) -> Tensor:
        """Map a gradient by the inputs to that by the state."""
        count, turned = self.state.shape[0], len(self.wrapped)
        slope = pull[:count] * self.scale
        if turned:
            along = self.turn * (pull[-turned:] * self.cos - pull[count:-turned] * self.sin)
            slope += constant(np.eye(count)[:, self.wrapped], slope) @ along
        return slope

    @cached_property
    def gradient(self) -> Tensor:
        return self._gate[0] * self._terminal_slope + self.unit * self._by_state(self._pull)

    @cached_property
    def rate(self) -> Tensor:
        """∂Φ/∂t."""
        outputs = self._in_time(OUTPUTS, "_output", self.time.rates)
        outputs = self._joined(outputs, self._in_time(FACTORS, "_factor", self.time.rates))
        inner = total(self._adjoints[0] * self._wide[1] * self._clock_rate("wide_clock"))
        return self._summed(outputs) + self.unit * (inner + total(self._adjoints[1] * self._clock_rate("narrow_clock")))

    @cached_property
    def _crossing(self) -> Tensor:
        """What the terminal cost's slope multiplies in Φ's second derivatives."""
        crossing = self._gate[1] * self._terminal_slope
        if not self._factors:
            return crossing
        pull = self.layers.backward("wide", self._factors["wide"] * self._wide[1]) + self._factors["linear"]
        return crossing + 2 * self.unit / self.span * self._by_state(pull)

    def diffusion(self, noise: Tensor | None, columns: list[Tensor]) -> Tensor:
        """Return ½ tr(Σ∇²Φ), for a `noise [d, N]` along each axis and more along `columns [inputs, N]`."""
        count, player = self.state.shape[0], self.network.player
        axes = [axis for axis, own in enumerate(player.noise) if own is not ZERO] if noise is not None else []
        net = terminal = mixed = self.zero
        if axes:
            variances = tf.pad(tf.square(noise), [[0, count - len(player.noise)], [0, 0]])
            variances *= column(np.isin(range(count), axes), variances)
            net += self._along_axes(variances)
            terminal += self._terminal_along_axes(axes, picked(variances, axes))
            mixed += total(variances * self._terminal_slope * self._crossing)
        for own in columns:
            net += self._along(own)
            mixed += total(own * self._terminal_slope) * total(own * self._crossing)
            size = tf.stop_gradient(tf.sqrt(total(tf.square(own / self.lengths)) + 1e-12)) / STRIDE
            terminal += size * size * self._second_differences((own / size)[:, None])
        return (self._gate[0] * terminal + mixed + self.unit * net) / 2

    def _terminal_along_axes(self, axes: list[int], variances: Tensor) -> Tensor:
        """Beyond `EXACT_AXES` it is Hutchinson's estimate, whose signs are the state's low digits."""
        lengths, unit = picked(self.lengths, axes), constant(np.eye(self.state.shape[0])[:, axes], variances)
        if len(axes) <= EXACT_AXES:
            strides = STRIDE * lengths
            return total(variances / strides**2 * self._second_differences(unit[:, :, None] * strides))
        waves = np.arange(len(axes))[:, None, None] + np.arange(PROBES)[:, None] ** 2
        signs = tf.sign(
            tf.sin(997 * picked(self.inputs, axes)[:, None] * constant(1 + waves / 7, unit) + constant(waves, unit))
        )
        size = tf.stop_gradient(tf.sqrt(total(variances / lengths**2) / len(axes) + 1e-12)) * 2 / STRIDE
        steps = tf.reshape(signs * (tf.sqrt(variances + 1e-30) / size)[:, None], [len(axes), -1])
        steps = steps if len(axes) == unit.shape[0] else unit @ steps
        return size * size * total(self._second_differences(tf.reshape(steps, [unit.shape[0], PROBES, -1]))) / PROBES

    def _along_axes(self, variances: Tensor) -> Tensor:
        scaled, paths = variances * tf.square(self.scale), self.layers.through(self._wide[1])
        wide, narrow, bend = 0.0, 0.0, self._bent_by_logs(variances)
        if turned := len(self.wrapped):  # an angle moves its cosine and its sine together
            count, angles = scaled.shape[0], tf.tile(self.turn**2 * picked(variances, self.wrapped), [2, 1])
            partners = [*range(count), *(count + np.roll(range(2 * turned), turned)).tolist()]
            together = tf.pad(-angles * tf.tile(self.cos * self.sin, [2, 1]), [[count, 0], [0, 0]])
            scaled = tf.concat([scaled, angles * tf.square(tf.concat([self.sin, self.cos], 0))], 0)
            wide = self.layers.squared(together, partners)
            narrow = tf.reduce_sum(paths * tf.gather(paths, partners) * together[:, None], 0)
            bend -= total(self._pull[count:] * self.inputs[count:] * angles)
            if "quadratic" in self._outputs:
                pairs = [at * len(partners) + other for at, other in enumerate(partners)]
                bend += total(tf.gather(self._outputs["quadratic"], pairs) * together)
        narrow += tf.reduce_sum(tf.square(paths) * scaled[:, None], 0)
        found = self._curved(wide + self.layers.squared(scaled), narrow) + bend
        if "quadratic" in self._outputs:
            found += total(self._outputs["quadratic"][:: scaled.shape[0] + 1] * scaled)
        return found

    def _along(self, direction: Tensor) -> Tensor:
        tangent, bend = direction * self.scale, self._bent_by_logs(direction * direction)
        if turned := len(self.wrapped):
            angle = self.turn * picked(direction, self.wrapped)
            tangent = tf.concat([tangent, -self.sin * angle, self.cos * angle], 0)
            bend -= total(self._pull[-2 * turned :] * self.inputs[-2 * turned :] * tf.tile(angle * angle, [2, 1]))
        if "quadratic" in self._outputs:
            bend += total(tangent * self._quadratic(self._outputs, tangent))
        wide = self.layers.forward("wide", tangent)
        return self._curved(wide * wide, tf.square(self.layers.forward("narrow", self._wide[1] * wide))) + bend

    def _bent_by_logs(self, variances: Tensor) -> Tensor:
        return 0.0 if self.bend is None else total(self._pull[: variances.shape[0]] * self.bend * variances)

    def _curved(self, wide: Tensor, narrow: Tensor) -> Tensor:
        """Take the squared tangents of what goes into each layer."""
        return total(self._adjoints[0] * self._wide[2] * wide) - 2 * total(self._adjoints[1] * self._narrow * narrow)

    def _second_differences(self, steps: Tensor) -> Tensor:
        """Map `[inputs, K, N or 1]` to the terminal cost's, `[K, N]`. One that is not finite counts for nothing."""
        if not self.network.player.terminal.reads:
            return tf.zeros_like(steps[0] + self.zero)
        shifted = self.state[:, None] + tf.concat([steps, -steps], 1)
        costs = tf.reshape(self.network.terminal(tf.reshape(shifted, [steps.shape[0], -1])), [2, steps.shape[1], -1])
        differences = (costs[0] - self._terminal) + (costs[1] - self._terminal)
        return tf.where(tf.abs(differences) < FAR, differences, tf.zeros_like(differences))
