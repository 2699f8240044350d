"""Take the constants out of users' costs.

An iterate's mass is only nearly one, so a large constant would swamp the objective's error, and loosen every tolerance.
"""

import copy
from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array, tf
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import Cost, Term

PROBES, FURTHEST = 2048, 30  # and by how much the start is stretched, at most, to place them


class Levelled(NamedTuple):
    """A `problem` whose agents pay `rate` less on their way, and `last` less at the end."""

    problem: Problem
    rate: float
    last: float

    def to_go(self, times: Array | float) -> Array:
        return self.rate * (self.problem.horizon - np.asarray(times)) + self.last


def levelled(problem: Problem) -> Levelled:
    """Each cost loses the one of its values that is nearest to zero, so its sign stays as it is."""
    rng, lowered, constants = np.random.default_rng(0), copy.copy(problem), [0.0, 0.0]
    starts = problem.initial.sample(PROBES, rng)
    places = starts.mean(0) + (starts - starts.mean(0)) * np.geomspace(1, FURTHEST, PROBES)[:, None]
    levels = problem.initial.log_density(tf.constant(starts.T))[0]

    def without(term: Term, at_end: bool) -> Term:
        if not isinstance(term, Cost):
            return term
        times = problem.horizon * np.maximum(rng.random(PROBES), at_end)
        values = np.asarray(term.function(tf.constant(places), tf.constant(times), levels))
        constant = float(np.clip(0, np.nanmin(values), np.nanmax(values)))
        if not abs(constant) > 1e-6 * np.nanmedian(np.abs(values)):
            return term
        constants[at_end] += (term.weight or 0) * constant
        own = Cost(lambda *given: term.function(*given) - constant, term.weight or 0)
        return own.during(term.span).settled(problem.initial)

    lowered.running = [without(term, False) for term in problem.running]
    lowered.terminal = [without(term, True) for term in problem.terminal]
    return Levelled(lowered, *constants)
