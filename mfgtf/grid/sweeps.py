"""A game with diffusion on a grid. In exp(−Φ/2νλ) it is linear, so Sinkhorn's sweeps of the heat kernel solve it.

At each time the density is forward × backward × factor. A sweep carries `forward` on by the heat kernel, sets that
time's `factor` to exp(−marginal cost × dt/2νλ) at the density that results, and then carries `backward` back. All
three are kept as logarithms.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from mfgtf.backend import Array
from mfgtf.grid.continuity import along
from mfgtf.grid.costs import LocalCost
from mfgtf.grid.mesh import Fields, Mesh
from mfgtf.problem.problem import Problem

RESOLVED = 0.8  # cells that a step's noise must span, for the kernel to have its true variance
STEPS_A_CELL = 0.75  # at most; with too few, agents would hop over a thin wall
HEADROOM = 600.0  # each line is scaled so that its largest exponential is near float64's limit
DEAD = -1e4  # the logarithm of what has underflowed
FAINT = 60.0  # a density this far below the peak's logarithm has no say


def steps_for(problem: Problem, mesh: Mesh) -> int:
    """Return the most time steps that the mesh resolves."""
    return int(
        min(2 * problem.diffusion * problem.horizon / (RESOLVED * mesh.spacing.max()) ** 2, STEPS_A_CELL * mesh.cells)
    )


class Sweeps:
    """The iteration on one mesh, whose steps it chooses."""

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        self.mesh = mesh = replace(mesh, steps=max(steps_for(problem, mesh), 1))
        self.diffusion, self.weight = problem.diffusion, float(problem.transport_weight[0, 0])
        self.temperature, control = 2 * self.diffusion * self.weight, problem.kind == "control"
        self.running = LocalCost(problem.running, control, mesh, mesh.times)
        self.terminal = LocalCost(problem.terminal, control, mesh, mesh.times[-1:])
        self.durations = np.full(mesh.steps + 1, mesh.horizon / mesh.steps)
        self.durations[[0, -1]] /= 2  # the trapezoid rule
        self.initial = np.log(np.maximum(mesh.density(problem.initial), 1e-300))
        self.forward, self.backward, self.factor = np.zeros((3, mesh.steps + 1, *mesh.shape))
        self.log_density = np.broadcast_to(self.initial, self.factor.shape).copy()
        self._kernels = {share: self._kernel(share) for share in (0.5, 1.0)}
        self._sweep_forward(update=False)

    def iterate(self, count: int) -> dict[str, float]:
        """Take about `count` / 5 sweeps, and return the objective's parts and the density's last change."""
        for _ in range(max(count // 5, 2)):
            before = np.exp(self.log_density)
            self._sweep_forward(update=True)
            for node in range(self.mesh.steps - 1, -1, -1):
                self.backward[node] = self._heat(self.backward[node + 1] + self.factor[node + 1], 1.0)
            if self.running.pairs or self.terminal.pairs:
                self._sweep_forward(update=False)
                self.running.follow(np.exp(self.log_density))
                self.terminal.follow(np.exp(self.log_density[-1:]))
        self._sweep_forward(update=False)
        density, volume = np.exp(self.log_density), self.mesh.volume
        relative_entropy = (density[1:] * self.factor[1:]).sum() - (density[0] * self.backward[0]).sum()
        parts = {
            "transport": float(self.temperature * relative_entropy * volume),
            "running": float(self.running.total(density) @ self.durations),
            "terminal": float(self.terminal.total(density[-1:])[0]),
        }
        residual = float(np.abs(density - before).sum() * volume / len(density))
        return {"objective": sum(parts.values()), **parts, "residual": residual}

    def fields(self) -> Fields:
        """Return the control and the flow half way through each step."""
        nodes, spacing, density = range(self.mesh.steps), self.mesh.spacing, np.exp(self.log_density)
        forward = np.array([self._heat(self.forward[node] + self.factor[node], 0.5) for node in nodes])
        backward = np.array([self._heat(self.backward[node + 1] + self.factor[node + 1], 0.5) for node in nodes])

        def slope(values: Array) -> Array:
            return np.stack([np.gradient(values, size, axis=axis + 1) for axis, size in enumerate(spacing)], -1)

        # Each factor is known up to a constant, which the level of Φ must not depend on.
        excess = [
            (density[node] * (self.factor[node] + self._exponent(node, self.log_density[node])[0])).sum()
            for node in range(1, self.mesh.steps + 1)
        ]
        level = np.cumsum(excess[::-1])[::-1].reshape(-1, *[1] * self.mesh.dim) * self.mesh.volume
        potential = -self.temperature * (backward - level)
        control, flow = 2 * self.diffusion * slope(backward), self.diffusion * slope(backward - forward)
        return Fields(self.mesh, density, control, potential, flow, forward + backward)

    def _sweep_forward(self, update: bool) -> None:
        self.forward[0] = self.initial - self.backward[0]
        self.forward[0][self.backward[0] <= DEAD] = DEAD
        for node in range(1, self.mesh.steps + 1):
            self.forward[node] = self._heat(self.forward[node - 1] + self.factor[node - 1], 1.0)
            free = self.forward[node] + self.backward[node]
            if update and (self.running.charges or node == self.mesh.steps):
                self.factor[node] = self._balanced(node, free)
            self.log_density[node] = free + self.factor[node]

    def _balanced(self, node: int, free: Array) -> Array:
        """Return the factor for which log ρ = free + factor has mass one and factor = constant − exponent(ρ)."""
        log_density = self._normalised(free + self.factor[node])
        for _ in range(3 if self.running.curved or self.terminal.curved else 1):
            exponent, slope = self._exponent(node, log_density)
            excess, give = log_density - free + exponent, 1 / (1 + slope)
            emphasis = np.exp(log_density) * give
            log_density = self._normalised(log_density - give * (excess - (emphasis * excess).sum() / emphasis.sum()))
        # Where nobody can be, a huge factor would crowd everything else out of float64's range.
        factor = log_density - free
        return np.clip(factor, DEAD, factor[log_density > log_density.max() - FAINT].max() + FAINT)

    def _exponent(self, node: int, log_density: Array) -> tuple[Array, Array]:
        """Return what an agent pays at a node over the temperature, and its slope in log ρ."""
        value, slope = (self.durations[node] * part for part in self.running.at(node, log_density))
        if node == self.mesh.steps:
            last, last_slope = self.terminal.at(0, log_density)
            value, slope = value + last, slope + last_slope
        return value / self.temperature, slope / self.temperature

    def _normalised(self, log_density: Array) -> Array:
        return log_density - logsumexp(log_density) - np.log(self.mesh.volume)

    def _kernel(self, share: float) -> list[Array]:
        variance, kernels = 2 * self.diffusion * share * self.mesh.horizon / self.mesh.steps, []
        for centers in self.mesh.centers:
            exponents = -((centers[:, None] - centers) ** 2) / (2 * variance)
            kernel = np.where(exponents > -HEADROOM, np.exp(exponents), 0)
            kernels.append(kernel / kernel[len(centers) // 2].sum())
        return kernels

    def _heat(self, logarithm: Array, share: float) -> Array:
        for axis, kernel in enumerate(self._kernels[share]):
            shift = logarithm.max(axis, keepdims=True) - HEADROOM
            spread = along(kernel, np.exp(np.maximum(logarithm - shift, -HEADROOM)), axis)
            logarithm = np.log(spread) + shift
        return logarithm
