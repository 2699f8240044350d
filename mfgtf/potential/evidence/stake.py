"""What a gap is a share of. A constant that is added to a cost changes nobody's choice, so it is no part of that."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.terms import Crowd, Term

AGENTS, TIMES = 256, 17


def constants(model: SolutionModel) -> Array:
    """Return what to take off the transport, running and terminal costs.

    That is the least, anywhere along the agents' paths, of each term whose zero is arbitrary.
    """
    problem, system, units = model.problem, model.system, model.system.units
    if not any(term.arbitrary_zero for term in problem.terms):
        return np.zeros(3)
    starts, times = system.initial.sample(AGENTS, np.random.default_rng(0), "sobol"), np.linspace(0, 1, TIMES)
    walked = model.walker().paths(units.user_points(starts), times * units.time, model.steps)
    places = tf.constant(units.points(np.concatenate(walked.position)).T)
    level = tf.tile(system.initial.log_density(tf.constant(starts.T)), [1, TIMES])

    def least(terms: Sequence[Term], when: Array) -> float:
        crowd = Crowd(places, tf.constant(np.repeat(when, AGENTS)[None]), level, tf.ones_like(level))
        costs = ((term.weight or 0) * term.price(units, False)(crowd)[0] for term in terms if term.arbitrary_zero)
        return sum(float(np.nanmin(cost)) for cost in costs)

    return np.array([0, units.time * least(problem.running, times), least(problem.terminal, np.ones(TIMES))])
