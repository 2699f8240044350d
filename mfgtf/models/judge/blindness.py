"""What a search by gradients could miss: a jump in a cost, or a way round the other side of an obstacle."""

import numpy as np

from mfgtf.models.monte_carlo import Slices
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import ZERO, Node, variables
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.scales import PROBES

JUMPS = "a formula jumps, which a gradient does not see"
CHANCES = "an agent can change its chance of a jump, and the search takes the worth of that from the answer itself"
HILLS = "the running cost has hills, and other routes could not be ruled out"


def of(game: Game, index: int, sample: Slices) -> str | None:
    """Return the reason, if there is one."""
    player, rng = game.players[index], np.random.default_rng(0)
    smooth = {("x", axis) for axis in game.space.smooth}
    if any(_jumps(own, smooth) for own in player.formulas):
        return JUMPS
    if player.steers_events or any(smooth & own.rate.reads for own in player.events.jumps):
        return CHANCES
    states = np.concatenate(sample.states[:, index * game.dim : (index + 1) * game.dim], 1)
    first, second = (states[:, rng.integers(states.shape[1], size=PROBES)].astype(float) for _ in range(2))
    unmoved = [at for at, own in enumerate(player.drift) if own is ZERO and player.covariance(at, at) is ZERO]
    second[unmoved] = first[unmoved]  # no route leads along those
    known, places = game.probes(index), variables("x", game.dim)
    left, middle, right = (
        arrays.stacked([player.running], known | dict(zip(places, own, strict=True)), (PROBES,))[0]
        for own in (first, (first + second) / 2, second)
    )
    hill = np.mean(middle - (left + right) / 2 > 0.1 * np.abs(left - left.mean()).mean() + 1e-9 * np.abs(middle))
    return HILLS if hill > 0.02 and not game.space.periodic.any() else None


def explores(game: Game, index: int) -> bool:
    """Say whether noise spreads the agents along every axis that they steer, so that they find what lies near."""
    steered = [own.uses("u") for own in game.players[index].drift]
    return bool((game.variances(index)[steered] > 0).all())


def _jumps(formula: Node, smooth: set[tuple[str, int]]) -> bool:
    return any(node.op in ("<", "<=", "==", "floor") and smooth & node.reads for node in formula.nodes())
