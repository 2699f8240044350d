"""The simulated crowds that the figures are drawn from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.models.fate import resampled
from mfgtf.models.walked import Walked
from mfgtf.problem.model.game import Game

Steering = Callable[[int, Array, float, Array], Array]


def course_times(game: Game) -> Array:
    return game.clock.times(max(8 * game.clock.steps, 256))


class Portrait(NamedTuple):
    """Simulated crowds. By world and time they have `x [P, N, d]`, all the `control [M, N]`, and `levels [K]`.

    `foreseen` are the answer's own levels, and `steering(population, x, t, levels)` is its control. For each
    population, `doors [N, d]` are places at which its agents leave.
    """

    game: Game
    times: Array
    x: Array
    control: Array
    levels: Array
    foreseen: Array | None
    steering: Steering
    doors: list[Array]
    tabled: Array | None = None

    @property
    def crowd(self) -> Array:
        """Agents as in `x`: those drawn from the answer's table, if there are any. At rest those have one time."""
        return self.x if self.tabled is None else self.tabled

    @property
    def course_times(self) -> Array:
        """Those of the `foreseen` levels."""
        return course_times(self.game)

    @classmethod
    def of(cls, game: Game, crowd: Walked, worlds: int, foreseen: Array | None, steering: Steering) -> "Portrait":
        """Agents of unequal weights are drawn again by those."""
        x, control, rng = crowd.x.copy(), crowd.control.copy(), np.random.default_rng(0)
        owners = np.repeat(range(len(game.players)), [len(own.controls) for own in game.players])
        for time, index in np.ndindex(crowd.weights.shape[:2]):
            picks = resampled(crowd.weights[time, index], rng)
            x[time, index], control[time, owners == index] = (
                x[time, index, picks],
                control[time, owners == index][:, picks],
            )
        each = zip(crowd.doors, crowd.outflow, strict=True)
        doors = [own[resampled(lost, rng)] if lost.any() else own[:0] for own, lost in each]
        x, control, levels = (np.array(np.split(own, worlds, 2)) for own in (x, control, crowd.levels))
        return cls(game, crowd.times, x, control, levels[..., 0], foreseen, steering, doors)
