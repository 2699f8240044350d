"""The signatures as TensorFlow functions, in the user's units. Live queries and the export both use them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, Weights, constant, multiply, total
from mfgtf.core.weighted import Weighted
from mfgtf.potential.densities.affine_density import AffineDensity
from mfgtf.potential.densities.blurred_density import BlurredDensity
from mfgtf.potential.densities.density_table import DensityTable
from mfgtf.potential.densities.few_steps import FewSteps
from mfgtf.potential.densities.quick_density import QuickDensity
from mfgtf.potential.flow.dynamics import Flow, Instant, State
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.potential.served.coverage import Coverage, between
from mfgtf.potential.served.outskirts import Extended, Outskirts
from mfgtf.problem.external import OUTSIDE
from mfgtf.problem.system import System
from mfgtf.serve.routing import Answering, routed
from mfgtf.serve.signatures import TRAJECTORY_POINTS, trajectory

BACKWARD_CARE = 16  # times the accuracy: the way back undoes a crowd's squeezing, which magnifies errors
RETURN_DISTANCE, RETURN_LOG_DET = 0.02, 0.5  # by which a round trip may miss, in solver units

Quick = AffineDensity | BlurredDensity | QuickDensity | DensityTable | FewSteps


@dataclass(frozen=True)
class Queries:
    """A solved problem.

    Attributes:
        weights: the potential's, as arrays (which become constants of a graph) or tensors.
        level: what Φ lacks of the true cost to go, at equally spaced times, in solver units.
        steps: RK4 steps between any two times; for a costly potential, over the whole horizon.
        outskirts: which steer those who are away from the crowd, and have no part in its density.
        tolerance: on each step's error, if agents choose their own steps instead.
        traces: what several signatures may share, since tracing an integrator takes a second.
    """

    system: System
    potential: BasePotential
    weights: Weights
    level: Array | Tensor
    steps: int | Tensor
    tolerance: float | None = None
    quick: Quick | None = None
    coverage: Coverage | None = None
    outskirts: Outskirts | None = None
    stored: Callable[[Weighted], Weights] = Weighted.arrays  # how to read those three's weights
    traces: dict[Any, Any] = field(default_factory=dict)

    def signature(self, name: str) -> Callable[..., dict[str, Tensor]]:
        """Return a signature without input checks. Its outputs are clipped to the finite range."""

        def answer(*inputs: Tensor) -> dict[str, Tensor]:
            outputs = getattr(self, name)(*inputs)
            largest = inputs[0].dtype.max
            return {key: tf.minimum(tf.maximum(value, -largest), largest) for key, value in outputs.items()}

        return answer

    def serving_default(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        now = self._instant(x, t)
        return self._phi(now) | self._velocity(now) | (self._quick(now) if self.quick else self.exact_density(x, t))

    def phi(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        return self._phi(self._instant(x, t, scored=False))

    def velocity(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        return self._velocity(self._instant(x, t))

    def density(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        return self._quick(self._instant(x, t)) if self.quick else self.exact_density(x, t)

    def trusted(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        position, domain = self._columns(x), self.system.problem.domain
        inside = self._covers(position, self._time(t))
        if self.outskirts and self.outskirts.sure:
            inside |= self.outskirts.covers(self._weights(self.stored(self.outskirts), x), position)
        if domain:
            inside &= domain.clearance(position, self.system.units)[0] >= 0
        return {"trusted": tf.cast(inside, x.dtype)}

    def exact_density(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        """ρ(x, t) = ρ₀(x₀) · det ∂x₀/∂x · exp ∫ g dt, where x₀ is where the agent at x started."""
        own, origin = replace(self, outskirts=None), constant([self.system.units.origin], t)
        there, now, start = self._columns(x), self._time(t), self._time(origin)
        first = own._moved(there, now, start, BACKWARD_CARE)
        log_density = first.density_set_out_with(self.system)
        if self.potential.costly and not self.potential.straight:
            log_density -= _doubt(there, first, own._moved(first.position, start, now))
        return self._density(log_density)

    def transport(self, x: Tensor, t0: Tensor, t1: Tensor) -> dict[str, Tensor]:
        return self._by_start(Queries._transport, t0, x, t0, t1)

    def growth(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        return {"growth": self._instant(x, t).growth[0] / self.system.units.time}

    def control(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        return {"control": tf.transpose(self._instant(x, t).effort.control)}

    def trajectory(self, x: Tensor) -> dict[str, Tensor]:
        return self._by_start(Queries._trajectory, constant([self.system.units.origin], x), x)

    def _by_start(self, follow: Answering, start: Tensor, x: Tensor, *times: Tensor) -> dict[str, Tensor]:
        """Those who start in the crowd stay in it, so they are spared the outskirts' table at every step."""
        if not (self.outskirts and self.coverage):
            return follow(self, x, *times)
        ways = [partial(follow, own) for own in (self, replace(self, outskirts=None))]
        return routed(ways)(x, *times, tf.cast(self._covers(self._columns(x), self._time(start)), tf.int32))

    def _transport(self, x: Tensor, t0: Tensor, t1: Tensor) -> dict[str, Tensor]:
        last = self._moved(self._columns(x), self._time(t0), self._time(t1))
        grown = {"log_growth": last.log_growth[0]} if self.potential.growth else {}
        return {"position": self._rows(last.position), "log_det": -last.log_mass[0]} | grown

    def _moved(self, position: Tensor, start: Tensor, end: Tensor, care: int = 1) -> State:
        """Return agents `carried` to `end`, whose log-density was zero at `start`. `care` tightens the tolerance."""

        def move(position: Tensor, start: Tensor, end: Tensor, tolerance: Tensor, steps: Tensor) -> State:
            flow = self._flow(position)
            flow.tolerance = self.tolerance and tolerance
            return flow.carry(flow.place(start, position), start, end, steps).carried

        if (key := (id(self.potential), position.dtype, self.outskirts, self.tolerance is None)) not in self.traces:
            specs = [tf.TensorSpec(shape, position.dtype) for shape in ([self.system.dim, None], *[[1, None]] * 2, [])]
            specs.append(tf.TensorSpec([], tf.int32))
            self.traces[key] = tf.function(move, autograph=False).get_concrete_function(*specs)
        return self.traces[key](
            position, start, end, constant((self.tolerance or 0) / care, position), tf.identity(self.steps)
        )

    def _trajectory(self, x: Tensor) -> dict[str, Tensor]:
        flow = self._flow(x, tracks_density=False)
        times = constant(np.linspace(0, 1, TRAJECTORY_POINTS)[:, None, None], x)
        # Equal times are unequal on the warped clock: no step may be longer there than a transport's.
        stretch = max(self.potential.warp, 1 / self.potential.warp) / (TRAJECTORY_POINTS - 1)
        stretch = 1.0 if flow.prorated else stretch
        steps = tf.cast(tf.math.ceil(tf.cast(self.steps, tf.float32) * stretch), tf.int32)

        def advance(index: Tensor, position: Tensor) -> Tensor:
            state = State(position, tf.zeros_like(position[:1]))
            return flow.carry(state, times[index - 1], times[index], steps, onward=True).state.position

        units = self.system.units
        return trajectory(x, times[:, 0, 0] * units.time + units.origin, self._columns(x), advance, self._rows)

    def _quick(self, now: Instant) -> dict[str, Tensor]:
        assert self.quick
        position, domain = now.state.position, self.system.problem.domain
        weights = self._weights(self.stored(self.quick), position)
        log_density, nobody = self.quick.log_density(weights, now), constant(OUTSIDE, position)
        if domain:
            log_density = tf.where(domain.clearance(position, self.system.units) >= 0, log_density, nobody)
        if not self.quick.knows_absence:
            log_density = tf.where(self._covers(position, now.time), log_density, nobody)
        return self._density(log_density)

    def _covers(self, position: Tensor, time: Tensor) -> Tensor:
        assert self.coverage
        return self.coverage.covers(self._weights(self.stored(self.coverage), position), position, time)

    def _density(self, in_units: Tensor) -> dict[str, Tensor]:
        log_density = tf.maximum(in_units[0] + self.system.units.log_det, constant(OUTSIDE, in_units))
        return {"log_density": log_density, "density": tf.exp(log_density)}

    def _phi(self, now: Instant) -> dict[str, Tensor]:
        return {"phi": (now.phi[0] + between(self._tensor(self.level, now.time), now.time[0])) * self.system.units.cost}

    def _velocity(self, now: Instant) -> dict[str, Tensor]:
        units = self.system.units
        return {"velocity": tf.transpose(multiply(units.inverse / units.time, now.velocity))}

    def _instant(self, x: Tensor, t: Tensor, scored: bool = True) -> Instant:
        flow, position, time = self._flow(x), self._columns(x), self._time(t)
        if not self.system.diffusion or self.potential.steers:
            return flow.at(time, State(position, tf.zeros_like(position[:1])))
        # The density and its score come from the agent's start: back for the one, and forward again for the other.
        start = self._time(constant([self.system.units.origin], t))
        first = self._moved(position, time, start)
        launched = flow.launch(first.position)
        state = flow.place(time, position, flow.at(start, launched).log_density - first.log_mass)
        if scored:
            state = state._replace(score=flow.carry(launched, start, time, self.steps).state.score)
        return flow.at(time, state)

    def _flow(self, like: Tensor, tracks_density: bool = True) -> Flow:
        system = copy.copy(self.system)
        system.tracks_density = tracks_density
        potential: Any = self.potential
        if self.outskirts:
            potential = Extended(potential, self.outskirts, self._weights(self.stored(self.outskirts), like))
        return Flow(system, potential, self._weights(self.weights, like), self.potential.costly, self.tolerance)

    def _weights(self, weights: Weights, like: Tensor) -> Weights:
        return {name: self._tensor(value, like) for name, value in weights.items()}

    def _columns(self, x: Tensor) -> Tensor:
        units = self.system.units
        reach = constant(self.potential.reach * np.abs(units.inverse).sum(1), x)
        center = constant(units.center, x)
        return multiply(units.basis, tf.transpose(tf.minimum(tf.maximum(x - center, -reach), reach)))

    def _rows(self, position: Tensor) -> Tensor:
        return tf.transpose(self.system.units.to_user(position))

    def _time(self, t: Tensor) -> Tensor:
        return tf.minimum(tf.maximum(self.system.units.solver_time(t), 0), 1)[None]

    @staticmethod
    def _tensor(value: Any, like: Tensor) -> Tensor:
        return constant(value, like) if isinstance(value, np.ndarray) else value


def _doubt(position: Tensor, back: State, again: State) -> Tensor:
    """Return what to take off the log-density at `position`, if the agent who goes `back` does not come there `again`.

    Away from the crowd a deep potential is untrained and stiff, so the way back can end anywhere, with any volume.
    """
    missed = total(tf.square(again.position - position)) / RETURN_DISTANCE**2
    swollen = tf.square((back.log_mass + again.log_mass) / RETURN_LOG_DET)
    return tf.nn.relu(missed - 1) + tf.nn.relu(swollen - 1)
