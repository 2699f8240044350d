"""The numbers behind the figures: paths, densities and the potential on a window of one plane."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.ndimage import gaussian_filter

from mfgtf.backend import Array, tf
from mfgtf.problem.distributions import Distribution
from mfgtf.problem.points import Points
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import Cost, Crowd, Obstacle
from mfgtf.serve.figures import plane, smoothing
from mfgtf.units import Units

COLOURS = ("#1f5fa8", "#d1342f", "#1d7a3a", "#d99400", "#7b3fa0", "#0e9aa7", "#8c564b", "#d65aa8") * 4
PATHS, PATH_POINTS, PIXELS = 48, 33, 96
ON_A_LINE = 2048  # agents


class Curve(NamedTuple):
    """A density's `heights [times, places]`."""

    name: str
    places: Array
    heights: Array


class Outline(NamedTuple):
    """Densities along the axis of this `label`."""

    label: str
    curves: list[Curve]


class Drawable(Protocol):
    """What the figures need of a solution, neural or on a grid."""

    report: dict[str, Any]
    history: list[dict[str, float]]

    @property
    def problem(self) -> Problem: ...

    @property
    def members(self) -> dict[str, Any]: ...

    @property
    def costly(self) -> bool:
        """Whether an exact density for every pixel would take too long."""

    def positions(self, x: Array, times: Array) -> Array: ...

    def carried(self, x: Array, start: float, end: float) -> tuple[Array, Array | None]:
        """Return where rows end, and the factor on each one's mass if that grows."""

    def phi(self, x: Any, t: Any) -> Array: ...

    def density(self, x: Any, t: Any) -> Array: ...

    def velocity(self, x: Any, t: Any) -> Array: ...

    def trusted(self, x: Any, t: Any) -> Array: ...

    def transport(self, x: Any, t0: Any = ..., t1: Any = None) -> Any: ...


class Scene:
    """Densities are exact where that is cheap. Otherwise they are marginals, from samples or rows.

    They are cheap for any answer that is `tabulated`. One that is `reversible` is also followed back in time. An
    answer that has simulated its populations gives their `paths [times, N, d]`, at even times.
    """

    def __init__(
        self,
        answer: Drawable,
        axes: Sequence[str] | None = None,
        margin: float = 0.56,
        span: tuple[float, float] | None = None,
        tabulated: bool = False,
        reversible: bool = True,
        paths: Sequence[Array] = (),
    ) -> None:
        self.paths = paths
        self.family: Any = None
        self.stated: Problem = answer.problem  # which the page describes
        self.drawn: Callable[[], dict[str, Any]] | None = None  # the answer's own figures, in place of the usual
        self.outline: Callable[[], Outline] | None = self._outline if answer.problem.dim == 1 else None
        self.variants: dict[str, list[tuple[float, dict[str, float]]]] = {}
        self.animated: Callable[[], Any] | None = None  # likewise
        self.answer, self.problem, (self.first, self.last) = answer, answer.problem, span or answer.problem.span
        self.middle = (self.first + self.last) / 2
        self.members, members = answer.members, list(answer.members.values())
        self.costly = any(member.costly for member in members)
        self.times = np.linspace(self.first, self.last, PATH_POINTS if self.costly else PATH_POINTS // 2 + 1)
        self.exact = tabulated or (self.problem.dim <= 2 and not (self.costly or self.problem.arrival))
        chosen = plane.named(self.problem, axes) if axes else None
        self.forward = np.concatenate(self.crowds(PATHS, self.times), 1).swapaxes(0, 1)
        self.backward = self.forward[:0]
        merged = answer.report.get("export", {}).get("log_density_error", 0) > 1  # such paths have no way back
        if reversible and not (merged or self.problem.selectors):
            self.backward = answer.positions(self.forward[:, -1], self.times[::-1])[::-1].swapaxes(0, 1)
        if self.problem.domain and not chosen:
            chosen = plane.of_axes(self.problem, self.problem.domain.axes.tolist())
        self.plane = chosen or plane.busiest(self.problem, self.forward)
        ends = [
            self.sample(crowd, 2048)
            for own in self.problem.members.values()
            for crowd in (own.initial, own.target)
            if crowd
        ]
        clouds = [self.plane.project(points) for points in (*ends, self.forward.reshape(-1, self.problem.dim))]
        low = np.min([np.quantile(c, 0.001, 0) for c in clouds], 0)
        high = np.max([np.quantile(c, 0.999, 0) for c in clouds], 0)
        if self.problem.domain and not axes:  # the whole floor, unless the crowd would be lost on it
            floor = self.problem.domain.region.bounds
            low, high = floor if np.ptp(floor, axis=0).max() < 3 * (high - low).max() or span else (low, high)
        self.square = np.ptp(np.log(high - low)) < np.log(4)  # near enough in size to be drawn to one scale
        half = margin * ((high - low).max() if self.square else high - low)
        if self.problem.domain and not axes:  # a floor keeps its shape
            self.square, half = True, (high - low) / 2 + (margin - 0.5) * (high - low).max() / 2
        self.low, self.high = (low + high) / 2 - half, (low + high) / 2 + half
        pixels = PIXELS // 2 if self.costly and self.problem.dim > 8 else PIXELS
        self.edges = [
            np.linspace(a, b, (pixels if len(low) == 2 else 400) + 1) for a, b in zip(self.low, self.high, strict=True)
        ]
        self.centers = [(edge[1:] + edge[:-1]) / 2 for edge in self.edges]
        self.shape = [len(center) for center in self.centers]
        self.pixels = np.stack(np.meshgrid(*self.centers, indexing="ij"), -1).reshape(-1, len(low))

    def crowds(self, count: int, times: Array) -> list[Array]:
        """Return the paths of each population, `[times, N, d]`, for about `count` agents in all."""
        each = max(count // len(self.members), count // 4)
        if self.paths:
            shares = (times - self.first) / (self.last - self.first)
            return [own[np.round(shares * (len(own) - 1)).astype(int), :each] for own in self.paths]
        pairs = zip(self.members.values(), self.problem.members.values(), strict=True)
        return [own.positions(self.sample(problem.initial, each), times) for own, problem in pairs]

    def _outline(self) -> Outline:
        pairs = zip(self.members, self.crowds(ON_A_LINE, self.times), strict=True)
        return Outline(self.plane.labels[0], [self.curve(name, paths) for name, paths in pairs])

    def curve(self, name: str, paths: Array) -> Curve:
        """Return the density of some paths on a line, across the picture."""
        each = [smoothing.density(own[:, 0], span=np.r_[self.low, self.high]) for own in self.plane.project(paths)]
        return Curve(name, each[0][0], np.array([heights for _, heights in each]))

    def sample(self, crowd: Distribution, count: int) -> Array:
        if isinstance(crowd, Points) and self.problem.arrival:
            return (
                crowd.cloud.points[crowd.cloud.stratified(count, 0.5)]
                if len(crowd.cloud) < 50_000
                else crowd.cloud.draw(count, np.random.default_rng(0))
            )
        return crowd.sample(count, np.random.default_rng(0), "sobol")

    def density(self, crowd: Distribution, stated: float, shown: float) -> Array:
        """Return the density at time `shown` of agents who are distributed as `crowd` at time `stated`."""
        if self.exact:
            points, log_det = self.plane.lift(self.pixels, np.zeros(self.problem.dim)), 0.0
            if stated == self.first < shown:  # the crowd's own, which a grid's paths only approximate
                return self.answer.density(points, shown).reshape(self.shape)
            if stated != shown:
                points, log_det = self.answer.transport(points, shown, stated)
            return np.exp(crowd.log_density_at(points) + log_det).reshape(self.shape)
        points = self._many(crowd)
        return self._histogram(*self.answer.carried(points, stated, shown) if stated != shown else (points, None))

    def densities(self, times: Array) -> Iterator[Array]:
        """Yield the crowd's density at each of some rising times, from the first."""
        points, mass = self._many(self.problem.initial), 1.0
        for earlier, time in zip([times[0], *times], times, strict=False):
            if self.exact:
                yield self.density(self.problem.initial, self.first, time)
                continue
            points, grown = self.answer.carried(points, earlier, time)
            mass = mass * (np.ones(len(points)) if grown is None else grown)  # type: ignore[assignment]
            yield self._histogram(points, mass)

    def _many(self, crowd: Distribution) -> Array:
        return self.sample(
            crowd,
            16384 if self.problem.dim <= 128 and not self.costly else 8192 if self.problem.dim <= 8 else 4096,
        )

    def _histogram(self, points: Array, mass: Any) -> Array:
        counts = np.histogramdd(self.plane.project(points), self.edges, weights=mass)[0]
        return gaussian_filter(counts, 1.0) / len(points) / np.prod([edge[1] - edge[0] for edge in self.edges])

    def walls(self, pixels: int) -> Array | None:
        """Say which of `pixels` × `pixels` points lie outside the domain, if there is one."""
        if not self.problem.domain:
            return None
        flat = np.stack(np.meshgrid(*np.linspace(self.low, self.high, pixels).T, indexing="ij"), -1)
        return ~self.problem.domain.contains(self.plane.lift(flat, self.forward[:, 0].mean(0)))

    def slice(self, time: float) -> Array:
        """Return the pixels as points of the plane through the crowd's centre at `time`."""
        return self.plane.lift(self.pixels, self.forward[:, np.abs(self.times - time).argmin()].mean(0))

    def potential(self, time: float) -> Array:
        return self.answer.phi(self.slice(time), time).reshape(self.shape)

    def trusted(self, time: float) -> Array:
        return self.answer.trusted(self.slice(time), time).reshape(self.shape) > 0

    def obstacles(self, problem: Problem | None = None) -> Array | None:
        """Return what the obstacles and the user's own running costs charge at half time, if there are any."""
        terms = [term for term in (problem or self.problem).running if isinstance(term, Obstacle | Cost)]
        if not terms:
            return None
        points = tf.constant(self.slice(self.middle).T)
        zero = tf.zeros_like(points[:1])
        crowd, units = Crowd(points, zero[:, :1] + self.middle, zero, zero + 1), Units.identity(self.problem.dim)
        charges = [term.weight * term.price(units, False)(crowd)[0].numpy() for term in terms]
        return np.sum(charges, 0).reshape(self.shape)
