"""Minimise ∫∫ |m − ρf|²/2ρ + costs subject to the continuity equation, by Douglas-Rachford splitting.

It alternates an exact projection onto the equation with each cell's own proximal step, which is a scalar equation.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import ndimage

from mfgtf.backend import Array, tf
from mfgtf.grid.continuity import Continuity
from mfgtf.grid.costs import LocalCost
from mfgtf.grid.mesh import Cells, Fields, Mesh
from mfgtf.grid.walls import open_cells
from mfgtf.problem.problem import Problem

STEP = 0.1  # of the proximal map on a grid
RELAXATION = 1.8
VACUUM = 1e-10  # the least density, so that its logarithm exists


@dataclass(frozen=True)
class Scales:
    """Units in which speeds and densities are near one, and the transport weight and the horizon are one."""

    lengths: Array
    density: float
    cost: float


class Projection(Protocol):
    """Onto the flows from `initial` that keep their mass: see `Continuity`."""

    initial: Array
    terminal_scale: float

    def project(self, fields: list[Array], change: bool = False) -> tuple[list[Array], Array]: ...


def terminal_scale(mesh: Cells) -> float:
    """The last density weighs as much in the projection as a fixed share of the horizon, on every mesh."""
    return float(np.sqrt(mesh.steps / 8))


class Splitting:
    """The iteration on any cells, with a proximal `step` for all of them or for each.

    Its state is the `anchor`: the density, with one more layer for the last, and the momenta.
    """

    closed: Array | None = None  # the cells that nobody may enter
    limit = np.inf  # on the speed, in the `scales`

    def __init__(self, problem: Problem, mesh: Cells, scales: Scales, continuity: Projection, step: Any) -> None:
        self.scales, self.continuity, self.step, control = scales, continuity, step, problem.kind == "control"
        self.cells, self.terminal_scale, self.speeds = mesh, continuity.terminal_scale, scales.lengths / mesh.horizon
        self.running = LocalCost(problem.running, control, mesh, mesh.middles)
        self.terminal = LocalCost(problem.terminal, control, mesh, mesh.times[-1:])
        self.drift = None
        if problem.drift:
            x, t = np.tile(mesh.points, (mesh.steps, 1)), np.repeat(mesh.middles, len(mesh.points))
            drift = problem.drift(tf.constant(x), tf.constant(t)).numpy() / self.speeds
            self.drift = drift.T.reshape(problem.dim, mesh.steps, *mesh.shape).astype(np.float32)
        still = np.repeat(continuity.initial[None], mesh.steps + 1, 0)
        still[-1] *= self.terminal_scale
        self.velocity: list[Array] = []
        self.start_from([still, *np.zeros((problem.dim, mesh.steps, *mesh.shape))])

    def start_from(self, anchor: list[Array]) -> None:
        self.anchor = [field.astype(np.float32) for field in anchor]
        self.density = np.maximum(self.continuity.project(self.anchor)[0][0], np.float32(1e-4))

    def iterate(self, count: int) -> dict[str, float]:
        """Take `count` steps, and return the objective's parts and the relative residual between the two halves."""
        # The projection magnifies rounding, so float32 serves only for its changes, which shrink as the steps do.
        exact, _ = self.continuity.project([field.astype(float) for field in self.anchor])
        feasible = [field.astype(np.float32) for field in exact]
        for index in range(count):
            if index % 10 == 0:
                self.running.follow(self.density[:-1])
                self.terminal.follow(self.density[-1:])
            cheap = self._proximal([2 * flow - anchor for flow, anchor in zip(feasible, self.anchor, strict=True)])
            moves = [a - b for a, b in zip(cheap, feasible, strict=True)]
            changes, _ = self.continuity.project(moves, change=True)
            for field, move in zip([*self.anchor, *feasible], [*moves, *changes], strict=True):
                field += RELAXATION * move
        residual = np.sqrt(sum(np.square(move, dtype=float).sum() for move in moves))
        residual /= np.sqrt(sum(np.square(field, dtype=float).sum() for field in feasible))
        density = self.density.astype(float) * self.scales.density
        steering = np.array(self.velocity) - (0 if self.drift is None else self.drift)
        effort, mesh = density[:-1] * (steering**2).sum(0) / 2, self.cells
        parts = {
            "transport": float((effort * mesh.volume).sum() / mesh.steps * self.scales.cost),
            "running": float(self.running.total(density[:-1]).mean() * mesh.horizon),
            "terminal": float(self.terminal.total(density[-1:] / self.terminal_scale)[0]),
        }
        return {"objective": sum(parts.values()), **parts, "residual": float(residual)}

    def _proximal(self, fields: list[Array]) -> list[Array]:
        wanted, *momenta = fields
        scales, last, step, mesh = self.scales, self.terminal_scale, self.step, self.cells
        if self.drift is not None:  # |m − ρf|²/2ρ is |m|²/2ρ and two linear terms
            momenta = list(momenta + step * self.drift)
            wanted[:-1] -= step / 2 * (self.drift**2).sum(0)
        size = np.sqrt(sum(momentum * momentum for momentum in momenta))
        for _ in range(2):  # from the last iteration's root, which is close
            running, final = self.density[:-1], self.density[-1:]
            self._newton(running, wanted[:-1], size, self.running, scales.density, mesh.horizon / scales.cost)
            self._newton(final, wanted[-1:], 0.0, self.terminal, scales.density / last, mesh.steps / scales.cost / last)
        if self.closed is not None:
            self.density[:, self.closed] = VACUUM
        inertia = np.maximum(self.density[:-1] + step, size / self.limit)
        self.velocity = [momentum / inertia for momentum in momenta]
        return [self.density, *(velocity * self.density[:-1] for velocity in self.velocity)]

    def _newton(self, density: Array, wanted: Array, size: Any, cost: LocalCost, unit: float, weight: float) -> None:
        """Improve the density of the proximal step in place, for momenta of this `size`: up in ρ, down in log ρ."""
        (marginal, slope), step = cost.marginal(density * unit), self.step
        speed = size / (density + step)
        pull = step / 2 * speed * speed
        stiffness = 2 * pull / (density + step)
        if (held := speed > self.limit).any():
            pull = np.where(held, self.limit * (size - self.limit * (density + step / 2)), pull)
            stiffness[held] = self.limit**2
        excess = density - wanted + step * weight * marginal - pull
        change = -excess / (density * (1 + stiffness) + step * weight * slope)
        density *= np.maximum(change, 0) + np.exp(np.clip(change, -30, 0))
        np.maximum(density, VACUUM, out=density)


def stretched(anchor: list[Array], old: Cells, new: Cells) -> list[Array]:
    """Return an anchor on cells of another shape and other steps."""

    def zoomed(field: Array, layers: int) -> Array:
        factors = np.divide((layers, *new.shape), field.shape)
        return ndimage.zoom(field, factors, order=1, mode="nearest", grid_mode=True)

    density, *momenta = anchor
    last = zoomed(density[-1:], 1) * terminal_scale(new) / terminal_scale(old)
    return [np.concatenate([zoomed(density[:-1], new.steps), last]), *(zoomed(m, new.steps) for m in momenta)]


class GridSplitting(Splitting):
    """The iteration on a regular grid. `coarser` is a finished one to start from."""

    continuity: Continuity

    def __init__(self, problem: Problem, mesh: Mesh, scales: Scales, coarser: Splitting | None = None) -> None:
        self.mesh, self.closed = mesh, ~open_cells(problem.domain, mesh) if problem.domain else None
        initial = mesh.density(problem.initial) * (1 if self.closed is None else ~self.closed)
        initial /= initial.sum() * mesh.volume * scales.density
        continuity = Continuity(initial, mesh.steps, mesh.spacing / scales.lengths, terminal_scale(mesh))
        super().__init__(problem, mesh, scales, continuity, STEP)
        if coarser:
            self.start_from(stretched(coarser.anchor, coarser.cells, mesh))

    def fields(self) -> Fields:
        """Return the flow. Its density is the projected one, in float64, whose mass is exact."""
        feasible, multiplier = self.continuity.project([field.astype(float) for field in self.anchor])
        feasible, _ = self.continuity.project(feasible)  # a second pass removes the first one's rounding
        density = self.continuity.densities(feasible[0]) * self.scales.density
        velocity = np.stack(self.velocity, -1) * self.speeds
        return Fields(self.mesh, density, velocity, -multiplier * self.scales.cost / STEP)
