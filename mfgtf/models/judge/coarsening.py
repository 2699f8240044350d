"""The error of an equilibrium on a lattice or in closed form, by solving the game again on longer steps.

A best response takes the crowd as given, so it cannot show how far the crowd itself is from the true one. This can.
"""

from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.models import riccati
from mfgtf.models.judge import programming
from mfgtf.models.judge.regret import Distances
from mfgtf.models.lattice import refinement
from mfgtf.models.policies.answer import AnyAnswer

COARSER = 1.6  # times each step. An error of the first order grows by 0.6 of itself, and one of the second by 1.56.
COVER = 2.0  # times that growth, which is over either
CENTRAL = 1.3  # times a control's error, which it changes by where noise on every axis keeps the second order
TURNS = 25
HEAVY = 0.05  # of its spread: an aggregate that is less may have a long tail
FINEST = 1e-4  # of a level: an error that two lattices could not show


class Change(NamedTuple):
    """`levels [K]` bound each statistic's error over time. `sensitivity [K]` is its change for a unit of excess."""

    levels: Array
    sensitivity: Array
    distances: list[Distances] | None = None


def of_lattice(answer: AnyAnswer, rng: np.random.Generator) -> Change:
    game, count = answer.game, len(answer.game.statistics)
    fewer = COARSER ** -(len(game.space.smooth) + (not game.long_run))
    chain = programming.chain_of(answer, programming.lattice_beside(answer.nearest, fewer, np.zeros(0)), rng)
    served, levels = [(own.control.copy(), own.mass) for own in chain.populations], chain.crowd["levels"].copy()
    try:
        for own in chain.populations:
            own.brake(chain.known(chain.crowd))
            own.fresh = False
        chain.settle(refinement.TOLERANCE, TURNS, lambda: False)
        sizes = np.abs(levels).max(0)[game.order] / chain.spreads[game.order]
        share = np.min(sizes[sizes > FINEST**2], initial=1)
        if share < HEAVY:  # it has settled to a share of the spread alone
            chain.settle(share * refinement.TOLERANCE, TURNS, lambda: False)
        known, gains = chain.known(chain.crowd), np.abs(chain.gains[:count])
        apart = []
        for own, (control, mass) in zip(chain.populations, served, strict=True):
            own.brake(known)
            found, central = (
                programming.distances(own, known, control, mass),
                game.variances(own.index)[game.space.smooth].all(),
            )
            apart.append(found._replace(apart=found.apart / CENTRAL**2) if central else found)
    except SolverError:
        return Change(np.full(count, np.inf), np.ones(count))
    change = np.abs(chain.crowd["levels"] - levels)[:, :count] + gains * np.abs(chain.change["levels"][:, :count])
    least = FINEST * np.abs(levels[:, :count]).max(0)
    return Change(COVER * (change[: max(len(levels) - 1, 1)].max(0) + least), gains, apart)


def of_closed_form(answer: AnyAnswer) -> Change:
    game, count = answer.game, len(answer.game.statistics)
    rough = riccati.solved(game, lambda times: answer.levels(times)[:, :count], rough=True)
    if not rough:
        return Change(np.full(count, np.inf), np.ones(count))
    served = answer.levels(rough.arrays["times"])[:, :count]
    least = 1000 * riccati.TOLERANCE * np.abs(served).max(0)
    change = np.abs(rough.arrays["levels"][:, :count] - served).max(0) + least
    return Change(COVER * change, np.where(game.priced[:count], 0.0, 1.0))
