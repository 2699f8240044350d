"""A problem in solver units, as a problem of its own, for solvers that know nothing of units."""

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array
from mfgtf.errors import admitted
from mfgtf.problem import terms
from mfgtf.problem.domain import Confined
from mfgtf.problem.interaction import Interaction
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System
from mfgtf.problem.terms import Crowd, Term
from mfgtf.units import Units


@admitted()
def restated(system: System) -> Problem:
    """Return a system as a problem of its own, in the solver's units."""
    problem, units = system.problem, system.units
    drift, domain = system.drift, problem.domain and _in_plane(problem.domain.region.shape, problem.domain.axes, units)
    return Problem(
        system.initial if domain or not isinstance(system.initial, Confined) else system.initial.whole,
        [_term(term, units, units.time / units.cost) for term in problem.running if term.weight],
        [_term(term, units, 1 / units.cost) for term in problem.terminal if term.weight],
        kind=problem.kind,
        diffusion=system.diffusion,
        drift=drift and (lambda x, t: tf.transpose(drift.velocity(tf.transpose(x), t[None]))),
        domain=domain,
    )


def _term(term: Term, units: Units, factor: float) -> Term:
    weight, volume = (term.weight or 0) * factor, np.exp(units.log_det)
    if isinstance(term, terms.KL):
        return terms.KL(term.target.in_units(units), weight)
    if isinstance(term, terms.LeastSquares):
        return terms.LeastSquares(term.target.in_units(units), weight * volume)
    if isinstance(term, terms.Congestion):
        return terms.Congestion(weight * volume**term.power, term.power)
    if isinstance(term, terms.Quadratic):
        return terms.Quadratic(weight, units.points(term.center), units.inverse.T @ term.form @ units.inverse)
    if isinstance(term, terms.NearestGoal) and units.dim == 2:
        metric = units.inverse[term.axes].T @ units.inverse[term.axes]
        if metric[0, 0] and np.allclose(metric / metric[0, 0], np.eye(2), atol=1e-6):
            return terms.Quadratic(weight * metric[0, 0], region=_in_plane(term.goals.shape, term.axes, units))
    if isinstance(term, Interaction):
        return Interaction(
            lambda *pair: term.between(*(tf.transpose(units.to_user(tf.transpose(z))) for z in pair)), weight
        )
    price = term.price(units, False)
    return terms.Cost(lambda x, t, level: price(Crowd(tf.transpose(x), t[None], level[None], 1.0))[0][0], weight)


def _in_plane(shape: object, axes: Array, units: Units) -> object:
    import shapely

    plane, origin = units.inverse[axes], units.center[axes]
    if units.dim < 2 or np.linalg.matrix_rank(plane, 1e-9 * np.abs(units.inverse).max()) < 2:
        return None
    return shapely.transform(shape, lambda points: np.linalg.solve(plane, (points - origin).T).T)
