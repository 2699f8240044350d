"""The solution of the nearest linear-quadratic problem, by its Riccati equation. It guides searches and deep descents.

Linear dynamics with quadratic costs need one pass, and are then solved. Others are linearised about the crowd of the
last pass, in damped turns. With the costate p, the linear problem is ẋ = A x − S p + c and −ṗ = Q x + Aᵀp + e.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy.interpolate import make_interp_spline
from scipy.linalg import expm, sqrtm

from mfgtf.backend import Array, Tensor, total
from mfgtf.potential.fitting import gaussian
from mfgtf.potential.fitting.start import sketches
from mfgtf.potential.networks import clock
from mfgtf.problem.features import CROWDING, DRIFT, FLOOR, NOISE, RIVALS
from mfgtf.problem.hamiltonian import Costate
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System
from mfgtf.problem.terms import Cost, Crowd, Term

_ANGLES = np.sin(np.linspace(0, np.pi / 2, 57)) ** 2
# Dense at both ends, and more so at the last, where the gain may soar.
TIMES = np.unique(np.r_[_ANGLES, clock.warped(_ANGLES[1:-1], 60.0)])
MIDDLES = (TIMES[1:] + TIMES[:-1]) / 2
LINEAR = NOISE | DRIFT | CROWDING | RIVALS | FLOOR | {"control"}  # features that leave the motion so
TURNS = 40
DAMPING = 0.35
SETTLED = 1e-3
NEARLY_QUADRATIC = 0.95  # the share of a Python cost's gradient that a linear one must explain
LONGEST_SWEEP = 4.0  # e-foldings in one matrix exponential; more would lose the decaying modes


class Crowds(NamedTuple):
    """At each of `TIMES`: a Gaussian crowd, and the costate at its centre with its slope, `hessian`.

    `gain` is the slope for an agent who takes the whole crowd along, `mobility` is S, and `spreading` maps an agent's
    first offset from the centre to its present one.
    """

    center: Array
    cov: Array
    costate: Array
    hessian: Array
    gain: Array
    mobility: Array
    spreading: Array


@dataclass(frozen=True)
class Regulator:
    """The `crowds` of a `system`, and the `stiffness` of their motion: its fastest rate at half time."""

    system: System
    crowds: Crowds
    stiffness: float

    @classmethod
    def of(cls, system: System, stop: Callable[[bool], bool] = bool, cohesion: Any = (0, 0)) -> "Regulator":
        """`cohesion` holds further Hessians, running and terminal, of an agent's offset from the centre alone.

        `stop` is told whether it has settled, and says whether to end.
        """
        (mean, cov), model = system.initial.moments(), _Linearised(system, cohesion)
        first = (mean, cov, 0 * mean, *[0 * cov] * 3, np.eye(len(cov)))
        crowds = Crowds(*(np.repeat(value[None], len(TIMES), 0) for value in first))
        for turn in range(TURNS):
            with np.errstate(all="ignore"):
                try:
                    new = model.solved(crowds)
                except (np.linalg.LinAlgError, ValueError):
                    break
            if not all(np.isfinite(part).all() for part in new):
                break
            change = max(np.abs(a - b).max() / (np.abs(a).max() + 1e-12) for a, b in zip(new, crowds, strict=True))
            if (model.linear and (turn or not model.guesses_costs)) or stop(change < SETTLED):
                return cls(system, new, model.stiffness)
            share = 1 if model.linear else DAMPING * min(1, 20 / (turn + 1))
            crowds = Crowds(*(old + share * (part - old) for part, old in zip(new, crowds, strict=True)))
        return cls(system, crowds, model.stiffness)

    @property
    def exact(self) -> bool:
        """Whether the problem is linear-quadratic, with a Gaussian crowd if there is noise to spread it."""
        problem = self.system.problem
        quadratic = all(term.quadratic and (term.weight or 0) >= 0 for term in problem.terms)
        rows = problem.initial.departures()
        return _is_linear(problem) and quadratic and (not problem.diffusion or (rows is not None and not rows.any()))

    def at(self, times: Array) -> Crowds:
        """Return the crowds at other times."""
        basis = make_interp_spline(TIMES, np.eye(len(TIMES)), k=3)(times)
        return Crowds(*(np.tensordot(basis, part, 1) for part in self.crowds))

    @property
    def effort(self) -> float:
        """An agent's mean cost of steering, or for a crowd at rest that of moving by its own spread."""
        crowds = self.crowds
        pulls = crowds.hessian @ crowds.cov @ crowds.hessian + crowds.costate[:, :, None] * crowds.costate[:, None]
        resting = 1 / np.linalg.eigvalsh(crowds.mobility.mean(0)).max(initial=1e-12)
        return float(max(np.trapezoid((pulls * crowds.mobility).sum((1, 2)), TIMES) / 2, min(resting, 1)))

    @property
    def whitener(self) -> Array:
        """The changes of the costate, `[d, m]`, that each cost a unit of effort."""
        values, axes = np.linalg.eigh(np.trapezoid(self.crowds.mobility, TIMES, axis=0))
        felt = values > 1e-6 * values.max()
        return axes[:, felt] / np.sqrt(values[felt]) if felt.any() else axes

    def in_cost(self, cost: float) -> "Regulator":
        """Return the same in units whose cost is this many of the present ones."""
        old, crowds = self.system, self.crowds
        system = System(old.problem, replace(old.units, cost=old.units.cost * cost), old.tracks_density)
        scaled = {name: getattr(crowds, name) / cost for name in ("costate", "hessian", "gain")}
        return Regulator(system, crowds._replace(mobility=crowds.mobility * cost, **scaled), self.stiffness)


def _is_linear(problem: Problem) -> bool:
    return not (problem.functions or problem.features - LINEAR)


class _Linearised:
    def __init__(self, system: System, cohesion: Any = (0, 0)) -> None:
        self.cohesion = cohesion
        self.system, self.linear, self.guesses_costs, self.stiffness = system, _is_linear(system.problem), False, 0.0
        rng, pairs = np.random.default_rng(0), max(16, system.dim)
        noise = rng.normal(size=(pairs, system.dim))
        self.noise = np.concatenate([noise, -noise])
        self.noise = self.noise @ np.linalg.inv(np.linalg.cholesky(self.noise.T @ self.noise / len(self.noise))).T
        self._slopes: Any = None

    def solved(self, crowds: Crowds) -> Crowds:
        """Return the solution of the linear problem about `crowds`."""
        dim, (mean, cov) = self.system.dim, self.system.initial.moments()
        state, give, wind, force = self._dynamics(Crowds(*((part[1:] + part[:-1]) / 2 for part in crowds)))
        running, terminal = sketches(self.system)
        running.curvature = running.curvature + self.cohesion[0]
        terminal.curvature = terminal.curvature + self.cohesion[1]
        self._add_python_costs(running, self.system.problem.running, crowds, np.searchsorted(TIMES, 0.5))
        self._add_python_costs(terminal, self.system.problem.terminal, crowds, -1)

        def sweep(on_the_way: Array, at_the_end: Array) -> tuple[Array, Array]:
            def rates(k: int) -> Array:
                forced = (running.pull - force[k])[:, None]
                return np.block([[state[k], -give[k], wind[k, :, None]], [-on_the_way, -state[k].T, forced]])

            return swept(rates, np.c_[at_the_end, -terminal.pull])

        gains, onward = sweep(running.hessian, terminal.hessian)
        centers = carried(onward, np.append(mean, 1))
        slopes = gains
        if (
            terminal.entropy
            or (running.curvature != running.hessian).any()
            or (terminal.curvature != terminal.hessian).any()
        ):
            at_the_end = _entropic_gain(state, give, cov, terminal) if terminal.entropy else terminal.curvature
            slopes, onward = sweep(running.curvature, at_the_end)
        covs, shaking = [cov], self.system.noise @ self.system.noise.T
        for step, length in zip(onward[:, :dim, :dim], np.diff(TIMES), strict=True):
            covs.append(step @ (covs[-1] + length / 2 * shaking) @ step.T + length / 2 * shaking)
        hessians, stiff = ((part[:, :, :dim] + part[:, :, :dim].swapaxes(1, 2)) / 2 for part in (slopes, gains))
        half = np.searchsorted(MIDDLES, 0.5)
        self.stiffness = float(np.abs(np.linalg.eigvals(state[half] - give[half] @ stiff[half])).max())
        costates, mobility = np.einsum("kij,kj->ki", gains, centers), np.concatenate([give, give[-1:]])
        maps = carried(onward[:, :dim, :dim], np.eye(dim))
        return Crowds(centers[:, :dim], np.array(covs), costates, hessians, stiff, mobility, maps)

    def _offsets(self, cov: Array) -> Array:
        values, axes = np.linalg.eigh(cov)
        return self.noise @ (axes * np.sqrt(np.maximum(values, 0))[..., None, :] @ axes.swapaxes(-1, -2))

    def _dynamics(self, crowds: Crowds) -> list[Array]:
        """Return A, S, c and e in each interval, as means over the crowd."""
        dim, kept = self.system.dim, 1 if self.linear else len(MIDDLES)  # a linear motion is the same at all times
        crowds = Crowds(*(part[:kept] for part in crowds))
        offsets = 0 * crowds.center[:, None] if self.linear else self._offsets(crowds.cov)
        points, costates = crowds.center[:, None] + offsets, crowds.costate[:, None] + offsets @ crowds.hessian
        times = np.repeat(MIDDLES[:kept], offsets.shape[1])[None]
        given = tuple(map(tf.constant, (points.reshape(-1, dim).T, costates.reshape(-1, dim).T, times)))
        if not self._slopes:  # one pass takes less than tracing it
            traced = tf.function(self._traced_slopes, autograph=False)
            self._slopes = self._traced_slopes if self.linear else traced.get_concrete_function(*given)
        velocity, pull, state, response = (
            np.moveaxis(value.numpy().reshape(*value.shape[:-1], kept, -1).mean(-1), -1, 0)
            for value in self._slopes(*given)
        )
        give = -(response + response.swapaxes(1, 2)) / 2
        wind = velocity - np.einsum("kij,kj->ki", state, crowds.center) + np.einsum("kij,kj->ki", give, crowds.costate)
        force = pull - np.einsum("kji,kj->ki", state, crowds.costate)
        return [part.repeat(len(MIDDLES) // kept, 0) for part in (state, give, wind, force)]

    def _traced_slopes(self, position: Tensor, costate: Tensor, time: Tensor) -> tuple[Tensor, ...]:
        """Return the velocity v, the gradient in x of p·v + price, and v's Jacobians in x and in p."""
        system = self.system
        with tf.GradientTape(persistent=True) as tape:
            tape.watch([position, costate])
            effort = system.hamiltonian.at(position, time, Costate(costate))
            velocity = system.velocity(effort)
            value = total(costate * velocity) + effort.price

        def rows(axis: Tensor) -> list[Tensor]:
            seed = tf.one_hot(axis, system.dim, dtype=position.dtype)[:, None] + tf.zeros_like(position)
            return tape.gradient(velocity, [position, costate], seed, unconnected_gradients="zero")

        jacobians = tf.map_fn(rows, tf.range(system.dim), fn_output_signature=[position.dtype] * 2)
        return velocity, tape.gradient(value, position, unconnected_gradients="zero"), *jacobians

    def _add_python_costs(self, summary: gaussian.Summary, terms: list[Term], crowds: Crowds, node: Any) -> None:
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
            if np.square(slopes - design @ fit).sum() < (1 - NEARLY_QUADRATIC) * np.square(slopes).sum():
                self.guesses_costs = True
                hessian = axes * np.maximum(values, 0) @ axes.T
                summary.hessian, summary.curvature = summary.hessian + hessian, summary.curvature + hessian
                summary.pull = summary.pull + hessian @ crowds.center[node] - slopes.mean(0)


def swept(rates: Callable[[int], Array], last: Array) -> tuple[Array, Array]:
    """Return [P, s] for p = P x + s at each of `TIMES`, and the maps from each time's [x, 1] to the next one's.

    `rates(k)` maps [x, p, 1] to the rates of [x, p] in the k-th interval, and `last` is [P, s] at the end.
    """
    gains, onward = [last], []
    for k in reversed(range(len(MIDDLES))):
        gain, step = _interval(rates(k), gains[-1], TIMES[k + 1] - TIMES[k])
        gains.append(gain)
        onward.append(step)
    return np.array(gains[::-1]), np.array(onward[::-1])


def carried(onward: Array, first: Array) -> Array:
    """Return `first`, and what the maps make of it in turn."""
    return np.array(list(accumulate(onward, lambda so_far, step: step @ so_far, initial=first)))


def _interval(rates: Array, gain: Array, length: float) -> tuple[Array, Array]:
    """Carry [P, s] back over an interval of these rates of [x, p]. Return it, and the map of [x, 1] forward."""
    dim = len(gain)
    fastest = np.sqrt(np.linalg.norm(rates[:, :-1] @ rates[:, :-1], 1))  # no less than any eigenvalue
    parts = int(np.clip(np.ceil(fastest * length / LONGEST_SWEEP), 1, 1000))
    back, whole = expm(-length / parts * np.pad(rates, [(0, 1), (0, 0)])), np.eye(dim + 1)
    for _ in range(parts):
        earlier = back @ np.vstack([np.eye(dim, dim + 1), gain, np.eye(dim + 1)[-1:]])
        step = np.linalg.inv(np.delete(earlier, range(dim, 2 * dim), 0))
        gain, whole = earlier[dim : 2 * dim] @ step, whole @ step
    return gain, whole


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
