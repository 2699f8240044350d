"""What befalls one population's simulated agents within a step, beside their drift and their noise.

Each agent has a weight, which is its chance to be present. An exit lowers that. Newcomers add to it, and one of them
takes the agent's place with the chance of their share in it. So the weighted agents solve the Fokker-Planck equation.
"""

from functools import cached_property

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.models import stopping
from mfgtf.models.process import Process, pick, uniform
from mfgtf.problem.formulas.nodes import variable
from mfgtf.problem.formulas.tensors import Rows


class Fate:
    """`rows` are of the step's start, where the agents have a `weight`, and `eagerness` to leave.

    Attributes:
        present: the weight of those who do not leave at once.
        staying, weight_after: of those who are still there at the step's end; and with the newcomers, if `renewed`.
        ending: the counted and the minimised cost of those who leave at once, and `paid` that with all the others'.
    """

    def __init__(
        self, process: Process, index: int, rows: Rows, weight: Tensor, eagerness: Tensor, renewed: bool
    ) -> None:
        self.process, self.index, self.rows, self.weight, self.game = process, index, rows, weight, process.game
        self.player, self.events = self.game.players[index], self.game.players[index].events
        self.entry = self.events.entry if renewed else None
        leaving, paid = stopping.at_once(self.events, rows, eagerness)
        self.present, self.ending = weight * (1 - leaving), weight * paid

    def meet(self, free: Tensor, length: Tensor, shocks: Tensor) -> None:
        """Follow agents whom the drift and the noise take to the places `free`, which no bound has held back."""
        rows, t, discount = self.rows, self.rows.like, self.game.discount
        self.length, (_, self._jumping, self._entering) = length, self.process.shocks(shocks)
        lasting = tf.cast(length > 0, t.dtype)  # a last step has no length, and leaves the `ending` to the horizon
        self.staying, self.paid = self.present, lasting * tf.exp(-discount * t) * self.ending
        if self.events.hazards:
            self.staying *= self.process.exit.step(rows, length, self._jumping)
        if self.events.forced:
            chance, paid = stopping.crossing(self.player, rows, rows.given | {"x": free, "t": t + length}, length)
            self.paid += tf.exp(-discount * (t + length / 2)) * self.staying * chance * paid
            self.staying *= 1 - chance
        self.born = 0 * t
        if self.entry:
            arriving, replacing = tf.split(
                rows([variable("level", self.game.flows[self.index].arriving), self.entry.replacing]), 2
            )
            self.born = tf.nn.relu(arriving * length + replacing * (self.weight - self.staying)) * lasting
        self.weight_after = self.staying + self.born

    @cached_property
    def jumped(self) -> tuple[Tensor, Tensor]:
        """Whether each agent jumps, and the chance of that."""
        chance = self.process.jumps.chance(self.rows, self.length)
        return uniform(self._jumping.own[:1], self.length) < chance, chance

    @cached_property
    def replaced(self) -> tuple[Tensor, Tensor]:
        """Whether a newcomer takes each agent's place, and the chance of that."""
        chance = tf.math.divide_no_nan(self.born, self.weight_after)
        return uniform(self._entering.own[:1], self.length) < chance, chance

    def landing(self, x: Tensor) -> Tensor:
        """Return where agents at `x` would be after a jump."""
        return self.game.space.held(x + self.process.jumps.step(self.rows, self.length, self._jumping, x))

    @cached_property
    def newcomer(self) -> Tensor:
        return pick(self.game.newcomers(self.index), uniform(self._entering.own[1:], self.length))

    def placed(self, x: Tensor) -> Tensor:
        """Return where agents at `x` are after any jump, or where the newcomer is who takes their place."""
        x = tf.where(self.jumped[0], self.landing(x), x) if self.events.jumps else x
        return tf.where(self.replaced[0], self.newcomer, x) if self.entry else x

    def windfall(self, value: Tensor, landed: Tensor, new: Tensor) -> Tensor:
        """Return what chance adds to the weighted cost to go, from its `value` and those at the other two places."""
        found = 0 * value
        if self.events.jumps:
            happens, chance = self.jumped
            found += self.staying * (tf.cast(happens, value.dtype) - chance) * (landed - value)
            value = tf.where(happens, landed, value)
        if self.entry:
            happens, chance = self.replaced
            found += self.weight_after * (tf.cast(happens, value.dtype) - chance) * (new - value)
        return found


def resampled(weights: Array, rng: np.random.Generator) -> Array:
    """Return agents `[N]` of equal weight who stand for some of these `weights`. As many as may keep their places."""
    if not (top := weights.max()) > 0 or weights.min() == top:
        return np.arange(len(weights))
    others = rng.choice(len(weights), len(weights), p=weights.astype(float) / weights.sum(dtype=float))
    return np.where(top * rng.random(len(weights)) < weights, np.arange(len(weights)), others)
