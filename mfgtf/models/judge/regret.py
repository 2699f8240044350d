"""What a population would save by its best response, as one of the judge's searches finds it."""

from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.finding import SIZE, Error
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import degree, variables
from mfgtf.problem.model.game import Game

DENSITY_TOLERANCE = 0.1  # in L1
AT_REST = 0.01  # of what the costs vary by: the least stake, for a crowd that hardly steers
POOLED = 4  # controls, from which on their estimates are pooled
FAINT = 0.01  # of a control's share of the stake: the least that its own size counts as costing


class Distances(NamedTuple):
    """For each control, mean squares over the crowd and over time.

    Attributes:
        apart: of its distance from the best response's, and the standard error `unsure` of that.
        size: of the best response's own.
    """

    apart: Array
    unsure: Array
    size: Array

    def shares(self, game: Game, index: int, stake: float, errors: float = 0.0) -> Array:
        """Return each control's relative error, with so many standard errors added.

        One that is best left idle has no size to be off by a share of, so it counts by what its error costs.
        """
        player, size = game.players[index], self.size
        if degree([player.steering_cost], "u") == 2:
            known = {name: np.ravel(value)[:8, None] for name, value in game.probes(index).items()}
            forms = arrays.quadratic(player.steering_cost, variables("u", len(size)), known)
            prices = np.abs(np.diagonal(forms, axis1=-2, axis2=-1)).reshape(-1, len(size) + 1).mean(0)[:-1]
            least = 2 * FAINT * stake / len(size) / game.duration / np.where(prices > 0, prices, np.inf)
            size = np.maximum(size, least)
        squares, unsure = _pooled(self.apart / (size + 1e-300), self.unsure / (size + 1e-300))
        return np.sqrt(np.maximum(squares + errors * unsure, 0))


class Regret(NamedTuple):
    """In the user's unit of cost.

    Attributes:
        saving: what the search found; `doubt`, what more there may be; and `sure`, what there is at least.
        stake: ½ E∫ uᵀH_uu u dt, or less if no control at all would cost less more. No constant changes it.
        density_error: the served density's L1 distance from the judge's own, where agents feel it.
        blind: why the search could have missed a better response, if it could.
        average: the served control's average cost for ever, where the search has it without the simulator's errors.
    """

    saving: float
    doubt: float
    sure: float
    stake: float
    distances: Distances
    source: str
    density_error: float = 0.0
    blind: str | None = None
    average: float | None = None

    def errors(self, population: str) -> list[Error]:
        who = f"The population {population!r}" if population else "An agent"
        most = (self.saving + self.doubt) / self.stake
        moved = f"the density that agents feel is off by about {self.density_error:.0%}"
        errors = [
            Error(f"{who} could save {SIZE} of what is at stake, by {self.source}", self.sure / self.stake, most),
            Error(
                f"Nobody could save over {most:.1%}, but {moved}", most=self.density_error, tolerance=DENSITY_TOLERANCE
            ),
        ]
        if self.blind:
            errors.append(Error(f"No nearby control saves over {most:.1%}, but {self.blind}"))
        return errors


def _pooled(values: Array, errors: Array) -> tuple[Array, Array]:
    """Draw noisy estimates towards their mean, as far as noise explains how they differ (James and Stein, 1961).

    Otherwise the worst of a hundred controls would be the one with the most noise.
    """
    if len(values) < POOLED or not errors.all():
        return values, errors
    noise = np.mean(errors**2)
    own = (between := max(values.var(ddof=1) - noise, 0)) / (between + errors**2)
    return own * values + (1 - own) * values.mean(), np.sqrt(own * errors**2 + (1 - own) ** 2 * noise / len(values))


def is_bang_bang(game: Game, index: int) -> bool:
    """Say whether the Hamiltonian is linear in the controls. Where it is also flat, any control is as right."""
    player = game.players[index]
    return degree(player.formulas, "u") <= 1 and not degree(player.shocks, "u")
