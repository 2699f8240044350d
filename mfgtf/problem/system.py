"""A problem restated in solver units, as the functions that the characteristics call."""

from collections.abc import Sequence

import numpy as np

from mfgtf.backend import tf
from mfgtf.errors import InputError
from mfgtf.problem.drift import Drift
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import Charge, Crowd, Price, Term
from mfgtf.problem.units import Units


class System:
    """`problem` in `units`, which must make its transport weight one number."""

    def __init__(self, problem: Problem, units: Units) -> None:
        self.problem, self.units, self.dim = problem, units, units.dim
        self.initial = problem.initial.in_units(units)
        self.proposal = problem.proposal and problem.proposal.in_units(units)
        self.drift = Drift(problem.drift, units) if problem.drift else None
        weight = units.inverse.T @ problem.transport_weight @ units.inverse / (units.time * units.cost)
        self.transport_weight = float(np.trace(weight) / self.dim)
        if not np.allclose(weight / self.transport_weight, np.eye(self.dim), atol=1e-6):
            raise InputError("transport_weight must be one number here. Use mfgtf.solve for a matrix.")
        self.diffusion = float(problem.diffusion * units.time * np.square(units.basis).sum() / self.dim)
        self._running = self._prices(problem.running, units.time / units.cost)
        self._terminal = self._prices(problem.terminal, 1 / units.cost)

    def running(self, crowd: Crowd) -> Charge:
        """Return each agent's running cost and marginal cost."""
        return _add(self._running, crowd)

    def terminal(self, crowd: Crowd) -> Charge:
        """Return each agent's terminal cost and marginal cost."""
        return _add(self._terminal, crowd)

    def _prices(self, terms: Sequence[Term], factor: float) -> list[tuple[float, Price]]:
        control = self.problem.kind == "control"
        return [(term.weight * factor, term.price(self.units, control)) for term in terms if term.weight]


def _add(prices: list[tuple[float, Price]], crowd: Crowd) -> Charge:
    cost = marginal = tf.zeros_like(crowd.log_density)
    noise = 0.0
    for weight, price in prices:
        charge = Charge(*price(crowd))
        cost, marginal, noise = (
            cost + weight * charge.cost,
            marginal + weight * charge.marginal,
            noise + weight**2 * charge.noise,
        )
    return Charge(cost, marginal, noise)
