"""The right-hand side of the characteristics. Training, evaluation, queries and export all call it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import tensorflow as tf

from mfgtf.backend import Tensor, Weights, column, multiply, total
from mfgtf.potential.flow import adaptive, rk4
from mfgtf.potential.networks.activations import Keep
from mfgtf.potential.networks.diffused import DiffusedPotential
from mfgtf.potential.networks.moving import MovingPotential
from mfgtf.potential.networks.potential import BasePotential, Jet
from mfgtf.problem.hamiltonian import Effort
from mfgtf.problem.system import System
from mfgtf.problem.terms import Charge, Crowd


class State(NamedTuple):
    """What an agent carries. `log_mass` is its log-density without the part that depends on time alone.

    `score`, ∇ log ρ, is carried only with diffusion, and only where the control is wanted; otherwise it is `()`.
    So is `log_growth`, ∫ g dt, where mass does not grow. It is no part of `log_mass`.
    """

    position: Tensor
    log_mass: Tensor
    score: Tensor = ()
    log_growth: Tensor = ()

    def density_set_out_with(self, system: System) -> Tensor:
        """For agents `carried` back to the start from a log-density of zero: what that truly was."""
        grown = 0.0 if isinstance(self.log_growth, tuple) else self.log_growth
        return system.initial.log_density(self.position) - self.log_mass - grown


class Instant:
    """Everything about a batch of agents at one time, each part built when first asked for.

    The density follows the flow u = f − ∇Ψ/λ of the potential Ψ, and its logarithm changes on the way at the rate
    −div u. The agents' control is v = u + ν∇log ρ and their cost to go Φ = Ψ − λν log ρ: u and Ψ without diffusion.
    """

    density_bias: Tensor = 0.0  # see `DiffusedInstant`

    def __init__(
        self,
        flow: "Flow",
        scheduled: Weights | None,
        time: Tensor,
        state: State,
        share: Tensor | None = None,
        keep: Keep | None = None,
    ) -> None:
        self.system, self.time, self.state, self.share = flow.system, time, state, share
        self.flow, self._scheduled, self._keep, self.diffusion = flow, scheduled, keep, flow.system.diffusion
        self.mobility = 1 / flow.system.transport_weight

    @cached_property
    def scheduled(self) -> Weights:
        return self._scheduled or self.flow.potential.schedule(self.flow.weights, self.time)

    @cached_property
    def jet(self) -> Jet:
        return self.flow.potential.jet(self.flow.prepared, self.scheduled, self.state.position, self._keep)

    @cached_property
    def effort(self) -> Effort:
        return self.system.hamiltonian.at(self.state.position, self.time, self.jet)

    @cached_property
    def log_density(self) -> Tensor:
        if not self.flow.potential.swells:
            return self.state.log_mass
        return self.state.log_mass - self.mobility * self.jet.log_volume

    @property
    def carried(self) -> State:
        """The state, with the whole log-density as its `log_mass`."""
        return self.state._replace(log_mass=self.log_density)

    @cached_property
    def phi(self) -> Tensor:
        return self.jet.phi - self.diffusion / self.mobility * self.log_density if self.diffusion else self.jet.phi

    @cached_property
    def steering(self) -> Tensor:
        """v − f."""
        return self.effort.steering + self.diffusion * self.state.score if self.diffusion else self.effort.steering

    @cached_property
    def growth(self) -> Tensor:
        """The rate g at which mass is born."""
        return -self.jet.phi / self.flow.potential.growth

    @cached_property
    def velocity(self) -> Tensor:
        return self.steering + self._drift if self.system.drift else self.steering

    @cached_property
    def slope(self) -> State:
        if isinstance(self.state.score, tuple):
            growth = () if isinstance(self.state.log_growth, tuple) else self.growth
            compression = self._compression if self.system.tracks_density else tf.zeros_like(self.state.log_mass)
            return State(self.flow_velocity, compression, (), growth)
        scheduled = self.scheduled
        # The score changes at the rate −∇(u·s + div u), in which s is held fixed.
        position = tf.identity(self.state.position)
        with tf.GradientTape() as tape:
            tape.watch(position)
            twin = Instant(self.flow, scheduled, self.time, State(position, self.state.log_mass))
            change = twin._compression - total(twin.flow_velocity * self.state.score)
        return State(self.flow_velocity, self._compression, tape.gradient(change, position))

    @cached_property
    def transport(self) -> Tensor:
        """The rate at which each agent pays for steering."""
        return total(tf.square(self.steering)) / (2 * self.mobility) if self.diffusion else self.effort.price

    @property
    def running(self) -> Tensor:
        return self.running_charge.cost

    @cached_property
    def hjb_residual(self) -> Tensor:
        """∂ₜΦ − H(x, ∇Φ) + F: the rate of change of the cost to go along the flow, plus the rate of paying.

        With diffusion it lacks ν(ΔΦ + ∇Φ·∇log ρ), whose mean is zero: then only its mean should vanish.
        """
        residual = self.jet.time_derivative + self.running_charge.marginal
        if self.diffusion:
            crowding = self._compression / self.mobility - self.jet.volume_rate
            return residual + total(self.jet.gradient * self.flow_velocity) - self.diffusion * crowding + self.transport
        residual -= self.effort.value
        return residual + total(self.jet.gradient * self._drift) if self.system.drift else residual

    @property
    def terminal(self) -> Tensor:
        return self.terminal_charge.cost

    @cached_property
    def terminal_residual(self) -> Tensor:
        """Φ − G."""
        return self.phi - self.terminal_charge.marginal

    @cached_property
    def flow_velocity(self) -> Tensor:
        if not self.diffusion:
            return self.velocity
        return self._drift + self.effort.steering if self.system.drift else self.effort.steering

    @cached_property
    def _compression(self) -> Tensor:
        return self.system.compression(self.effort)

    @cached_property
    def _drift(self) -> Tensor:
        return self.system.drift and self.system.drift.velocity(self.state.position, self.time)

    @cached_property
    def _crowd(self) -> Crowd:
        share = tf.ones_like(self.log_density) if self.share is None else self.share
        return Crowd(self.state.position, self.time, self.log_density, share)

    @cached_property
    def running_charge(self) -> Charge:
        return self.system.running(self._crowd)

    @cached_property
    def terminal_charge(self) -> Charge:
        return self.system.terminal(self._crowd)


class SteeredInstant(Instant):
    """With diffusion, for a potential that knows the cost to go Φ apart from the flow's Ψ."""

    @cached_property
    def phi(self) -> Tensor:
        return self._control.phi

    @cached_property
    def steering(self) -> Tensor:
        return -self.mobility * self._control.gradient

    @cached_property
    def hjb_residual(self) -> Tensor:
        along_flow = self._control.time_derivative + total(self._control.gradient * self.flow_velocity)
        return along_flow + self.transport + self.running_charge.marginal

    @property
    def _control(self) -> Jet:
        return self.jet.control  # type: ignore[attr-defined]


class DiffusedInstant(Instant):
    """With diffusion, for a potential that knows the crowd's own log-density S. The flow is u = v − D∇S."""

    @cached_property
    def phi(self) -> Tensor:
        return self.jet.phi

    @cached_property
    def steering(self) -> Tensor:
        return self.effort.steering

    @cached_property
    def transport(self) -> Tensor:
        return self.effort.price

    @cached_property
    def hjb_residual(self) -> Tensor:
        along_flow = self.jet.time_derivative + total(self.jet.gradient * self.flow_velocity)
        return along_flow + self.transport + self.running_charge.marginal + self.density_bias

    @cached_property
    def density_bias(self) -> Tensor:
        """tr(D∇²Φ) + ∇Φ·D∇S: by how much Φ changes faster for noisy agents than along the flow.

        Its mean is zero if S is right. If not, it is what the flow's cost lacks of the noisy agents', to first order.
        """
        return self.system.spreading(self.jet) - total(self.jet.gradient * (self.flow_velocity - self.velocity))

    @cached_property
    def flow_velocity(self) -> Tensor:
        return self.velocity + multiply(self.system.noise @ self.system.noise.T / 2, self._neg_log_density.gradient)

    @cached_property
    def _compression(self) -> Tensor:
        return self.system.compression(self.effort) - self.system.spreading(self._neg_log_density)

    @property
    def _neg_log_density(self) -> Jet:
        return self.jet.neg_log_density  # type: ignore[attr-defined]


class Flow:
    """A problem's agents, steered by a potential with the given weights. Times are `[1, T]`; see `rk4.Grid`.

    With a `tolerance` on each step's error, `carry` chooses its own steps.
    """

    def __init__(
        self, system: System, potential: BasePotential, weights: Weights, prorated: bool = False, tolerance: Any = None
    ) -> None:
        self.system, self.potential, self.weights, self.prorated = system, potential, weights, prorated
        self.prepared, self.tolerance = potential.prepare(weights), tolerance

    def at(self, time: Tensor, state: State, share: Tensor | None = None) -> Instant:
        steered = DiffusedInstant if isinstance(self.potential, DiffusedPotential) else SteeredInstant
        kind = steered if self.potential.steers else Instant
        return kind(self, None, time, state, share)

    def place(self, time: Tensor, position: Tensor, log_density: Tensor | None = None) -> State:
        """Return the state of agents with this position and log-density (zero if not given)."""
        zero = tf.zeros_like(position[:1])
        shift = self.at(time, State(position, zero)).log_density
        growth = zero if self.potential.growth else ()
        return State(position, -shift if log_density is None else log_density - shift, (), growth)

    def launch(self, position: Tensor, log_density: Tensor | None = None) -> State:
        """Return the state of agents that start at `position`, where the start has this `log_density` if known."""
        if self.system.diffusion and not self.potential.steers:
            with tf.GradientTape() as tape:
                tape.watch(position)
                log_density = self.system.initial.log_density(position)
            return State(position, log_density, tape.gradient(log_density, position))
        return State(position, self.system.initial.log_density(position) if log_density is None else log_density)

    def advance(
        self,
        state: State,
        start: Tensor,
        end: Tensor,
        steps: Any,
        share: Tensor | None = None,
        observe: Callable[[Tensor, rk4.Stage, Instant, Any], Any] | None = None,
        record: Any = (),
    ) -> tuple[Instant, Any]:
        """Move agents from `start` to `end`. `observe(index, stage, instant, record)` updates the record."""

        def slope_at(index: Tensor, stage: rk4.Stage, state: State, record: Any) -> tuple[State, Any]:
            instant = self.at(stage.time, state, share)
            return instant.slope, observe(index, stage, instant, record) if observe else record

        grid = rk4.Grid(start, end, steps, self.potential.warp, self.potential.knots, self.prorated)
        state, record = rk4.integrate(slope_at, grid.stage, grid.stages, state, record)
        return self.at(end, state, share), record

    def carry(self, state: State, start: Tensor, end: Tensor, steps: Any, onward: bool = False) -> Instant:
        """`advance` without the costs, which lets straight paths and inert axes move in closed form."""
        potential = self.potential
        if potential.straight:
            position, log_det = potential.displace(self.prepared, state.position, start, end, onward)
            return self.at(end, State(position, state.log_mass - log_det))
        if self.tolerance is not None:
            return self.adapt(state, start, end)[0]
        if not isinstance(potential, MovingPotential) or potential.active == potential.dim or not self.system.separable:
            return self.advance(state, start, end, steps)[0]
        part = Flow(self.system, potential, potential.active_part(self.weights))
        active, scored = potential.active, not isinstance(state.score, tuple)
        head = State(state.position[:active], state.log_mass, state.score[:active])
        moved = part.advance(head, start, end, steps)[0].state
        coasted, stretch = (own[active:] for own in potential.coast(self.weights, state.position, start, end))
        score = tf.concat([moved.score, state.score[active:] / stretch], 0) if scored else ()
        return self.at(end, State(tf.concat([moved.position, coasted], 0), moved.log_mass, score))

    def adapt(self, state: State, start: Tensor, end: Tensor) -> tuple[Instant, Tensor]:
        """Return the agents at `end`, and the steps that each took to keep to the tolerance."""
        parts = tf.nest.flatten(state)

        def unpacked(rows: Tensor) -> State:
            return tf.nest.pack_sequence_as(state, tf.split(rows, [part.shape[0] for part in parts]))

        def slope_at(time: Tensor, rows: Tensor) -> Tensor:
            return tf.concat([rate + 0 * time for rate in tf.nest.flatten(self.at(time, unpacked(rows)).slope)], 0)

        # The divergence jumps wherever an agent reaches or leaves a limit.
        pair = adaptive.THREE_EIGHTHS if self.system.problem.limited else adaptive.DORMAND_PRINCE
        rows, dim = tf.concat(parts, 0), self.system.dim
        allowed = self.tolerance * column([1] * dim + [pair.log_slack] * (rows.shape[0] - dim), rows)
        rows, steps = adaptive.integrate(slope_at, rows, start, end, allowed, self.potential.least_steps, pair)
        return self.at(end, unpacked(rows)), steps
