"""The error of a neural density, by the Feynman-Kac formula.

The true density is the served one times the mean of exp ∫ residual, over paths that run back from the point to the
start. So the product of that integral over two such paths is the square of the log-density's error, on average.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.core.devices import Kernel
from mfgtf.models import bridge_sampling
from mfgtf.models.fokker_planck import Motion
from mfgtf.models.monte_carlo import Slices
from mfgtf.models.policies.interface import Ask, Strategy
from mfgtf.models.policies.jet import Jet
from mfgtf.problem.model.clock import graded
from mfgtf.problem.model.game import Game

AGENTS, BRANCHES = 64, 6
STEPS = 48  # at least
FORGOTTEN = 3  # relaxation times, after which a long run's paths no longer recall where they set out
ASTRAY = 1.0  # an integral past which an agent counts by the formula itself, as does one whose paths leave the crowd
WEIGHED, DRAWS = 6144, 4  # agents, and draws for each, by which a long run's mass is found


class FeynmanKac:
    """`strategy` makes the answer from the `shared` tensors."""

    def __init__(self, game: Game, strategy: Callable[..., Strategy], dtype: str) -> None:
        self.game, self.strategy, self.dtype = game, strategy, dtype
        self.shared: Sequence[Tensor] = ()
        self.kernels = [Kernel(partial(self._at, index)) for index in range(len(game.players))]

    @np.errstate(all="ignore")
    def errors(self, crowd: Slices, seed: list[int], rounds: int = 1) -> list[float]:
        """Return ∫|served − true| for each population. Small errors of the logarithm are taken to be Gaussian."""
        game, found = self.game, []
        for index in range(len(game.players)):
            rng, x = np.random.default_rng(seed), crowd.states[:, index * game.dim : (index + 1) * game.dim]
            paths = np.hstack([self._integrals(index, crowd, x.astype(float), rng) for _ in range(rounds)])
            paths = np.nan_to_num(paths, nan=-np.inf)
            paths -= np.median(paths) * game.long_run  # whose level is its mass's
            astray = (np.abs(paths) > ASTRAY).any(0)
            square = np.maximum(np.where(astray, 0, paths.mean(0) ** 2 - paths.var(0, ddof=1) / BRANCHES).mean(), 0)
            if game.long_run and rounds > 1:
                square += self._log_mass(index, x[-1, :, :WEIGHED].astype(float), rng) ** 2
            far_off = np.mean(astray * np.minimum(np.abs(np.exp(paths).mean(0) - 1), 1))
            found.append(float(np.sqrt(2 / np.pi * square) + far_off))
        return found

    def _integrals(self, index: int, crowd: Slices, states: Array, rng: np.random.Generator) -> Array:
        """Return `[BRANCHES, AGENTS]`."""
        game, dim, slices = self.game, self.game.dim, rng.integers(1, len(crowd.shown), AGENTS)
        x = np.tile(states[slices, :, rng.integers(states.shape[2], size=AGENTS)].T, BRANCHES)
        t, found = np.tile(crowd.shown[slices], BRANCHES), np.zeros(x.shape[1])
        if game.long_run:  # each axis relaxes in the time in which its noise would spread it
            relaxation = np.max(2 * states[-1].var(1) / game.variances(index))
            t[:] = min(FORGOTTEN * relaxation, game.duration)
        times = graded(t, 0 * t, max(STEPS, int(game.steady_steps * t.max() / game.duration)), 0.0)
        for now, length in zip(times, -np.diff(times, axis=0), strict=False):
            (residual,), velocity, _, noise, shared = np.split(self._run(index, x, now), 1 + dim * np.arange(4))
            shaken = noise * rng.standard_normal(x.shape)
            shaken += (shared.reshape(-1, *x.shape) * rng.standard_normal((len(shared) // dim, 1, len(now)))).sum(0)
            free = x + velocity * length + shaken * np.sqrt(length)
            x, found = game.space.folded_rows(free.T).T, found + residual * length
            if game.mirrors[index].any():  # a path that is turned back adds what the served density lets through there
                turned = (x - free) * ~game.space.periodic[:, None]
                found -= (turned * self._run(index, x - turned / 2, now)[1 + dim : 1 + 2 * dim]).sum(0)
        return found.reshape(BRANCHES, AGENTS)

    def _log_mass(self, index: int, crowd: Array, rng: np.random.Generator) -> float:
        strategy = self.strategy(*self.shared)

        def log_density(x: Array) -> Array:
            rows = tf.constant(x, self.dtype)
            return strategy.log_density(index, Ask(rows, 0 * rows[:1])).numpy()[0]

        return bridge_sampling.log_mass(log_density, crowd, rng, DRAWS)[0]

    def _run(self, index: int, x: Array, t: Array) -> Array:
        return self.kernels[index].run(*self.shared, tf.constant(np.vstack([x, t]), self.dtype)).astype(float)

    def _at(self, index: int, *arguments: Tensor) -> Tensor:
        """Return the residual, the backward drift, what the slope lacks to seal a bound, and the noise."""
        strategy: Any = self.strategy(*arguments[:-1])
        ask, network = Ask(arguments[-1][:-1], arguments[-1][-1:]), strategy.densities[index]
        motion, jet = Motion.of(strategy, index, ask), Jet(network, network.given(ask))
        residual = motion.residual(jet) + network.level_rate(ask)
        backward = motion.velocity + motion.spreading(jet.gradient)
        return tf.concat([residual, backward, motion.sealing - jet.gradient, motion.noise, motion.shared], 0)
