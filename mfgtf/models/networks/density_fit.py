"""Fit a log-density to the Fokker-Planck equation, at points of the crowd's paths."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, tf, total
from mfgtf.core.devices import Kernel
from mfgtf.core.job import Arrays, Job
from mfgtf.models import bridge_sampling
from mfgtf.models.fokker_planck import Motion
from mfgtf.models.networks import first_weights, sizing
from mfgtf.models.networks.collocation import MIRRORING, Collocation
from mfgtf.models.networks.fitting import CHUNK, padded
from mfgtf.models.networks.packing import Packing
from mfgtf.models.networks.training_crowd import Walk, givens
from mfgtf.models.policies import density_network
from mfgtf.models.policies.interface import Ask, Given
from mfgtf.models.policies.jet import Jet

FIRST_STEPS = 4  # before the agents feel it
WORSE = 1.0  # in log-likelihood, than a copula: a long run's fit that has gone astray
WEIGHED = 3 * CHUNK  # agents, by which a long run's mass is found at each step
UNIT = 3.0  # of the net


def first_arrays(index: int, weights: Arrays, level_times: Array) -> Arrays:
    """Return a density's arrays by their full names."""
    own = weights | {"costs": np.array([[UNIT], [1], [0], [1]]), "level": np.zeros((len(level_times), 1))}
    return {density_network.prefix(index) + name: value for name, value in own.items()}


class DensityFit(Collocation):
    def __init__(self, job: Job, packing: Packing, index: int, trained: Arrays) -> None:
        super().__init__(job, packing, index, trained)
        self.prefix, self.fresh = density_network.prefix(index), True
        self.first = {name: own for name, own in packing.arrays.items() if name.startswith(self.prefix)}
        self.axes = slice(index * self.game.dim, (index + 1) * self.game.dim)

    def begin(self, first: Arrays) -> None:
        """Start again from these arrays."""
        self.packing.arrays |= first
        self.first, self.fresh = first, True
        self.restart()

    def widen(self) -> None:
        """Go on from the arrays of a narrower network."""
        old, new = (
            {name.removeprefix(self.prefix): own[name] for name in self.first}
            for own in (self.packing.arrays, self.first)
        )
        self.packing.arrays |= {self.prefix + name: own for name, own in first_weights.widened(old, new).items()}
        self.fresh = False

    def follow(self, walk: Walk, rng: np.random.Generator, settling: bool) -> float:
        """Take a step towards the density of the walk's control, and return the loss."""
        if self.fresh:
            self._reset(walk)
        for _ in range(FIRST_STEPS if self.fresh else 1):
            loss = self.step(walk, rng, settling)[0]
        self.fresh = False
        if self.game.long_run and self.normalise(self._settled(walk, rng), rng) < -WORSE:
            self._reset(walk)
            self.normalise(self._settled(walk, rng), rng)
        return loss

    def normalise(self, crowd: Array, rng: np.random.Generator, draws: int = 1) -> float:
        """Give a long run's density a mass of one, and return how much better than a copula it fits the crowd."""
        log_mass, fit = self.job.chiefs(bridge_sampling.log_mass(self.log_densities, crowd, rng, draws))
        self.packing.arrays[self.prefix + "level"] = self.packing.arrays[self.prefix + "level"] - log_mass
        return fit

    def log_densities(self, x: Array, t: Array | float = 0.0) -> Array:
        return self.at_any(self._log_densities, np.vstack([x, t + 0 * x[0]]))[0]

    def residuals(self, points: Array) -> Array:
        """Return the equation's, in the user's units. Any condition at a bound adds only noise to those."""
        return (
            self.values(self.columns(padded(points), np.random.default_rng(0)))[: points.shape[1]] / self.game.duration
        )

    def integrals(self, times: Array, lengths: Array) -> Array:
        """They reach back to the start."""
        return np.tril(lengths + 0 * times[:, None])

    def columns(self, points: Array, rng: np.random.Generator) -> list[Array]:
        """Each point is also taken to one bound where agents reflect, with a weight whose sign is random."""
        game, x = self.game, points[-len(self.game.players) * self.game.dim :][self.axes]
        found = [points, self.run(self._motions, [np.vstack([x, points[0]])])]
        if not game.mirrors[self.index].any():
            return found
        faces = rng.choice(np.argwhere(game.mirrors[self.index]), x.shape[1])
        across, spread = np.eye(game.dim)[:, faces[:, 1]], self.packing.arrays[f"{self.index}.spread"]
        there = np.where(across, np.array([game.space.low, game.space.high])[faces[:, 0], faces[:, 1]], x)
        weight = across * spread * np.exp(-np.abs(there - x) / spread / 2) * rng.choice([-1, 1], x.shape[1])
        sealing = Motion.unpacked(self.run(self._motions, [np.vstack([there, points[0]])]), game.dim).sealing
        return [*found, there, weight, np.asarray(sealing)]

    def compile_ahead(self, columns: Sequence[Array]) -> None:
        super().compile_ahead(self.columns(columns[0], np.random.default_rng(0)))

    def read(self, packed: Tensor, points: Tensor) -> tuple[Any, Given, Tensor]:
        strategy: Any = self.packing.strategy(packed)
        network, given = strategy.densities[self.index], givens(strategy, points)[0][self.index]
        return network, network.given(Ask(given["x"], given["t"])), None

    def row(self, network: Any, given: Given, motion: Tensor, *more: Tensor) -> Tensor:
        found = self.game.duration * Motion.unpacked(more[0], self.game.dim).residual(Jet(network, given))
        if len(more) == 1:
            return found
        there, weight, sealing = more[1:]
        return found + MIRRORING * total(weight * (Jet(network, given | {"x": there}).gradient - sealing))

    def _settled(self, walk: Walk, rng: np.random.Generator) -> Array:
        """Return some of a long run's agents. No path has some in both the first third and the rest."""
        agents = np.sort(np.resize(np.flatnonzero(~walk.scouting), WEIGHED))
        times = rng.integers(len(walk.times) // 2, len(walk.times), WEIGHED)
        return walk.places[times, self.axes, agents].T.astype(float)

    def _reset(self, walk: Walk) -> None:
        """Newton's method finds a long run's density from one that is narrow enough, as the crowd's Gaussian is."""
        game, arrays, own = self.game, self.packing.arrays, self.packing.own(self.index)
        x = np.concatenate(walk.places[len(walk.times) // 2 * game.long_run :: 4, self.axes], 1).astype(float)
        found = {name: value.copy() for name, value in self.first.items()}
        if game.long_run:
            z, open_axes = (sizing.read(game, x) - own["center"]) / own["spread"], ~game.space.periodic
            squares = found[self.prefix + "wide_output"][-found[self.prefix + "wide"].shape[1] :]
            squares[: game.dim, 0] = open_axes / -z.var(1) / UNIT
            found[self.prefix + "linear_output"][: game.dim, 0] = open_axes * z.mean(1) / z.var(1) / UNIT
        elif not (start := game.players[self.index].initial).bounded:
            low, high = np.quantile(start.log_density_at(x.T), [0.05, 0.95])
            found[self.prefix + "costs"][2:, 0] = (low + high) / 2, (high - low) / 3
        arrays |= found
        self.restart()

    @cached_property
    def _motions(self) -> Kernel:
        def motions(packed: Tensor, rows: Tensor) -> Tensor:
            return tf.concat(Motion.of(self.packing.strategy(packed), self.index, Ask(rows[:-1], rows[-1:])), 0)

        return Kernel(motions)

    @cached_property
    def _log_densities(self) -> Kernel:
        def log_densities(packed: Tensor, rows: Tensor) -> Tensor:
            return self.packing.strategy(packed).log_density(self.index, Ask(rows[:-1], rows[-1:]))

        return Kernel(log_densities)
