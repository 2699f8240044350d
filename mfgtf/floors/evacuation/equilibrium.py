"""The equilibrium of people who foresee the queues.

Someone who foresees the speeds has |∇Φ| = (1 + ∂Φ/∂t) / speed. So they walk as in Hughes's model (2002), where people
react to the present alone, but weigh each place's slowness by 1 + ∂Φ/∂t: while a queue grows, each second's delay costs
many. Each round simulates the crowd with the last rounds' mean weights, and its reaction to the present keeps that
stable.

Ways are chosen by a slowness that is smoothed over a triangle or two. One triangle more or less of a queue is many
seconds, and people who saw each would swing between them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfgtf.backend import Array
from mfgtf.errors import InputError, SolverError
from mfgtf.floors.evacuation import kernels
from mfgtf.floors.mesh import Mesh
from mfgtf.problem.evacuation import EVERYONE, Evacuation

SLICES, MOST_SLICES = 160, 320  # of time, over the emptying
FAINT = 1e-4  # of a jam: where there are fewer, one more person goes as if alone
CRAWL = 0.002  # of the top speed: the least that a way is judged at
GLANCE = 0.7  # spacings of a jam, that someone walks between two looks at the crowd
ASIDE, ALONGSIDE = 0.3, 0.7  # the pace of a step aside, through a side whose normal has less of the heading than this
SLIVERS = 0.02  # the share of the cells that the time step is too long for, and which are taken to be larger
EMPTY = 1e-4
WEIGHTS = 0.7, 100.0  # the least and the most. Lower ones leave the way through a shrinking queue to chance.
ROUNDS, GAIN = 10, 0.002  # and the share of the mean time that two more must save


@dataclass(frozen=True)
class Emptying:
    """The crowd at `times`: the first, and then the middles of equal slices, of which each array holds the means.

    Attributes:
        fill: `[T, C]`: the density over a jam's.
        slowness: `[T, C]`: the top speed over the one at which people get on, smoothed. Ways are chosen by this.
        passing: `[T, C, 3]`: the flow out through each side, over the cell's density and the top speed.
        heading: `[T, C, 3]`: that flow if everyone went at the top speed, the way that they chose.
        gone: `[T, exits]`: the people who have left by the end of each slice, which are `length` long.
    """

    times: Array
    length: float
    fill: Array
    slowness: Array
    passing: Array
    heading: Array
    gone: Array

    @property
    def ends(self) -> Array:
        return self.length * np.arange(len(self.times))

    @property
    def mean_time(self) -> float:
        return float(np.trapezoid(1 - self.gone.sum(1) / self.gone[-1].sum(), self.ends))

    def time_of(self, share: float) -> float:
        out = self.gone.sum(1) / self.gone[-1].sum()
        return float(np.interp(share, out + 1e-13 * np.arange(len(out)), self.ends))


def first_fill(problem: Evacuation, mesh: Mesh) -> Array:
    shares = np.random.default_rng(0).dirichlet(np.ones(3), 8)
    points = np.concatenate([np.roll(shares, turn, 1) for turn in range(3)]) @ mesh.corners + mesh.origin
    density = np.exp(problem.initial.whole.log_density_at(points.reshape(-1, 2)))
    mean = density.reshape(len(points), -1).mean(1)
    if not mean @ mesh.areas > 0:
        raise InputError("initial is far smaller than a person. Spread it out, or check its units.")
    return mean / (mean @ mesh.areas) * problem.people / problem.jam_density


class Sweeper:
    """Solves for the time to an exit, each time in the order of the last solution."""

    def __init__(self, mesh: Mesh, top_speed: float) -> None:
        self.mesh, self.top_speed, self.order = mesh, top_speed, np.arange(len(mesh.vertices))

    def __call__(
        self, slowness: Array, weights: Array | float = 1.0, later: Array | None = None, step: float = np.inf
    ) -> Array:
        mesh, slowness = self.mesh, slowness.astype(float) * weights / self.top_speed
        later = np.zeros(len(self.order)) if later is None else later
        arrays = (mesh.vertices, mesh.cells, mesh.slopes, *mesh.around, mesh.at_exits, self.order, slowness, later)
        phi = kernels.times_to_exit(*arrays, 1 / step)
        self.order = self.order[np.argsort(phi[self.order], kind="stable")]
        return phi

    def headings(self, phi: Array) -> Array:
        return kernels.headings(self.mesh.cells, self.mesh.slopes, self.mesh.normals, self.mesh.neighbours, phi)

    def foreseen(self, times: Array, slowness: Array) -> Array:
        """Return the least time to get out, `[T, V]`, of someone who knows the `slowness` at these `times`."""
        phi = [self(slowness[-1])]
        for at in reversed(range(len(times) - 1)):
            phi.append(self((slowness[at] + slowness[at + 1]) / 2, 1.0, phi[-1], times[at + 1] - times[at]))
        return np.array(phi[::-1])


def best_weights(mesh: Mesh, times: Array, phi: Array) -> Array:
    """Return the weight of each cell's slowness in each slice, for people who foresee this Φ."""
    return np.clip(1 + np.gradient(phi, times, axis=0)[1:, mesh.cells].mean(2), *WEIGHTS)


def solved(problem: Evacuation, mesh: Mesh, say: Callable[[str], None], late: Callable[[], bool]) -> Emptying:
    sweeper, fill = Sweeper(mesh, problem.max_speed), first_fill(problem, mesh)
    queue = problem.people / (problem.capacity * sum(own.length for own in problem.exits))
    walk = sweeper(np.ones_like(fill))[mesh.cells[fill > 1e-3 * fill.max()]].max()
    length, weights = (queue + walk) / SLICES, np.ones((1, len(fill)))
    while not (run := simulated(problem, sweeper, fill, length, weights)):
        if (length := 2 * length) * SLICES > 8 * problem.horizon:
            raise InputError(problem.too_short(f"some are still inside at {length * MOST_SLICES / 2:.3g}"))
    best, regrets, shares = run, list[float](), fill * mesh.areas / (fill @ mesh.areas)
    for number in range(ROUNDS):
        phi = sweeper.foreseen(run.times, run.slowness)
        regrets.append(1 - phi[0][mesh.cells].mean(1) @ shares / run.mean_time)
        say(f"Round {number + 1}: empty by {run.time_of(EVERYONE):.4g}")
        best = run if regrets[-1] == min(regrets) else best
        if late() or number == ROUNDS - 1 or (number > 2 and min(regrets[-2:]) > min(regrets[:-2]) - GAIN):
            break
        wanted = best_weights(mesh, run.times, phi)
        count = max(len(weights), len(wanted))
        old, wanted = (np.pad(own, [(0, count - len(own)), (0, 0)], constant_values=1) for own in (weights, wanted))
        weights = old + (wanted - old) / (1 + number / 2)
        if not (run := simulated(problem, sweeper, fill, length, weights)):
            break
    if not np.isfinite(best.fill).all():
        raise SolverError("The crowd's density is not finite. Check the plan for slivers.")
    if (needed := best.time_of(EVERYONE)) > problem.horizon:
        raise InputError(problem.too_short(f"that takes about {needed:.3g}"))
    return best


def simulated(problem: Evacuation, sweeper: Sweeper, start: Array, length: float, weights: Array) -> Emptying | None:
    """Return nothing if some are still inside after `MOST_SLICES`."""
    mesh, speed = sweeper.mesh, problem.max_speed
    longest = (sides := np.linalg.norm(mesh.normals, axis=2)).max(1)
    looks = math.ceil(length * speed * np.sqrt(problem.jam_density) / GLANCE)
    steps = math.ceil(length / looks * speed / np.quantile(mesh.areas / longest, SLIVERS) / 0.9)
    stride = speed * length / looks / steps
    rooms = np.maximum(mesh.areas, 1.1 * stride * longest)
    fill, gone = start * mesh.areas / rooms, np.zeros(len(problem.exits))
    seen, slices, ends = mesh.smoothed(1 / np.maximum(1 - start, CRAWL)), list[list[Array]](), [gone.copy()]
    first = seen
    while fill @ rooms > EMPTY * (start @ mesh.areas):
        if len(slices) >= MOST_SLICES:
            return None
        sums, flows, heading = np.zeros((looks, 2, len(fill))), np.zeros(mesh.cells.shape), 0.0
        for own in sums:
            widths = sweeper.headings(sweeper(seen, weights[len(slices)] if len(slices) < len(weights) else 1.0))
            aside = ASIDE * sides * np.maximum(1 - (widths / sides / ALONGSIDE) ** 2, 0)
            kernels.walked(mesh.neighbours, rooms, widths, aside, fill, stride, steps, gone, own, flows)
            heading, seen = heading + widths / looks, mesh.smoothed(_slowness(own / steps))
        means = sums.mean(0) / steps
        held, ways = means[0] * rooms / mesh.areas, mesh.across(heading)  # type: ignore[arg-type]
        passing = (mesh.net(flows) / (speed * length) + FAINT * ways) / (held + FAINT)[:, None]
        slices.append([own.astype(np.float32) for own in (means[0], mesh.smoothed(_slowness(means)), passing, ways)])
        ends.append(gone.copy())
    times, states = np.append(0, (np.arange(len(slices)) + 0.5) * length), [[start, first, *slices[0][2:]], *slices]
    fills, slownesses, passings, headings = (np.array(own, np.float32) for own in zip(*states, strict=True))
    return Emptying(times, length, fills, slownesses, passings, headings, problem.jam_density * np.array(ends))


def _slowness(means: Array) -> Array:
    """Take the density and the flow. At the back of a queue a cell is part empty, and yet its people wait."""
    return np.clip((means[0] + FAINT) / (means[1] + FAINT), 1, 1 / CRAWL)
