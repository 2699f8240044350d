"""Where a lattice's nodes go: as far as the crowd reaches, and closest where it and its control need them."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mfgtf.backend import Array
from mfgtf.problem.game import Game
from mfgtf.special.lattice.chain import Chain
from mfgtf.special.lattice.lattice import Lattice

RIM, STRAYS = 0.06, 3e-4  # a share of the lattice's width at an open end, and the most of the crowd that may be there
UNREACHED, MARGIN = 1e-5, 0.2  # the share of the crowd beyond its reach, and the room left past that
BLEND = (0.2, 0.5, 0.3)  # of the nodes go by length, by the crowd, and by the change of its control


def first_lattice(game: Game, starts: list[Array], counts: Sequence[int]) -> Lattice:
    """Cover the starts, and as far as the noise would take them. `counts` are of each axis and then of the times."""
    points, noise = np.concatenate(starts), np.max([game.variances(index) for index in range(len(starts))], 0)
    reach = 2 * points.std(0) + 3 * np.sqrt(noise * game.duration)
    ends = _within(game, np.array([points.min(0) - reach, points.max(0) + reach]))
    knots = [np.linspace(low, high, count) for (low, high), count in zip(ends.T, counts, strict=False)]
    return Lattice(game.space, knots, times_of(game, counts[-1]))


def times_of(game: Game, count: int) -> Array:
    return np.zeros(1) if game.long_run else np.linspace(0, game.horizon, count)


def crowded_ends(chain: Chain) -> Array:
    """Return `[2, d]`: the open ends that the crowd comes near."""
    lattice, space, found = chain.lattice, chain.game.space, np.zeros((2, chain.game.dim), bool)
    for axis, nodes in enumerate(lattice.axes):
        rim = RIM * np.ptp(nodes)
        for side, (near, bound) in enumerate(
            [(nodes <= nodes[0] + rim, space.low), (nodes >= nodes[-1] - rim, space.high)]
        ):
            most = max(lattice.marginal(own.mass, axis)[:, near].sum(1).max() for own in chain.populations)
            found[side, axis] = lattice.knots[axis][-side] != bound[axis] and most > STRAYS
    return found


def widened(chain: Chain, sides: Array, share: float = 1.0) -> Array:
    """Return the ends `[2, d]` of a lattice that reaches further on some sides."""
    ends = np.array([own[[0, -1]] for own in chain.lattice.knots]).T
    return _within(chain.game, ends + [[-share], [share]] * sides * np.ptp(ends, axis=0))


def reached(chain: Chain) -> Array:
    """Return the ends of a lattice that just holds the crowd, within the present one."""
    lattice, ends = chain.lattice, widened(chain, np.zeros((2, 1)))
    for axis in np.flatnonzero(~chain.game.space.periodic).tolist():
        before = np.concatenate([lattice.marginal(own.mass, axis) for own in chain.populations]).cumsum(1)
        first, last = (before.max(0) > UNREACHED).argmax(), (before.min(0) > 1 - UNREACHED).argmax()
        low, high = lattice.axes[axis][[max(first - 1, 0), min(last + 1, before.shape[1] - 1)]]
        ends[:, axis] = np.clip([low - MARGIN * (high - low), high + MARGIN * (high - low)], *ends[:, axis])
    return ends


def adapted(chain: Chain, ends: Array, counts: Sequence[int]) -> Lattice:
    knots = [_knots(chain, axis, low, high, counts[axis]) for axis, (low, high) in enumerate(ends.T)]
    return Lattice(chain.game.space, knots, times_of(chain.game, counts[-1]))


def _knots(chain: Chain, axis: int, low: float, high: float, count: int) -> Array:
    lattice, old = chain.lattice, chain.lattice.knots[axis]
    gaps, crowd, steering = np.diff(old), 0.0, 0.0
    others = tuple(at for at in range(len(lattice.shape) + 1) if at != axis + 1)
    for own in chain.populations:
        mass = np.moveaxis(lattice.closed(own.mass), axis + 1, 0)
        mass = np.moveaxis(mass[1:] + mass[:-1], 0, axis + 1)
        shares = mass.sum(others) + 1e-300
        crowd += np.sqrt(shares * gaps)
        for control, scale in zip(own.control, own.scale, strict=True):
            change = np.minimum(np.abs(np.diff(lattice.closed(control), axis=axis + 1)) / scale, 1)
            steering += (change * mass).sum(others) / shares * np.minimum(shares / gaps / np.median(shares / gaps), 1)
    places = np.union1d(np.clip(old, low, high), [low, high])
    measures = [places - low, *(np.interp(places, old, np.r_[0, np.cumsum(own)]) for own in (crowd, steering))]
    blend = sum(
        share * (own - own[0]) / (np.ptp(own) + 1e-3 * (at == 2))
        for at, (share, own) in enumerate(zip(BLEND, measures, strict=True))
    )
    spaced = np.diff(np.interp(np.linspace(0, blend[-1], count), blend, places))  # type: ignore[index]
    smooth = gaussian_filter1d(spaced, max(count / 50, 0.7), mode="wrap" if lattice.space.periodic[axis] else "reflect")
    return np.append(low + np.r_[0, smooth.cumsum()[:-1]] * (high - low) / smooth.sum(), high)


def _within(game: Game, ends: Array) -> Array:
    """An end that is near a bound goes to it."""
    space, slack = game.space, MARGIN * np.ptp(ends, axis=0)
    low = np.where((ends[0] - slack <= space.low) | space.periodic, space.low, ends[0])
    return np.array([low, np.where((ends[1] + slack >= space.high) | space.periodic, space.high, ends[1])])
