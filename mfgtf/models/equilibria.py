"""Look for other equilibria, from guesses far to either side of the first, and choose the one to serve.

One is stable if a crowd that expects aggregates a little off it, and learns from what then happens, comes back to it.
"""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.problem.model.game import Game

MOST_APART = 2  # aggregates, that are each moved by themselves
REACH, INSIDE = 6.0, 0.9  # spreads by which a guess is off; and the share of the way to the most that could be made
NEAR, SAME = 0.3, 0.1  # spreads: from which a guess would come back to an equilibrium; and within which two are one
NUDGE, DIRECTIONS = 0.05, 5  # spreads; and how many of the slowest ways of coming back are tried
CHEAPER = 0.01  # of the costs
TURNS, FOLLOWING, LEARNED = 100, 0.7, 0.01  # plain turns at most; the most of the way in each; and spreads, to end at


class Equilibrium(Protocol):
    """One in a solver's own form, with its `levels [T, width]` and their `spreads` among the agents."""

    @property
    def levels(self) -> Array: ...

    @property
    def spreads(self) -> Array: ...

    @property
    def paid(self) -> float: ...

    def ends(self, at: int) -> Array:
        """Return the most and the least that agents could make of an aggregate."""

    def learner(self) -> Callable[[Array], Array]:
        """Return the map from the levels that agents expect to what they then make of them, less those."""

    def settled(self, levels: Array) -> Self | None:
        """Return the equilibrium near some levels."""


Found = TypeVar("Found", bound=Equilibrium)


def chosen(game: Game, first: Found, late: Callable[[], bool]) -> tuple[Found, dict[str, Array]]:
    """Return the one nearest to the user's guess, or else the `first` if it is stable, or the cheapest that is.

    If there are several, the arrays have each one's first, mean and last levels, and whether it is stable.
    """
    felt = [formula for own in game.players for formula in own.formulas]
    felt += [own.events.entry.rate for own in game.players if own.events.entry]
    read, found = [at for at in game.order if any(("level", at) in own.reads for own in felt)], [first]
    for levels in _guesses(game, first, read) if read and not (game.prices or game.planned) else ():
        try:
            other = None if late() else _learned(levels, read, found)
        except SolverError:  # the guess is past where the formulas hold
            continue
        found += [other] if other and all(_distance(other.levels, own, read) > SAME for own in found) else []
    if len(found) == 1:
        return first, {}
    stable = np.array([_is_stable(own, read) for own in found])
    order = np.argsort(np.arange(len(found)) != _choice(game, found, stable), kind="stable")
    courses = np.array([[own.levels[0], own.levels.mean(0), own.levels[-1]] for own in found])
    return found[order[0]], {"equilibria": courses[order], "stable": 1.0 * stable[order]}


def follow(step: Callable[[float], Array], residual: Array, done: Callable[[], bool]) -> None:
    """Let a crowd learn. `step` goes a share of the way to what it makes, and returns the new residual in spreads."""
    share = FOLLOWING
    for _ in range(TURNS):
        if done() or np.abs(residual).max(initial=0) < LEARNED:
            return
        before, residual = residual, step(share)
        share = share / 2 if np.sum(before * residual) < 0 else min(1.1 * share, FOLLOWING)


def _choice(game: Game, found: list[Found], stable: Array) -> int:
    if places := list(game.guess):
        misses = [(own.levels[:, places] - list(game.guess.values())) / found[0].spreads[places] for own in found]
        return int(np.argmin([np.square(own).sum() for own in misses]))
    if stable[0] or not stable.any():
        return 0
    costs = np.array([own.paid for own in found])
    return int(np.argmax(stable & (costs <= costs[stable].min() + CHEAPER * np.abs(costs).max())))


def _guesses(game: Game, first: Equilibrium, read: list[int]) -> list[Array]:
    """Return levels that are higher, and then lower."""
    levels, moves = first.levels, np.zeros((2, *first.levels.shape))
    for at in read:
        most = REACH * first.spreads[at]
        moves[:, :, at] = np.clip(INSIDE * (first.ends(at)[:, None] - levels[:, at]), -most, most)
    ways = np.eye(game.width)[read] if len(read) <= MOST_APART else np.ones((1, 1))
    return [levels + way * move for way in ways for move in moves]


def _learned(levels: Array, read: list[int], found: list[Found]) -> Found | None:
    """Return the equilibrium that a crowd learns from these levels, unless it comes to one that has been found."""
    first, learner = found[0], found[0].learner()
    away, change = (levels - first.levels) / first.spreads**2, learner(levels)

    def step(share: float) -> Array:
        levels[:] += share * change
        change[:] = learner(levels)
        return (change / first.spreads)[:, read]

    def is_back() -> bool:
        return np.sum(away * (levels - first.levels)) <= 0 or any(_distance(levels, own, read) < NEAR for own in found)

    follow(step, (change / first.spreads)[:, read], is_back)
    return None if is_back() else first.settled(levels)


def _distance(levels: Array, other: Equilibrium, read: list[int]) -> float:
    return float(np.abs((levels - other.levels) / other.spreads)[:, read].max())


def _is_stable(own: Equilibrium, read: list[int]) -> bool:
    """By Arnoldi's iteration, say whether every change in what is expected brings about less of itself."""
    learner, shape = own.learner(), (len(own.levels), len(read))
    units = NUDGE * own.spreads[read] * np.sqrt(np.prod(shape))

    def residual(way: Array) -> Array:
        levels = own.levels.copy()
        levels[:, read] += units * way.reshape(shape)
        return (learner(levels)[:, read] / units).ravel()

    ways, answers = [np.ones(shape).ravel()], list[Array]()
    first = residual(0 * ways[0])
    while len(answers) < min(DIRECTIONS, len(first)):
        ways[-1] = np.linalg.qr(np.transpose(ways))[0][:, -1]
        answers.append(residual(ways[-1]) - first)
        ways.append(answers[-1])
    return bool(np.linalg.eigvals(np.array(ways[:-1]) @ np.transpose(answers)).real.max() < 0)
