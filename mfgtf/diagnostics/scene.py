"""The numbers behind the figures: paths, densities and the potential on a window of one plane."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy.ndimage import gaussian_filter

from mfgtf.backend import Array, tf
from mfgtf.diagnostics import plane
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import Cost, Crowd, Obstacle
from mfgtf.problem.units import Units

PATHS, PATH_POINTS, PIXELS = 48, 17, 96


class Answer(Protocol):
    """What the figures need of a solution, neural or on a grid."""

    on_grid: bool
    report: dict[str, Any]
    history: list[dict[str, float]]

    @property
    def problem(self) -> Problem: ...

    def phi(self, x: Any, t: Any) -> Array: ...

    def density(self, x: Any, t: Any) -> Array: ...

    def transport(self, x: Any, t0: Any = 0.0, t1: Any = None) -> Any: ...


class Scene:
    """In one or two dimensions densities are exact. Above that they are marginals, from samples."""

    def __init__(self, answer: Answer, axes: Sequence[str] | None = None) -> None:
        self.answer, self.problem, self.horizon = answer, answer.problem, answer.problem.horizon
        self.times = np.linspace(0, self.horizon, PATH_POINTS)
        chosen = plane.named(self.problem, axes) if axes else None
        self.forward = self._paths(self.sample(self.problem.initial, PATHS), 0.0)
        self.backward = self._paths(self.forward[:, -1], self.horizon)
        self.plane = chosen or plane.busiest(self.problem, self.forward)
        ends = [self.sample(crowd, 2048) for crowd in (self.problem.initial, self.problem.target) if crowd]
        clouds = [self.plane.project(points) for points in (*ends, self.forward.reshape(-1, self.problem.dim))]
        low, high = (
            np.min([np.quantile(c, 0.001, 0) for c in clouds], 0),
            np.max([np.quantile(c, 0.999, 0) for c in clouds], 0),
        )
        self.square = np.ptp(np.log(high - low)) < np.log(4)  # near enough in size to be drawn to one scale
        half = 0.56 * ((high - low).max() if self.square else high - low)
        self.low, self.high = (low + high) / 2 - half, (low + high) / 2 + half
        self.edges = [
            np.linspace(a, b, (PIXELS if len(low) == 2 else 400) + 1) for a, b in zip(self.low, self.high, strict=True)
        ]
        self.centers = [(edge[1:] + edge[:-1]) / 2 for edge in self.edges]
        self.shape = [len(center) for center in self.centers]
        self.pixels = np.stack(np.meshgrid(*self.centers, indexing="ij"), -1).reshape(-1, len(low))

    @staticmethod
    def sample(crowd: Distribution, count: int) -> Array:
        return crowd.sample(count, np.random.default_rng(0), "sobol")

    def density(self, crowd: Distribution, stated: float, shown: float) -> Array:
        """Return the density at time `shown` of agents who are distributed as `crowd` at time `stated`."""
        if self.problem.dim <= 2:
            points, log_det = self.plane.lift(self.pixels, np.zeros(self.problem.dim)), 0.0
            if self.answer.on_grid and stated == 0 < shown:  # it has its own, which its paths only approximate
                return self.answer.density(points, shown).reshape(self.shape)
            if stated != shown:
                points, log_det = self.answer.transport(points, shown, stated)
            return np.exp(crowd.log_density(tf.constant(points.T)).numpy()[0] + log_det).reshape(self.shape)
        points = self.sample(crowd, 16384 if self.problem.dim <= 128 else 4096)
        points = points if stated == shown else self.answer.transport(points, stated, shown)[0]
        counts = np.histogramdd(self.plane.project(points), self.edges)[0]
        return gaussian_filter(counts, 1.0) / len(points) / np.prod([edge[1] - edge[0] for edge in self.edges])

    def slice(self, time: float) -> Array:
        """Return the pixels as points of the plane through the crowd's centre at `time`."""
        return self.plane.lift(self.pixels, self.forward[:, np.abs(self.times - time).argmin()].mean(0))

    def potential(self, time: float) -> Array:
        return self.answer.phi(self.slice(time), time).reshape(self.shape)

    def obstacles(self) -> Array | None:
        """Return what the obstacles and the user's own running costs charge at half time, if there are any."""
        terms = [term for term in self.problem.running if isinstance(term, Obstacle | Cost)]
        if not terms:
            return None
        points = tf.constant(self.slice(self.horizon / 2).T)
        zero = tf.zeros_like(points[:1])
        crowd, units = Crowd(points, zero[:, :1] + self.horizon / 2, zero, zero + 1), Units.identity(self.problem.dim)
        charges = [term.weight * term.price(units, False)(crowd)[0].numpy() for term in terms]
        return np.sum(charges, 0).reshape(self.shape)

    def _paths(self, points: Array, start: float) -> Array:
        moved = self.answer.transport(np.repeat(points, PATH_POINTS, 0), start, np.tile(self.times, len(points)))[0]
        return moved.reshape(len(points), PATH_POINTS, -1)
