"""Where a lattice's nodes go: as far as the crowd reaches, and closest where it and its control need them."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mfgtf.backend import Array
from mfgtf.models.lattice.chain import Chain
from mfgtf.models.lattice.lattice import Lattice
from mfgtf.models.lattice.population import Population
from mfgtf.problem.model.game import Game

RIM, STRAYS = 0.06, 3e-4  # a share of the lattice's width at an open end, and the most of the crowd that may be there
UNREACHED, MARGIN = 1e-5, 0.2  # the share of the crowd beyond its reach, and the room left past that
LEAST_REACH = 0.3  # of an axis's length, beyond the start
NARROW, FOCUS = (
    3,
    0.5,
)  # gaps, under which a start's spread is not resolved; and the share of the nodes that it then gets
FEWEST_TO_FOCUS = 100
EDGE = 0.1  # of all who leave
TAIL_WEIGHT, HEAVY = 0.1, 100  # of a share of the costs, beside one of the crowd; and how many times that a tail bears
BLEND = (0.2, 0.5, 0.3)  # of the nodes go by length, by the crowd, and by the change of its control


def first_lattice(game: Game, starts: list[Array], counts: Sequence[int]) -> Lattice:
    """Cover the starts, and as far as the noise would take them. `counts` are of each axis and then of the times."""
    newcomers = map(game.newcomers, range(len(starts)))
    points, noise = np.concatenate([*starts, *newcomers]), np.max([game.variances(at) for at in range(len(starts))], 0)
    reach = 2 * points.std(0) + 3 * np.sqrt(noise * min(game.duration, 4 * game.scales.time))
    reach = np.maximum(reach, LEAST_REACH * game.scales.lengths)
    ends = _within(game, np.array([points.min(0) - reach, points.max(0) + reach]))
    knots = [np.linspace(low, high, count) for (low, high), count in zip(ends.T, counts, strict=False)]
    return Lattice(game.space, knots, times_of(game, counts[-1]))


def times_of(game: Game, count: int) -> Array:
    return np.zeros(1) if game.long_run else game.clock.times(count - 1, 0.0)


def crowded_ends(chain: Chain) -> Array:
    """Return `[2, d]`: the open ends that the crowd comes near."""
    return _at_rims(chain, [own.presence + _outflow(own) for own in chain.populations]) > STRAYS


def _outflow(own: Population) -> Array | float:
    """Return the shares of the nodes that agents leave from at once. Nobody stays there, but the lattice must reach."""
    return own.leaving / (own.leaving.sum(1).max() + 1e-300) if own.events.stops else 0.0


def heavy_ends(chain: Chain) -> Array:
    """Return `[2, d]`: the open ends near which a thin tail of the crowd bears a part of its costs."""
    costs = _at_rims(chain, [own.weighty() for own in chain.populations])
    return (TAIL_WEIGHT * costs > STRAYS) & (costs > HEAVY * _at_rims(chain, [own.shares for own in chain.populations]))


def _at_rims(chain: Chain, shares: list[Array]) -> Array:
    lattice, space, found = chain.lattice, chain.game.space, np.zeros((2, chain.game.dim))
    for axis, nodes in enumerate(lattice.axes):
        rim = RIM * np.ptp(nodes)
        for side, (near, bound) in enumerate(
            [(nodes <= nodes[0] + rim, space.low), (nodes >= nodes[-1] - rim, space.high)]
        ):
            most = max(lattice.marginal(own, axis)[:, near].sum(1).max() for own in shares)
            found[side, axis] = most * (lattice.knots[axis][-side] != bound[axis])
    return found


def ends_of(lattice: Lattice) -> Array:
    return np.array([own[[0, -1]] for own in lattice.knots]).T


def widened(chain: Chain, sides: Array, share: float = 1.0) -> Array:
    """Return the ends `[2, d]` of a lattice that reaches further on some sides."""
    ends = ends_of(chain.lattice)
    return _within(chain.game, ends + [[-share], [share]] * sides * np.ptp(ends, axis=0))


def reached(chain: Chain) -> Array:
    """Return the ends of a lattice that just holds the crowd, within the present one."""
    lattice, ends = chain.lattice, widened(chain, np.zeros((2, 1)))
    shares = np.concatenate([own.presence + TAIL_WEIGHT * own.weighty() + _outflow(own) for own in chain.populations])
    for axis in np.flatnonzero(~chain.game.space.periodic).tolist():
        before = lattice.marginal(shares, axis).cumsum(1)
        first, last = (before.max(0) > UNREACHED).argmax(), ((before[:, -1:] - before).max(0) < UNREACHED).argmax()
        low, high = lattice.axes[axis][[max(first - 1, 0), min(last + 1, before.shape[1] - 1)]]
        ends[:, axis] = np.clip([low - MARGIN * (high - low), high + MARGIN * (high - low)], *ends[:, axis])
    return ends


def adapted(chain: Chain, ends: Array, counts: Sequence[int]) -> Lattice:
    knots = [_knots(chain, axis, low, high, counts[axis]) for axis, (low, high) in enumerate(ends.T)]
    return Lattice(chain.game.space, knots, times_of(chain.game, counts[-1]))


def _knots(chain: Chain, axis: int, low: float, high: float, count: int) -> Array:
    lattice, old = chain.lattice, chain.lattice.knots[axis]
    if axis in lattice.space.states:
        return old
    gaps, crowd, steering = np.diff(old), 0.0, 0.0
    others = tuple(at for at in range(len(lattice.shape) + 1) if at != axis + 1)
    for own in chain.populations:
        mass = np.moveaxis(lattice.closed(own.presence), axis + 1, 0)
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
    mode = "wrap" if lattice.space.periodic[axis] else "reflect"
    smooth = np.exp(gaussian_filter1d(np.log(spaced + 1e-12 * (high - low)), max(count / 50, 0.7), mode=mode))
    knots = np.append(low + np.r_[0, smooth.cumsum()[:-1]] * (high - low) / smooth.sum(), high)
    starts = [] if chain.game.long_run else [(own[:, axis].mean(), own[:, axis].std()) for own in chain.starts]
    return _focused(knots, starts + _edges(chain, axis))


def _edges(chain: Chain, axis: int) -> list[tuple[float, float]]:
    """Return each place along an axis at which a good part of a crowd leaves at once, and how unsure that is."""
    nodes, found = chain.lattice.axes[axis], []
    for own in (own for own in chain.populations if own.events.stops):
        outflow = chain.lattice.marginal(own.leaving, axis).sum(0)
        chosen = outflow > EDGE * outflow.sum()
        found += list(zip(nodes[chosen], np.gradient(nodes)[chosen] / 2, strict=True))
    return found


def _focused(knots: Array, moments: list[tuple[float, float]]) -> Array:
    """Move some knots towards each mean whose spread is too narrow for them, at distances that grow in proportion."""
    gaps = np.gradient(knots)
    narrow = [(mean, spread) for mean, spread in moments if spread < np.interp(mean, knots, gaps) * NARROW]
    if not narrow or len(knots) < FEWEST_TO_FOCUS:
        return knots
    around = [mean + spread * np.sinh(np.linspace(-20, 20, 801)) for mean, spread in narrow]
    places = np.union1d(knots, np.clip(around, knots[0], knots[-1]))
    focus = np.sum([np.arcsinh((places - mean) / spread) for mean, spread in narrow], 0)
    blend = (1 - FOCUS) * np.interp(places, knots, np.linspace(0, 1, len(knots))) + FOCUS * focus / np.ptp(focus)
    return np.interp(np.linspace(blend[0], blend[-1], len(knots)), blend, places)


def _within(game: Game, ends: Array) -> Array:
    """An end that is near a bound goes to it."""
    space, slack = game.space, MARGIN * np.ptp(ends, axis=0)
    low = np.where((ends[0] - slack <= space.low) | space.periodic, space.low, ends[0])
    return np.array([low, np.where((ends[1] + slack >= space.high) | space.periodic, space.high, ends[1])])
