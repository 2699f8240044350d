"""The planner for games that no grid can hold: search for routes under a blurred cost, and send each agent by its best.

It sees costs of position alone, at a typical density. The polish then spreads the crowd as the other costs ask.
"""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor
from mfgtf.layers.potential import BasePotential
from mfgtf.layers.product import ProductPotential
from mfgtf.planning import fit
from mfgtf.planning.clouds import exact_coupling
from mfgtf.planning.plan import Samples
from mfgtf.planning.start import Start, active_axes, gaussian_potential, sketches
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.interaction import Interaction
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System
from mfgtf.problem.terms import Crowd
from mfgtf.simulation.devices import Kernel
from mfgtf.simulation.job import Arrays, Job

MOST_ACTIVE = 12
NODES, SCOUTS, ROUTES, AGENTS = 64, 512, 3, 512
SEARCH_STEPS, WIDTH = 300, 64
TIMES = np.linspace(0, 1, NODES + 1)
WAVES = np.arange(1, 17)
# Bends of a path that each cost the same effort, after its straight part.
BENDS = np.c_[TIMES, np.sqrt(2) * np.sin(np.pi * np.outer(TIMES, WAVES)) / (np.pi * WAVES)]


@dataclass(frozen=True)
class Paths:
    """`positions` at `TIMES`, and the `steering` between them, each `[times, d, N]`."""

    positions: Array
    steering: Array

    def draw(self, count: int, rng: np.random.Generator) -> Samples:
        agent, time = rng.integers(self.positions.shape[2], size=count), rng.random(count)
        leg, share = (NODES * time).astype(int), (NODES * time % 1)[:, None]
        position = (1 - share) * self.positions[leg, :, agent] + share * self.positions[leg + 1, :, agent]
        return Samples(
            (position + 0.01 * rng.standard_normal(position.shape)).T, time[None], self.steering[leg, :, agent].T
        )


class RoutePlanner:
    """`effort` multiplies the network's size and the fit's length."""

    name, polishing = "routes", 350

    def __init__(self, problem: Problem, reduce: bool) -> None:
        self.units, active = active_axes(problem, reduce)
        self.axes = [list(range(active))]
        self.suits = 0 < active <= MOST_ACTIVE and bool(problem.running) and not (problem.diffusion or problem.domain)

    def start(self, job: Job, effort: int = 1) -> Start:
        (axes,) = self.axes
        paths = Paths(**job.cached("routes", lambda: _planned(job, System(job.problem, self.units.along(axes)))))
        length = float(np.abs(paths.positions).max()) / 3
        units, plan = self.units.lengthened(length), Paths(paths.positions / length, paths.steering / length)
        potential: BasePotential = fit.deep(job, "fit to routes", plan, len(axes), WIDTH, effort, 0.4)
        if rest := list(range(len(axes), units.dim)):
            inert = gaussian_potential(System(job.problem, units.along(rest)))
            potential = ProductPotential([potential, inert], [], dtype="float64")
        return Start(units, potential, "planned")


def _planned(job: Job, system: System) -> Arrays:
    job.display.say("Searching for routes")
    rng, search = job.rng("routes"), _Search(job, system)
    starts = system.initial.sample(AGENTS, rng, "sobol")
    offsets = np.zeros_like(starts)  # of each agent's end from the crowd's, which a target sets
    if target := system.problem.target:
        ends = target.in_units(system.units).sample(AGENTS, rng, "sobol")
        pairs = exact_coupling.exact(Cloud.of(starts - starts.mean(0)), Cloud.of(ends - ends.mean(0)))[0]
        offsets[pairs.source] = ends[pairs.target] - ends.mean(0)
    # Scouts set out from all over the crowd, on bends of every size.
    scouts, zero = rng.integers(AGENTS, size=SCOUTS), np.zeros((BENDS.shape[1], system.dim, SCOUTS))
    straight = search.improved(starts[scouts], offsets[scouts], zero, 0.0, rng)[0][0]
    reach = float(np.linalg.norm(straight, axis=0).mean()) + 2
    bends = rng.standard_normal(zero.shape) * (
        reach * rng.uniform(0.1, 1.5, SCOUTS) / np.r_[np.inf, WAVES][:, None, None]
    )
    bends[0] = straight
    bends, costs = search.improved(starts[scouts], offsets[scouts], bends, 0.05 * reach, rng)
    # A scout's cost counts beside what its own start would cost with no running cost at all.
    routes, excess = [], costs - np.square(straight).sum(0) / 2
    ways = np.tensordot(BENDS, bends, 1) + starts[scouts].T
    for _ in range(ROUTES):
        routes.append(best := int(excess.argmin()))
        excess[np.linalg.norm(ways - ways[:, :, [best]], axis=1).max(0) < 0.35 * reach] = np.inf
    tried = []
    for route in routes:  # every agent joins the route, and then finds its own way along it
        joining = 4 * (TIMES * (1 - TIMES))[:, None, None] * (starts[scouts[route]] - starts).T
        joined = bends[:, :, [route]] + np.tensordot(np.linalg.pinv(BENDS), joining, 1)
        tried.append(search.improved(starts, offsets, joined, 0.01 * reach, rng))
    choice = np.argmin([costs for _, costs in tried], 0)
    positions = np.tensordot(BENDS, np.choose(choice, [bends for bends, _ in tried]), 1) + starts.T
    return {"positions": positions, "steering": search.steering(tf.constant(positions)).numpy()}


class _Search:
    """Adam on each agent's own bends. Its path is shaken by a blur that fades, so that it feels walls from afar."""

    def __init__(self, job: Job, system: System) -> None:
        self.job, self.system, self.kernel = job, system, Kernel(self._cost)
        self.terms = [term for term in system.problem.running if term.weight and not isinstance(term, Interaction)]
        self.terminal = sketches(system)[1]
        self.level = float(
            np.mean(system.initial.log_density(tf.constant(system.initial.sample(64, job.rng("level")).T)))
        )

    def improved(
        self, starts: Array, offsets: Array, bends: Array, blur: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return better `bends [terms, d, N]`, and each agent's cost."""
        bends, first, second = bends.copy(), np.zeros_like(bends), np.zeros_like(bends[:1, :1])
        for step, left in enumerate(np.linspace(1, 0, SEARCH_STEPS), 1):
            shake = blur * max(2 * left - 1, 0) * rng.standard_normal(starts.T.shape)
            chunks = zip(
                *(np.split(part.astype(np.float32), 2, -1) for part in (starts.T, offsets.T, shake, bends)), strict=True
            )
            rows = np.concatenate(self.job.devices.map(self.kernel, [], self.job.devices.place(list(chunks))), 1)
            slope = np.nan_to_num(rows[1:]).reshape(bends.shape)
            first += 0.1 * (slope - first)
            second += 0.03 * (np.square(slope).mean((0, 1), keepdims=True) - second)
            bends -= (0.3 * blur + 0.15) * left * first / (np.sqrt(second / (1 - 0.97**step)) + 1e-9)
        return bends, np.nan_to_num(rows[0], nan=np.inf)

    def steering(self, path: Tensor) -> Tensor:
        velocity = NODES * (path[1:] - path[:-1])
        if not self.system.drift:
            return velocity
        wind = self.system.drift.velocity(*self._middles(path))
        return velocity - tf.transpose(tf.reshape(wind, [path.shape[1], NODES, -1]), [1, 0, 2])

    def _middles(self, path: Tensor) -> tuple[Tensor, Tensor]:
        places = tf.reshape(tf.transpose(path[1:] + path[:-1], [1, 0, 2]) / 2, [path.shape[1], -1])
        return places, tf.constant(np.repeat(TIMES[1:] - 0.5 / NODES, path.shape[2])[None], path.dtype)

    def _cost(self, starts: Tensor, offsets: Tensor, shake: Tensor, bends: Tensor) -> Tensor:
        units = self.system.units
        with tf.GradientTape() as tape:
            tape.watch(bends)
            path = tf.tensordot(tf.constant(BENDS, bends.dtype), bends, 1) + starts
            places, times = self._middles(path + shake)
            crowd = Crowd(places, times, tf.zeros_like(times) + self.level, tf.ones_like(times))
            rate = sum((term.weight * term.price(units, False)(crowd)[0] for term in self.terms), 0 * times)  # type: ignore[operator]
            cost = (
                tf.reshape(rate, [NODES, -1]) * (units.time / units.cost)
                + tf.reduce_sum(self.steering(path) ** 2, 1) / 2
            )
            cost = tf.reduce_mean(cost, 0, keepdims=True) + self._end(path[-1] - offsets)
        return tf.concat([cost, tf.reshape(tape.gradient(cost, bends), [-1, cost.shape[1]])], 0)

    def _end(self, position: Tensor) -> Tensor:
        """With a target, each agent is drawn to its own place in it, as hard as the crowd is to its middle."""
        if not self.system.problem.target:
            one = tf.ones_like(position[:1])
            return self.system.terminal(Crowd(position, one[:, :1], self.level * one, one)).cost
        hessian, pull = (
            tf.constant(part, position.dtype) for part in (self.terminal.hessian, self.terminal.pull[:, None])
        )
        return tf.reduce_sum((hessian @ position / 2 - pull) * position, 0, keepdims=True)
