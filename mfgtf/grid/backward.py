"""One agent's cost to go on a grid, among costs that stand still, by dynamic programming."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from mfgtf.backend import Array

REACH = 6  # cells along an axis, in one step
TEMPERATURES = np.geomspace(3, 0.25, 14)  # in the effort of moving by the crowd's spread


def costs_to_go(
    last: Array, rate: Callable[[float], Array], times: Array, spacing: Array, weight: float
) -> Iterator[Array]:
    """Yield Φ at each of `times`, from the last to the first. Moving at the velocity v costs weight·|v|²/2."""
    yield (values := last)
    later_rate = rate(times[-1])
    for later, earlier in pairwise(times[::-1]):
        values, later_rate = values + (later - earlier) / 2 * later_rate, rate(earlier)
        for axis, size in enumerate(spacing):
            values = _cheapest(values.swapaxes(axis, 0), weight * size**2 / (later - earlier)).swapaxes(axis, 0)
        yield (values := values + (later - earlier) / 2 * later_rate)


def last_cost_in_the_tails(
    log_initial: Array,
    position: Array,
    entropy: float,
    rate: Callable[[float], Array],
    spacing: Array,
    weight: float,
    variance: float,
) -> Array:
    """Return the marginal cost position + entropy·log ρ at time 1, up to a constant, far out in the crowd's tails.

    These are Sinkhorn's sweeps at falling temperatures, with each integral replaced by its largest term. That drops
    only determinants, which are nothing beside the logarithm of a tail, and it needs no grid that resolves the noise.
    """
    last, times = 0 * position, np.linspace(0, 1, 21)
    for heat in TEMPERATURES * weight * variance:
        *_, first = costs_to_go(last, rate, times, spacing, weight)
        *_, come = costs_to_go(-first - heat * log_initial, lambda time: rate(1 - time), times, spacing, weight)
        last = (heat * position - entropy * come) / (entropy + heat)
    return last + heat / 2 * (last - position) / entropy  # without the noise's part, to first order


def _cheapest(values: Array, price: float) -> Array:
    """Return the least of the value k rows on and price·k²/2, from a parabola through the best three."""
    padded = np.full((len(values) + 2 * REACH, *values.shape[1:]), np.inf)
    padded[REACH:-REACH] = values
    moves = price / 2 * np.arange(-REACH, REACH + 1) ** 2
    least, best = np.full(values.shape, np.inf), np.zeros(values.shape, np.int8)
    for index, move in enumerate(moves):
        cost = padded[index : index + len(values)] + move
        np.maximum(best, (cost < least) * np.int8(index), out=best)
        np.minimum(least, cost, out=least)
    own, row = np.arange(values.size).reshape(values.shape), values.size // len(values)
    sides = (np.clip(best.astype(int) + side, 0, 2 * REACH) for side in (-1, 1))
    left, right = (padded.take(own + side * row) + moves.take(side) for side in sides)
    with np.errstate(invalid="ignore"):
        gain = (right - left) ** 2 / 8 / np.maximum(left + right - 2 * least, price / 4)
    return least - np.where(np.isfinite(gain), gain, 0)
