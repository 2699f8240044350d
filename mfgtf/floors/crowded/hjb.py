"""One agent's cost to go on a floor's vertices, and where a crowd that follows it goes.

Lengths and costs are such that the horizon and the transport weight are one. An agent steps into the triangle, or along
the side, that lowers its cost most, so no step leads into a wall. That is blended with the mean slope of the triangles
round a vertex, which is of second order, as far as is stable.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mfgtf.backend import Array, tf
from mfgtf.floors.mesh import Mesh
from mfgtf.floors.native import native
from mfgtf.grid.costs import LocalCost
from mfgtf.grid.mesh import ScatteredCells
from mfgtf.grid.triangulated import factored
from mfgtf.problem.problem import Problem

SLIVERS = 0.03  # the share of the vertices that a step is too long for, where agents are slowed
# The mean slope's share without noise, and the speed times a side over the diffusion up to which it serves alone. With
# more of it Φ ripples, and agents gain by that.
CENTRAL, PECLET = 0.5, 8
COURANT, FEWEST_STEPS = 0.8, 3  # the last is in a slice of time


class Floor(NamedTuple):
    """A `problem` without its noise, which adds 2·`diffusion [2, 2]` to the covariance, and the `limit` on steering."""

    problem: Problem
    diffusion: Array
    limit: float


class Steered(NamedTuple):
    """At each vertex: the `price` of steering, how quickly Φ `changes` on the way, and how soon an agent `leaves`.

    `rates [3C, 2]` are those of a jump from each corner of a cell to the next corner and to the last.
    """

    rates: Array
    price: Array
    changes: Array
    leaves: Array


@dataclass(frozen=True, eq=False)
class Vertices(ScatteredCells):
    """Each stands for a third of the triangles round it."""

    mesh: Mesh

    @property
    def points(self) -> Array:
        return self.mesh.vertices

    @cached_property
    def volume(self) -> Array:
        return np.bincount(self.mesh.cells.ravel(), self.mesh.areas.repeat(3)) / 3


class Programme:
    """Arrays are `[times, V]`, and change linearly from each of the `times` to the next."""

    def __init__(self, floor: Floor, mesh: Mesh, times: Array) -> None:
        self.floor, self.mesh, self.times, self.vertices = floor, mesh, times, Vertices(mesh)
        problem, self.volume = floor.problem, self.vertices.volume
        self.running, self.terminal = (
            LocalCost(terms, problem.kind == "control", self.vertices, when)
            for terms, when in ((problem.running, times), (problem.terminal, times[-1:]))
        )
        self.drift = np.zeros((len(times), *mesh.vertices.shape))
        for own, time in zip(self.drift, times, strict=True) if problem.drift else ():
            own[:] = problem.drift(tf.constant(mesh.vertices), tf.constant(np.full(len(own), time)))  # type: ignore[misc]
        self._spreaders: dict[tuple[int, int], Any] = {}

    def marginals(self, density: Array) -> tuple[Array, Array]:
        """Return what an agent pays in this crowd, on its way and at the end."""
        self.running.follow(density, 1.0)
        self.terminal.follow(density[-1:], 1.0)
        running, last = self.running.marginal(density)[0], self.terminal.marginal(density[-1:])[0][0]
        return np.broadcast_to(running, density.shape), last

    def costs_to_go(self, running: Array, last: Array) -> Array:
        phi = [last.astype(float)]
        for at in reversed(range(len(self.times) - 1)):
            values, drift = phi[-1], self.drift[at : at + 2].mean(0)
            steps, length = self._steps(at, self.steered(values, drift))

            def change(rate: Array, values: Array, drift: Array = drift, length: float = length) -> Array:
                own = self.steered(values, drift, length)
                return length * (own.price + own.changes + rate)

            for share in (np.arange(steps) + 0.5) / steps:
                rate = share * running[at] + (1 - share) * running[at + 1]
                values = self._spread(at, steps, self.volume * self._stepped(values, partial(change, rate)))
            phi.append(values)
        return np.array(phi[::-1])

    def densities(self, phi: Array, first: Array) -> Array:
        cells, found = self.mesh.cells, [first]
        sources, targets = cells.ravel().repeat(2), np.stack([np.roll(cells, -1, 1), np.roll(cells, 1, 1)], -1).ravel()
        for at in range(len(self.times) - 1):
            middle, density = (phi[at : at + 2].mean(0), self.drift[at : at + 2].mean(0)), found[-1]
            steps, length = self._steps(at, self.steered(*middle))
            jumps = length * self.steered(*middle, length).rates.ravel()
            onward = sparse.coo_array(
                (np.r_[jumps, -jumps], (np.r_[targets, sources], np.r_[sources, sources]))
            ).tocsr()
            for _ in range(steps):
                density = self._spread(at, steps, self._stepped(self.volume * density, onward.dot))
            density = np.maximum(density, 0)
            found.append(density / (density @ self.volume))
        return np.array(found)

    def steered(self, phi: Array, drift: Array, length: float = 0.0) -> Steered:
        """Nobody leaves a vertex in less than the `length` of a step."""
        mesh, floor = self.mesh, self.floor
        shape = (mesh.vertices, mesh.cells, mesh.slopes, mesh.areas, *mesh.around, self.volume)
        return Steered(*_steered(*shape, phi, drift, floor.limit, self._smoothing, length))

    def _stepped(self, values: Array, change: Callable[[Array], Array]) -> Array:
        """Take Heun's step. Euler's would undo some of the noise, and is unstable with the mean slope."""
        ahead = values + change(values)
        return (values + ahead + change(ahead)) / 2

    @cached_property
    def _smoothing(self) -> Array:
        """`[2, V]`: the mean slope's share without noise, and the speed times a side up to which it serves alone.

        At a wall that is less, since the mean slope would lead agents through a layer that the mesh does not resolve.
        """
        walled = np.isin(range(len(self.volume)), self.mesh.ends[self.mesh.twins < 0])
        least = np.linalg.eigvalsh(self.floor.diffusion).min()
        return np.where(walled, [[0], [least]], [[CENTRAL * (not least)], [PECLET * least]])

    def _steps(self, at: int, steered: Steered) -> tuple[int, float]:
        """Return a slice's steps, from a short ladder so that few factorisations serve, and their length."""
        lapse = self.times[at + 1] - self.times[at]
        wanted = max(lapse * np.quantile(steered.leaves, 1 - SLIVERS) / COURANT / FEWEST_STEPS, 1)
        steps = math.ceil(FEWEST_STEPS * 1.3 ** math.ceil(math.log(wanted, 1.3)))
        return steps, lapse / steps

    def _spread(self, at: int, steps: int, amounts: Array) -> Array:
        """Return amounts for each unit of area, after an implicit step of the noise."""
        if not self.floor.diffusion.any():
            return amounts / self.volume
        if (at, steps) not in self._spreaders:
            matrix = sparse.diags_array(self.volume) + (self.times[at + 1] - self.times[at]) / steps * self._stiffness
            self._spreaders[at, steps] = factored(matrix)
        return self._spreaders[at, steps](amounts)

    @cached_property
    def _stiffness(self) -> Any:
        mesh = self.mesh
        entries = mesh.areas[:, None, None] * mesh.slopes @ self.floor.diffusion @ mesh.slopes.swapaxes(1, 2)
        rows, columns = np.broadcast_arrays(mesh.cells[:, :, None], mesh.cells[:, None])
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))


@native
def _downhill(x: float, y: float, limit: float) -> tuple[float, float]:
    """Return the best control against a slope."""
    factor = min(1.0, limit / (np.sqrt(x * x + y * y) + 1e-300))
    return -factor * x, -factor * y


@native
def _steered(
    vertices: Array,
    cells: Array,
    slopes: Array,
    areas: Array,
    first: Array,
    corners: Array,
    volume: Array,
    phi: Array,
    drift: Array,
    limit: float,
    smoothing: Array,
    length: float,
) -> tuple[Array, Array, Array, Array]:
    rates = np.zeros((cells.size, 2))
    price, changes, leaves = np.zeros(len(phi)), np.zeros(len(phi)), np.zeros(len(phi))
    for vertex in range(len(phi)):
        fx, fy = drift[vertex, 0], drift[vertex, 1]
        ux, uy = _downhill(fx, fy, limit)  # to stand still
        least = (ux * ux + uy * uy) / 2
        chosen = corners[first[vertex]]
        to_one = 0.0
        to_two = 0.0
        mean_x = 0.0
        mean_y = 0.0
        for at in range(first[vertex], first[vertex + 1]):
            slot = corners[at]
            cell, one, two = slot // 3, (slot + 1) % 3, (slot + 2) % 3
            a, b = phi[cells[cell, one]] - phi[vertex], phi[cells[cell, two]] - phi[vertex]
            gx = a * slopes[cell, one, 0] + b * slopes[cell, two, 0]
            gy = a * slopes[cell, one, 1] + b * slopes[cell, two, 1]
            mean_x, mean_y = mean_x + areas[cell] * gx, mean_y + areas[cell] * gy
            if min(a, b) >= 0 and fx == 0 and fy == 0:
                continue
            x, y = _downhill(gx, gy, limit)
            rate = (x + fx) * slopes[cell, one, 0] + (y + fy) * slopes[cell, one, 1]
            other_rate = (x + fx) * slopes[cell, two, 0] + (y + fy) * slopes[cell, two, 1]
            if min(rate, other_rate) >= 0:
                paid = (x * x + y * y) / 2 + rate * a + other_rate * b
                if paid < least:
                    least, chosen, to_one, to_two, ux, uy = paid, slot, rate, other_rate, x, y
                continue
            for corner, rise in ((one, a), (two, b)):
                ex = vertices[cells[cell, corner], 0] - vertices[vertex, 0]
                ey = vertices[cells[cell, corner], 1] - vertices[vertex, 1]
                square = ex * ex + ey * ey
                carried, room = (fx * ex + fy * ey) / square, limit * limit - (fx * ey - fy * ex) ** 2 / square
                most = np.sqrt(max(room, 0.0) / square)
                rate = carried + min(max(-rise / square, -most), most)
                x, y = rate * ex - fx, rate * ey - fy
                paid = (x * x + y * y) / 2 + rate * rise
                if room >= 0 and rate > 0 and paid < least:
                    least = paid
                    chosen = slot
                    to_one = rate * (corner == one)
                    to_two = rate * (corner == two)
                    ux = x
                    uy = y
        x, y = _downhill(mean_x / (3 * volume[vertex]), mean_y / (3 * volume[vertex]), limit)
        crossing = np.sqrt(((x + fx) ** 2 + (y + fy) ** 2) / volume[vertex]) + 1e-300
        central = min(1.0, max(smoothing[0, vertex], smoothing[1, vertex] / (crossing * volume[vertex])))
        leaves[vertex] = (1 - central) * (to_one + to_two) + central * crossing
        slowed = 1 / max(1.0, length * leaves[vertex])
        upwind, mean = slowed * (1 - central), slowed * central
        price[vertex] = (upwind * (ux * ux + uy * uy) + mean * (x * x + y * y)) / 2
        changes[vertex] = upwind * (least - (ux * ux + uy * uy) / 2)
        changes[vertex] += mean * ((x + fx) * mean_x + (y + fy) * mean_y) / (3 * volume[vertex])
        rates[chosen, 0], rates[chosen, 1] = upwind * to_one, upwind * to_two
        for at in range(first[vertex], first[vertex + 1] if central else 0):
            slot = corners[at]
            for which in range(2):
                hat = slopes[slot // 3, (slot + 1 + which) % 3]
                share = mean * areas[slot // 3] / (3 * volume[vertex])
                rates[slot, which] += share * ((x + fx) * hat[0] + (y + fy) * hat[1])
    return rates, price, changes, leaves
