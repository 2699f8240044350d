"""The start for agents with dynamics: the solution of the nearest linear-quadratic problem, by its Riccati equation.

Linear dynamics with quadratic costs need one pass, and are then solved. Others are linearised about the crowd of the
last pass, in damped turns. With the costate p, the linear problem is ẋ = A x − S p + c and −ṗ = Q x + Aᵀp + e.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.linalg import expm, sqrtm

from mfgtf.backend import Array, Tensor, total
from mfgtf.layers import clock
from mfgtf.layers.guided import Guide, GuidedPotential
from mfgtf.planning import gaussian
from mfgtf.planning.start import Start, sketches
from mfgtf.problem.hamiltonian import Costate
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System
from mfgtf.problem.terms import Cost, Crowd, Term
from mfgtf.simulation.job import Job
from mfgtf.units import Units

TIMES = clock.warped(np.sin(np.linspace(0, np.pi / 2, 97)) ** 2, 2.0)  # dense at the end, where the gain may soar
MIDDLES = (TIMES[1:] + TIMES[:-1]) / 2
TURNS, DAMPING, SETTLED = 40, 0.35, 1e-3
WARPS, TERMS = (1.0, 0.5, 0.25, 0.1, 0.04), 32
NEARLY_QUADRATIC = 0.95  # the share of a Python cost's gradient that a linear one must explain


class Crowds(NamedTuple):
    """At each of `TIMES`: a Gaussian crowd, and the costate at its centre with its slope."""

    center: Array
    cov: Array
    costate: Array
    hessian: Array


class RiccatiPlanner:
    name = "riccati"

    def start(self, job: Job) -> Start:
        job.display.say("Solving the Riccati equation")
        problem, settings = job.problem, job.settings
        first = _first_units(problem)
        crowds = Crowds(**job.cached("riccati", lambda: _settled(System(problem, first))._asdict()))
        # The network sees each axis by its own spread, and costs by how much they differ between agents.
        variances = np.diagonal(crowds.cov, axis1=1, axis2=2)
        spread = np.sqrt(variances + 0.2 * np.trapezoid(variances, TIMES, axis=0))
        lever = np.sqrt((np.square(crowds.hessian * spread[:, None] * spread[:, :, None])).sum((1, 2)) / problem.dim)
        lever = np.hypot(lever, 0.3 * np.sqrt(np.square(crowds.costate * spread).mean(1)))
        cost = max(float(np.trapezoid(lever, TIMES)), 0.1 * _effort_scale(System(problem, first)))
        guide = Guide(
            TIMES,
            crowds.center,
            np.log(spread),
            crowds.costate / cost,
            np.log(lever / cost + 0.3),
            0 * TIMES,
            crowds.hessian / cost,
        )
        sizes = (settings.width or (32 if problem.dim <= 4 else 64), 1 if settings.depth is None else settings.depth)
        potentials = [
            GuidedPotential(
                problem.dim,
                *sizes,
                0,
                10,
                seed=settings.seed,
                guide_terms=TERMS,
                curved=True,
                warp=warp,
                dtype="float64",
            )
            for warp in WARPS
        ]
        misfits = np.array([_misfit(potential, guide) for potential in potentials])
        potential = potentials[int(np.argmax(misfits <= max(2 * misfits.min(), 3e-4)))]
        potential.follow(guide)
        return Start(replace(first, cost=first.cost * cost), potential)


def _first_units(problem: Problem) -> Units:
    """Each axis counts in the start's spread along it, unless that is freely steered at a quadratic price."""
    mean, cov = problem.initial.moments()
    lengths, weight = np.sqrt(np.diag(cov)), np.diag(problem.transport_weight).mean()
    typical = float(np.sqrt(np.mean(lengths**2)))
    basis = (
        np.diag(1 / lengths) if problem.steering else np.linalg.cholesky(problem.transport_weight / weight).T / typical
    )
    center, cost = mean.astype(np.float32).astype(float), weight * typical**2 / problem.horizon
    return Units(center, basis, np.linalg.inv(basis), problem.horizon, float(cost))


def _effort_scale(system: System) -> float:
    """Return how much the running costs differ over a wide crowd: what an obstacle may be worth."""
    points = tf.constant(3 * np.random.default_rng(0).normal(size=(system.dim, 256)))
    crowd = Crowd(points, tf.constant([[0.5]], tf.float64), 0 * points[:1], tf.ones_like(points[:1]))
    return min(float(np.std(system.running(crowd).cost)), 1.0) + 1e-6


def _misfit(potential: GuidedPotential, guide: Guide) -> float:
    assert guide.hessian is not None
    basis, values = potential.guide_basis(TIMES), np.c_[guide.hessian.reshape(len(TIMES), -1), guide.slope]
    error = np.linalg.norm(basis @ np.linalg.lstsq(basis, values)[0] - values, axis=1)
    sizes = np.linalg.norm(values, axis=1)
    return float((error / (sizes + 0.05 * np.median(sizes) + 1e-30)).max())


def _settled(system: System) -> Crowds:
    (mean, cov), count = system.initial.moments(), len(TIMES)
    crowds = Crowds(*(np.repeat(value[None], count, 0) for value in (mean, cov, 0 * mean, 0 * cov)))
    model = _Linearised(system)
    for turn in range(TURNS):
        with np.errstate(all="ignore"):
            try:
                new = model.solved(crowds)
            except (np.linalg.LinAlgError, ValueError):
                break
        if not all(np.isfinite(part).all() for part in new):
            break
        change = max(np.abs(a - b).max() / (np.abs(a).max() + 1e-12) for a, b in zip(new, crowds, strict=True))
        if model.linear or change < SETTLED:
            return new
        share = DAMPING * min(1, 20 / (turn + 1))
        crowds = Crowds(*(old + share * (part - old) for part, old in zip(new, crowds, strict=True)))
    return crowds


class _Linearised:
    def __init__(self, system: System) -> None:
        self.system, problem, steering = system, system.problem, system.problem.steering
        quadratic = not steering or (steering.power == 2 and not steering.max_speed)
        terms = (*problem.running, *problem.terminal)
        self.linear = quadratic and not problem.functions and not any(isinstance(term, Cost) for term in terms)
        rng, pairs = np.random.default_rng(0), 1 if self.linear else max(16, system.dim)
        noise = rng.normal(size=(pairs, system.dim))
        self.noise = np.concatenate([noise, -noise])
        if not self.linear:
            self.noise = self.noise @ np.linalg.inv(np.linalg.cholesky(self.noise.T @ self.noise / len(self.noise))).T
        self._slopes = tf.function(self._traced_slopes, autograph=False)

    def solved(self, crowds: Crowds) -> Crowds:
        """Return the solution of the linear problem about `crowds`."""
        dim, (mean, cov) = self.system.dim, self.system.initial.moments()
        state, give, wind, force = self._dynamics(Crowds(*((part[1:] + part[:-1]) / 2 for part in crowds)))
        running, terminal = sketches(self.system)
        self._add_python_costs(running, self.system.problem.running, crowds, len(TIMES) // 2)
        self._add_python_costs(terminal, self.system.problem.terminal, crowds, -1)

        def sweep(on_the_way: Array, at_the_end: Array) -> tuple[Array, Array]:
            """Return [P, s] for p = P x + s at each time, and the maps from the first [x, 1] to that of each time."""
            gains = [np.c_[at_the_end, -terminal.pull]]
            onward: list[Array] = []
            for k in reversed(range(len(MIDDLES))):
                rates = np.block(
                    [
                        [state[k], -give[k], wind[k, :, None]],
                        [-on_the_way, -state[k].T, (running.pull - force[k])[:, None]],
                    ]
                )
                back = expm((TIMES[k] - TIMES[k + 1]) * np.pad(rates, [(0, 1), (0, 0)]))
                earlier = back @ np.vstack([np.eye(dim, dim + 1), gains[0], np.eye(dim + 1)[-1:]])
                onward.insert(0, np.linalg.inv(np.delete(earlier, range(dim, 2 * dim), 0)))
                gains.insert(0, earlier[dim : 2 * dim] @ onward[0])
            maps = [np.eye(dim + 1)]
            for step in onward:
                maps.append(step @ maps[-1])
            return np.array(gains), np.array(maps)

        gains, maps = sweep(running.hessian, terminal.hessian)
        centers = maps @ np.append(mean, 1)
        costates = np.einsum("kij,kj->ki", gains, centers)
        at_the_end = _entropic_gain(state, give, cov, terminal) if terminal.entropy else terminal.curvature
        gains, maps = sweep(running.curvature, at_the_end)
        spreading, hessians = maps[:, :dim, :dim], gains[:, :, :dim]
        return Crowds(
            centers[:, :dim],
            spreading @ cov @ spreading.swapaxes(1, 2),
            costates,
            (hessians + hessians.swapaxes(1, 2)) / 2,
        )

    def _offsets(self, cov: Array) -> Array:
        values, axes = np.linalg.eigh(cov)
        return self.noise @ (axes * np.sqrt(np.maximum(values, 0))[..., None, :] @ axes.swapaxes(-1, -2))

    def _dynamics(self, crowds: Crowds) -> tuple[Array, Array, Array, Array]:
        """Return A, S, c and e in each interval, as means over the crowd."""
        offsets, dim = self._offsets(crowds.cov), self.system.dim
        points, costates = crowds.center[:, None] + offsets, crowds.costate[:, None] + offsets @ crowds.hessian
        given = (points.reshape(-1, dim).T, costates.reshape(-1, dim).T, np.repeat(MIDDLES, len(self.noise))[None])
        velocity, pull, state, response = (
            np.moveaxis(value.numpy().reshape(*value.shape[:-1], len(MIDDLES), -1).mean(-1), -1, 0)
            for value in self._slopes(*map(tf.constant, given))
        )
        give = -(response + response.swapaxes(1, 2)) / 2
        wind = velocity - np.einsum("kij,kj->ki", state, crowds.center) + np.einsum("kij,kj->ki", give, crowds.costate)
        return state, give, wind, pull - np.einsum("kji,kj->ki", state, crowds.costate)

    def _traced_slopes(self, position: Tensor, costate: Tensor, time: Tensor) -> tuple[Tensor, ...]:
        """Return the velocity v, the gradient in x of p·v + price, and v's Jacobians in x and in p."""
        system = self.system
        with tf.GradientTape(persistent=True) as tape:
            tape.watch([position, costate])
            effort = system.hamiltonian.at(position, time, Costate(costate))
            velocity = effort.steering + (system.drift.velocity(position, time) if system.drift else 0.0)
            value = total(costate * velocity) + effort.price

        def rows(axis: Tensor) -> list[Tensor]:
            seed = tf.one_hot(axis, system.dim, dtype=position.dtype)[:, None] + tf.zeros_like(position)
            return tape.gradient(velocity, [position, costate], seed, unconnected_gradients="zero")

        jacobians = tf.map_fn(rows, tf.range(system.dim), fn_output_signature=[position.dtype] * 2)
        return velocity, tape.gradient(value, position, unconnected_gradients="zero"), *jacobians

    def _add_python_costs(self, summary: gaussian.Summary, terms: list[Term], crowds: Crowds, node: int) -> None:
        """Add those that are nearly quadratic wherever the crowd goes. Training must find the way round the others."""
        units, whole = self.system.units, np.cov(crowds.center.T) + crowds.cov.mean(0)
        points = tf.constant((crowds.center[node] + self._offsets(np.atleast_2d(whole))).T)
        design = np.c_[points.numpy().T, np.ones(len(self.noise))]
        for term in (term for term in terms if isinstance(term, Cost)):
            with tf.GradientTape() as tape:
                tape.watch(points)
                crowd = Crowd(points, tf.constant([[TIMES[node]]]), 0 * points[:1], tf.ones_like(points[:1]))
                cost = term.price(units, False)(crowd)[0] * (
                    (term.weight or 0) * (1 if node == -1 else units.time) / units.cost
                )
            slopes = tape.gradient(cost, points, unconnected_gradients="zero").numpy().T
            fit = np.linalg.lstsq(design, slopes)[0]
            values, axes = np.linalg.eigh((fit[:-1] + fit[:-1].T) / 2)
            if np.square(slopes - design @ fit).sum() <= (1 - NEARLY_QUADRATIC) * np.square(slopes).sum():
                hessian = axes * np.maximum(values, 0) @ axes.T
                summary.hessian, summary.curvature = summary.hessian + hessian, summary.curvature + hessian
                summary.pull = summary.pull + hessian @ crowds.center[node] - slopes.mean(0)


def _entropic_gain(state: Array, give: Array, cov: Array, terminal: gaussian.Summary) -> Array:
    """Return Φ's last Hessian under a terminal KL. In the Gramian's coordinates agents go straight, at unit price."""
    dim = len(cov)
    coasting, gramian = np.eye(dim), np.zeros((dim, dim))
    for length, rate, mobility in zip(np.diff(TIMES), state, give, strict=True):
        half = expm(length / 2 * rate)
        coasting, gramian = half @ half @ coasting, half @ (half @ gramian @ half.T + length * mobility) @ half.T
    root = sqrtm(gramian + (1e-8 * np.trace(gramian) + 1e-9) * np.eye(dim)).real
    whiten = np.linalg.inv(root)
    free = whiten @ coasting @ cov @ coasting.T @ whiten
    stretch = gaussian.straight_map(free, root @ terminal.curvature @ root, terminal.entropy)
    return whiten @ (np.linalg.inv(stretch) - np.eye(dim)) @ whiten
