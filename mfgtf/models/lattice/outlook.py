"""Look past a lattice's open ends for a better place to go, which no agent within them would feel."""

import math
from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.models.lattice import placement
from mfgtf.models.lattice.chain import Chain
from mfgtf.models.lattice.lattice import Lattice
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import TIME, variables

REACH = 100  # widths of the lattice
WINGS = {1: 60, 2: 14, 3: 3, 4: 2}  # knots past each open end, by the dimension
CORE = {1: 33, 2: 17, 3: 9, 4: 7}  # and within the ends
CLOSER = {1: 129, 2: 33, 3: 15, 4: 9}  # and of the lattice that confirms a find
BUDGET, FEWEST_TIMES = 40_000, 9  # nodes × times
SAMPLES, LURES = 1 << 14, 2  # places whose costs are looked at, and the hollows among them that get knots
SETTLED = 0.05  # of Φ's range: a gain that is no news
GONE, MARGIN = 0.005, 0.15  # the share of a crowd that must leave, and by how much of the lattice's width


class Outlook(NamedTuple):
    """The `chain` of best responses on a wider lattice, and what each population `saves` by that room."""

    chain: Chain
    saves: list[float]


def beyond(chain: Chain, rng: np.random.Generator, fineness: float = 1.0) -> Outlook | None:
    """Return the best responses to a chain's crowd, if some agents then go well past its ends.

    Quadratic costs under a linear drift hide nothing.
    """
    game, ends = chain.game, placement.ends_of(chain.lattice)
    if "nonlinear" not in game.features or ((ends == [game.space.low, game.space.high]) | game.space.periodic).all():
        return None
    lures = _lures(chain, ends, rng)
    if len(game.space.smooth) > 2 and not len(lures):
        return None
    core = [
        np.interp(np.linspace(0, len(k) - 1, CORE[len(game.space.smooth)]), range(len(k)), k)
        for k in chain.lattice.knots
    ]
    for reach in (REACH, REACH**0.5, 1.0):  # far out, a formula need not be finite
        knots = [_winged(chain, axis, own, lures[:, axis], reach, fineness) for axis, own in enumerate(core)]
        count = np.clip(BUDGET // math.prod(map(len, knots)), FEWEST_TIMES, 2 * game.clock.steps + 1)
        times = placement.times_of(game, int(count))
        try:
            wide = _responded(chain.on(Lattice(game.space, knots, times, monotone=True), outside=0.0))
        except SolverError:
            continue
        return _confirmed(chain, wide) if _share_outside(wide, ends) > GONE else None
    return None


def _confirmed(chain: Chain, wide: Chain) -> Outlook | None:
    """A rough lattice smears the crowd, so see whether it still leaves on one that is laid where it goes."""
    game = chain.game
    counts = [*[CLOSER[len(game.space.smooth)]] * game.dim, 2 * game.clock.steps + 1]
    closer = wide.on(placement.adapted(wide, placement.reached(wide), counts))
    closer.crowd = chain.on(closer.lattice, outside=0.0).crowd
    known = closer.known(closer.crowd)
    try:
        for own in closer.populations:
            own.respond(known)
            own.evaluate(known)
            own.move(known)
    except SolverError:
        return None
    if not _share_outside(closer, placement.ends_of(chain.lattice)) > GONE:
        return None
    pairs = zip(chain.populations, closer.populations, strict=True)
    return Outlook(closer, [near.paid - far.paid for near, far in pairs])


def _responded(chain: Chain) -> Chain:
    """News of a better place spreads by a node or so in each of Howard's turns, so go on until no node gains."""
    known = chain.known(chain.crowd)
    for own in chain.populations:
        own.crossings = []  # on so uneven a lattice they would make some rates negative
        own.evaluate(known)
        least = own.phi
        for _ in range(WINGS[len(chain.game.space.smooth)] + CORE[len(chain.game.space.smooth)] // 2):
            own.fresh = True  # or the search would not try the other way
            own.improve(known)
            own.evaluate(known)
            sizes = np.abs(own.phi - own.phi[0] @ own.start) + np.ptp(own.phi[0][own.start > 0])
            if (least - own.phi <= SETTLED * sizes).all():
                break
            least = np.minimum(least, own.phi)
        own.move(known)
    return chain


def _share_outside(chain: Chain, ends: Array) -> float:
    room, nodes = MARGIN * np.ptp(ends, axis=0), chain.lattice.nodes.T
    outside = ((nodes < ends[0] - room) | (nodes > ends[1] + room)).any(1)
    return max(float((own.presence @ outside).max()) for own in chain.populations)


def _winged(chain: Chain, axis: int, core: Array, lures: Array, reach: float, fineness: float) -> Array:
    """Return the knots of an axis, with ever wider gaps past its open ends, and narrow ones about each lure."""
    space, width = chain.game.space, np.ptp(core)
    if space.periodic[axis] or axis in space.states:
        return core
    count = round(fineness * WINGS[len(chain.game.space.smooth)])
    offset = count / len(core) / 6  # with which the first gap is about the core's
    distances = width * (np.geomspace(offset, offset + reach, count + 1)[1:] - offset)
    wings = np.r_[core[0] - distances, core[-1] + distances]
    about = np.add.outer(lures, width / len(core) * np.array([-1, 0, 1])).ravel()
    knots = np.unique(np.clip(np.r_[core, wings, about], space.low[axis], space.high[axis]))
    return knots[np.append(True, np.diff(knots) > 1e-6 * width)]


def _lures(chain: Chain, ends: Array, rng: np.random.Generator) -> Array:
    """Return `[k, d]` places past the ends that cost less than those just before and behind them."""
    game, middle, width = chain.game, ends.mean(0), np.ptp(ends, axis=0)
    ways = rng.standard_normal((SAMPLES, game.dim)) * (rng.random((SAMPLES, game.dim)) < 0.7)
    ways = ways[ways.any(1)] / np.abs(ways[ways.any(1)]).max(1, keepdims=True)
    ways *= width * np.geomspace(0.5, REACH, len(ways))[:, None]
    places = np.clip(middle + np.multiply.outer([1, 0.8, 1.25], ways), game.space.low, game.space.high)
    known, found = chain.known(chain.crowd), [places[0, :0]]
    for own in chain.populations:
        for formula, at in ((own.player.terminal, -1), (own.player.running, len(chain.lattice.times) // 2)):
            given = {name: np.mean(value[at] if np.ndim(value) == 2 else value) for name, value in known.items()}
            given |= dict(zip(variables("u", len(own.control)), game.first_control(own.index), strict=True))
            given |= dict(zip(variables("x", game.dim), np.moveaxis(places, 2, 0), strict=True))
            here, *others = arrays.stacked([formula], given | {TIME: chain.lattice.times[at]}, places.shape[:2])[0]
            with np.errstate(invalid="ignore"):  # where a cost is infinite
                hollow = np.flatnonzero(here < np.min(others, 0) - 1e-9 * np.abs(here))
            found.append(places[0, hollow[np.argsort(here[hollow])[:1]]])
    return np.concatenate(found)[:LURES]
