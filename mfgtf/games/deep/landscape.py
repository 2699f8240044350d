"""A problem as its Riccati solution meets it: how rough its costs are on the way, and the search for better paths."""

from functools import cached_property

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, constant, total
from mfgtf.core.devices import Devices
from mfgtf.games.deep import polylines, softening
from mfgtf.games.deep.best_paths import PathSearch, Surroundings
from mfgtf.games.deep.guide import guide_warp
from mfgtf.games.linear.riccati import Regulator
from mfgtf.potential.fitting.start import sketches
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.problem.hamiltonian import Costate
from mfgtf.problem.system import System
from mfgtf.problem.terms import Crowd

LEGS = 48
PROBES = 512  # agents
JUMP_BLUR = 0.3  # of the start's spread: what gives a jump its slope
SHARP = 0.03


class Landscape:
    def __init__(self, regulator: Regulator, devices: Devices) -> None:
        self.devices, self.regulator, self.system = devices, regulator, regulator.system
        self.warp = guide_warp(regulator)
        self.nodes = polylines.nodes(LEGS, self.warp)
        self.times = polylines.legs(self.nodes)[0]
        self.crowds = regulator.at(self.times)

    @cached_property
    def least_blur(self) -> float:
        """Not zero if a cost jumps near the crowd's way."""
        rng, local, count = np.random.default_rng(0), self.system.keeping(lambda term: not term.pairwise), PROBES
        legs = rng.integers(len(self.times), size=count)
        spread = np.sqrt(np.diagonal(self.crowds.cov, axis1=1, axis2=2).max(0))[:, None]
        first, second = (
            self.crowds.center[own].T + spread * rng.uniform(1, 4, count) * rng.normal(size=(self.system.dim, count))
            for own in (legs, np.clip(legs + rng.integers(-12, 12, count), 0, LEGS))
        )
        charges = (local.running, local.terminal)
        jumps = any(softening.has_jumps(charge, first, second, self.times[legs]) for charge in charges)
        return JUMP_BLUR * jumps

    @property
    def sharp(self) -> bool:
        """Whether the running cost changes too quickly along the way for the few time steps of a Gaussian descent."""
        return bool(self.least_blur or self.roughness > SHARP)

    @cached_property
    def roughness(self) -> float:
        """How far an agent's running cost is from a straight line over every four legs, in typical costs."""
        places, times = self._plain_paths[0], np.repeat(self.times, PROBES)[None]
        crowd = Crowd(tf.constant(np.hstack(list(places))), *map(tf.constant, (times, 0 * times, 0 * times + 1)))
        rates = self.system.keeping(lambda term: not term.pairwise).running(crowd).cost.numpy().reshape(-1, PROBES)
        fours = (rates[1:] * np.diff(self.nodes)[1:, None]).reshape(-1, 4, PROBES)
        return float(
            np.abs(fours[:, 0] - fours[:, 1] - fours[:, 2] + fours[:, 3]).sum(0).mean() / self.regulator.effort
        )

    @cached_property
    def saturated(self) -> bool:
        """Whether the regulator's own agents are at their limit."""
        places, costates = (np.hstack(list(part)) for part in self._plain_paths)
        return self.system.saturates(places, np.repeat(self.times, PROBES), costates)

    def search(self, system: System, surroundings: Surroundings) -> PathSearch:
        regulator = self.regulator
        return PathSearch(
            system,
            self.devices,
            self.nodes,
            self.crowds.gain,
            regulator.whitener,
            regulator.effort,
            self.least_blur,
            surroundings,
        )

    @cached_property
    def _plain_paths(self) -> tuple[Array, Array]:
        """The places and the costates of some of the regulator's agents, `[legs, d, N]`."""
        places, costates = self._following(self.system.initial.sample(PROBES, np.random.default_rng(0), "sobol").T)
        return places[:-1], costates[:-1]

    def _following(self, starts: Array) -> tuple[Array, Array]:
        crowds = self.regulator.at(np.append(self.times, 1))
        apart = crowds.spreading @ (starts - crowds.center[0, :, None])
        return crowds.center[:, :, None] + apart, crowds.costate[:, :, None] + crowds.hessian @ apart

    def unhindered(self, starts: Array) -> tuple[Array, Array]:
        """Return the offsets of the regulator's own paths, and as anchors their ends and last costates."""
        places, costates = self._following(starts)
        return costates[:-1] - self.crowds.gain @ places[:-1], np.concatenate([places[-1], costates[-1]])

    def retraced(
        self, potential: BasePotential, starts: Array, begin: float = 0.0, parts: int = 1
    ) -> tuple[Array, Array]:
        """Return the same for a potential's paths, from the time `begin`.

        Each leg takes the mean costate of its `parts`. A sharp feedback needs several, or it swings ever wider.
        """
        system, weights = self.system, potential.tensors()

        def moved(
            costate: Tensor, position: Tensor, middle: Tensor, time: Tensor, length: Tensor
        ) -> tuple[Tensor, ...]:
            return polylines.moved(system, system.hamiltonian.at(middle, time, Costate(costate)), position, length)

        def leg(position: Tensor, velocity: Tensor, time: Tensor, length: Tensor) -> tuple[Tensor, ...]:
            prepared, step, state, costates = potential.prepare(weights), length / parts, (position, velocity), []
            for part in range(parts):
                middle, now = state[0] + step / 2 * state[1], time + (part + 0.5 - parts / 2) * step
                costates.append(potential.jet(prepared, potential.schedule(weights, now), middle).gradient)
                state = moved(costates[-1], state[0], middle, now, step)
            middle, costate = position + length / 2 * velocity, tf.add_n(costates) / parts
            return *moved(costate, position, middle, time, length), middle, costate

        specs = [tf.TensorSpec(shape, tf.float64) for shape in (starts.shape, starts.shape, [1, 1], [1, 1])]
        traced = tf.function(leg, autograph=False).get_concrete_function(*specs)
        state, offsets = [tf.constant(starts), tf.constant(0 * starts)], []
        for time, length, gain in zip(*polylines.legs(np.maximum(self.nodes, begin)), self.crowds.gain, strict=True):
            *state, middle, costate = traced(*state, *(tf.constant([[value]], tf.float64) for value in (time, length)))
            offsets.append(costate.numpy() - gain @ middle.numpy())
        return _finite(np.array(offsets)), _finite(np.concatenate([state[0], costate]))

    @cached_property
    def own_search(self) -> PathSearch:
        """The search for routes. Under a terminal cost that feels the crowd, each agent is drawn to its own end."""
        system, problem = self.system, self.system.problem
        anchored = any(term.feels_density or term.pairwise for term in problem.terminal)
        covs = self.regulator.at(self.nodes[1:]).cov
        levels = -np.linalg.slogdet(2 * np.pi * np.e * covs + 1e-9 * np.eye(system.dim))[1][:, None] / 2
        hessian = sketches(system)[1].hessian

        def surroundings(path: Tensor, anchors: Tensor) -> tuple[Tensor, Tensor]:
            end, slope = tf.split(anchors, 2)
            pull = total((slope + constant(hessian, end) @ (path[-1] - end) / 2) * (path[-1] - end))
            return constant(levels, end) + 0 * end[:1], pull if anchored else 0 * end[:1]

        running = [term for term in problem.running if not term.pairwise]
        return self.search(system.with_terms(running, [] if anchored else problem.terminal), surroundings)


def _finite(values: Array) -> Array:
    """Return values that float32 can hold."""
    return np.clip(np.nan_to_num(values), -1e30, 1e30)
