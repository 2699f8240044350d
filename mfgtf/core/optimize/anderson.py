"""Anderson's acceleration of a fixed point, which backs off when it overshoots."""

from collections.abc import Callable

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import SolverError

MEMORY = 24
PATIENCE = 16  # turns, in which the residual must fall by a good part
OVERSHOOT = 4  # times the least residual so far


def settle(
    residual: Callable[[Array], Array],
    point: Array,
    allowed: Callable[[Array], Array],
    tolerance: float,
    turns: int,
    late: Callable[[], bool] = lambda: False,
    damping: float = 0.5,
) -> float:
    """Look for a zero of `residual` among the `allowed` points, and return the norm at the last that was tried.

    A small step along the residual should shrink it. If no zero is found, the last point that is tried is the best.
    """
    points, moves = list[Array](), list[Array]()
    best, records = (np.inf, point, point), []
    for turn in range(turns):
        try:
            size = float(np.linalg.norm(move := residual(point)))
        except SolverError:
            if not turn:
                raise
            size = np.inf
        if size <= tolerance:
            return size
        best = (size, point, move) if size < best[0] else best
        records.append(best[0])
        if late() or (len(records) > PATIENCE and records[-1] > 0.7 * records[-1 - PATIENCE]):
            break
        if not size <= OVERSHOOT * best[0] and (len(points) > 2 or not np.isfinite(size)):
            points, moves, damping, (_, point, move) = [], [], damping / 2, best
        points, moves = [*points[1 - MEMORY :], point], [*moves[1 - MEMORY :], move]
        step = damping * move
        if len(points) > 1:
            changes = np.diff(moves, axis=0)
            gram = changes @ changes.T
            shares = np.linalg.solve(gram + 1e-7 * np.diag(np.diag(gram) + 1e-200), changes @ move)
            step -= shares @ (np.diff(points, axis=0) + damping * changes)
        point = allowed(point + step)
    return float(np.linalg.norm(residual(best[1])))
