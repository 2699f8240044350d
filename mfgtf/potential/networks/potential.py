"""The potential Φ(x, t) of the paper, and what every potential offers."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, Weights, total
from mfgtf.core.weighted import Weighted
from mfgtf.errors import InputError
from mfgtf.potential.networks.activations import Keep, kept_log_cosh, log_cosh
from mfgtf.potential.networks.resnet import ResNet, adjoint_product, repeated


class Jet(Protocol):
    """Φ and its derivatives at a batch of agents, one in each column.

    The Laplacian is `varying_laplacian` − `volume_rate`. The second part depends on time alone and has the
    integral `log_volume` from t = 0, so the characteristics take it exactly.
    """

    volume_rate: Tensor
    log_volume: Tensor

    @property
    def phi(self) -> Tensor: ...

    @property
    def gradient(self) -> Tensor: ...

    @property
    def time_derivative(self) -> Tensor: ...

    @property
    def varying_laplacian(self) -> Tensor: ...


class Series(NamedTuple):
    """An entry of the schedule, less its offset: `coefficients`, `[rows, k]`, times the named basis, `[k, T]`."""

    coefficients: Tensor
    basis: str


def whole_number(name: str, value: Any, least: int) -> int:
    if not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of {least} or more.")
    return int(value)


class BasePotential(Weighted):
    """A potential as pure functions of its weights, so that training can keep all but `jet` out of its loop."""

    warp = 1.0  # see `clock.warped`
    guide_warp: float | None = None  # the clock on which its gain is smooth, if that soars at the end
    least_steps = 1  # of RK4 over the horizon, under which its flow is unstable
    most_steps = 512  # that scoring may take, if it is `costly`
    knots: Sequence[float] = ()  # see `clock.paced`
    growth = 0.0  # δ², if mass grows at the rate −Φ/δ²
    reach = 1e9  # solver lengths beyond which a query is drawn in, so that every square is finite in float32
    keeps = True  # whether a jet may pass anything through `keep`
    costly = False  # whether its Laplacian is too dear to take for every pixel of a figure
    steers = False  # whether its jets have a `control`: the cost to go under diffusion, which then needs no score
    straight = False  # whether `displace` gives its flow in closed form
    swells = False  # whether its jets have a `log_volume`
    exact = False  # whether it solves the HJB equation everywhere, and not only along the crowd's paths
    flow_error = far_error = 0.0  # as judged: of `displace`, in spreads; and of an `exact` Φ far from the crowd
    merges = False  # whether paths join at `merging_times`, so that the way back takes a search
    elementwise = 0  # how many of the schedule's first entries cost a jet no more with a column for each agent

    def __init__(self, dim: int, width: int, depth: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.dim, self.width = whole_number("dim", dim, 1), whole_number("width", width, 1)
        self.depth = whole_number("depth", depth, 0)
        self.built = True

    def prepare(self, weights: Weights) -> Weights:
        """Return what `jet` needs that is the same at all times."""
        raise NotImplementedError

    def curves(self, weights: Weights, time: Tensor) -> tuple[Weights, Weights]:
        """Return the bases of `series`, and the offsets of those entries that have one. No trained weight enters."""
        raise NotImplementedError

    def series(self, weights: Weights) -> dict[str, Series]:
        """Return the part of each entry of the schedule that training changes."""
        raise NotImplementedError

    def schedule(self, weights: Weights, time: Tensor) -> Weights:
        """Return what `jet` needs that depends on time alone: `[k, T]` arrays for times `[1, T]`."""
        bases, offsets = self.curves(weights, time)
        sums = {name: coefficients @ bases[basis] for name, (coefficients, basis) in self.series(weights).items()}
        return sums | {name: sums[name] + offset for name, offset in offsets.items()}

    def snapshots(self, weights: Weights, times: Array) -> list[Weights]:
        """Return the `schedule` of each of some times, eagerly, for the price of one."""
        table = {name: rows.numpy() for name, rows in self.schedule(weights, tf.constant(times[None])).items()}
        return [{name: tf.constant(rows[:, [at]]) for name, rows in table.items()} for at in range(len(times))]

    def jet(self, prepared: Weights, scheduled: Weights, position: Tensor, keep: Keep | None = None) -> Jet:
        """Return the potential at positions `[d, N]`.

        What the adjoint had better store than repeat, on the way to the gradient and the Laplacian, passes through
        `keep(name, value)`. Such a jet may be differentiated only once.
        """
        raise NotImplementedError

    def displace(
        self, prepared: Weights, position: Tensor, start: Tensor, end: Tensor, onward: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Return where a `straight` potential's flow carries `position`, and the log-determinant of that map.

        `onward` promises that nobody goes back in time, which may spare much compiling.
        """
        raise NotImplementedError

    def merging_times(self, starts: Array) -> Array:
        """Return when the path from each of `starts [N, d]` joins others', for a potential that `merges`."""
        raise NotImplementedError

    @property
    def curved_axes(self) -> int:
        """How many of the first axes its flow bends. Along the others it is that of an independent Gaussian."""
        return self.dim

    def call(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        """Map `x [N, d]` and `t [N]` to `phi`, `gradient [N, d]`, `time_derivative` and `laplacian`."""
        position, weights = self.columns(x), self.tensors()
        jet = self.jet(self.prepare(weights), self.schedule(weights, self.time_row(t, position)), position)
        return {
            "phi": jet.phi[0],
            "gradient": tf.transpose(jet.gradient),
            "time_derivative": jet.time_derivative[0],
            "laplacian": (jet.varying_laplacian - jet.volume_rate)[0],
        }

    def __call__(self, x: Any, t: Any, **kwargs: Any) -> Any:
        return super().__call__(x, t=t, **kwargs)  # Keras takes a plain number by keyword only

    def columns(self, x: Tensor) -> Tensor:
        """Return rows `[N, d]` as columns."""
        if len(x.shape) != 2 or x.shape[1] not in (None, self.dim):
            raise InputError(f"x has shape {list(x.shape)}. Give [N, {self.dim}].")
        return tf.transpose(tf.ensure_shape(x, [None, self.dim]))

    def time_row(self, t: Any, position: Tensor) -> Tensor:
        """Return one time, or one for each agent, as `[1, T]`."""
        time = tf.cast(t, position.dtype) if tf.is_tensor(t) else tf.constant(np.asarray(t), position.dtype)
        if time.shape.rank > 1:
            raise InputError(f"t has shape {list(time.shape)}. Give one time, or [N].")
        return tf.reshape(time, [1, -1])

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"dim": self.dim, "width": self.width, "depth": self.depth}

    def _add_residual_layers(self, rng: np.random.Generator, kernel_spread: float, bias_spread: float) -> None:
        for layer in range(1, self.depth + 1):
            self._add(f"kernel_{layer}", rng.normal(0, kernel_spread, (self.width, self.width)))
            self._add(f"bias_{layer}", rng.normal(0, bias_spread, (self.width, 1)))

    def _residual_layers(self, weights: Weights) -> Weights:
        return {name: value for name, value in weights.items() if name.rpartition("_")[2].isdigit()}


@keras.saving.register_keras_serializable("mfgtf")
class Potential(BasePotential):
    """Φ(s) = wᵀN(s) + ½ sᵀ(A + Aᵀ)s + cᵀs + b at s = (x, t), where N is a ResNet with `depth` residual layers.

    Calling it gives Φ with its gradient, time derivative and exact Laplacian. The initial weights are the paper's.
    """

    def __init__(self, dim: int, width: int = 16, depth: int = 1, seed: int | None = None, **kwargs: Any) -> None:
        super().__init__(dim, width, depth, **kwargs)
        rng = np.random.default_rng(np.random.randint(2**31) if seed is None else seed)  # follows keras' global seed
        self._add("kernel", rng.normal(0, 0.01, (width, dim + 1)))
        self._add("bias", rng.normal(0, 0.1, (width, 1)))
        self._add_residual_layers(rng, 0.01, 0.1)
        self._add("readout", np.ones((width, 1)))
        self._add("quadratic", np.zeros((dim + 1, dim + 1)))
        self._add("linear", np.zeros((dim + 1, 1)))
        self._add("offset", np.zeros((1, 1)))

    def prepare(self, weights: Weights) -> Weights:
        hessian = weights["quadratic"] + tf.transpose(weights["quadratic"])
        return (
            self._residual_layers(weights)
            | {
                "kernel": weights["kernel"][:, :-1],
                "bias_rate": weights["kernel"][:, -1:],
                "readout": weights["readout"],
                "transposed": tf.transpose(weights["kernel"][:, :-1]),
                "stacked": tf.concat([hessian, weights["kernel"]], 0)[:, :-1],  # one product serves both
                "trace": tf.linalg.trace(hessian[:-1, :-1]),
            }
        )

    def curves(self, weights: Weights, time: Tensor) -> tuple[Weights, Weights]:
        line = tf.concat([tf.ones_like(time), time], 0)
        return {"line": line, "parabola": tf.concat([line, time * time], 0)}, {}

    def series(self, weights: Weights) -> dict[str, Series]:
        quadratic, linear = weights["quadratic"], weights["linear"]
        crossed, corner = quadratic[:-1, -1:] + tf.transpose(quadratic[-1:, :-1]), quadratic[-1:, -1:]
        return {
            "bias": Series(tf.concat([weights["bias"], weights["kernel"][:, -1:]], 1), "line"),
            "slope": Series(tf.concat([linear[:-1], crossed], 1), "line"),
            "level_rate": Series(tf.concat([linear[-1:], 2 * corner], 1), "line"),
            "level": Series(tf.concat([weights["offset"], linear[-1:], corner], 1), "parabola"),
        }

    def jet(self, prepared: Weights, scheduled: Weights, position: Tensor, keep: Keep | None = None) -> Jet:
        return _PaperJet(prepared | scheduled, self.depth, position, keep)


class _PaperJet:
    def __init__(self, parts: Weights, depth: int, position: Tensor, keep: Keep | None) -> None:
        self.parts, self.position, self.keep = parts, position, keep or (lambda _, value: value)
        product, activation = (adjoint_product, kept_log_cosh(keep)) if keep else (tf.matmul, log_cosh)
        self.bend, self.bend_in_time, first = tf.split(product(parts["stacked"], position), [position.shape[0], 1, -1])
        first += repeated(parts["bias"], first)
        self.network = ResNet(parts, depth, activation, first, parts["readout"], keep=keep)
        self.volume_rate = self.log_volume = tf.zeros([1, 1], position.dtype)

    @cached_property
    def phi(self) -> Tensor:
        return self.network.value + total((self.bend / 2 + self.parts["slope"]) * self.position) + self.parts["level"]

    @cached_property
    def gradient(self) -> Tensor:
        return self.keep("gradient", self.network.gradient + self.bend + repeated(self.parts["slope"], self.bend))

    @cached_property
    def time_derivative(self) -> Tensor:
        return self.network.along_bias(self.parts["bias_rate"]) + self.bend_in_time + self.parts["level_rate"]

    @cached_property
    def varying_laplacian(self) -> Tensor:
        return self.network.laplacian + self.parts["trace"]
