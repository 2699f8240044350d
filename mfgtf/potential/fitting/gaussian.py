"""The best Gaussian flow for a problem's sketches: where the default recipe starts.

Everything here is in units with transport weight 1 and horizon 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mfgtf.backend import Array
from mfgtf.potential.networks.clock import legendre_values
from mfgtf.potential.networks.moving import PATH_TERMS
from mfgtf.problem.system import System
from mfgtf.problem.terms import Term

_nodes, _weights = np.polynomial.legendre.leggauss(48)
TIMES, QUADRATURE = (_nodes + 1) / 2, _weights / 2
RATES, CURVES = (legendre_values(PATH_TERMS, derivative, TIMES) for derivative in (0, -1))


@dataclass
class Summary:
    """The weighted sum of several terms' sketches. `curvature` is their Hessian for the spread about the mean."""

    hessian: Array
    curvature: Array
    pull: Array
    entropy: float
    matrices: list[Array]
    departures: list[Array | None]


def summarise(system: System, terms: Sequence[Term], factor: float) -> Summary:
    """Add up the sketches of `terms`, whose weights are multiplied by `factor` in the system's units."""
    zero = np.zeros((system.dim, system.dim))
    summary = Summary(zero.copy(), zero.copy(), np.zeros(system.dim), 0.0, [], [])
    for term in terms:
        if term.weight:
            sketch, weight = term.sketch(system.units, system.problem.kind == "control"), term.weight * factor
            summary.hessian += weight * sketch.hessian
            summary.curvature += weight * (sketch.hessian + sketch.cohesion)
            summary.pull += weight * sketch.pull
            summary.entropy += weight * sketch.entropy
            summary.matrices += [m for m in (sketch.hessian, sketch.cohesion) if isinstance(m, np.ndarray)]
            summary.departures.append(sketch.departures)
    return summary


def straight_map(cov: Array, curvature: Array, entropy: float) -> Array:
    """Return the symmetric S that best stretches a Gaussian with covariance `cov` for a terminal sketch.

    Its inverse X solves entropy · X cov⁻¹ X + X = I + curvature, a scalar equation once whitened by `cov`.
    """
    values, axes = np.linalg.eigh(cov)
    whiten = axes / np.sqrt(values) @ axes.T
    values, axes = np.linalg.eigh(whiten @ (np.eye(len(cov)) + curvature) @ whiten)
    side = whiten @ axes
    return side * ((1 + np.sqrt(1 + 4 * entropy * values)) / (2 * values)) @ side.T


def mean_path(start: Array, wind: Array, running: Summary, terminal: Summary) -> Array:
    """Return the Legendre coefficients `[d, PATH_TERMS]` of the best velocity for the crowd's mean."""
    gram, areas, end = CURVES * QUADRATURE @ CURVES.T, CURVES @ QUADRATURE, np.eye(PATH_TERMS)[0]
    force = wind + np.outer(running.pull - running.hessian @ start, areas)
    force += np.outer(terminal.pull - terminal.hessian @ start, end)

    def stiffness(flat: Array) -> Array:
        path = flat.reshape(force.shape)
        return (path + running.hessian @ path @ gram + np.outer(terminal.hessian @ path[:, 0], end)).ravel()

    operator = LinearOperator((force.size, force.size), stiffness, dtype=float)
    return cg(operator, force.ravel(), rtol=1e-11, maxiter=2000)[0].reshape(force.shape)


def spread_path(spread: Array, growth: Array, running: Summary, terminal: Summary, diffusion: float) -> Array:
    """Return the coefficients `[d, PATH_TERMS]` that bend each axis's straight spread for the running sketch.

    Each axis minimises ∫ ½(ṡ − ν/s)² + ½q s² − e log s dt + ½g s(1)² − κ log s(1), by damped Gauss-Newton steps. Its g
    is the one for which `growth` is optimal without running costs: the true one on an independent axis.
    """
    s0, a, q = spread[:, None], growth[:, None], np.diag(running.curvature)[:, None]
    e, kappa, end = running.entropy, terminal.entropy, np.eye(PATH_TERMS)[0]
    g = np.maximum(kappa / (s0 * (1 + a)) ** 2 - a / (1 + a), 0)

    def expand(swell: Array) -> tuple[Array, Array, Array, Array]:
        s = s0 * (1 + a * TIMES) * np.exp(swell @ CURVES)
        rate, last = s * (a / (1 + a * TIMES) + swell @ RATES) - diffusion / s, s0 * (1 + a) * np.exp(swell[:, :1])
        cost = (rate**2 / 2 + q * s**2 / 2 - e * np.log(s)) @ QUADRATURE
        return cost + (g * last**2 / 2 - kappa * np.log(last))[:, 0], s, rate, last

    swell, damping = np.zeros((len(spread), PATH_TERMS)), np.ones((len(spread), 1))
    for _ in range(100):
        cost, s, rate, last = expand(swell)
        lever = (rate + 2 * diffusion / s)[:, None] * CURVES + s[:, None] * RATES
        gradient = (lever * rate[:, None] + CURVES * (q * s**2 - e)[:, None]) @ QUADRATURE
        gradient += (g * last**2 - kappa) * end
        hessian = lever * QUADRATURE @ lever.transpose(0, 2, 1)
        hessian += CURVES * ((q * s**2 + e) * QUADRATURE)[:, None] @ CURVES.T
        hessian += (g * last**2 + kappa)[:, :, None] * np.outer(end, end)
        step = -damping * np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0]
        if np.abs(step).max() < 1e-7:
            break
        step /= np.maximum(np.abs(step).max(1, keepdims=True), 1)
        better = (expand(swell + step)[0] < cost)[:, None]
        swell, damping = swell + better * step, np.where(better, np.minimum(2 * damping, 1), damping / 4)
    return swell
