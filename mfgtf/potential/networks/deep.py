"""A potential deep enough for sharp features: thin arms, doors and corners."""

from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor, Weights, total
from mfgtf.potential.networks import clock
from mfgtf.potential.networks.activations import Keep, silu
from mfgtf.potential.networks.potential import BasePotential, Jet, Series, whole_number
from mfgtf.potential.networks.waves import sine_and_cosine

MANY_AXES = 64  # with more, the Laplacian's pass for each axis makes every agent dear
QUADRATIC_TERMS = 3  # of time, in the quadratic part
FIXED = ("frequencies", "travel", "scales")
TIME_RANGE = 0.97  # of the Chebyshev polynomials' interval, at whose very ends the angle has no derivative


@keras.saving.register_keras_serializable("mfgtf")
class DeepPotential(BasePotential):
    """Φ(x, t) = w(t)ᵀu + c(t)ᵀx + ½ xᵀA(t)x for t in [0, 1], where u is the last layer of a ResNet of SiLU units.

    The first layer sees x, and the sine and cosine of `waves` projections of x whose frequencies are about
    `frequency`. It also sees the `squares` of learned projections, with which it can form distances. Every bias, w and
    c are sums of `time_terms` Chebyshev polynomials in t. Calling the layer gives Φ with its gradient, time derivative
    and exact Laplacian. The gradient costs two passes, and the Laplacian one more for each dimension.

    The weights `travel` and `scales` can put all this in a frame that moves and grows with a crowd: the potential is
    then s Φ(y, t) at y = (x − t·travel)/s, for s linear in t, plus the quadratic whose flow keeps y fixed.
    """

    keeps = False
    costly = True

    def __init__(
        self,
        dim: int,
        width: int = 64,
        depth: int = 2,
        waves: int = 16,
        time_terms: int = 8,
        frequency: float = 2.0,
        seed: int = 0,
        *,
        squares: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(dim, width, depth, **kwargs)
        self.waves = whole_number("waves", waves, 0)
        self.time_terms = whole_number("time_terms", time_terms, QUADRATIC_TERMS)
        rng = np.random.default_rng(seed)
        time_spreads = 0.5 / (1 + np.arange(time_terms))
        self._add("kernel", rng.normal(0, 1 / np.sqrt(dim), (width, dim)))
        if waves:
            self._add("frequencies", rng.normal(0, frequency / np.sqrt(dim), (waves, dim)), trainable=False)
            self._add("wave_kernel", rng.normal(0, 0.3 / np.sqrt(waves), (width, 2 * waves)))
        for layer in range(depth + 1):
            self._add(f"bias_{layer}", rng.normal(0, time_spreads, (width, time_terms)))
            if layer:
                self._add(f"kernel_{layer}", rng.normal(0, 1 / np.sqrt(width), (width, width)))
        self.squares = whole_number("squares", squares, 0)
        if squares:
            self._add("projection_kernel", rng.normal(0, 1 / np.sqrt(dim), (squares, dim)))
            self._add("bias_projections", rng.normal(0, time_spreads, (squares, time_terms)))
            self._add("square_kernel", rng.normal(0, 0.5 / np.sqrt(squares), (width, squares)))
        self._add("travel", np.zeros((dim, 1)), trainable=False)
        self._add("scales", np.array([[1.0, 0.0]]), trainable=False)  # s at the start, and its rate
        self._add("readout", np.zeros((width, time_terms)))
        self._add("linear", np.zeros((dim + 1, time_terms)))  # the last row is Φ's level
        self._add("quadratic", np.zeros((QUADRATIC_TERMS * dim, dim)))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"waves": self.waves, "time_terms": self.time_terms, "squares": self.squares}

    def prepare(self, weights: Weights) -> Weights:
        halves = tf.reshape(weights["quadratic"], [QUADRATIC_TERMS, self.dim, self.dim])
        forms = (halves + tf.transpose(halves, [0, 2, 1])) / 2
        kept = {name: value for name, value in weights.items() if "kernel" in name or name in FIXED}
        traces = tf.reduce_sum(forms * tf.eye(self.dim, dtype=forms.dtype), [1, 2])
        return kept | {"forms": tf.reshape(forms, [-1, self.dim]), "traces": traces[:, None]}

    def curves(self, weights: Weights, time: Tensor) -> tuple[Weights, Weights]:
        values, rates = clock.chebyshev(time, self.time_terms, TIME_RANGE)
        return {"time": values, "time_rate": rates, "clock": time}, {}

    def series(self, weights: Weights) -> dict[str, Series]:
        names = ["readout", "linear", *(name for name in sorted(weights) if name.startswith("bias_"))]
        mix = tf.eye(QUADRATIC_TERMS, self.time_terms, dtype=weights["readout"].dtype)
        entries = {name: weights[name] for name in names} | {"mix": mix}
        values = {name: Series(rows, "time") for name, rows in entries.items()}
        rates = {f"{name}_rate": Series(rows, "time_rate") for name, rows in entries.items()}
        return values | rates | {"clock": Series(tf.ones_like(mix[:1, :1]), "clock")}

    def jet(self, prepared: Weights, scheduled: Weights, position: Tensor, keep: Keep | None = None) -> Jet:
        return _FramedJet(prepared | scheduled, self.depth, position)


class _FramedJet:
    def __init__(self, parts: Weights, depth: int, position: Tensor) -> None:
        self.travel, self.growth = parts["travel"], parts["scales"][:, 1:]
        self.scale = parts["scales"][:, :1] + self.growth * parts["clock"]
        self.inputs = (position - self.travel * parts["clock"]) / self.scale
        self.network = NetworkJet(parts, depth, self.inputs)
        self.volume_rate = self.log_volume = tf.zeros([1, 1], position.dtype)

    @cached_property
    def phi(self) -> Tensor:
        return self.scale * (self.network.phi - total((self.travel + self.growth / 2 * self.inputs) * self.inputs))

    @cached_property
    def gradient(self) -> Tensor:
        return self.network.gradient - self._frame_velocity

    @cached_property
    def time_derivative(self) -> Tensor:
        in_frame = self.growth / self.scale * self.phi + self.scale * self.network.time_derivative
        return in_frame - total(self.gradient * self._frame_velocity)

    @cached_property
    def varying_laplacian(self) -> Tensor:
        return (self.network.laplacian - self.growth * self.inputs.shape[0]) / self.scale

    def curvature(self, directions: Tensor, factors: Tensor) -> Tensor:
        """See `NetworkJet.curvature`."""
        of_frame = self.growth * total(tf.reduce_sum(directions * directions, 0) * factors)
        return (self.network.curvature(directions, factors) - of_frame) / self.scale

    @cached_property
    def _frame_velocity(self) -> Tensor:
        return self.travel + self.growth * self.inputs


class NetworkJet:
    def __init__(self, parts: Weights, depth: int, position: Tensor) -> None:
        self.parts, self.position = parts, position
        self.kernels = [parts[f"kernel_{layer + 1}"] for layer in range(depth)]
        first = parts["kernel"] @ position + parts["bias_0"]
        if "frequencies" in parts:
            self.sines, self.cosines = sine_and_cosine(parts["frequencies"] @ position)
            first += parts["wave_kernel"] @ tf.concat([self.sines, self.cosines], 0)
        if "square_kernel" in parts:
            self.projections = parts["projection_kernel"] @ position + parts["bias_projections"]
            first += parts["square_kernel"] @ (self.projections * self.projections / 2)
        self.features, slope, curvature = silu(first)
        self.slopes, self.curvatures = [slope], [curvature]
        for layer, kernel in enumerate(self.kernels, 1):
            value, slope, curvature = silu(kernel @ self.features + parts[f"bias_{layer}"])
            self.features += value
            self.slopes.append(slope)
            self.curvatures.append(curvature)

    @cached_property
    def phi(self) -> Tensor:
        return self._outer_sum("")

    @cached_property
    def gradient(self) -> Tensor:
        parts = self.parts
        gradient = tf.transpose(parts["kernel"]) @ self._by_inputs[0] + parts["linear"][:-1] + self._bend("mix")
        if "square_kernel" in parts:
            gradient += tf.transpose(parts["projection_kernel"]) @ (self._by_squares * self.projections)
        if "frequencies" not in parts:
            return gradient
        by_sines, by_cosines = self._by_waves
        return gradient + tf.transpose(parts["frequencies"]) @ (by_sines * self.cosines - by_cosines * self.sines)

    @cached_property
    def time_derivative(self) -> Tensor:
        through_biases = (self.parts[f"bias_{layer}_rate"] * by_input for layer, by_input in enumerate(self._by_inputs))
        rate = self._outer_sum("_rate") + total(sum(through_biases))
        if "square_kernel" in self.parts:
            rate += total(self._by_squares * self.projections * self.parts["bias_projections_rate"])
        return rate

    @cached_property
    def laplacian(self) -> Tensor:
        return total(self.parts["traces"] * self.parts["mix"]) + self._units_curvature(None, 1.0)

    def curvature(self, directions: Tensor, factors: Tensor) -> Tensor:
        """Return Σₖ factorₖ · dₖᵀ∇²Φ dₖ for `directions [d, k, N or 1]` and `factors [k, N or 1]`."""
        quadratic = forms_curvature(self.parts["forms"], self.parts["mix"], directions, factors)
        return quadratic + self._units_curvature(directions, factors)

    def _units_curvature(self, directions: Tensor | None, factors: Tensor) -> Tensor:
        """Σ over the units of ∂Φ/∂output · σ″ · |∇input|², with the first features' own. `None` stands for the axes."""

        def along(kernel: Tensor) -> Tensor:
            return kernel[:, :, None] if directions is None else product(kernel, directions)

        def squared(tangents: Tensor) -> Tensor:
            return tf.reduce_sum(tangents * tangents if directions is None else tangents * tangents * factors, 1)

        parts, of_features = self.parts, 0.0
        tangents = along(parts["kernel"])  # ∂input/∂x of every unit, `[m, k, N]`
        if "frequencies" in parts:
            rates, (by_sines, by_cosines) = along(parts["frequencies"]), self._by_waves
            of_features = -total(squared(rates) * (by_sines * self.sines + by_cosines * self.cosines))
            turned = tf.concat([self.cosines, -self.sines], 0)
            tangents += product(parts["wave_kernel"], turned[:, None] * tf.concat([rates, rates], 0))
        if "square_kernel" in parts:
            rates = along(parts["projection_kernel"])
            of_features += total(squared(rates) * self._by_squares)
            tangents += product(parts["square_kernel"], self.projections[:, None] * rates)
        jacobian, bends = 0.0, 0.0
        for layer, (slope, curvature) in enumerate(zip(self.slopes, self.curvatures, strict=True)):
            if layer:
                tangents = product(self.kernels[layer - 1], jacobian)
            bends += self._by_outputs[layer] * curvature * squared(tangents)
            jacobian += slope[:, None] * tangents
        return of_features + total(bends)

    @cached_property
    def _by_outputs(self) -> list[Tensor]:
        """∂Φ/∂u for each layer's output u."""
        adjoints = [self.parts["readout"]]
        for kernel, slope in zip(self.kernels[::-1], self.slopes[:0:-1], strict=True):
            adjoints.insert(0, adjoints[0] + tf.transpose(kernel) @ (adjoints[0] * slope))
        return adjoints

    @cached_property
    def _by_inputs(self) -> list[Tensor]:
        return [adjoint * slope for adjoint, slope in zip(self._by_outputs, self.slopes, strict=True)]

    @cached_property
    def _by_waves(self) -> list[Tensor]:
        return tf.split(tf.transpose(self.parts["wave_kernel"]) @ self._by_inputs[0], 2)

    @cached_property
    def _by_squares(self) -> Tensor:
        return tf.transpose(self.parts["square_kernel"]) @ self._by_inputs[0]

    def _outer_sum(self, suffix: str) -> Tensor:
        """Return Φ, or with the suffix `_rate` its rate of change while the last layer is held."""
        linear = self.parts[f"linear{suffix}"]
        polynomial = total((linear[:-1] + self._bend(f"mix{suffix}") / 2) * self.position) + linear[-1:]
        return total(self.parts[f"readout{suffix}"] * self.features) + polynomial

    def _bend(self, mix: str) -> Tensor:
        """Return A x, or its rate of change."""
        products = tf.split(self.parts["forms"] @ self.position, QUADRATIC_TERMS)
        return sum(product * self.parts[mix][term : term + 1] for term, product in enumerate(products))


def forms_curvature(forms: Tensor, mix: Tensor, directions: Tensor, factors: Tensor) -> Tensor:
    """Return `NetworkJet.curvature` for Σⱼ mixⱼ · ½xᵀFⱼx, where `forms` stacks the matrices Fⱼ."""
    (dim, count), agents = directions.shape[:2], tf.shape(directions)[2]
    bent = tf.reshape(product(forms, directions), [mix.shape[0], dim, count, agents])
    return total(mix * tf.reduce_sum(tf.reduce_sum(bent * directions, 1) * factors, 1))


def product(kernel: Tensor, tangents: Tensor) -> Tensor:
    """Multiply every agent's `[k, d]` matrix in `[k, d, N]` by `kernel`."""
    (rows, dim), agents = tangents.shape[:2], tf.shape(tangents)[2]
    return tf.reshape(kernel @ tf.reshape(tangents, [rows, dim * agents]), [kernel.shape[0], dim, agents])
