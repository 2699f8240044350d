"""The potential of straight paths from z to ∇ψ(z), for a convex ψ. It solves the HJB equation exactly."""

from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor, Weights, total
from mfgtf.core.optimize import barzilai_borwein
from mfgtf.potential.networks.activations import Keep, ramp
from mfgtf.potential.networks.potential import BasePotential, Jet, Series

LEAST_CURVATURE = 0.01  # of the linear map's, which keeps the map invertible
SEARCH_STEPS = 400
HESSIAN_NUMBERS = 1 << 22  # rows × width × dimension at a time


class ConvexNetwork:
    """f(u) = ½|Bu|² + ½ε|u|² + cᵀu + Σᵢ wᵢᵀhᵢ, with hᵢ = σ(Pᵢhᵢ₋₁ + (Qᵢu)² + Kᵢu + bᵢ) on columns u.

    It is convex because σ is convex and rising, and Pᵢ and wᵢ are not negative (Amos, Xu and Kolter, 2017).
    """

    def __init__(self, prepared: Weights, depth: int, point: Tensor) -> None:
        self.parts, self.point, self.layers = prepared, point, range(depth + 1)
        self.bend, *products = (prepared[name] @ point for name in _projections(depth))
        self.projections = products[::2]
        self.outputs: list[Tensor] = []
        self.slopes: list[Tensor] = []
        self.curvatures: list[Tensor] = []
        for layer in self.layers:
            total_input = tf.square(self.projections[layer]) + products[2 * layer + 1] + prepared[f"bias_{layer}"]
            if layer:
                total_input += prepared[f"mix_{layer}"] @ self.outputs[-1]
            for record, value in zip((self.outputs, self.slopes, self.curvatures), ramp(total_input), strict=True):
                record.append(value)

    @cached_property
    def value(self) -> Tensor:
        learned = sum(tf.transpose(self.parts[f"readout_{layer}"]) @ self.outputs[layer] for layer in self.layers)
        return learned + total((self.bend / 2 + self.parts["linear"]) * self.point)

    @cached_property
    def gradient(self) -> Tensor:
        gradient = self.bend + self.parts["linear"]
        for layer in self.layers:
            by_input = self._by_outputs[layer] * self.slopes[layer]
            gradient += self.parts[f"squared_{layer}_transposed"] @ (2 * self.projections[layer] * by_input)
            gradient += self.parts[f"kernel_{layer}_transposed"] @ by_input
        return gradient

    @cached_property
    def hessian(self) -> Tensor:
        """`[N, d, d]`."""
        hessian, jacobian = self.parts["form"], None
        for layer in self.layers:
            squared, by_output = self.parts[f"squared_{layer}"], self._by_outputs[layer]
            tangents = 2 * _per_agent(self.projections[layer]) * squared + self.parts[f"kernel_{layer}"]
            if layer:
                tangents += self.parts[f"mix_{layer}"] @ jacobian
            hessian += tf.matmul(tangents * _per_agent(by_output * self.curvatures[layer]), tangents, transpose_a=True)
            hessian += tf.transpose(squared) @ (2 * _per_agent(by_output * self.slopes[layer]) * squared)
            jacobian = _per_agent(self.slopes[layer]) * tangents
        return hessian

    @cached_property
    def _by_outputs(self) -> list[Tensor]:
        adjoints = [self.parts[f"readout_{self.layers[-1]}"]]
        for layer in self.layers[:0:-1]:
            handed_back = self.parts[f"mix_{layer}_transposed"] @ (adjoints[0] * self.slopes[layer])
            adjoints.insert(0, self.parts[f"readout_{layer - 1}"] + handed_back)
        return adjoints


def _projections(depth: int) -> list[str]:
    return ["form", *(f"{name}_{layer}" for layer in range(depth + 1) for name in ("squared", "kernel"))]


def _per_agent(values: Tensor) -> Tensor:
    """Map `[m, N]` to `[N, m, 1]`."""
    return tf.transpose(values)[:, :, None]


@keras.saving.register_keras_serializable("mfgtf")
class ConvexPotential(BasePotential):
    """For transport weight 1 and t in [0, 1], the agent that starts at z is at (1 − t) z + t ∇ψ(z).

    ψ(z) = f(√stretch ⊙ z) + shiftᵀz, where f is a `ConvexNetwork` that starts as ½|u|², so that ψ starts as a linear
    map's. Φ is the Hopf-Lax solution from Φ(z, 0) = ½|z|² − ψ(z). A query searches for the agent's start, a convex
    problem, and needs no time steps.
    """

    keeps = False
    costly = True
    straight = True
    reach = 1e5

    def __init__(self, dim: int, width: int = 1, depth: int = 0, seed: int = 0, **kwargs: Any) -> None:
        super().__init__(dim, width, depth, **kwargs)
        rng = np.random.default_rng(seed)
        self._add("stretch", np.ones((dim, 1)), trainable=False)
        self._add("shift", np.zeros((dim, 1)), trainable=False)
        self._add("root", np.sqrt(1 - LEAST_CURVATURE) * np.eye(dim))
        self._add("linear", np.zeros((dim, 1)))
        for layer in range(depth + 1):
            self._add(f"squared_{layer}", rng.normal(0, 0.5 / np.sqrt(dim), (width, dim)))
            self._add(f"kernel_{layer}", rng.normal(0, 1 / np.sqrt(dim), (width, dim)))
            self._add(f"bias_{layer}", rng.normal(-0.5, 0.5, (width, 1)))
            self._add(f"readout_{layer}", np.zeros((width, 1)))
            if layer:
                self._add(f"mix_{layer}", rng.normal(0, 1 / np.sqrt(width), (width, width)))

    def prepare(self, weights: Weights) -> Weights:
        """Weights that must not be negative are stored as their roots."""
        prepared = {
            name: tf.square(value) if name.startswith(("readout", "mix")) else value for name, value in weights.items()
        }
        root = prepared.pop("root")
        prepared["form"] = tf.transpose(root) @ root + LEAST_CURVATURE * tf.eye(self.dim, dtype=root.dtype)
        matrices = [name for name in prepared if name.startswith(("squared", "kernel", "mix"))]
        return prepared | {f"{name}_transposed": tf.transpose(prepared[name]) for name in matrices}

    def curves(self, weights: Weights, time: Tensor) -> tuple[Weights, Weights]:
        return {"time": time}, {}

    def series(self, weights: Weights) -> dict[str, Series]:
        return {"time": Series(tf.ones([1, 1], weights["shift"].dtype), "time")}

    def jet(self, prepared: Weights, scheduled: Weights, position: Tensor, keep: Keep | None = None) -> Jet:
        return _StraightPaths(self, prepared, position, scheduled["time"])

    def displace(
        self, prepared: Weights, position: Tensor, start: Tensor, end: Tensor, onward: bool = False
    ) -> tuple[Tensor, Tensor]:
        paths = _StraightPaths(self, prepared, position, start)
        return position - (end - start) * paths.gradient, paths.log_det(end)


class _StraightPaths:
    """The agents that are at `position` at `time`, in the coordinates u = √stretch ⊙ z of their starts."""

    def __init__(self, potential: ConvexPotential, parts: Weights, position: Tensor, time: Tensor) -> None:
        self.potential, self.parts, self.position, self.time = potential, parts, position, time
        self.volume_rate = self.log_volume = tf.zeros([1, 1], position.dtype)
        self.root = tf.sqrt(parts["stretch"])

    @cached_property
    def gradient(self) -> Tensor:
        return self._origin / self.root - self.root * self._network.gradient - self.parts["shift"]

    @cached_property
    def phi(self) -> Tensor:
        start = self._origin / self.root
        first = total((start / 2 - self.parts["shift"]) * start) - self._network.value
        return first - self.time * self.time_derivative

    @cached_property
    def time_derivative(self) -> Tensor:
        return total(tf.square(self.gradient)) / 2

    @cached_property
    def varying_laplacian(self) -> Tensor:
        def trace(hessian: Tensor, now: Tensor) -> Tensor:
            return tf.linalg.trace(
                tf.linalg.solve(self._jacobian(hessian, now), self._jacobian(hessian, 0.0) - hessian)
            )

        return self._from_hessians(trace, self.time)

    def log_det(self, end: Tensor) -> Tensor:
        """Return log det ∂(position at `end`)/∂position."""

        def change(hessian: Tensor, *times: Tensor) -> Tensor:
            roots = (tf.linalg.diag_part(tf.linalg.cholesky(self._jacobian(hessian, time))) for time in times)
            before, after = (2 * tf.reduce_sum(tf.math.log(root), 1) for root in roots)
            return after - before

        return self._from_hessians(change, self.time, end)

    def _jacobian(self, hessian: Tensor, time: Tensor) -> Tensor:
        """Return ∂position/∂z at `time`, with each side divided by √stretch."""
        return time * hessian + (1 - time) * tf.linalg.diag(1 / self.parts["stretch"][:, 0])

    def _from_hessians(self, function: Any, *times: Tensor) -> Tensor:
        """Return `function(hessians, *times)` for each agent, a block at a time, which bounds the memory."""
        potential, origin = self.potential, self._origin
        size = max(1, HESSIAN_NUMBERS // (potential.dim * max(potential.width, potential.dim)))
        times = tuple(_per_agent(time + tf.zeros_like(origin[:1])) for time in times)

        def block(begin: Tensor, results: Tensor) -> tuple[Tensor, Tensor]:
            points = tf.ensure_shape(origin[:, begin : begin + size], [potential.dim, None])
            hessian = ConvexNetwork(self.parts, potential.depth, points).hessian
            found = function(hessian, *(time[begin : begin + size] for time in times))
            return begin + size, tf.concat([results, found], 0)

        return tf.while_loop(
            lambda begin, _: begin < tf.shape(origin)[1],
            block,
            (0, tf.zeros([0], origin.dtype)),
            shape_invariants=(tf.TensorShape([]), tf.TensorShape([None])),
            parallel_iterations=1,
        )[1][None]

    @cached_property
    def _network(self) -> ConvexNetwork:
        return ConvexNetwork(self.parts, self.potential.depth, self._origin)

    @cached_property
    def _origin(self) -> Tensor:
        time = self.time
        staying = (1 - time) / self.parts["stretch"]
        scale = tf.math.rsqrt(staying + time)  # which would make the linear map's curvature one
        pull = (self.position - time * self.parts["shift"]) / self.root

        def excess(scaled: Tensor) -> tuple[Tensor, Tensor]:
            point = scale * scaled
            network = ConvexNetwork(self.parts, self.potential.depth, point)
            value = time * network.value + total((staying * point / 2 - pull) * point)
            return value, scale * (time * network.gradient + staying * point - pull)

        guess = scale * pull
        resolution = 1e-12 if guess.dtype == tf.float32 else 1e-22
        tolerance = resolution * (self.potential.dim + total(guess * guess))
        return scale * barzilai_borwein.minimise(excess, guess, tolerance, SEARCH_STEPS)[0]
