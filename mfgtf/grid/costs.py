"""Local costs on a grid, as functions of the density in each cell."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.core.compiled import Program
from mfgtf.errors import InputError
from mfgtf.grid.mesh import Cells
from mfgtf.grid.pairs import Pairs
from mfgtf.problem import terms
from mfgtf.problem.interaction import Interaction

PLAIN_CALLS = 20


class LocalCost:
    """The sum of `chosen` at `times`: position·ρ + entropy·ρ log ρ + Σ c ρ^(p+1)/(p+1), and the user's own terms."""

    def __init__(self, chosen: Sequence[terms.Term], control: bool, mesh: Cells, times: Array) -> None:
        self.mesh, self.times = mesh, times
        self.position, self.entropy, self.constant = np.zeros((1, *mesh.shape)), 0.0, 0.0
        self.powers: list[tuple[float, float]] = []
        self.own: list[terms.Cost] = []
        self.pairs: list[Pairs] = []
        self._charges: dict[terms.Cost, _Charges] = {}
        for term in chosen:
            if term.weight:
                self._add(term, term.weight, control)

    def total(self, density: Array) -> Array:
        """Return the cost at each time."""
        log_density = np.log(np.maximum(density, 1e-300), dtype=float)
        each = self.position + self.entropy * log_density + sum(pair.field / 2 for pair in self.pairs)
        each = each + sum(c * density**p / (p + 1) for c, p in self.powers)
        each = each + sum(self._call(term, log_density)[0] for term in self.own)
        return (each * density * self.mesh.volume).reshape(len(density), -1).sum(1) + self.constant

    def marginal(self, density: Array) -> tuple[Array, Array | float]:
        """Return the variational derivative at a positive density, and its slope in log ρ."""
        value = sum((pair.field for pair in self.pairs), self.position).astype(density.dtype)
        slope: Array | float = self.entropy
        if self.entropy:
            value = value + self.entropy * (np.log(density) + 1)
        for coefficient, power in self.powers:
            paid = coefficient * density**power
            value, slope = value + paid, slope + power * paid
        for term in self.own:
            here, above = (self._call(term, np.log(density) + shift)[1].astype(density.dtype) for shift in (0, 0.01))
            value, slope = value + here, slope + np.maximum(above - here, 0) / 0.01
        return value, slope

    @property
    def curved(self) -> bool:
        """Whether the marginal cost is more than linear in log ρ."""
        return bool(self.powers or self.own)

    @property
    def charges(self) -> bool:
        return bool(self.curved or self.entropy or self.pairs or self.position.any())

    def at(self, index: int, log_density: Array) -> tuple[Array, Array]:
        """Return `marginal` at one of the times, for a density too small to take the exponential of."""
        fields = (self.position, *(pair.field for pair in self.pairs))
        value = sum(field[min(index, len(field) - 1)] for field in fields) + self.entropy * (log_density + 1)
        slope = np.full_like(value, self.entropy)
        for coefficient, power in self.powers:
            paid = coefficient * np.exp(power * log_density)
            value, slope = value + paid, slope + power * paid
        for term in self.own:
            level, time = np.maximum(log_density, -60)[None], self.times[index : index + 1]
            here, above = (self._call(term, level + shift, time)[1][0] for shift in (0, 0.01))
            value, slope = value + here, slope + np.maximum(above - here, 0) / 0.01
        return value, slope

    def follow(self, density: Array, share: float | None = None) -> None:
        """Bring the interactions' fields nearer to those of this crowd: by a `share` of the way, or else safely."""
        for pair in self.pairs:
            pair.follow(density, share)

    def _add(self, term: terms.Term, weight: float, control: bool) -> None:
        points, shape = self.mesh.points, self.mesh.shape
        if isinstance(term, terms.Quadratic):
            offset = points - term.center
            self.position = self.position + weight / 2 * (offset @ term.form * offset).sum(1).reshape(shape)
        elif isinstance(term, terms.NearestGoal):
            offset = points[:, term.axes] - term.goals.nearest(points[:, term.axes])[1]
            self.position = self.position + weight / 2 * (offset * offset).sum(1).reshape(shape)
        elif isinstance(term, terms.Obstacle):
            from scipy.stats import multivariate_normal

            bump = multivariate_normal(term.center, term.cov).pdf(points[:, term.axes])
            self.position = self.position + weight * bump.reshape(shape)
        elif isinstance(term, terms.Entropy):
            self.entropy += weight
        elif isinstance(term, terms.KL):
            self.position = self.position - weight * self.mesh.log_density(term.target)
            self.entropy = self.entropy + weight
        elif isinstance(term, terms.LeastSquares):
            self.position = self.position - weight * np.exp(self.mesh.log_density(term.target))
            self.powers.append((weight, 1.0))
            self.constant += weight / 2 * term.target.mean_density()
        elif isinstance(term, terms.Congestion):
            self.powers.append((weight * (term.power + 1 if control else 1), term.power))
        elif isinstance(term, terms.Cost):
            self._add_own(term)
        elif isinstance(term, Interaction):
            self.pairs.append(Pairs(term, weight * (1 + control), self.mesh))
        else:
            raise InputError(f"The grid solver does not know the term {term.type}. Use mfgtf train.")

    def _add_own(self, term: terms.Cost) -> None:
        typical = -np.log(np.mean(self.mesh.volume) * len(self.mesh.points))
        shifts, some = np.array([-6, -2, 1, 3, 5]), self.times[:: max(len(self.times) // 3, 1)]
        marginals = np.array(
            [self._call(term, np.full((len(some), *self.mesh.shape), typical + s), some)[1] for s in shifts]
        )
        rises = np.diff(marginals, axis=0)
        slopes = rises / np.diff(shifts).reshape(-1, *[1] * (rises.ndim - 1))
        if np.ptp(slopes) <= 1e-6 * slopes.min():  # a cost of position, and perhaps an entropy
            self.position = self.position + self._call(term, np.zeros((len(self.times), *self.mesh.shape)))[0]
            self.entropy += float(slopes.mean())
        elif (rises < -1e-5 * np.abs(marginals[1:])).any():
            raise InputError("A Python cost is not convex in the density, as the grid solver needs. Use mfgtf train.")
        else:
            self.own.append(term)

    def _call(self, term: terms.Cost, log_density: Array, times: Array | None = None) -> tuple[Array, Array]:
        """Return a user's cost and marginal cost."""
        times = self.times if times is None else times
        if term not in self._charges:
            self._charges[term] = _Charges(term, self.mesh.points)
        cost, marginal = self._charges[term](times, log_density.reshape(len(times), -1))
        return cost.reshape(log_density.shape), marginal.reshape(log_density.shape)


class _Charges:
    """A user's cost and marginal cost at every time and point. After a few calls, compiling them pays."""

    def __init__(self, term: terms.Cost, points: Array) -> None:
        self.term, self.points, self.calls = term, tf.constant(points), 0
        self.function: Callable[..., Any] = self._both

    def __call__(self, times: Array, levels: Array) -> list[Array]:
        arguments, self.calls = (self.points, tf.constant(times), tf.constant(levels, tf.float64)), self.calls + 1
        if self.calls == PLAIN_CALLS and self.term.function.portable:
            compiled = Program(self._both, arguments)
            with suppress(tf.errors.InvalidArgumentError, tf.errors.UnimplementedError):
                compiled(*arguments)
                self.function = compiled
        return [part.numpy() for part in self.function(*arguments)]

    def _both(self, points: Tensor, times: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        x, t = tf.tile(points, (times.shape[0], 1)), tf.reshape(times[:, None] + tf.zeros_like(levels), [-1])
        level = tf.reshape(levels, [-1])
        with tf.GradientTape() as tape:
            tape.watch(level)
            cost = self.term.weight * self.term.function(x, t, level)
        return cost, cost + tape.gradient(cost, level, unconnected_gradients="zero")
