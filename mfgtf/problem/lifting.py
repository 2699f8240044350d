"""Parameters as further axes, along which nobody moves. A density stays that of x alone, at given parameters."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mfgtf.backend import Array, Tensor, column, multiply, tf
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.selection import ByParameters
from mfgtf.problem.terms import Charge, Crowd, Obstacle, Price, Sketch, Term
from mfgtf.units import Units


class LiftedStart(Distribution):
    """Agents with parameters of their own, more of them near the ends of each range, where a fit is weakest."""

    def __init__(self, start: Distribution, ranges: ByParameters) -> None:
        self.start, self.ranges, self.dim = start, ranges, start.dim + len(ranges.names)
        self.bounded, self.units = start.bounded, Units.identity(self.dim)

    def log_density(self, points: Tensor) -> Tensor:
        return self.start.log_density(self.units.to_user(points)[: self.start.dim]) - self.units.log_det

    def sample(self, count: int, rng: np.random.Generator, scheme: str = "random") -> Array:
        low, high = self.ranges.low, self.ranges.high
        even = (np.array([rng.permutation(count) for _ in low]).T + rng.random((count, len(low)))) / count
        values = low + (high - low) * np.sin(np.pi / 2 * even) ** 2
        return self.units.points(np.hstack([self.start.sample(count, rng, scheme), values]))

    def moments(self) -> tuple[Array, Array]:
        (mean, cov), basis = self.start.moments(), self.units.basis
        cov = block_diag(cov, np.diag(_variances(self.ranges)))
        return self.units.points(np.r_[mean, self.ranges.middle]), basis @ cov @ basis.T

    def in_units(self, units: Units) -> Distribution:
        moved = copy.copy(self)
        moved.units = units
        return moved

    def describe(self) -> dict[str, Any]:
        return self.start.describe()


class LiftedTerm(Term):
    """A term at the parameters' middle, which a parameter may scale, and others move along an axis each."""

    def __init__(self, term: Term, ranges: ByParameters, dim: int, named: dict[str, Any]) -> None:
        weight, center = named.get("weight"), named.get("center")
        self.term, self.ranges, self.dim, self.type = term, ranges, dim, term.type
        self.feels_density, self.obstructs = term.feels_density, term.obstructs
        self.pairwise, self.of = term.pairwise, term.of
        self.scaling = dim + ranges.names.index(weight) if isinstance(weight, str) else None
        self.weight = term.weight if self.scaling is None else 1.0
        self.view = np.eye(dim, dim + len(ranges.names))  # from x and the parameters to where the term feels x to be
        entries: Sequence[Any] = center if isinstance(center, list | tuple) else [center]
        for axis, entry in zip(term.axes if isinstance(term, Obstacle) else range(dim), entries, strict=False):
            if isinstance(entry, str):
                self.view[axis, dim + ranges.names.index(entry)] = -1

    @property
    def needs_equilibrium(self) -> bool:
        """Agents meet only those with the same parameters, which play sees to."""
        return self.pairwise or self.term.needs_equilibrium

    @property
    def stated(self) -> Term:
        return self.term

    def factor(self, rows: Tensor) -> Any:
        if self.scaling is None:
            return 1.0
        return _clipped(rows[..., self.scaling], self.ranges, self.scaling - self.dim)

    def price(self, units: Units, control: bool) -> Price:
        matrix, offset = self._from(units)
        own = self.term.price(Units.identity(self.dim), control)

        def price(crowd: Crowd) -> tuple[Tensor, ...]:
            position = multiply(matrix, crowd.position) + column(offset, crowd.position)
            charge = Charge(*own(crowd._replace(position=position, log_density=crowd.log_density + units.log_det)))
            factor = self.factor(tf.transpose(units.to_user(crowd.position)))
            return factor * charge.cost, factor * charge.marginal

        return price

    def sketch(self, units: Units, control: bool) -> Sketch:
        """Entropy would also count the parameters' own spread, which no agent can change, so that is made good."""
        own, (matrix, offset) = self.term.sketch(Units.identity(self.dim), control), self._from(units)
        factor, held = 1.0 if self.scaling is None else self.term.weight or 0.0, units.inverse[self.dim :]
        hessian = own.hessian + np.zeros((self.dim, self.dim))
        whole = matrix.T @ hessian @ matrix + own.entropy * held.T / _variances(self.ranges) @ held
        return Sketch(factor * whole, factor * matrix.T @ (own.pull - hessian @ offset), entropy=factor * own.entropy)

    def _from(self, units: Units) -> tuple[Array, Array]:
        return self.view @ units.inverse, self.view @ (units.center - np.r_[np.zeros(self.dim), self.ranges.middle])


def within_range(points: Tensor, ranges: ByParameters, index: int) -> Tensor:
    """Return a parameter's row of lifted points, for a cost that may fail outside its range."""
    return _clipped(points[points.shape[0] - len(ranges.names) + index][None], ranges, index)


def lifted_function(function: Callable[..., Any], names: Sequence[str], ranges: ByParameters) -> Callable[..., Any]:
    """Return a function of lifted rows, for one whose last arguments are these parameters."""

    def of_lifted(rows: Tensor, *rest: Tensor) -> Tensor:
        values = (within_range(tf.transpose(rows), ranges, ranges.names.index(name))[0] for name in names)
        return function(rows[:, : -len(ranges.names)], *rest, *values)

    return of_lifted


def _clipped(values: Tensor, ranges: ByParameters, index: int) -> Tensor:
    return tf.minimum(tf.maximum(values, ranges.low[index]), ranges.high[index])


def _variances(ranges: ByParameters) -> Array:
    return (ranges.high - ranges.low) ** 2 / 8
