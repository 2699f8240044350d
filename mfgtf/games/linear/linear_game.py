"""The equilibrium of a linear-quadratic game, whatever its couplings.

The populations' means and mean costates solve one linear problem with two ends. About its mean, each population follows
a Riccati equation of its own.
"""

from dataclasses import replace

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.job import Job
from mfgtf.games.linear import riccati
from mfgtf.games.linear.riccati import Regulator
from mfgtf.games.populations import couplings
from mfgtf.games.populations.play import alone
from mfgtf.games.survey import Survey
from mfgtf.potential.fitting.start import sketches
from mfgtf.problem.drift import LinearDrift
from mfgtf.problem.impact import Impact
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System
from mfgtf.problem.terms import Term

MOST_AXES = 512  # of all the means together


def suits(problem: Problem) -> bool:
    """Say whether the couplings are linear. The populations' own costs and motion must be so too."""
    members = problem.members.values()
    linear = all(term.quadratic or _is_price(term) for own in members for term in own.running)
    linear &= all(term.quadratic for own in members for term in own.terminal)
    selfish = problem.kind == "game" or not any(own.feels_crowd for own in members)
    return linear and selfish and len(members) * problem.dim <= MOST_AXES


def regulators(job: Job) -> list[Regulator] | None:
    """Return each population's solution. There is none if an agent can gain without end."""
    problem, unreduced = job.problem, replace(job.settings, reduce=False)
    apart = [alone(member) for member in problem.members.values()]
    systems = [System(own, Survey(Job(own, unreduced, job.devices)).axes[0], False) for own in apart]
    (cohesion, pulls), (last_cohesion, last) = (_pulls(problem, systems, role) for role in ("running", "terminal"))
    own = [Regulator.of(system, cohesion=pair) for system, *pair in zip(systems, cohesion, last_cohesion, strict=True)]
    if not all(each.exact and each.crowds.mobility.any() and _keeps_order(each.crowds.spreading) for each in own):
        return None
    count, dim, size = len(systems), problem.dim, len(systems) * problem.dim
    motion, forces = np.zeros((2, size, 2 * size + 1))
    forces[:, np.r_[:size, -1]] = pulls
    for index, (system, regulator) in enumerate(zip(systems, own, strict=True)):
        place, costate = (slice(at + index * dim, at + (index + 1) * dim) for at in (0, size))
        motion[place, costate] = -regulator.crowds.mobility[0]
        if isinstance(system.drift, LinearDrift):
            motion[place, place], motion[place, -1] = system.drift.matrix, system.drift.shift
            forces[place, costate] = system.drift.matrix.T
        for table, sketch in zip((forces, last), sketches(system), strict=True):
            table[place, place] += sketch.hessian
            table[place, -1] -= sketch.pull
    rates = np.vstack([motion, -forces - _prices(problem, systems) @ motion])
    try:
        gains, onward = riccati.swept(lambda _: rates, last)
    except np.linalg.LinAlgError:
        return None
    means = riccati.carried(onward, np.concatenate([*(system.initial.moments()[0] for system in systems), [1]]))
    centers, costates = (np.split(part, count, 1) for part in (means[:, :-1], np.einsum("kij,kj->ki", gains, means)))
    return [
        replace(each, crowds=each.crowds._replace(center=center, costate=costate))
        for each, center, costate in zip(own, centers, costates, strict=True)
    ]


def _is_price(term: Term) -> bool:
    return isinstance(term, Impact) and not term.function


def _keeps_order(spreading: Array) -> bool:
    """Where Riccati's equation passes through a pole, agents change sides of their mean within one step."""
    return bool(np.linalg.eigvals(np.linalg.pinv(spreading[:-1]) @ spreading[1:]).real.min() > -1e-6)


def _weights(problem: Problem, role: str, prices: bool) -> Array:
    """Return how much each population minds each other one, by its impacts or else by its quadratic interactions."""
    names, masses = list(problem.members), problem.masses_by_name
    weights = np.zeros((len(names), len(names)))
    for row, (name, member) in zip(weights, problem.members.items(), strict=True):
        for term in filter(couplings.is_coupling, getattr(member, role)):
            for other in (term.of or (name,)) * (_is_price(term) == prices):
                row[names.index(other)] += (term.weight or 0) * masses[other]
    return weights


def _pulls(problem: Problem, systems: list[System], role: str) -> tuple[list[Array], Array]:
    """Return the interactions' Hessian for each population, and the map from [means, 1] to their slopes there."""
    units, cohesion, slopes = [system.units for system in systems], [], []
    for index, (own, weights) in enumerate(zip(units, _weights(problem, role, False), strict=True)):
        factor = own.inverse.T * (own.time if role == "running" else 1) / own.cost
        shares = weights.sum() * np.eye(len(units))[index] - weights
        apart = sum(share * other.center for share, other in zip(shares, units, strict=True))
        places = np.hstack([share * other.inverse for share, other in zip(shares, units, strict=True)])
        cohesion.append(weights.sum() * factor @ own.inverse)
        slopes.append(factor @ np.c_[places, apart])
    return cohesion, np.vstack(slopes)


def _prices(problem: Problem, systems: list[System]) -> Array:
    """Return the map from the means' velocities to the slopes of the impacts."""
    units = [system.units for system in systems]
    return np.block(
        [
            [weight * own.inverse.T @ other.inverse / own.cost for weight, other in zip(row, units, strict=True)]
            for own, row in zip(units, _weights(problem, "running", True), strict=True)
        ]
    )
