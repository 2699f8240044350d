"""Minimise a function of a few controls at many nodes at once, without derivatives. It may have kinks."""

import itertools
from collections.abc import Callable

import numpy as np

from mfgtf.backend import Array

Cost = Callable[[Array], Array]  # from controls `[m, n]` to `[n]`
Among = Callable[[Array], Cost]  # the cost at some of the nodes

FIRST_STRIDE, LAST_STRIDE, SETTLED = 2e-3, 1e-4, 1e-2  # each in multiples of the control's size
REACH = 8  # sizes, that a control may move in one search
MOST_STEPS = 24
SCAN = 9


def minimised(among: Among, control: Array, low: Array, high: Array, scale: Array, widely: bool) -> Array:
    """Return better controls `[m, n]`, within bounds `[m, 1]`. `widely` first tries some that are far from these."""
    size, everyone = np.maximum(np.abs(control), scale), np.arange(control.shape[1])
    size = np.minimum(size, high - low)
    low, high = np.maximum(low, control - REACH * size), np.minimum(high, control + REACH * size)
    units, whole = np.eye(len(control))[:, :, None], among(everyone)
    control, cost = control.copy(), whole(control)
    for unit, share in itertools.product(units if widely else (), np.linspace(0, 1, SCAN)):
        other = np.where(unit, low + share * (high - low), control)
        better = (paid := whole(other)) < cost
        control, cost = np.where(better, other, control), np.where(better, paid, cost)
    slants = [first + sign * second for first, second in itertools.combinations(units, 2) for sign in (1, -1)]
    for direction in (*units, *slants):
        _along(among, whole, control, cost, direction * size, low, high)
    return control


def between(among: Among, control: Array, first: Array, second: Array) -> Array:
    """Return the best of these controls and of a few that lie between two others, trying one axis after another."""
    paid, middle = among(np.arange(control.shape[1])), (first + second) / 2
    least = paid(middle)
    for unit, share in itertools.product(np.eye(len(control))[:, :, None], (0, 0.25, 0.75, 1)):
        better = (cost := paid(other := np.where(unit, first + share * (second - first), middle))) < least
        middle, least = np.where(better, other, middle), np.where(better, cost, least)
    return np.where(paid(control) < least, control, middle)


def _along(among: Among, paid: Cost, control: Array, cost: Array, direction: Array, low: Array, high: Array) -> None:
    """Move `control` and `cost` in place. Newton's step is tried beside two plain ones, whose stride adapts."""
    active, stride = np.arange(len(cost)), np.full(len(cost), FIRST_STRIDE)
    here, least = control, cost
    for _ in range(MOST_STEPS):
        behind, ahead = (paid(np.clip(here + sign * stride * direction, low, high)) for sign in (-1, 1))
        with np.errstate(all="ignore"):
            bend = behind + ahead - 2 * least
            newton = np.where(bend > 0, (behind - ahead) / (2 * bend), 8 * np.sign(behind - ahead)) * stride
        newton = np.clip(np.nan_to_num(newton), -0.9, 0.9)
        leapt, plain = paid(np.clip(here + newton * direction, low, high)), np.minimum(behind, ahead)
        leaps, steps = leapt < np.minimum(plain, least), plain < least
        move = np.where(leaps, newton, steps * np.where(ahead < behind, stride, -stride))
        here, least = np.clip(here + move * direction, low, high), np.minimum(np.minimum(leapt, plain), least)
        control[:, active], cost[active] = here, least
        # A smooth minimum is where the parabola said it would be.
        with np.errstate(all="ignore"):
            foreseen = np.abs(leapt - (behind + ahead - bend) / 2 + bend / 2 * (newton / stride) ** 2) <= bend * 1e-2
        smooth = (bend > 0) & foreseen & (np.abs(newton) < SETTLED) & (stride <= FIRST_STRIDE)
        stuck = ~leaps & ~steps
        stride = np.where(
            stuck, stride / 5, np.where(leaps, np.minimum(stride, FIRST_STRIDE), np.minimum(4 * stride, 0.5))
        )
        if not (going := np.flatnonzero(~smooth & (stride > LAST_STRIDE))).size:
            return
        active, stride, least = active[going], stride[going], least[going]
        here, direction, low, high = (own[:, going] for own in (here, direction, low, high))
        paid = among(active)
