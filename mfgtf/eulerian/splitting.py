"""Minimise ∫∫ |m − ρf|²/2ρ + costs subject to the continuity equation, by Douglas-Rachford splitting.

It alternates an exact projection onto the equation with each cell's own proximal step, which is a scalar equation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mfgtf.backend import Array, tf
from mfgtf.eulerian.continuity import Continuity
from mfgtf.eulerian.costs import LocalCost
from mfgtf.eulerian.mesh import Fields, Mesh
from mfgtf.eulerian.walls import open_cells
from mfgtf.problem.problem import Problem

STEP, RELAXATION = 0.1, 1.8
VACUUM = 1e-10  # the least density, so that its logarithm exists


@dataclass(frozen=True)
class Scales:
    """Units in which speeds and densities are near one, and the transport weight and the horizon are one."""

    lengths: Array
    density: float
    cost: float


class Splitting:
    """The iteration on one mesh. `coarser` is a finished one to start from."""

    def __init__(self, problem: Problem, mesh: Mesh, scales: Scales, coarser: "Splitting | None" = None) -> None:
        self.mesh, self.scales, control = mesh, scales, problem.kind == "control"
        self.running = LocalCost(problem.running, control, mesh, mesh.middles)
        self.terminal = LocalCost(problem.terminal, control, mesh, mesh.times[-1:])
        self.speeds = scales.lengths / mesh.horizon
        self.drift = None
        if problem.drift:
            x, t = np.tile(mesh.points, (mesh.steps, 1)), np.repeat(mesh.middles, len(mesh.points))
            drift = problem.drift(tf.constant(x), tf.constant(t)).numpy() / self.speeds
            self.drift = drift.T.reshape(mesh.dim, mesh.steps, *mesh.shape).astype(np.float32)
        # The last density weighs as much in the projection as a fixed share of the horizon, on every mesh.
        self.terminal_scale = float(np.sqrt(mesh.steps / 8))
        self.closed = ~open_cells(problem.domain, mesh) if problem.domain else None
        initial = mesh.density(problem.initial) * (1 if self.closed is None else ~self.closed)
        initial /= initial.sum() * mesh.volume * scales.density
        self.continuity = Continuity(initial, mesh.steps, mesh.spacing / scales.lengths, self.terminal_scale)
        still = np.repeat(initial[None], mesh.steps + 1, 0)
        still[-1] *= self.terminal_scale
        guess = [still, *np.zeros((mesh.dim, mesh.steps, *mesh.shape))] if coarser is None else self._refined(coarser)
        self.anchor = [field.astype(np.float32) for field in guess]
        self.density = np.maximum(self.continuity.project(self.anchor)[0][0], np.float32(1e-4))
        self.velocity: list[Array] = []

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
        parts = {
            "transport": float(
                (density[:-1] * (steering**2).sum(0)).sum() / 2 * self.mesh.volume / self.mesh.steps * self.scales.cost
            ),
            "running": float(self.running.total(density[:-1]).mean() * self.mesh.horizon),
            "terminal": float(self.terminal.total(density[-1:] / self.terminal_scale)[0]),
        }
        return {"objective": sum(parts.values()), **parts, "residual": float(residual)}

    def fields(self) -> Fields:
        """Return the flow. Its density is the projected one, in float64, whose mass is exact."""
        feasible, multiplier = self.continuity.project([field.astype(float) for field in self.anchor])
        feasible, _ = self.continuity.project(feasible)  # a second pass removes the first one's rounding
        density = self.continuity.densities(feasible[0]) * self.scales.density
        velocity = np.stack(self.velocity, -1) * self.speeds
        return Fields(self.mesh, density, velocity, -multiplier * self.scales.cost / STEP)

    def _proximal(self, fields: list[Array]) -> list[Array]:
        wanted, *momenta = fields
        scales, last = self.scales, self.terminal_scale
        if self.drift is not None:  # |m − ρf|²/2ρ is |m|²/2ρ and two linear terms
            momenta = list(momenta + STEP * self.drift)
            wanted[:-1] -= STEP / 2 * (self.drift**2).sum(0)
        push = sum(momentum * momentum for momentum in momenta) * (STEP / 2)
        for _ in range(2):  # from the last iteration's root, which is close
            running, final = self.density[:-1], self.density[-1:]
            self._newton(running, wanted[:-1], push, self.running, scales.density, self.mesh.horizon / scales.cost)
            self._newton(
                final, wanted[-1:], 0.0, self.terminal, scales.density / last, self.mesh.steps / scales.cost / last
            )
        if self.closed is not None:
            self.density[:, self.closed] = VACUUM
        self.velocity = [momentum / (self.density[:-1] + STEP) for momentum in momenta]
        return [self.density, *(velocity * self.density[:-1] for velocity in self.velocity)]

    @staticmethod
    def _newton(
        density: Array, wanted: Array, push: Array | float, cost: LocalCost, unit: float, weight: float
    ) -> None:
        """Improve the root of ρ − wanted + STEP · cost′(ρ) − push/(ρ + STEP)² in place: up in ρ, down in log ρ."""
        marginal, slope = cost.marginal(density * unit)
        inverse = 1 / (density + STEP)
        pull = push * inverse * inverse
        excess = density - wanted + STEP * weight * marginal - pull
        change = -excess / (density * (1 + 2 * pull * inverse) + STEP * weight * slope)
        density *= np.maximum(change, 0) + np.exp(np.clip(change, -30, 0))
        np.maximum(density, VACUUM, out=density)

    def _refined(self, coarser: "Splitting") -> list[Array]:
        def stretched(field: Array, layers: int) -> Array:
            return ndimage.zoom(
                field, np.divide((layers, *self.mesh.shape), field.shape), order=1, mode="nearest", grid_mode=True
            )

        density, *momenta = coarser.anchor
        last = stretched(density[-1:], 1) * self.terminal_scale / coarser.terminal_scale
        return [
            np.concatenate([stretched(density[:-1], self.mesh.steps), last]),
            *(stretched(m, self.mesh.steps) for m in momenta),
        ]
