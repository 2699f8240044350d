"""The convex dual of optimal transport, on rows alone: minimise E ψ(x) + E ψ*(y) over convex ψ.

The optimal map is ∇ψ. Unlike a coupling, this gains from every further row in any dimension. It works in coordinates
where the linear map is the identity, and finds each conjugate point by a short search.
"""

from dataclasses import replace

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, Weights, total
from mfgtf.clouds.linear_map import Ends, LinearMap
from mfgtf.clouds.maps.convex import ConvexNetwork, ConvexPotential
from mfgtf.core.job import Job
from mfgtf.core.optimize import barzilai_borwein
from mfgtf.core.optimize.minibatch import Descent, Draw, Schedule
from mfgtf.potential.fitting.start import Start

# An inexact conjugate lets ψ gain by making the search harder, so the search goes on until most points have settled.
TOLERANCE, SEARCH_STEPS, UNSETTLED = 5e-4, 30, 0.15
NETWORK_SHARE = 0.3  # of the curvature at the start
BATCH, EPOCHS, MOST_STEPS = 256, 60, 24_000  # for the same work, batches of 1,024 leave over twice the error
DEEP_ROWS, DEEP_DIM = 20_000, 32  # more layers pay with this many rows, and in up to this many dimensions


class DualPlanner:
    """Trains on `ends`, and keeps the weights that do best on `held_out`. `effort` multiplies its size and time."""

    name = "dual"

    def __init__(self, ends: Ends, held_out: Ends, earlier: Start | None = None, effort: int = 1) -> None:
        self.ends, self.held_out, self.earlier, self.effort = ends, held_out, earlier, effort

    def start(self, job: Job) -> Start:
        """Return the map, with what it gains on the linear map's dual value."""
        dim, rows = job.problem.dim, min(len(cloud) for cloud in self.ends)
        self.linear = LinearMap.between(job.problem, self.ends)
        self.potential = self._first_potential(job)
        self.descent = Descent.on(job, self.potential, self._loss)
        steps = int(np.clip(EPOCHS * rows / BATCH, 500, MOST_STEPS * min(dim / 64, 1) ** 0.4)) * self.effort
        self.schedule = Schedule(steps, BATCH, float(np.clip(steps**-0.5, 0.011, 0.04)))
        checks = self._samples(self.held_out, max(len(cloud) for cloud in self.held_out), job.rng("dual checks"), True)
        stage = self.name if self.effort == 1 else f"{self.name}-{self.effort}"
        loss = self.descent.run(stage, self._draw(self.ends), self.schedule, checks, share=0.8)
        return Start(self.linear.units, self.potential, "planned", -loss * dim * self.linear.units.cost)

    def finish(self, job: Job, everything: Ends) -> Start:
        """Go on for a little, on all the rows."""
        schedule = replace(self.schedule, steps=self.schedule.steps // 25, rate=self.schedule.rate / 30, hold=0.0)
        self.descent.run("dual on all rows", self._draw(everything), schedule)
        return Start(self.linear.units, self.potential, "planned")

    def _first_potential(self, job: Job) -> ConvexPotential:
        dim, settings = job.problem.dim, job.settings
        if self.earlier:
            potential = ConvexPotential.from_config(self.earlier.potential.get_config())
            potential.assign(self.earlier.potential.arrays())
            stretch, shift = (potential.arrays()[name][:, 0] for name in ("stretch", "shift"))
            self.linear = LinearMap(self.earlier.units, stretch, shift)
            return potential
        width = settings.width or int(np.clip(2 * dim, 64, 128)) * self.effort
        deep = min(map(len, self.ends)) >= DEEP_ROWS and dim <= DEEP_DIM
        depth = (3 if deep else 1) if settings.depth is None else settings.depth
        potential = ConvexPotential(dim, width, depth, settings.seed, dtype="float64")
        readout = np.full((width, 1), np.sqrt(NETWORK_SHARE * dim / width / (depth + 1)))
        readouts = {f"readout_{layer}": readout for layer in range(depth + 1)}
        potential.assign(self.linear.weights() | readouts | {"root": np.sqrt(1 - NETWORK_SHARE) * np.eye(dim)})
        return potential

    def _draw(self, ends: Ends) -> Draw:
        return lambda count, rng: self._samples(ends, count, rng)

    def _samples(self, ends: Ends, count: int, rng: np.random.Generator, in_turn: bool = False) -> list[Array]:
        """Return columns of the source and of the target, in the coordinates of `ConvexNetwork`."""
        rows = (
            cloud.points[np.arange(count) % len(cloud)] if in_turn and cloud.even else cloud.draw(count, rng)
            for cloud in ends
        )
        before, after = (self.linear.units.points(points) for points in rows)
        root = np.sqrt(self.linear.stretch)
        return [(before * root).T, ((after - self.linear.shift) / root).T]

    def _loss(self, weights: Weights, source: Tensor, target: Tensor) -> Tensor:
        """Return the dual value less the linear map's, for each dimension."""
        potential, prepared = self.potential, self.potential.prepare(weights)
        held = {name: tf.stop_gradient(value) for name, value in prepared.items()}

        def excess(point: Tensor) -> tuple[Tensor, Tensor]:
            network = ConvexNetwork(held, potential.depth, point)
            return network.value - total(point * target), network.gradient - target

        origin = tf.stop_gradient(
            barzilai_borwein.minimise(excess, target, TOLERANCE * potential.dim, SEARCH_STEPS, UNSETTLED)[0]
        )
        values = tf.split(ConvexNetwork(prepared, potential.depth, tf.concat([source, origin], 1)).value, 2, 1)
        linear_value = total(source * source + target * target) / 2
        return tf.reduce_mean(values[0] + total(origin * target) - values[1] - linear_value) / potential.dim
