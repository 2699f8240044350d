"""Solve a game on ever finer lattices. Each axis, and time, gets nodes by how much more of them change the answer."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.models import equilibria
from mfgtf.models.lattice import outlook, placement
from mfgtf.models.lattice.chain import Chain
from mfgtf.models.lattice.lattice import Lattice
from mfgtf.models.lattice.learning import OnALattice
from mfgtf.models.lattice.warm_start import WarmStart
from mfgtf.problem.formulas.nodes import ZERO
from mfgtf.problem.model.clock import subdivided
from mfgtf.problem.model.game import Game, Guess
from mfgtf.problem.model.pinning import uncleared

FIRST_COUNTS = {0: 2, 1: 65, 2: 25, 3: 13, 4: 9}  # along each axis, by the number of those that are no states
BUDGET = 800_000  # nodes × times, at the first effort
LONG_RUN_BUDGETS = {0: 1, 1: 4000, 2: 40_000, 3: 80_000, 4: 120_000}
MOST, MOST_TIMES, MOST_PAIRED = 2049, 801, 4096  # knots of an axis; times; and nodes, where each pair of them meets
GROWTH = 1.2
SEARCHED_DIM = 2  # up to which other equilibria are cheap to look for
FINE_ENOUGH = 2e-4  # of the control, or of the crowd: what an axis may still be off by
WIDENINGS, TAIL_WIDENING = 12, 5
TOLERANCE = 3e-4  # of a statistic's spread
UNSETTLED = UNCLEARED = 0.02
OUTLIERS = 1e-4  # the share of the crowd that lies outside what is trusted
VANISHING, STAYING = 1e-4, 1e-3  # a mass that is no crowd; and a share of the newcomers who stay for ever


def solved(
    game: Game,
    effort: int,
    rng: np.random.Generator,
    say: Callable[[Chain], None],
    late: Callable[[], bool],
    guess: Guess | None = None,
    warm: WarmStart | None = None,
) -> Chain:
    """Return the chain in equilibrium. `say` is shown each lattice's, and `late` says when to stop early.

    From a `guess` or a `warm` start it looks for no other equilibrium.
    """
    starts, dim = Chain.starting(game, rng), len(game.space.smooth)
    counts, known = [*[FIRST_COUNTS[dim]] * game.dim, game.clock.steps + 1], None
    if warm and (chain := warm.chain(game, starts)):
        if warm.effort >= effort and game.clock.steps <= 2 * warm.answer.game.clock.steps:
            known = [*map(len, chain.lattice.knots), len(chain.lattice.times)]
        chain = chain.on(placement.adapted(chain, placement.ends_of(chain.lattice), counts))
    else:
        chain = _first(game, starts, counts, guess or (warm and partial(warm.answer.first_guess, game)))
    settle = partial(_contained, tolerance=3 * TOLERANCE, late=late)
    chain, others = settle(chain), dict[str, Array]()
    chosen = guess or (warm and not game.guess)
    if not (chosen or chain.rests) and dim <= SEARCHED_DIM and chain.unsettled < UNSETTLED / 2:
        (chain, _), others = equilibria.chosen(game, OnALattice(chain, settle), late)
    if not late() and (found := outlook.beyond(chain, rng)):
        chain = settle(found.chain)
    chain = _with_tails(chain, late)
    budget = LONG_RUN_BUDGETS[dim] if game.long_run else BUDGET * np.clip(game.clock.steps / MOST_TIMES, 1, 4)
    budget *= 4 ** (effort - 1) / len(game.players) ** 0.5
    budget *= math.prod(len(own.values) for own in game.space.states.values()) ** 0.5
    budget /= 1 + sum(2 * len(own.chances) for each in chain.populations for own in each.landings if not own.jump.fixed)
    for share in (1,) if known else (0, 1 / 8, 1):
        if late():
            break
        counts = (known or _counts(chain, share * budget, effort)) if share else counts
        lattice = placement.adapted(chain, placement.reached(chain), counts)
        finer = _contained(chain.on(lattice), TOLERANCE, late, 25 * max(effort, 1) if share == 1 else 60)
        if finer.unsettled > max(UNSETTLED, chain.unsettled):  # a finer lattice still would settle even less
            break
        say(chain := finer)
    for settled in (*chain.rests.values(), chain):
        _require_lasting(settled)
        _require_cleared(settled)
    chain.equilibria, chain.effort = others, effort
    return chain


def _first(game: Game, starts: list[Array], counts: list[int], guess: Guess | None) -> Chain:
    chain = Chain(game, placement.first_lattice(game, starts, counts), starts)
    chain.young = True
    for own in chain.populations if not (game.long_run or game.after) else ():
        own.phi[:] = own.terminal(known := chain.known(chain.crowd))
        own.improve(known)
    if guess:
        chain.begin_at(guess)
    return chain


def _contained(chain: Chain, tolerance: float, late: Callable[[], bool], turns: int = 80) -> Chain:
    """Settle it, on a lattice that is widened until the crowd keeps away from every open end."""
    game = chain.game
    for _ in range(WIDENINGS):
        chain.settle(tolerance, turns, late)
        if not (sides := placement.crowded_ends(chain)).any() or late():
            return chain
        counts = [*map(len, chain.lattice.knots), len(chain.lattice.times)]
        chain = chain.on(placement.adapted(chain, placement.widened(chain, sides), counts))
    side, axis = np.argwhere(sides)[0]
    fate = "never settles: it" if game.long_run else "escapes: it"
    raise SolverError(
        f"The crowd {fate} goes past {game.names[axis]} = {chain.lattice.knots[axis][-side]:.3g}, and on without end. "
        f"Give {game.names[axis]} a bound, or a cost or a drift that brings agents back."
    )


def _with_tails(chain: Chain, late: Callable[[], bool]) -> Chain:
    """Widen it far more where a thin tail of the crowd bears a part of the costs, as Pareto's does."""
    counts = [*map(len, chain.lattice.knots), len(chain.lattice.times)]
    for _ in range(WIDENINGS):
        if not (sides := placement.heavy_ends(chain)).any() or late():
            break
        wider = chain.on(placement.adapted(chain, placement.widened(chain, sides, TAIL_WIDENING), counts), outside=0.0)
        try:
            wider.settle(3 * TOLERANCE, 80, late)
        except SolverError:  # a formula that is not finite out there
            break
        chain = wider
    return chain


def _require_lasting(chain: Chain) -> None:
    game = chain.game
    for own in (own for own in chain.populations if game.long_run and own.events.entry):
        mass, who = own.mass.sum(), f" of {own.player.name!r}" if own.player.name else ""
        if mass < VANISHING:
            raise SolverError(
                f"The crowd{who} dies out in the long run: entry.rate brings too few to replace those who exit. Give a "
                "higher rate, or a finite horizon."
            )
        if own.leaving.sum() < (1 - STAYING) * chain.crowd["levels"][0, game.flows[own.index].arriving]:
            raise SolverError(
                f"The crowd{who} grows for ever: some of those whom entry.rate brings never take an exit. Add an exit "
                "at a rate, or give a finite horizon."
            )


def _require_cleared(chain: Chain) -> None:
    for at in chain.game.prices:
        excess, levels = chain.change["levels"][:, at], chain.crowd["levels"][:, at]
        low, high = chain.game.ranges[:, at]
        slack = UNCLEARED * abs(chain.gains[at]) * chain.spreads[at]
        pinned = (levels < low + slack) | (levels > high - slack) | chain.game.long_run
        if (short := pinned & (np.abs(excess) > UNCLEARED * chain.spreads[at])).mean() > 0.05:
            worst = np.abs(excess * short).argmax()
            raise uncleared(chain.game, at, levels[worst], excess[worst])


def _counts(chain: Chain, budget: float, effort: int) -> list[int]:
    """Return the knots of each axis and the times, given one by one to whichever is then furthest off."""
    game, lattice = chain.game, chain.lattice
    counts = np.array([*map(len, lattice.knots), len(lattice.times)], float)
    fixed = [*game.space.states, *([game.dim] if game.long_run else [])]
    errors = np.array([0.0 if axis in fixed else _error(chain, axis) for axis in range(len(counts))])
    noisy = [all(player.covariance(axis, axis) is not ZERO for player in game.players) for axis in range(game.dim)]
    orders = np.append(np.where(noisy, 1.8, 1.0), 1.5)
    most = np.array([*[MOST] * game.dim, max(MOST_TIMES, 8 * game.clock.steps)]) * max(effort, 1)
    while math.prod(counts) * GROWTH <= budget:
        gains = errors * (1 - GROWTH**-orders) * (counts * GROWTH <= most) * (errors > FINE_ENOUGH)
        if game.pairs and math.prod(counts[:-1]) * GROWTH > MOST_PAIRED:
            gains[:-1] = 0
        if not gains.any():
            break
        counts[axis := gains.argmax()] *= GROWTH
        errors[axis] /= GROWTH ** orders[axis]
    return counts.round().astype(int).tolist()


def _error(chain: Chain, axis: int) -> float:
    """Return how far the controls and the crowd move when one axis, or time, has twice the steps."""
    lattice = chain.lattice
    knots = [*lattice.knots, lattice.times]
    knots[axis] = subdivided(knots[axis], 2)
    finer, errors = chain.on(Lattice(lattice.space, knots[:-1], knots[-1])), []
    finer.turn(finer.crowd)
    for old, new in zip(chain.populations, finer.populations, strict=True):
        change = (finer.lattice.resampled(new.control, lattice) - old.control) / old.scale[:, None, None]
        errors.append(np.sqrt((np.minimum(change**2, 1) * old.presence).mean(1).sum()))
        mass = finer.lattice.retimed(new.mass, lattice.times)
        if old.events.open:
            errors.append(np.abs(mass.sum(1) - old.mass.sum(1)).mean() / (old.mass.sum(1).max() + 1e-300))
        for at in range(len(lattice.shape)):
            (mean, spread), (other, wider) = _moments(lattice, old.mass, at), _moments(finer.lattice, mass, at)
            errors.append((np.abs(mean - other) + np.abs(spread - wider)).mean() / (spread.mean() + 1e-300))
    return float(np.linalg.norm(errors))


def _moments(lattice: Lattice, mass: Array, axis: int) -> tuple[Array, Array]:
    shares, nodes = lattice.marginal(mass, axis), lattice.axes[axis]
    mean = (shares := shares / (shares.sum(1, keepdims=True) + 1e-300)) @ nodes
    return mean, np.sqrt((shares * (nodes - mean[:, None]) ** 2).sum(1))


def _gap(lattice: Lattice, mass: Array, axis: int) -> Array:
    """Return the mean distance between nodes where the crowd is, `[T]`."""
    return lattice.marginal(mass, axis) @ np.gradient(lattice.axes[axis]) / (mass.sum(1) + 1e-300)


def tables(chain: Chain) -> dict[str, Array]:
    """Return the arrays of `models.policies.table`."""
    lattice, dim, twice = chain.lattice, chain.game.dim, 1 + chain.game.long_run
    times = np.array([0, chain.game.duration]) if chain.game.long_run else lattice.times

    def stored(fields: list[Array]) -> Array:
        table = np.stack([lattice.closed(own).repeat(twice, 0).ravel() for own in fields], 1)
        return table.astype(np.float32) if np.abs(table).mean() < 100 * table.std() else table

    levels, made = chain.crowd["levels"], chain.crowd["levels"] + chain.change["levels"]
    levels = np.where((levels * made < 0) & ~chain.game.priced, made, levels)  # so that no share is below zero
    found = {"times": times, "density_times": times, "levels": levels.repeat(twice, 0)}
    found |= {f"axis{axis}": knots for axis, knots in enumerate(lattice.knots)} | chain.game.clock.stored()
    found |= (chain.newton.stored() if chain.newton else {}) | chain.equilibria | {"effort": np.array(chain.effort)}
    found |= {"rest_levels": chain.rests[0].crowd["levels"][0]} if 0 in chain.rests else {}
    for index, own in enumerate(chain.populations):
        density = own.mass / lattice.volumes
        floor = np.log(own.faintest(OUTLIERS) / 2 + 1e-300)
        parts = {"phi": stored([own.phi]), "control": stored(list(own.control)), "density": stored([density])}
        if own.events.optional:
            parts["eagerness"] = stored([own.eagerness])
        spreads = [np.hypot(_moments(lattice, own.mass, at)[1], _gap(lattice, own.mass, at)) for at in range(dim)]
        parts["spreads"] = np.transpose(spreads).repeat(twice, 0)
        found |= {f"{index}.{name}": value for name, value in (parts | {"floor": floor.repeat(twice)[:, None]}).items()}
    return found
