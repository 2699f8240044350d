"""The gradient of what agents yet pay under the served control, along paths whose noise is held."""

from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.models.networks import residual
from mfgtf.models.policies.interface import Ask
from mfgtf.models.policies.strategy import context
from mfgtf.models.process import shock_count
from mfgtf.models.simulator import Simulator
from mfgtf.problem.model.game import Game

USUAL, STRETCH = 0.7, 1.5  # a quantile of the branches' gradients, and the multiple of it that none may outgrow

Leg = tuple[Array, Array, Array, Array]  # a step's state, its two times and its shocks


class OfCosts(Simulator):
    """It sums the stated costs, so it owes nothing to the answer's own Φ."""

    def costate(self, path: list[Leg], whole: Array) -> Array:
        """Return it at the path's start. A path that is not `whole` is charged the answer's Φ where it ends."""
        costate = np.zeros_like(path[0][0])
        for at, leg in enumerate(reversed(path)):
            costate = self.pull_back(*leg, costate, *([] if at else [whole, ~whole]))
        return costate

    def slope(self, state: Array, t: Array) -> Array:
        """Return the discounted gradient of the answer's own Φ."""
        still = np.zeros((shock_count(self.game), self.count))
        return self.pull_back(state, t, t, still, 0 * state, going=True)


class OfResiduals(OfCosts):
    """By Itô's formula the cost is Φ plus the integral of the HJB residual, which is small and needs few steps.

    That leaves out the noise of the steps, which near a ridge between two wells would hide the control's error.
    """

    @staticmethod
    def suits(game: Game) -> bool:
        """A reflection adds to the formula. So do an exit at once, and a crowd that an agent's own move shifts."""
        stopped = any(own.events.stops for own in game.players)
        return not (game.common or game.planned or stopped or any(own.any() for own in game.mirrors))

    def costate(self, path: list[Leg], whole: Array) -> Array:
        """Beside a ridge two paths part ever faster, and the few that stay on it would drown out all the rest.

        So the motion may stretch no gradient far beyond those of the other branches that set out at its time.
        """
        costate, (start, t, *_) = np.zeros_like(path[0][0]), path[0]
        for leg in reversed(path[:-1]):
            carried, added = np.split(self.pull_back(*leg, costate), 2)
            before, after = (np.linalg.norm(own, axis=0).reshape(self.moments, -1) for own in (costate, carried))
            usual = np.quantile(np.nan_to_num(after), USUAL, 1, keepdims=True)
            costate = carried * np.minimum(np.maximum(STRETCH * usual, before) / (after + 1e-30), 1).ravel() + added
        return costate + self.slope(start, t)

    def slope(self, state: Array, t: Array) -> Array:
        return np.split(super().slope(state, t), 2)[1]

    def _pulled_back(self, *arguments: Tensor) -> Tensor:
        """Return the costate that the step carries back, and under it the gradient that the step adds."""
        game, (*shared, state, times, shocks, costate, last) = self.game, arguments
        strategy: Any = self.strategy(*shared)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(state)
            step = self.advanced(strategy, state, times, shocks)
        carried, t, paid = tape.gradient(step.state, state, costate), times[:1], 0.0
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(state)
            *xs, weights = tf.split(state, game.state_rows)
            for index, x in enumerate(xs):
                given = context(strategy, Ask(x, t, None, self.moments)) | {"pair": self.crowds.pairs(index, xs)}
                at_the_minimum = game.quadratic_in_controls[index] and not game.braked[index]
                own = residual.of(strategy.policies[index], given, held=at_the_minimum, brake=self.brake(times[1:]))
                rate = times[1:] * own.value + last[1:] * own.jet.value
                rate *= weights[index] if game.flows else 1.0
                paid += game.players[index].mass * tf.exp(-game.discount * t) * rate
        return tf.concat([carried, tape.gradient(paid, state)], 0)
