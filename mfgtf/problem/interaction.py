"""Interactions between pairs of agents, at a cost linear in their number."""

import copy
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Tensor, multiply, tf, total
from mfgtf.errors import InputError, suggestion
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.functions.user import UserFunction
from mfgtf.problem.terms import Charge, Crowd, Price, Sketch, Term
from mfgtf.units import Units

KERNELS = ("gaussian", "quadratic")
GROUP, OWN_GROUP = 64, 16  # agents who all meet each other, for the gaussian kernel and for a user's


class Interaction(Term):
    """Each agent pays w ∫ K(x, y) ρ(y) dy: w/2 ∫∫ K ρ ρ in a game, and w ∫∫ K ρ ρ under control.

    `kernel` is `"gaussian"`, exp(−r²/2·length²); `"quadratic"`, r²/2; or a symmetric TensorFlow function
    `K(x [N, d], y [N, d]) -> [N]`. The quadratic one needs only the crowd's mean and spread. For the others, agents
    meet within small random groups, which estimates the double integral without bias.

    Among several populations, ρ is the sum of those named by `of`, each times its mass.
    """

    type = "interaction"
    feels_density = False
    pairwise = True

    def __init__(self, kernel: Any, weight: float = 1.0, length: float | None = None, of: Any = None) -> None:
        self.of = checks.names("of", of)
        if not callable(kernel) and kernel not in KERNELS:
            raise InputError(f"kernel is {kernel!r}. {suggestion(str(kernel), KERNELS)}")
        if (kernel == "gaussian") != (length is not None):
            raise InputError("length goes with the gaussian kernel, which needs it. Give both, or neither.")
        self.kernel, self.length = kernel, None if length is None else checks.positive("length", length)
        self.quadratic = kernel == "quadratic"
        self.weight = float(checks.numbers("weight", weight, (0,)))

    def settled(self, initial: Distribution) -> Term:
        if not callable(self.kernel):
            return self
        x, y = initial.sample(32, np.random.default_rng(0)).reshape(2, 16, -1)
        ready = copy.copy(self)
        ready.kernel = UserFunction("kernel", self.kernel, [x, y], vector=False).require_portable()
        if not self.of and not np.allclose(
            ready.kernel(tf.constant(y), tf.constant(x)), ready.kernel.fingerprint, 1e-4, 1e-6
        ):
            raise InputError("kernel is not symmetric. Make K(x, y) equal K(y, x).")
        return ready

    def price(self, units: Units, control: bool) -> Price:
        root, share = np.linalg.cholesky(units.inverse.T @ units.inverse).T, 1.0 if control else 0.5

        def price(crowd: Crowd) -> Charge:
            weight = crowd.weight / tf.reduce_sum(crowd.weight)
            if callable(self.kernel):
                felt, noise = self._in_groups(crowd.position, weight, OWN_GROUP, units)
            else:
                offset = multiply(root, crowd.position - tf.reduce_sum(crowd.position * weight, 1, keepdims=True))
                if self.kernel == "quadratic":
                    square = total(offset * offset) / (1 - crowd.independent * tf.reduce_sum(weight * weight) + 1e-9)
                    felt, noise = (square + tf.reduce_sum(square * weight)) / 2, 0.0
                else:
                    felt, noise = self._in_groups(offset / self.length, weight, GROUP, units)
            return Charge(share * felt, 2 * share * felt, 4 * share**2 * noise)

        return price

    def sketch(self, units: Units, control: bool) -> Sketch:
        if self.kernel != "quadratic" or (self.weight or 0) < 0:
            return Sketch()
        return Sketch(cohesion=(1 + control) * units.inverse.T @ units.inverse, departures=np.zeros((0, units.dim)))

    def between(self, x: Tensor, y: Tensor) -> Tensor:
        """Return K for pairs of rows, in the user's units."""
        if callable(self.kernel):
            return self.kernel(x, y)
        half_square = tf.reduce_sum(tf.square(x - y), 1) / 2
        return tf.exp(-half_square / self.length**2) if self.length else half_square

    def describe(self) -> dict[str, Any]:
        if callable(self.kernel):
            return super().describe() | {"type": "python", "kernel": True} | self.kernel.describe()
        return super().describe() | {"kernel": self.kernel} | ({"length": self.length} if self.length else {})

    def _in_groups(self, position: Tensor, weight: Tensor, size: int, units: Units) -> tuple[Tensor, Tensor]:
        """Return each agent's mean kernel over the others in its group, and that mean's sampling variance."""
        dim, count = position.shape
        groups = -(-count // size)
        size = -(-count // groups)
        spare = groups * size - count  # filled with repeats of no weight
        members = tf.reshape(tf.transpose(tf.concat([position, position[:, :spare]], 1)), [groups, size, dim])
        others = tf.reshape(tf.pad(weight, [(0, 0), (0, spare)]), [groups, 1, size])
        others *= 1 - tf.eye(size, dtype=weight.dtype)
        others /= tf.reduce_sum(others, 2, keepdims=True) + 1e-20
        if callable(self.kernel):
            rows = tf.reshape(self.kernel.user_rows(tf.transpose(tf.reshape(members, [-1, dim])), units), members.shape)
            x, y = (
                tf.reshape(tf.broadcast_to(side, [groups, size, size, dim]), [-1, dim])
                for side in (rows[:, :, None], rows[:, None])
            )
            # An agent meets a neighbour in its own place, where a kernel such as |x − y| would have no slope.
            own = np.tile(np.eye(size, dtype=bool).reshape(-1, 1), (groups, 1))
            y = tf.where(own, tf.reshape(tf.roll(tf.reshape(y, [-1, size, dim]), 1, 1), y.shape), y)
            kernel = tf.cast(tf.reshape(self.kernel(x, y), others.shape), weight.dtype)
        else:
            half = tf.reduce_sum(members * members, 2, keepdims=True) / 2
            kernel = tf.exp(tf.matmul(members, members, transpose_b=True) - half - tf.transpose(half, [0, 2, 1]))
        felt = tf.reduce_sum(others * kernel, 2, keepdims=True)
        overlap = tf.reduce_sum(others * others, 2)
        noise = tf.reduce_sum(others * tf.square(kernel - felt), 2) * overlap / tf.maximum(1 - overlap, 0.5)
        return tf.reshape(felt, [1, -1])[:, :count], tf.reshape(noise, [1, -1])[:, :count]
