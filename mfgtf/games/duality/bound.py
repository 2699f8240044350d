"""An estimate of how far a solution is from optimal, by duality. `docs/accuracy.md` has the argument.

A convex cost lies above its tangent, and under tangent costs every agent has a problem of its own. So

    J − J* ≤ exploitability + slack,

where the exploitability is what agents gain by best-responding to the tangent costs along their whole paths, and the
slack is how far the crowd's true costs lie above those tangents.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.interpolate import make_interp_spline
from scipy.special import logsumexp

from mfgtf.backend import Array, Tensor, constant, total
from mfgtf.core.compiled import Program
from mfgtf.core.devices import Devices
from mfgtf.core.evidence.optimum import COSTS, bounded, withheld
from mfgtf.core.optimize import barzilai_borwein
from mfgtf.games.deep.landscape import Landscape
from mfgtf.games.duality import pairs, responses
from mfgtf.games.linear.riccati import Regulator
from mfgtf.games.survey import Survey
from mfgtf.potential.fitting.start import sketches
from mfgtf.potential.flow.dynamics import Flow, State
from mfgtf.potential.networks.clock import legendre_values
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.problem.interaction import Interaction
from mfgtf.problem.steering import MAX_DIM
from mfgtf.problem.system import System
from mfgtf.problem.terms import Crowd

STARTS, DESCENTS, MODES = 3, 60, 7  # for each responding agent: starts, descent steps, and terms of a path's change
FAR = 0.25  # of the objective's size: beyond this gap, local searches are not trusted
UNSEEN = 0.25  # of the gap, added to its error: rare agents carry much of it, so a sample's own spread says too little
BLURRED = 0.012  # of the objective: what a search cannot see where a cost jumps, since it must blur that
LOOSENESS = 3  # by which a gap may exceed the truth, where costs feel the crowd
LARGE = 200  # dimensions: with more, memory calls for fewer agents, and for one start at a time
PAIRED_DIM = 20
STREAM = 5


class _Withheld(Exception):
    """Says why there is no bound."""


@dataclass(frozen=True)
class Bound:
    """In the user's units. Each part has its standard error.

    Attributes:
        exploitability: what an agent saves on average.
        slack: of the running costs and of the terminal ones, unless the bound is `withheld`.
        searched_widely: whether agents tried routes far from their own.
        landscape: where they did, if there is something to go round and no cost feels the crowd.
    """

    exploitability: tuple[float, float] | None = None
    slack: Array | None = None
    withheld: str | None = None
    searched_widely: bool = False
    blind: float = 0.0  # a saving that the search could not have found
    selfish: bool = False  # whether no cost feels the crowd, so that every agent could have its saving at once
    own_tangent: bool = True  # whether the costs are those of this very crowd, and not of a Gaussian fitted to it
    landscape: Landscape | None = None

    @classmethod
    def of(
        cls,
        system: System,
        potential: BasePotential,
        figures: dict[str, Any],
        seed: int,
        survey: Survey | None = None,
        constants: Any = 0.0,
    ) -> "Bound":
        """Bound the answer with these `figures`. A `survey` lends its devices, its clock and what it has compiled.

        `constants` are those of `stake.constants`.
        """
        parts = np.array([figures[part] for part in COSTS]) - constants
        problem, cost, rng, found = system.problem, system.units.cost, np.random.default_rng([seed, STREAM]), cls()
        try:
            if problem.diffusion:
                raise _Withheld("with diffusion a best response is a feedback law, not a path")
            if problem.domain:
                raise _Withheld("best responses are not searched for on a floor plan")
            landscape = _landscape(system, potential, survey)
            blind = BLURRED * abs(parts.sum()) if landscape and landscape.least_blur else 0.0
            found = cls(searched_widely=landscape is not None, blind=blind, selfish=not problem.feels_crowd)
            if landscape and found.selfish:
                gains = responses.gains(landscape, landscape.own_search, potential, rng, figures["objective"] / cost)
                found = replace(found, landscape=landscape if problem.obstructed else None)
                return replace(found, exploitability=_total(gains, cost), slack=np.zeros((2, 2)))
            duality = _Duality(system, potential, figures["steps"], rng)
            found = replace(
                found, exploitability=_total(duality.gains(landscape), cost), own_tangent=duality.own_tangent
            )
            whole = replace(found, slack=duality.slack() * cost)
            if not (whole.gap or 0) < FAR * max(np.abs(parts).sum(), cost):
                raise _Withheld(
                    "the solution or the tangent costs are too far from optimal for local searches to be trusted"
                )
        except _Withheld as reason:
            return replace(found, withheld=str(reason))
        return whole

    @property
    def gap(self) -> float | None:
        return (
            None
            if self.slack is None or not self.exploitability
            else self.exploitability[0] + float(self.slack[:, 0].sum())
        )

    @property
    def doubt(self) -> float:
        """The gap's error."""
        if self.slack is None or not self.exploitability:
            return np.inf
        return float(np.linalg.norm([self.exploitability[1], *self.slack[:, 1], UNSEEN * (self.gap or 0), self.blind]))

    @property
    def surely_over(self) -> float | None:
        """By how much the objective exceeds the optimum, as far as this shows.

        An agent alone in the crowd saves a few times what all could, and a fitted tangent shows nothing.
        """
        if not self.exploitability or self.slack is None or not self.own_tangent:
            return None
        saving = self.exploitability[0] - self.exploitability[1]
        return saving if self.selfish else (saving + self.slack[1, 0]) / LOOSENESS

    def figures(self, scored: dict[str, Any]) -> dict[str, Any]:
        """Return the report's `lower_bound`, `gap` and `exploitability` with their errors, or the reason for none."""
        if self.gap is None or not self.exploitability:
            return withheld(str(self.withheld))
        error = np.linalg.norm([self.doubt, scored["standard_error"], scored["time_step_error"]])
        saved = dict(zip(("exploitability", "exploitability_error"), self.exploitability, strict=True))
        return bounded(scored["objective"], self.gap, self.doubt) | saved | {"lower_bound_error": float(error)}


def _landscape(system: System, potential: BasePotential, survey: Survey | None) -> Landscape | None:
    """Return where to search widely, or nothing where a few smooth changes to each path will do."""
    problem = system.problem
    if not potential.costly and not problem.may_hide_a_better_way and problem.relaxed and not problem.limited:
        return None
    if system.dim > MAX_DIM or (survey and survey.job.out_of_time()):
        if potential.costly or problem.limited:
            raise _Withheld(
                "there was no time to search" if system.dim <= MAX_DIM else f"searches go up to {MAX_DIM} dimensions"
            )
        return None
    if survey and survey.landscape and survey.landscape.system.units is system.units:
        return survey.landscape
    return Landscape(Regulator.of(System(problem, system.units, False)), survey.job.devices if survey else Devices())


def _total(samples: list[Array], unit: float) -> tuple[float, float]:
    """Return the sum of some means, and its standard error."""
    if not all(np.isfinite(sample).all() for sample in samples):
        raise _Withheld("some agents' costs are not finite")
    means, errors = np.array([_mean(sample) for sample in samples]).T
    return float(means.sum() * unit), float(np.linalg.norm(errors) * unit)


def _mean(values: Array) -> tuple[float, float]:
    """Return a non-negative quantity's mean and standard error."""
    return max(float(values.mean()), 0.0), float(values.std() / np.sqrt(values.size))


@dataclass(frozen=True)
class _Fit:
    """A Gaussian for the crowd at each of K times: where density-dependent costs take their tangents."""

    center: Array  # [K, d, 1]
    whiten: Array  # [K, d, d], or [K, d, 1] for independent axes

    @classmethod
    def of(cls, positions: Array) -> "_Fit":
        center = positions.mean(2, keepdims=True)
        if positions.shape[1] > 16:
            return cls(center, 1 / positions.std(2, keepdims=True))
        cov = (positions - center) @ (positions - center).transpose(0, 2, 1) / positions.shape[2]
        return cls(center, np.linalg.inv(np.linalg.cholesky(cov)))

    def log_density(self, positions: Tensor) -> Tensor:
        """Map `[K, d, N]` to `[K, N]`."""
        full, offset = self.whiten.shape[2] > 1, positions - self.center
        white = constant(self.whiten, offset) @ offset if full else offset * self.whiten
        scales = np.diagonal(self.whiten, axis1=1, axis2=2) if full else self.whiten[:, :, 0]
        return np.log(scales / np.sqrt(2 * np.pi)).sum(1, keepdims=True) - tf.reduce_sum(white * white, 1) / 2

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((self.center.shape[1], count))
        return self.center + (np.linalg.inv(self.whiten) @ noise if self.whiten.shape[2] > 1 else noise / self.whiten)


class _Duality:
    """Works in float64 and solver units, on arrays `[time, axis, agent]`. The last time is the horizon."""

    def __init__(self, system: System, potential: BasePotential, steps: int, rng: np.random.Generator) -> None:
        problem = system.problem
        local, met = copy.copy(problem), []
        for role in ("running", "terminal"):
            met.append([term for term in getattr(problem, role) if isinstance(term, Interaction)])
            setattr(local, role, [term for term in getattr(problem, role) if term not in met[-1]])
        if any(met) and system.dim > PAIRED_DIM:
            raise _Withheld(f"it covers interactions in up to {PAIRED_DIM} dimensions")
        system = System(problem, system.units, tracks_density=problem.feels_density)
        self.system = System(local, system.units)
        self.rng = rng
        self.flow = Flow(system, potential, potential.tensors())
        self.leg_steps = max(2, steps // 24) if potential.costly else 2
        nodes, weights = np.polynomial.legendre.leggauss(16 if problem.running or problem.drift else 8)
        self.times, self.weights = np.append((nodes + 1) / 2, 1), weights[:, None] / 2
        self.responders = 64 if any(met) else 512 if system.dim <= 20 else 128
        self.positions, self.steering, self.log_density = self._follow(
            1024 if system.dim > LARGE or potential.costly else 2048
        )
        self.running_field = pairs.Field(system, met[0], system.units.time / system.units.cost, self.positions[:-1])
        self.terminal_field = pairs.Field(system, met[1], 1 / system.units.cost, self.positions[-1:])
        if not (self.running_field.convex and self.terminal_field.convex):
            raise _Withheld("an interaction's kernel is not positive definite")
        self.running_fit, self.terminal_fit = _Fit.of(self.positions[:-1]), _Fit.of(self.positions[-1:])
        self.entropy = self._terminal_entropy()
        fitted = problem.running if self.entropy else problem.terms
        self.own_tangent = not any(term.feels_density for term in fitted)

    def slack(self) -> Array:
        """Return the running slack and the terminal slack, each with its standard error."""
        running = self._slack(False) if self.system.problem.running else (0.0, 0.0)
        return np.array([running, self._entropic_slack() if self.entropy else self._slack(True)])

    def gains(self, landscape: Landscape | None) -> list[Array]:
        """Return samples whose means add up to the exploitability."""
        if not landscape:
            return [self._smooth_gains()]
        nodes, problem = landscape.nodes[1:], self.system.problem
        to_times = make_interp_spline(nodes, np.eye(len(nodes)), k=1)(self.times)
        to_nodes = make_interp_spline(self.times[:-1], np.eye(len(self.times) - 1), k=1)(nodes)
        crowded = any(term.feels_density for term in problem.terminal)
        # Φ is a tangent only near the crowd. Away from it the terminal cost's own curvature holds agents back.
        penalty = sketches(self.system)[1].hessian * bool(self.entropy)

        def surroundings(path: Tensor, anchors: Tensor) -> tuple[Tensor, Tensor]:
            places = tf.tensordot(to_times, tf.cast(path, tf.float64), 1)
            levels = to_nodes @ self.running_fit.log_density(places[:-1])
            astray = places[-1] - tf.cast(anchors[: self.system.dim], tf.float64)
            paid = total(astray * (penalty @ astray)) / 2 + self.terminal_field(places[-1:])
            paid += total(self.running_field(places[:-1]) * self.weights) if self.running_field.terms else 0.0
            paid += self._tangent(True, places[-1:]) if crowded else 0.0
            return tf.cast(levels, path.dtype), tf.cast(paid, path.dtype)

        search = landscape.search(
            self.system.with_terms(problem.running, [] if crowded else problem.terminal), surroundings
        )
        return responses.gains(landscape, search, self.flow.potential, self.rng)

    def _follow(self, count: int) -> list[Array]:
        """Return the agents' positions, steering velocities and log-densities."""

        @tf.function(autograph=False)
        def leg(state: State, start: Tensor, end: Tensor) -> Any:
            now = self.flow.carry(state, start, end, self.leg_steps)
            return now.state, (now.state.position, now.steering, now.log_density[0])

        state, seen = self.flow.launch(tf.constant(self.system.initial.sample(count, self.rng, "sobol").T)), []
        for start, end in zip([0, *self.times], self.times, strict=False):
            state, values = leg(state, *(tf.constant([[time]], tf.float64) for time in (start, end)))
            seen.append(values)
        return [np.array(values) for values in zip(*seen, strict=True)]

    def _charge(self, terminal: bool, positions: Tensor, log_density: Tensor) -> tuple[Tensor, Tensor]:
        """Return the cost and the marginal cost, `[K, N]`, at the horizon or at the times before it."""
        count, times = positions.shape[2], self.times[-1:] if terminal else self.times[:-1]
        flat, level = _side_by_side(positions), tf.reshape(log_density, [1, -1])
        crowd = Crowd(flat, tf.constant(np.repeat(times, count)[None]), level, tf.ones_like(level))
        charge = (self.system.terminal if terminal else self.system.running)(crowd)
        return tf.reshape(charge.cost, [-1, count]), tf.reshape(charge.marginal, [-1, count])

    def _tangent(self, terminal: bool, positions: Tensor) -> Tensor:
        """Return what an agent pays at these places under the tangent costs."""
        if terminal and self.entropy:  # the tangent whose slope is Φ(·, T)
            last = self.flow.at(tf.ones([1, 1], tf.float64), State(positions[0], tf.zeros_like(positions[0, :1])))
            return last.jet.phi - self.terminal_field(positions)
        fit = self.terminal_fit if terminal else self.running_fit
        return self._charge(terminal, positions, fit.log_density(positions))[1]

    def _charges(self, path: Tensor) -> Tensor:
        """Return what each agent pays on a path `[times, d, N]` under the tangent costs, beside its steering."""
        rate = self.running_field(path[:-1]) + (self._tangent(False, path[:-1]) if self.system.problem.running else 0)
        on_the_way = total(rate * self.weights) if tf.is_tensor(rate) else 0.0
        return on_the_way + self._tangent(True, path[-1:]) + self.terminal_field(path[-1:])

    def _rises(self, terminal: bool) -> Array:
        """Return how the marginal cost rises with the log-density, and refuse a cost for which it falls."""
        part = slice(-1, None) if terminal else slice(-1)
        positions, level = tf.constant(self.positions[part, :, :64]), self.log_density[part, :64]
        rises = np.diff([self._charge(terminal, positions, level + shift)[1] for shift in (-2, -1, 0, 1, 2)], axis=0)
        if (rises < -1e-4).any():
            raise _Withheld("a cost is not convex in the density")
        return rises

    def _terminal_entropy(self) -> float:
        """Return κ if the terminal cost is κ ∫ρ log ρ plus costs of position, and otherwise 0."""
        rises = self._rises(True)
        return float(rises.mean()) if np.ptp(rises) < 1e-3 * rises.mean() else 0.0

    def _slack(self, terminal: bool) -> tuple[float, float]:
        self._rises(terminal)
        fit, part = (self.terminal_fit, slice(-1, None)) if terminal else (self.running_fit, slice(-1))
        own, fitted = tf.constant(self.positions[part]), tf.constant(fit.sample(self.positions.shape[2], self.rng))
        cost, marginal = self._charge(terminal, fitted, fit.log_density(fitted))
        above = self._charge(terminal, own, self.log_density[part])[0] - self._tangent(terminal, own) + marginal - cost
        return _mean((above.numpy() * (1 if terminal else self.weights)).sum(0))

    def _entropic_slack(self) -> tuple[float, float]:
        """Return κ log E exp(r/κ) − E r for the terminal HJB residual r.

        Sampling from the crowd misses places it has left empty, so the target is sampled too, and the larger counts.
        """

        def residuals(positions: Array, log_density: Any) -> Array:
            points = tf.constant(positions[None])
            return (self._tangent(True, points) - self._charge(True, points, log_density)[1]).numpy()[0] / self.entropy

        samples = [residuals(self.positions[-1], self.log_density[-1])]
        if self.system.problem.target:
            target = self.system.problem.target.in_units(self.system.units)
            points = target.sample(2 * len(samples[0]), self.rng, "sobol").T
            samples.append(residuals(points, target.log_density(tf.constant(points))))
        estimates = []
        for sample in samples:
            level = logsumexp(sample) - np.log(len(sample))
            shares = np.exp(sample - level)
            paired = shares - sample if sample is samples[0] else shares
            trusted = (shares**2).mean() < 50
            estimates.append((level - samples[0].mean(), paired.std() / np.sqrt(len(sample)), trusted))
        own, other = estimates[0], estimates[-1]
        slack, error, trusted = other if other[0] - 2 * other[1] > own[0] else own
        if not trusted:
            raise _Withheld("a few agents dominate the terminal cost's estimate")
        return self.entropy * float(slack), self.entropy * float(error)

    def _smooth_gains(self) -> Array:
        """Return what each of some agents saves on the best path found from its own and from other agents'."""
        count, times = self.responders, self.times
        curves, rates = (legendre_values(MODES, derivative, times) for derivative in (-1, 0))
        turns = 1 if self.system.dim <= LARGE else STARTS
        positions, steering = (np.tile(v[:, :, :count], STARTS // turns) for v in (self.positions, self.steering[:-1]))
        shapes = np.einsum("kt,tdn->kdn", rates[:, :-1] * self.weights.T, self.steering[:-1])
        places = np.einsum("k,dn->kdn", np.eye(MODES)[0], self.positions[-1] - shapes[0])  # about the starts
        others = self.rng.integers(shapes.shape[2], size=(STARTS - 1) * count)
        first = (shapes + places)[:, :, np.r_[:count, others]] - np.tile((shapes + places)[:, :, :count], STARTS)
        own_drift = self._drift(tf.constant(positions[:-1]))

        def charged(change: Tensor) -> tuple[Tensor, Tensor]:
            with tf.GradientTape() as tape:
                tape.watch(change)
                path = positions + tf.tensordot(curves.T, change, 1)
                effort = steering + tf.tensordot(rates[:, :-1].T, change, 1) + own_drift - self._drift(path[:-1])
                rate = self.system.transport_weight / 2 * tf.reduce_sum(effort * effort, 1)
                cost = (total(rate * self.weights) + self._charges(path))[0]
            return cost, tape.gradient(cost, change) / self.system.transport_weight

        changes = np.split(first, turns, 2)
        unchanged = tf.zeros(changes[0].shape, tf.float64)
        paid = Program(charged, [unchanged], jit=bool(self.running_field.terms))  # XLA never stores all the pairs
        before = paid(unchanged)[0].numpy()[:count]
        cost, slope = np.concatenate([_descend(paid, change) for change in changes], 1)
        best = cost.reshape(STARTS, count)
        unsettled = slope.reshape(STARTS, count)[best.argmin(0), range(count)]
        return _settled(before - best.min(0), unsettled)

    def _drift(self, positions: Tensor) -> Tensor | float:
        if not self.system.drift:
            return 0.0
        nodes, dim, count = positions.shape
        times = tf.constant(np.repeat(self.times[:-1], count)[None])
        flat = self.system.drift.velocity(_side_by_side(positions), times)
        return tf.transpose(tf.reshape(flat, [dim, nodes, count]), [1, 0, 2])


def _settled(gains: Array, promised: Array) -> Array:
    if not promised.mean() < 0.2 * gains.mean() + 1e-4:
        raise _Withheld("the agents' best responses did not settle")
    return gains


def _side_by_side(positions: Tensor) -> Tensor:
    """Map `[K, d, N]` to `[d, K·N]`."""
    return tf.reshape(tf.transpose(positions, [1, 0, 2]), [positions.shape[1], -1])


def _descend(paid: Any, change: Array) -> tuple[Array, Array]:
    """Lower each agent's cost. Return the costs, and the gain that one more step promises."""

    def flat(point: Tensor) -> tuple[Tensor, Tensor]:
        cost, slope = paid(tf.reshape(point, change.shape))
        return cost[None], tf.reshape(slope, point.shape)

    point, length = barzilai_borwein.minimise(flat, tf.constant(change.reshape(-1, change.shape[2])), 1e-7, DESCENTS)
    cost, slope = flat(point)
    return cost[0].numpy(), (tf.minimum(length, 1) * total(slope * slope))[0].numpy()
