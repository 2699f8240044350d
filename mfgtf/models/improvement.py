"""Newton's step on the Hamiltonian, for many agents at once. Controls and their slopes are `[m, N]`."""

import itertools
from collections.abc import Callable

import numpy as np

from mfgtf.backend import Array

SWEEPS = 6  # of Gauss and Seidel, for a move of several controls within their bounds
STRIDE = 0.01  # of a control


def curvature(slope: Callable[[Array], Array], control: Array, high: Array, units: Array) -> Array:
    """Return `[m, m, N]` from differences of the `slope`, with a positive diagonal. `high` is the controls' bound."""
    count, units = len(control), units[:, None]
    strides = STRIDE * (np.abs(control) + control.std(1, keepdims=True)) + 1e-4 * units
    strides = np.where(control + strides > high[:, None], -strides, strides)
    here, moves = slope(control), zip(np.eye(count), strides, strict=True)
    bends = np.array([(slope(control + strides * own[:, None]) - here) / stride for own, stride in moves])
    bend = np.nan_to_num(bends + bends.swapaxes(0, 1), posinf=0, neginf=0) / 2
    least = 1e-9 * np.median(np.abs(bend * units * units[:, None]).mean((0, 1))) / units**2 + 1e-100
    bend[range(count), range(count)] = np.maximum(np.abs(bend[range(count), range(count)]), least)
    return bend


def move(slope: Array, bend: Array, least: Array, most: Array) -> Array:
    """Return the move between these that lowers the Hamiltonian most."""
    found, count = np.zeros_like(slope), len(slope)
    for _, at in itertools.product(range(1 if count == 1 else SWEEPS), range(count)):
        found[at] = np.clip(found[at] - (slope[at] + (bend[at] * found).sum(0)) / bend[at, at], least[at], most[at])
    return found
