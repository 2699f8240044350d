"""Which axes act on each other most, found by trying the formulas. A unit along one axis need read only those."""

from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import Node, variables
from mfgtf.problem.model import scales
from mfgtf.problem.model.game import Game

AGENTS, STRIDE = 6, 0.5  # that the formulas are tried on, and the lengths that those are moved by
MOST, TOO_MANY = 4, 8  # neighbours that are kept; and strong ties, past which a unit had better read every axis
WEAK, FAINT = 0.35, 0.02  # of an axis's strongest tie, and of the sharpest bend: ties that do not count


class Ties(NamedTuple):
    """The axes that the costs are `bent` along, and each axis's `neighbours`: none if it has too many to list."""

    bent: Array
    neighbours: list[Array | None]


def of(game: Game, index: int) -> Ties:
    player, lengths, axes = game.players[index], game.scales.lengths, variables("x", game.dim)
    known = scales.scattered(game, game.probes(index), lengths)
    known = {name: np.ravel(own)[:AGENTS] for name, own in known.items()}
    x, moves = np.array([known[axis] for axis in axes]), STRIDE * np.diag(lengths)[:, :, None]
    x = np.where(x + 2 * STRIDE * lengths[:, None] > game.space.high[:, None], x - 2 * STRIDE * lengths[:, None], x)

    def changes(formulas: list[Node], start: Array) -> Array:
        """Return `[formulas, axes, AGENTS]` for a move along each axis."""
        places = np.concatenate([start[:, None], start[:, None] + moves], 1)
        values = arrays.stacked(formulas, known | dict(zip(axes, places, strict=True)), places.shape[1:])
        return np.nan_to_num(values[:, 1:] - values[:, :1], posinf=0, neginf=0)

    costs = [player.running * game.scales.time, player.terminal]
    first = changes(costs, x)
    bends = np.array([np.abs(changes(costs, x + own) - first).sum(0).mean(1) for own in moves.swapaxes(0, 1)])
    pulls = np.abs(changes(player.drift, x)).mean(2) * game.scales.time / (STRIDE * lengths[:, None])
    ties = (bends / (bends.max() or 1.0) + np.minimum(pulls + pulls.T, 1)) * (1 - np.eye(game.dim))
    strong = [own[row[own] > max(WEAK * row.max(), FAINT)] for own, row in zip(np.argsort(-ties, 1), ties, strict=True)]
    bent = np.flatnonzero(np.diag(bends) > FAINT * bends.max())
    return Ties(bent, [own[:MOST] if len(own) <= TOO_MANY else None for own in strong])
