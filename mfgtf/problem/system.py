"""A problem restated in solver units, as the functions that the characteristics call."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, constant, tf
from mfgtf.errors import InputError
from mfgtf.problem.drift import Drift, LinearDrift
from mfgtf.problem.hamiltonian import Costate, Effort, FreeQuadratic, Hamiltonian
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import Charge, Crowd, Price, Term
from mfgtf.units import Units


class System:
    """`problem` in `units`. Where agents steer freely at a quadratic price, those must make its weight one number.

    Without `tracks_density` agents skip the divergence, which serves costs that do not feel the density.
    """

    def __init__(self, problem: Problem, units: Units, tracks_density: bool = True) -> None:
        self.problem, self.units, self.dim, self.tracks_density = problem, units, units.dim, tracks_density
        self.initial = problem.initial.in_units(units)
        self.proposal = problem.proposal and problem.proposal.in_units(units)
        self.drift: Drift | LinearDrift | None = Drift(problem.drift, units) if problem.drift else None
        if problem.state_matrix is not None:
            self.drift = LinearDrift(problem.state_matrix, units) if problem.state_matrix.any() else None
        weight = units.inverse.T @ problem.transport_weight @ units.inverse / (units.time * units.cost)
        self.transport_weight = float(np.trace(weight) / self.dim)
        self.hamiltonian: Hamiltonian = FreeQuadratic(self.transport_weight)
        if problem.steering:
            self.hamiltonian = problem.steering.in_units(units)
        elif not np.allclose(weight / self.transport_weight, np.eye(self.dim), atol=1e-6):
            raise InputError("transport_weight must be one number here. Use mfgtf.solve for a matrix.")
        self.diffusion = float(problem.diffusion * units.time * np.square(units.basis).sum() / self.dim)
        self.moves: Any = np.abs(units.basis[:, : problem.stated.dim]).any(1)  # a family's parameters do not
        self.noise = np.sqrt(2 * problem.diffusion * units.time) * units.basis[:, : problem.stated.dim]  # dz = noise dW

    @property
    def separable(self) -> bool:
        """Whether agents move along each axis by Φ's slope along it alone."""
        return not self.drift and isinstance(self.hamiltonian, FreeQuadratic)

    @cached_property
    def noise_root(self) -> Array:
        """A square matrix that gives the same noise."""
        return np.linalg.cholesky(self.noise @ self.noise.T + np.diag(~self.moves)) * self.moves

    def saturates(self, places: Array, times: Array, costates: Array) -> bool:
        """Say whether a limit holds back more than a few agents at `places [d, N]`: a harder pull gets no more."""
        own, harder = (
            self.hamiltonian.at(
                tf.constant(places), tf.constant(times[None]), Costate(tf.constant(factor * costates))
            ).price.numpy()
            for factor in (1.0, 1.01)
        )
        return bool(np.mean(harder < 1.01 * own) > 0.002)

    def with_terms(self, running: Sequence[Term], terminal: Sequence[Term]) -> "System":
        """Return the same motion under other costs."""
        other = copy.copy(self)
        other.problem = self.problem.changed(running=list(running), terminal=list(terminal))
        for cached in ("_running", "_terminal"):
            vars(other).pop(cached, None)
        return other

    def keeping(self, wanted: Callable[[Term], bool]) -> "System":
        """Return the same motion under some of the costs."""
        return self.with_terms(
            *(list(filter(wanted, terms)) for terms in (self.problem.running, self.problem.terminal))
        )

    def velocity(self, effort: Effort) -> Tensor:
        """Return the velocity of agents who make this effort."""
        return effort.steering + self.drift.velocity(effort.position, effort.time) if self.drift else effort.steering

    def compression(self, effort: Effort) -> Tensor:
        """Return −div of `velocity`."""
        return (
            effort.compression - self.drift.divergence(effort.position, effort.time)
            if self.drift
            else effort.compression
        )

    def spreading(self, jet: Any) -> Tensor:
        """Return tr(D ∇²f) for the jet of a function f, where D is half the noise's covariance."""
        root = constant(self.noise_root[:, :, None] / np.sqrt(2), jet.gradient)
        return jet.curvature(root, tf.ones_like(root[0]))

    def running(self, crowd: Crowd) -> Charge:
        """Return each agent's running cost and marginal cost."""
        return _add(self._running, crowd)

    def terminal(self, crowd: Crowd) -> Charge:
        """Return each agent's terminal cost and marginal cost."""
        return _add(self._terminal, crowd)

    @cached_property
    def _running(self) -> list[tuple[float, Price]]:
        return self._prices(self.problem.running, self.units.time / self.units.cost)

    @cached_property
    def _terminal(self) -> list[tuple[float, Price]]:
        """Built on first use, since arriving at a cloud never needs the cloud's mixture."""
        return self._prices(self.problem.terminal, 1 / self.units.cost)

    def _prices(self, terms: Sequence[Term], factor: float) -> list[tuple[float, Price]]:
        control = self.problem.kind == "control"
        with tf.init_scope():
            return [(term.weight * factor, term.price(self.units, control)) for term in terms if term.weight]


def _add(prices: list[tuple[float, Price]], crowd: Crowd) -> Charge:
    cost = marginal = tf.zeros_like(crowd.log_density)
    noise = 0.0
    for weight, price in prices:
        charge = Charge(*price(crowd))
        cost = cost + weight * charge.cost
        marginal = marginal + weight * charge.marginal
        noise = noise + weight**2 * charge.noise
    return Charge(cost, marginal, noise)
