"""Trials whose axes are each a problem on a line, so that a fine grid gives any answer's true error.

What a control costs over the best is the sum along its own paths of what each step wastes against the true Φ. So the
error comes from the served velocity alone, and shares nothing with the solver or its judge.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

import mfgtf
from benchmarks.hard import Trial
from mfgtf.backend import Array

LINE = np.linspace(-6, 6, 1201)
STEPS, AGENTS = 60, 1024
WAVE, VARIANCE = 1.5, 0.1


@dataclass(frozen=True)
class Valley:
    """On each axis: |v|^power / power + `pull` (x − center)² / 2 + `bumps` (1 + sin 1.5x), and 2x² at the end."""

    bumps: float
    dim: int = 1
    start: float = 2.0
    pull: float = 0.0
    power: float = 2.0
    horizon: float = 1.0
    diffusion: float = 0.0
    constant: float = 0.0

    def problem(self, *running: Any, **more: Any) -> mfgtf.Problem:
        def hills(x: Any, t: Any, log_density: Any) -> Any:
            return tf.reduce_sum(1 + tf.sin(WAVE * x), 1) + self.constant / self.bumps

        def hamiltonian(x: Any, p: Any, t: Any) -> Any:
            dual = self.power / (self.power - 1)
            return tf.reduce_sum((p**2 + 1e-8) ** (dual / 2), 1) / dual

        costs = [mfgtf.Cost(hills, more.pop("weight", self.bumps)), *(running or [mfgtf.Quadratic(self.pull)])]
        more |= {"horizon": self.horizon, "diffusion": self.diffusion}
        more |= {} if self.power == 2 else {"hamiltonian": hamiltonian}
        return mfgtf.Problem(mfgtf.Gaussian([self.start] * self.dim, VARIANCE), costs, [mfgtf.Quadratic(4)], **more)

    def paths(self, velocity: Any) -> tuple[Array, Array]:
        """Return agents at the middle of each step, and their velocities there."""
        rng, length, seen = np.random.default_rng(0), self.horizon / self.steps, []
        x = self.start + np.sqrt(VARIANCE) * rng.normal(size=(AGENTS, self.dim))
        for time in length * np.arange(self.steps):
            noise = np.sqrt(self.diffusion * length) * rng.normal(size=(2, *x.shape))
            middle = x + noise[0] + length / 2 * velocity(x, time)
            seen.append((middle, velocity(middle, time + length / 2)))
            x = x + noise.sum(0) + length * seen[-1][1]
        return tuple(np.array(part) for part in zip(*seen, strict=True))

    def error(self, velocity: Any, others: Array | None = None, of_effort: bool = False) -> float:
        """Return in per cent what a best response saves, of its own cost or of the effort. `others` pull agents."""
        places, velocities = self.paths(velocity)
        centers = np.zeros(self.steps) if others is None else others.mean((1, 2))
        first, slopes = self._best(centers)
        slope = np.array([np.interp(x, LINE, own) for x, own in zip(places, slopes, strict=True)])
        effort = np.abs(velocities) ** self.power / self.power
        wasted = effort + velocities * slope + np.abs(slope) ** self._dual / self._dual
        weights = np.exp(-((LINE - self.start) ** 2) / (2 * VARIANCE))
        least = np.average(first, weights=weights) / self.horizon
        least += 0 if others is None else self.pull / 2 * others.var(1).mean()
        return float(100 * wasted.mean() / (effort.mean() if of_effort else least))

    @property
    def steps(self) -> int:
        return int(STEPS * max(1, self.horizon / 4))

    @property
    def _dual(self) -> float:
        return self.power / (self.power - 1)

    def _best(self, centers: Array) -> tuple[Array, Array]:
        """Return Φ at the start, and its slope at the middle of each step, by Godunov's scheme."""
        phi, width, slopes = 2 * LINE**2, LINE[1] - LINE[0], []
        for center in np.repeat(centers[::-1], 2):
            running, left = self.pull / 2 * (LINE - center) ** 2 + self.bumps * (1 + np.sin(WAVE * LINE)), 1.0
            half = self.horizon / self.steps / 2
            while left > 0:
                rises = np.pad(np.diff(phi) / width, 1)
                steepest = np.maximum(np.maximum(rises[:-1], -rises[1:]), 0)
                stable = 0.8 / (steepest.max() ** (self._dual - 1) / width + 2 * self.diffusion / width**2)
                share = min(left, stable / half)
                change = running - steepest**self._dual / self._dual + self.diffusion * np.diff(rises) / width
                phi, left = phi + share * half * change, left - share
            slopes.append(np.gradient(phi, width))
        return phi, np.array(slopes[-2::-2])


def alone(*arguments: Any, **keys: Any) -> Trial:
    valley = Valley(*arguments, **keys)
    return Trial(
        valley.problem(), lambda own: valley.error(own.velocity, of_effort=own.report["control_error"] is not None)
    )


def pair(bumps: float, pull: float) -> Trial:
    """Two populations start on either side, and are drawn to each other. The error is that of the worse."""
    valleys = {name: Valley(bumps, start=start, pull=pull) for name, start in (("a", 2), ("b", -1))}
    others = dict(zip("ab", "ba", strict=True))
    each = {name: own.problem(mfgtf.Interaction("quadratic", pull, of=others[name])) for name, own in valleys.items()}

    def error(solution: Any) -> float:
        places = {name: own.paths(solution[name].velocity)[0] for name, own in valleys.items()}
        return max(own.error(solution[name].velocity, places[others[name]]) for name, own in valleys.items())

    return Trial(mfgtf.Populations(each, [1, 1]), error)


def family(most: float) -> Trial:
    """The bumps' weight is the parameter. The error is that at the worst of five values."""
    values = np.linspace(most / 4, most, 5)

    def error(solution: Any) -> float:
        return max(Valley(own).error(lambda x, t, own=own: solution.velocity(x, t, bumps=own)) for own in values)

    return Trial(Valley(1.0).problem(weight="bumps", parameters={"bumps": (most / 4, most)}), error)
