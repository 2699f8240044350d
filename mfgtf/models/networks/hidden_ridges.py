"""The slanted directions along which a cost in Python bends, which its form does not show.

The Hessian of Σ gₖ(aₖ·x) is Aᵀ D(x) A, with D diagonal. So the eigenvectors of one Hessian against another give the aₖ.
"""

import numpy as np
from scipy.linalg import eig

from mfgtf.backend import Array
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import Node, variables
from mfgtf.problem.model import scales
from mfgtf.problem.model.game import Game

MOST_AXES = 32  # since a Hessian takes the square of them
PLACES, STRIDE = 12, 0.01  # at which it is taken, and the lengths that it is differenced over
FAINT = 0.01  # of the Hessians: what counts as nothing


def of(game: Game, index: int) -> Array:
    """Return unit vectors `[k, d]`. There are none for a cost that is no such sum, or is one along the axes."""
    found = np.zeros((0, game.dim))
    for cost in (game.players[index].terminal, game.players[index].running):
        if 1 < game.dim <= MOST_AXES and any(node.op == "call" and node.uses("x") for node in cost.nodes()):
            own = directions(_hessians(game, index, cost)) / game.scales.lengths
            own /= np.linalg.norm(own, axis=1, keepdims=True)
            if (np.abs(own).max(1) < 1 - FAINT).any():
                found = np.vstack([found, own[np.abs(own @ found.T).max(1, initial=0) < 1 - FAINT]])
    return found


def directions(hessians: Array) -> Array:
    """Return the rows of A for Hessians `[N, d, d]`, or none if no A explains them. A constant part is left out."""
    changes, dim = np.nan_to_num(hessians - hessians.mean(0), posinf=0, neginf=0), hessians.shape[1]
    if np.abs(changes).max() <= FAINT * np.abs(hessians).max():
        return np.zeros((0, dim))
    _, sizes, basis = np.linalg.svd(changes.reshape(-1, dim), full_matrices=False)
    basis = basis[sizes > FAINT / 10 * sizes[0]]
    within = basis @ changes @ basis.T
    for first, second in zip(within[::2], within[1::2], strict=False):  # one pair's eigenvalues may lie too close
        found = np.linalg.pinv(eig(first, second)[1].real) @ basis
        squares = np.einsum("ki,kj->ijk", found, found).reshape(dim * dim, -1)
        flat = changes.reshape(len(changes), -1).T
        if np.linalg.norm(flat - squares @ np.linalg.lstsq(squares, flat)[0]) < FAINT * np.linalg.norm(flat):
            return found
    return np.zeros((0, dim))


def _hessians(game: Game, index: int, cost: Node) -> Array:
    """They are in the game's lengths. Nothing but the place differs between them."""
    known, axes = scales.scattered(game, game.probes(index), game.scales.lengths), variables("x", game.dim)
    x = np.array([np.ravel(known[axis])[:PLACES] for axis in axes])[:, :, None, None]
    fixed, moves = {name: np.ravel(own)[0] for name, own in known.items()}, STRIDE * np.diag(game.scales.lengths)

    def at(one: int, other: int) -> Array:
        places = x + one * moves[:, None, :, None] + other * moves[:, None, None, :]
        return arrays.stacked([cost], fixed | dict(zip(axes, places, strict=True)), places.shape[1:])[0]

    with np.errstate(all="ignore"):
        return np.nan_to_num(at(1, 1) - at(1, -1) - at(-1, 1) + at(-1, -1), posinf=0, neginf=0) / (2 * STRIDE) ** 2
