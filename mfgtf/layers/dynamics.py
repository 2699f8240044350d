"""The right-hand side of the characteristics. Training, evaluation, queries and export all call it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import tensorflow as tf

from mfgtf.backend import Tensor, total
from mfgtf.layers import rk4
from mfgtf.layers.moving import MovingPotential
from mfgtf.layers.potential import BasePotential
from mfgtf.layers.resnet import Weights
from mfgtf.problem.system import System
from mfgtf.problem.terms import Crowd


class State(NamedTuple):
    """What an agent carries. `log_mass` is its log-density without the part that depends on time alone."""

    position: Tensor
    log_mass: Tensor


class Instant:
    """Everything about a batch of agents at one time, each part built when first asked for.

    With v = f − ∇Φ/λ, the log-density changes along a path at the rate −div v.
    """

    def __init__(
        self,
        flow: "Flow",
        scheduled: Weights,
        time: Tensor,
        state: State,
        share: Tensor | None = None,
    ) -> None:
        self.system, self.time, self.state, self.share = flow.system, time, state, share
        self.jet = flow.potential.jet(flow.prepared, scheduled, state.position)
        self.mobility = 1 / flow.system.transport_weight

    @cached_property
    def log_density(self) -> Tensor:
        return self.state.log_mass - self.mobility * self.jet.log_volume

    @cached_property
    def velocity(self) -> Tensor:
        steering = -self.mobility * self.jet.gradient
        return steering + self._drift if self.system.drift else steering

    @cached_property
    def slope(self) -> State:
        compression = self.mobility * self.jet.varying_laplacian
        if self.system.drift:
            compression -= self.system.drift.divergence(self.state.position, self.time)
        return State(self.velocity, compression)

    @cached_property
    def transport(self) -> Tensor:
        """The rate at which each agent pays for steering."""
        return self.mobility / 2 * total(tf.square(self.jet.gradient))

    @property
    def running(self) -> Tensor:
        return self._running[0]

    @cached_property
    def hjb_residual(self) -> Tensor:
        """∂ₜΦ − H(x, ∇Φ) + F: the rate of change of the cost to go along a path, plus the rate of paying."""
        residual = self.jet.time_derivative - self.transport + self._running[1]
        return residual + total(self.jet.gradient * self._drift) if self.system.drift else residual

    @property
    def terminal(self) -> Tensor:
        return self._terminal[0]

    @cached_property
    def terminal_residual(self) -> Tensor:
        """Φ − G."""
        return self.jet.phi - self._terminal[1]

    @cached_property
    def _drift(self) -> Tensor:
        return self.system.drift and self.system.drift.velocity(self.state.position, self.time)

    @cached_property
    def _crowd(self) -> Crowd:
        share = tf.ones_like(self.log_density) if self.share is None else self.share
        return Crowd(self.state.position, self.time, self.log_density, share)

    @cached_property
    def _running(self) -> tuple[Tensor, Tensor]:
        return self.system.running(self._crowd)

    @cached_property
    def _terminal(self) -> tuple[Tensor, Tensor]:
        return self.system.terminal(self._crowd)


class Flow:
    """A problem's agents, steered by a potential with the given weights. Times are `[1, T]`."""

    def __init__(self, system: System, potential: BasePotential, weights: Weights) -> None:
        self.system, self.potential, self.weights = system, potential, weights
        self.prepared = potential.prepare(weights)

    def at(self, time: Tensor, state: State, share: Tensor | None = None) -> Instant:
        return Instant(self, self.potential.schedule(self.weights, time), time, state, share)

    def place(self, time: Tensor, position: Tensor, log_density: Tensor | None = None) -> State:
        """Return the state of agents with this position and log-density (zero if not given)."""
        zero = tf.zeros_like(position[:1])
        shift = self.at(time, State(position, zero)).log_density
        return State(position, -shift if log_density is None else log_density - shift)

    def launch(self, position: Tensor) -> State:
        """Return the state of agents that start at `position`."""
        return self.place(tf.zeros([1, 1], position.dtype), position, self.system.initial.log_density(position))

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

        grid = rk4.Grid(start, end, steps, self.potential.warp)
        state, record = rk4.integrate(slope_at, grid.stage, grid.stages, state, record)
        return self.at(end, state, share), record

    def carry(self, state: State, start: Tensor, end: Tensor, steps: Any) -> Instant:
        """`advance` without the costs, which lets inert axes move in closed form."""
        potential = self.potential
        if not isinstance(potential, MovingPotential) or potential.active == potential.dim:
            return self.advance(state, start, end, steps)[0]
        part = Flow(self.system, potential, potential.active_part(self.weights))
        moved = part.advance(State(state.position[: potential.active], state.log_mass), start, end, steps)[0].state
        coasted, _ = potential.coast(self.weights, state.position, start, end)
        return self.at(end, State(tf.concat([moved.position, coasted], 0), moved.log_mass))
