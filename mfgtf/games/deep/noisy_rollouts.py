"""Rollouts of noisy agents, who reflect at walls. A model of their density learns beside the cost to go.

No agent can carry its density through noise. So each pays the marginal cost at the model's, which has J's gradient.
"""

from typing import Any

import tensorflow as tf

from mfgtf.backend import Tensor, Weights, column, constant, mean, multiply, total
from mfgtf.games.deep.rollouts import Agents, Path, Rollouts, Shape
from mfgtf.potential.networks.diffused import DiffusedPotential
from mfgtf.potential.networks.product import own
from mfgtf.problem.system import System

EDGE = 0.3  # of the start's spread: the band along a wall in which the score's loss fades to nothing
FEW_AXES = 3  # up to this many, the score's divergence is exact


class NoisyRollouts(Rollouts):
    shakes = 2
    value_scale = 2.0  # Φ is the mean of what agents go on to pay, and not its median

    def __init__(self, system: System, potential: DiffusedPotential, shape: Shape) -> None:
        super().__init__(system, potential.value, shape)
        self.neg_log_density, self.domain = potential.sparsity, system.problem.domain

    def _path(self, weights: Weights, nodes: Tensor, crowd: Agents, counted: Tensor) -> Path:
        value = own(weights, 0)
        if self.domain and not self.domain.region.convex:  # a path's gradient cannot see who is caught behind a corner
            value = {name: tf.stop_gradient(weight) for name, weight in value.items()}
        return super()._path(value, nodes, crowd, counted)

    def _shaken(self, position: Tensor, length: Tensor, chance: Tensor) -> Tensor:
        position += tf.sqrt(length / 2) * multiply(self.system.noise_root, chance)
        if not self.domain:
            return position
        clearance, slope = self._clearance(position)
        inward = multiply(self.system.units.basis @ self.system.units.basis.T, slope)
        return position + 2 * tf.nn.relu(-clearance) * inward

    def _with_density(self, weights: Weights, nodes: Tensor, path: Path, crowd: Agents) -> tuple[Path, Tensor]:
        """The loss is that of score matching (Hyvärinen, 2005), and a level that keeps the balance of entropy."""
        if not (self.shape.learns_density or self.system.problem.feels_density):
            return super()._with_density(weights, nodes, path, crowd)
        system, weights, (count, dim, agents) = self.system, own(weights, 1), path.position.shape
        position = tf.reshape(tf.transpose(path.position, [1, 0, 2]), [dim, -1])
        place, schedule = tf.stop_gradient(position), self.neg_log_density.schedule(weights, nodes[None, 1:])
        schedule = {
            name: tf.reshape(rows[:, :, None] + tf.zeros_like(crowd.share), [rows.shape[0], -1])
            for name, rows in schedule.items()
        }
        jet: Any = self.neg_log_density.jet(prepared := self.neg_log_density.prepare(weights), schedule, place)
        # Each axis counts in the crowd's own spread at that time.
        spread, slope = tf.stop_gradient(column(system.moves, place) / jet.scale), jet.gradient
        if dim <= FEW_AXES:
            directions = tf.eye(dim, dtype=place.dtype)[:, :, None] * spread[:, None]
        else:
            directions = (tf.sign(tf.tile(crowd.blurring[:dim], [1, count])) * spread)[:, None]
        misfit = total(tf.square(slope * spread)) / 2 - jet.curvature(directions, tf.ones_like(directions[0]))
        if self.domain:
            # A weight that vanishes at the walls leaves no boundary term (Liu, Kanamori and Williams, 2022).
            clearance, normal = self._clearance(place)
            fade = tf.tanh(tf.nn.relu(clearance) / (width := EDGE * abs(system.units.inverse).max()))
            misfit = fade * misfit - (1 - fade * fade) / width * total(normal * spread * spread * slope)

        def means(values: Tensor) -> Tensor:
            return mean(tf.reshape(values, [count, agents]), crowd.share)[:, 0]

        loss = tf.reduce_mean(means(misfit))
        if not system.problem.feels_density:
            return path, loss
        fisher = tf.reshape(total(tf.square(constant(system.noise_root.T, slope) @ slope)) / 2, [count, agents])
        level = path.log_density[:, 0] - tf.cumsum(fisher * (nodes[1:] - nodes[:-1])[:, None])
        excess = tf.stop_gradient(tf.reshape(jet.phi, level.shape) + level)
        if system.moves.all():
            loss += tf.reduce_mean(means(excess) * means(jet.phi))
        else:  # the level at an agent's parameters, from a place that says nothing of its own excess
            elsewhere = tf.where(system.moves[:, None], tf.roll(place, 1, 1), place)
            loss += tf.reduce_mean(
                means(tf.reshape(excess, [1, -1]) * self.neg_log_density.jet(prepared, schedule, elsewhere).phi)
            )
        log_density = -tf.stop_gradient(jet.phi) - total(tf.stop_gradient(slope) * (position - place))
        return path._replace(log_density=tf.reshape(log_density, [count, 1, agents])), loss

    def _priced(self, charge: Any) -> Any:
        return lambda crowd: charge(crowd).for_one()

    def _clearance(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return the distance from the walls in the user's lengths, and its gradient, which is held fixed."""
        assert self.domain
        with tf.GradientTape() as tape:
            tape.watch(position)
            clearance = self.domain.clearance(position, self.system.units)
        return clearance, tf.stop_gradient(tape.gradient(clearance, position))
