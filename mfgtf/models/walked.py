"""Simulated agents at some times, for a query or a figure."""

from typing import NamedTuple

import numpy as np

from mfgtf import host
from mfgtf.backend import Array
from mfgtf.models.simulator import Simulator
from mfgtf.problem.model.clock import subdivided


class Walked(NamedTuple):
    """`P` counts the populations. A simulated agent never leaves but by its weight, so each is also given a fate.

    Attributes:
        x, weights: `[times, P, N, d]` and `[times, P, N]`.
        control, levels: `[times, k, N]`, as in a `Step`.
        left, exits: when each agent's weight first falls under a chance of its own, or NaN, `[P, N]`; and where.
        outflow, doors: the weight that each loses in all, `[P, N]`; and a place drawn by where it loses that.
    """

    times: Array
    x: Array
    weights: Array
    control: Array
    levels: Array
    left: Array
    exits: Array
    outflow: Array
    doors: Array

    @classmethod
    @host.undisturbed()
    def by(cls, simulator: Simulator, first: Array, shown: Array, steps: int, rng: np.random.Generator) -> "Walked":
        """Take at least so many `steps` from the `first` state, and keep the times that are `shown`."""
        game, between = simulator.game, int(np.ceil(steps * np.diff(shown).max() / shown[-1] - 1e-9))
        people, kept, times = len(game.players), [], subdivided(shown, between)
        for at, (state, step) in enumerate(simulator.walk(first, times, rng, paired=False)):
            x = state[: people * game.dim].reshape(people, game.dim, -1).swapaxes(1, 2)
            if not at:
                chances = rng.random(x.shape[:2]) if game.flows else np.zeros(x.shape[:2])
                left, exits, outflow, doors = np.full(chances.shape, np.nan), x.copy(), 0 * chances, x.copy()
            if game.flows:
                gone = np.isnan(left) & (step.state[people * game.dim :] < chances)
                middle = (times[at] + times[min(at + 1, len(times) - 1)]) / 2
                left[gone], exits[gone] = np.where(step.present < chances, times[at], middle)[gone], x[gone]
                outflow += step.left
                doors = np.where((outflow * rng.random(chances.shape) < step.left)[..., None], x, doors)
            if not at % between:
                kept.append((x, step.present if game.flows else 1 + 0 * chances, step.control, step.levels))
        x, weights, control, levels = map(np.array, zip(*kept, strict=True))
        return cls(shown, x, weights, control, levels, left, exits, outflow, doors)

    def lives(self, index: int) -> tuple[Array, Array]:
        """Return a population's paths `[times, N, d]`, each of which ends where it left; and when that was."""
        gone = self.left[index] <= self.times[:, None]
        return np.where(gone[..., None], self.exits[index], self.x[:, index]), self.left[index]
