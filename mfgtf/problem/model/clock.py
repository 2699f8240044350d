"""The steps in time that a game needs: short ones where a formula changes quickly, and where agents answer that."""

from dataclasses import dataclass

import numpy as np

from mfgtf.backend import Array
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import TIME, Node, summands, variables
from mfgtf.problem.model.scales import PROBES, Measured

STEPS = 32  # of a plain clock
SAMPLES, AGENTS, WATCHED = 1 << 15, 4, 48  # the times, the probes and the parts of formulas that are looked at
STRAIGHT = 0.05  # of its range: by how much a formula may leave a straight line within a step
LAYER = 0.5  # relaxation times, in the step beside an event or an end
GROWTH = 0.4  # of its distance from those, that a step may add to that
GRADING = 0.7  # steps are shorter at both ends, where a narrow start and the terminal cost make things quick
STIFFNESS, MOST_STEADY = 0.25, 256  # of Euler's method: a step times the drift's steepest slope; and the most steps
MOST_EVENTS = 20_000
NEAR = 2.0 ** -np.arange(6, 36)  # of the horizon: distances from the zero of a formula, at which an event may hide


@dataclass(frozen=True, eq=False)
class Clock:
    """`knots` reach from 0 to the game's duration. `events` counts those that a formula asks for."""

    knots: Array
    events: int = 0

    @property
    def steps(self) -> int:
        return len(self.knots) - 1

    @property
    def plain(self) -> bool:
        """Whether its steps are equal."""
        return self.steps == STEPS

    def times(self, steps: int, grading: float = GRADING) -> Array:
        """Return the ends of about so many steps. They are shorter at both ends by the share `grading`.

        Where there are events, each knot is kept, so there may be more.
        """
        if self.events and steps >= self.steps:
            return self.at(np.linspace(0, 1, self.steps * round(steps / self.steps) + 1))
        return self.at(graded(0.0, 1.0, steps, grading))

    def stored(self) -> dict[str, Array]:
        """Return what an answer keeps of it, to pace its flow by."""
        return {} if self.plain else {"clock": self.knots}

    def at(self, shares: Array) -> Array:
        """Return the times by which these shares of the steps have passed."""
        return np.interp(shares, np.linspace(0, 1, len(self.knots)), self.knots)


def graded(start: float | Array, end: float | Array, steps: int, grading: float = GRADING) -> Array:
    """Return `steps + 1` numbers from `start` to `end`, whose steps are shorter at both ends by the share `grading`."""
    even = np.linspace(0, 1, steps + 1)
    shares = np.append((even - grading * np.sin(2 * np.pi * even) / (2 * np.pi))[:-1], 1)
    return start + np.multiply.outer(shares, np.subtract(end, start))


def spaced(times: Array, most: int) -> Array:
    """Return the places of at most so many of the times, evenly from the first to the last."""
    return np.unique(np.linspace(0, len(times) - 1, most).round().astype(int))


def subdivided(times: Array, parts: int) -> Array:
    """Return the times with each step cut into equal parts."""
    return np.interp(np.arange((len(times) - 1) * parts + 1) / parts, range(len(times)), times)


def of(game: Measured) -> Clock:
    even = np.linspace(0, game.duration, STEPS + 1)
    if game.long_run:
        return Clock(even)
    scales, events = game.scales, _events(game, even)
    knots, paces = np.union1d(even, events), [game.discount, scales.sure_pace, scales.pace, scales.last_pace]
    _, layer, first, last = LAYER / np.maximum.accumulate(paces).clip(1e-300)
    around = np.maximum(*(np.abs(knots[np.searchsorted(knots, events) + side] - events) for side in (-1, 1)))
    places, sizes = np.r_[0, events, game.horizon], np.r_[min(_first_step(game), first), around.clip(0, layer), last]
    sizes = sizes.clip([1e-14, *[1e-9] * (len(places) - 1)] * np.array(game.horizon))  # what a float can tell apart
    while len(events) <= MOST_EVENTS:
        middles = (knots[1:] + knots[:-1]) / 2
        after = np.searchsorted(places, middles)
        allowed = np.minimum(*(sizes[at] + GROWTH * np.abs(middles - places[at]) for at in (after - 1, after)))
        if not (long := np.diff(knots) > allowed).any():
            break
        knots = np.union1d(knots, middles[long])
    return Clock(knots, len(events))


def _first_step(game: Measured) -> float:
    """Return the time in which the noise doubles the variance of a narrow start."""
    rng, steps = np.random.default_rng(0), []
    for index in range(len(game.players)):
        noise = game.variances(index)
        steps += list(game.starts(index, 256, rng).var(0)[noise > 0] / noise[noise > 0])
    return min(steps, default=np.inf)


def _events(game: Measured, even: Array) -> Array:
    """Split each step where a formula is furthest from a straight line, until none is far (Douglas and Peucker)."""
    timed = [formula for formula in game.formulas if formula.uses("t")]
    if not timed:
        return np.zeros(0)
    times, watched = _samples(game, timed), _watched(timed)
    known = {name: np.ravel(value)[:AGENTS, None] for name, value in game.probes(0).items()}
    for index in range(1, len(game.players)):  # whose controls may be more
        known = {name: np.ravel(value)[:AGENTS, None] for name, value in game.probes(index).items()} | known
    values = [np.atleast_2d(own) for own in arrays.evaluate(watched, known | {TIME: times})]
    rows = np.nan_to_num(np.concatenate(values), posinf=0, neginf=0)
    ranges = np.ptp(rows, axis=1)
    rows = (rows / np.maximum(ranges, 1e-300)[:, None])[ranges > 1e-9 * np.abs(rows).max(1)]
    kept = first = np.unique(np.searchsorted(times, even))
    while len(rows) and len(kept) - len(first) <= MOST_EVENTS:
        off = np.max([np.abs(own - np.interp(times, times[kept], own[kept])) for own in rows], 0)
        worst = np.maximum.reduceat(off, kept[:-1])
        step = np.minimum(np.searchsorted(kept, np.arange(len(times)), "right") - 1, len(worst) - 1)
        if not len(found := np.flatnonzero((off > STRAIGHT) & (off == worst[step]))):
            break
        kept = np.union1d(kept, found[np.unique(step[found], return_index=True)[1]])
    return times[np.setdiff1d(kept, first)]


def _watched(formulas: list[Node]) -> list[Node]:
    """Return the series, the parts that read the time alone, and the terms that read it beside the agent."""
    terms = dict.fromkeys(part for formula in formulas for part, _ in summands(formula)[1] if part.uses("t"))
    alone = [own for own in arrays.fixed_parts(formulas, "x", "u", "density", "pair") if own.uses("t")]
    parts = list(dict.fromkeys([*alone, *terms]))
    series = {node for formula in formulas for node in formula.nodes() if node.op == "series"}
    return [*series, *parts[:: 1 + len(parts) // WATCHED]]


def _samples(game: Measured, formulas: list[Node]) -> Array:
    """Return even times, the rows of each series, and times that close in on where a comparison of the time turns.

    A short pulse, or a narrow bell, lies about such a place, or about the zero of a sum.
    """
    horizon, nodes = game.horizon, set().union(*(formula.nodes() for formula in formulas))
    found = [np.linspace(0, horizon, SAMPLES + 1), np.linspace(0, horizon, STEPS + 1)]
    found += [node.data.times for node in nodes if node.op == "series"]
    timed = [node for node in nodes if node.reads == TIME.reads]
    turns = [node.parts[0] - node.parts[1] for node in timed if node.op in ("<", "<=", "min", "max")]
    for node in [*(own for own in timed if own.op == "sum" and own.parts == (TIME,)), *turns]:
        times = np.unique(np.concatenate(found).clip(0, horizon))
        values = np.broadcast_to(arrays.evaluate([node], {TIME: times})[0], times.shape)
        at = np.flatnonzero(np.diff(values > 0) & np.isfinite(np.diff(values)))[:WATCHED]
        zeros = times[at] - values[at] * np.diff(times)[at] / np.diff(values)[at]
        found.append(np.add.outer(zeros, horizon * np.r_[-NEAR, NEAR]).ravel())
    return np.unique(np.concatenate(found).clip(0, horizon))


def steady_steps(game: Measured) -> int:
    """Return enough steps for Euler's method under the drift alone, as far as the noise takes the agents."""
    slopes, rng = [], np.random.default_rng(0)
    for index, player in enumerate(game.players):
        known, axes = game.probes(index), variables("x", game.dim)
        spread = np.sqrt([np.var(known[axis]) for axis in axes] + game.variances(index) * game.duration)[:, None]
        here = np.array([known[axis] for axis in axes]) + spread * rng.uniform(-1.5, 1.5, (game.dim, PROBES))
        move = 1e-3 * spread * rng.choice([-1, 1], here.shape)
        drifts = [
            arrays.stacked(
                player.drift, known | dict(zip(axes, game.space.folded_rows(own.T).T, strict=True)), (PROBES,)
            )
            for own in (here, here + move)
        ]
        slopes.append(np.nanquantile(np.abs((drifts[1] - drifts[0]) / move), 0.95))
    return int(min(16 * np.ceil(max(slopes) * game.duration / STIFFNESS / 16), MOST_STEADY))
