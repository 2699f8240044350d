"""Split space into the directions that need a network and those that do not.

A direction is inert when the start and every term treat it as an independent Gaussian coordinate. The problem is
then a product, and the Gaussian flow is already optimal along it.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr

from mfgtf.backend import Array

TOLERANCE = 1e-6  # couplings this weak change the objective by their square


def split(dim: int, departures: Sequence[Array | None], matrices: Sequence[Array]) -> tuple[Array, Array]:
    """Return orthonormal rows for the active directions, and rows for the inert ones that diagonalise `matrices`."""
    rows = [block for block in departures if block is not None]
    if len(rows) < len(departures):
        return np.eye(dim), np.zeros((0, dim))
    matrices = [matrix / np.abs(matrix).max() for matrix in matrices if matrix.any()]
    # An unrelated mix of matrices that commute has their common eigenvectors.
    mix = sum(matrix / np.sqrt(index + np.pi) for index, matrix in enumerate(matrices))
    rows += [mix @ matrix - matrix @ mix for matrix in matrices[1:]]
    active = _span(np.concatenate(rows))
    while 0 < len(active) < dim:
        grown = _span(np.concatenate([active, *(active @ matrix for matrix in matrices)]))
        if len(grown) == len(active):
            break
        active = grown
    projector = active.T @ active
    inert = diagonalising(_aligned(np.eye(dim) - projector, dim - len(active)), np.asarray(mix))
    return _aligned(projector, len(active)), inert


def diagonalising(rows: Array, matrix: Array) -> Array:
    """Rotate `rows` within their span until `matrix` is diagonal in them."""
    block = rows @ matrix @ rows.T
    if np.allclose(block, np.diag(np.diag(block)), rtol=0, atol=1e-10 * np.abs(matrix).max()):
        return rows
    return np.linalg.eigh(block)[1].T @ rows


def _span(rows: Array) -> Array:
    rows = rows[np.abs(rows).max(1) > TOLERANCE / 100]
    if not len(rows):
        return rows
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    return axes[sizes > TOLERANCE]


def _aligned(projector: Array, rank: int) -> Array:
    """Return a basis of a projector's range, which is the user's own axes wherever those will do."""
    diagonal = np.diag(projector)
    if np.allclose(diagonal, diagonal.round(), rtol=0, atol=1e-13):
        return np.eye(len(projector))[diagonal > 0.5]
    return qr(projector, pivoting=True)[0][:, :rank].T
