"""All populations at play. Each descends on its own cost while the others stand as they are.

Where the couplings are mutual, that is a descent on the game's potential. Under control the others do not stand: the
gradient is that of the sum of all costs.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, Weights, constant, mean, total
from mfgtf.core.devices import Kernel
from mfgtf.core.flat_weights import Layout
from mfgtf.core.job import Job
from mfgtf.core.optimize.minibatch import Descent, Schedule
from mfgtf.games.deep import descent, polylines
from mfgtf.games.deep.descent import Softening
from mfgtf.games.deep.rollouts import Agents, Rollouts, Shape, Walk, to_go
from mfgtf.games.populations import couplings
from mfgtf.games.populations.couplings import Seen
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.potential.networks.product import Composite, own
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System
from mfgtf.problem.terms import Charge, Congestion

LEGS = 64  # an equilibrium magnifies the error of the legs
SCORED_LEGS, SCORED_CHUNK = 96, 128


class Together(Composite):
    """Every population's potential, so that one optimizer trains them all."""

    def __init__(self, potentials: Sequence[BasePotential]) -> None:
        super().__init__(potentials[0].dim, 1, 0, dtype="float64")
        self.potentials = list(potentials)

    @property
    def parts(self) -> list[BasePotential]:
        return list(self.potentials)


class Scores(NamedTuple):
    """Means over each chunk, `[chunks, populations]`, in the user's units; and Φ's `level` in solver units.

    `running` and `terminal` hold the couplings' share of the potential, and `cost` all that an agent pays.
    """

    transport: Array
    running: Array
    terminal: Array
    cost: Array
    level: Array


def alone(problem: Problem) -> Problem:
    """Return a population's problem without its couplings."""
    kept = {
        role: [t for t in getattr(problem, role) if not couplings.is_coupling(t)] for role in ("running", "terminal")
    }
    return problem.changed(**kept)


class Play:
    """`models` are the populations' own, in order, and are trained in place. `soft` holds costs in the user's units.

    Models that are `solved` in closed form are only ever tried against their best responses.
    `legs` are the time steps of a score.
    """

    def __init__(
        self, job: Job, models: Sequence[SolutionModel], soft: Softening, solved: bool = False, legs: int | None = None
    ) -> None:
        self.solved, self.scored_legs = solved, max(legs or SCORED_LEGS, 2)
        self.job, self.problem, self.models, self.soft = job, job.problem, list(models), soft
        self.names, self.masses = list(job.problem.members), list(job.problem.masses_by_name.values())
        self.members, self.joint = list(job.problem.members.values()), Together([model.potential for model in models])
        self.systems = [
            System(alone(m), model.system.units, False) for m, model in zip(self.members, models, strict=True)
        ]
        self.layout, self.held = Layout(self.joint), np.zeros(0)
        self.congested = any(isinstance(term.stated, Congestion) for member in self.members for term in member.terms)
        self.ranges, self.dim = job.problem.stated.ranges, job.problem.stated.dim
        self.batch = job.settings.agents or (128 if self.congested else 64)
        self.bandwidth = couplings.first_bandwidth(self.dim)

    @property
    def weights(self) -> Array:
        return self.layout.flatten(self.joint.arrays())

    @property
    def times(self) -> Array:
        """Those of a score's `level`."""
        return polylines.legs(self.nodes)[0]

    @property
    def nodes(self) -> Array:
        """The times at which a score's legs meet."""
        return self._nodes(self.scored_legs)

    def sharpen(self) -> None:
        """From now on, feel the crowds' densities through a narrower kernel, on more agents."""
        self.batch, self.bandwidth = self.job.settings.agents or 2 * self.batch, self.bandwidth / 2

    def train(self, stage: str, steps: int, rate: float, share: float, effort: int = 1) -> None:
        self.held, self._descent.job = np.zeros(0), self.job
        self.job.devices.compile_ahead(self._scorer, *self._scored(self.weights, 0, 0))
        for model in self.models:
            model.walker().compile_ahead()
        schedule = Schedule(
            steps, self.batch, rate, tolerance=descent.tolerance(self.job.settings) / effort**2, contest=True
        )
        self._descent.run(stage, self._training_draw, schedule, share=share)

    def responses(self, steps: int, rate: float) -> Array | None:
        """Return the weights that each population reaches against the present crowds, unless the time runs out."""
        self.held, before, aside = self.weights, self.joint.arrays(), self.job.aside()
        self._descent.job = aside
        schedule = Schedule(steps, self.batch, rate, tolerance=descent.TOLERANCE / len(self.names))
        self._descent.run("responses", self._training_draw, schedule)
        found = self.weights
        self.joint.assign(before)
        self.job.hurried |= aside.hurried
        return None if aside.hurried else found

    def scores(
        self, weights: Array, agents: int, seed: int, coarse: bool = False, values: Any = None, congestion: bool = True
    ) -> Scores:
        """Score `weights` against the present crowds, or under control against their own.

        A seed fixes the agents, and `values` a family's parameters. Without `congestion` they pay none.
        """
        rows = self.job.devices.map(self._scorer, *self._scored(weights, agents, seed, coarse, values, congestion))
        rows = rows.reshape(len(rows), len(self.names), -1).astype(float)
        parts = np.moveaxis(rows[:, :, :4], 2, 0) * [system.units.cost for system in self.systems]
        return Scores(parts[0], parts[1], parts[2], parts[3], rows[:, :, 4:].mean(0))

    def _scored(
        self, weights: Array, agents: int, seed: int, coarse: bool = False, values: Any = None, congestion: bool = True
    ) -> tuple[list[Array], Any]:
        """Return the scorer's shared arguments, and its chunks."""
        job, rng = self.job, np.random.default_rng([seed, 6])
        draw = partial(self._draw, self._scoring, SCORED_CHUNK, values)
        chunks = [
            [a.astype(job.settings.dtype) for a in draw(SCORED_CHUNK, rng)]
            for _ in range(max(agents // SCORED_CHUNK, 2))
        ]
        nodes = self._nodes(self.scored_legs // 2 if coarse else self.scored_legs)
        nodes = np.pad(nodes, (0, self.scored_legs + 2 - len(nodes)), "edge")
        given = (weights, weights if self.problem.kind == "control" else self.weights, nodes, self._feeling(congestion))
        return [part.astype(job.settings.dtype) for part in given], job.devices.place(chunks)

    def _feeling(self, congestion: bool = True) -> Array:
        return np.array([self.bandwidth, congestion])

    @cached_property
    def _training(self) -> list[Rollouts]:
        settings, found = self.job.settings, []
        legs = max(LEGS, *(min(2 * part.least_steps, 256) for part in self.joint.parts))
        for system, part in zip(self.systems, self.joint.parts, strict=True):
            typical = self.soft.typical / system.units.cost
            shape = Shape(legs=legs, value_weight=descent.VALUE_WEIGHT * settings.hjb_weight, typical=typical)
            shape = descent.for_settings(replace(shape, learns_density=not self.solved), settings, self.soft)
            found.append(descent.rollouts(descent.with_walls(system, part), part, shape))
        return found

    @cached_property
    def _scoring(self) -> list[Rollouts]:
        shape = Shape(legs=self.scored_legs, value_weight=1.0, learns_density=False)
        return [descent.rollouts(*pair, shape) for pair in zip(self.systems, self.joint.parts, strict=True)]

    @cached_property
    def _descent(self) -> Descent:
        def conditions(progress: Array, rng: np.random.Generator) -> list[Array]:
            holding = len(self.held) > 0
            soft = replace(self.soft, ceiling=descent.LAST_CEILING, blur=self.soft.blur / 4) if holding else self.soft
            held = np.tile(self.held if holding else np.zeros(sum(self.layout.sizes)), (len(progress), 1))
            own = [held, 0 * progress + holding, np.tile(self._feeling(), (len(progress), 1))]
            return [*descent.conditions(self._training[0], soft, progress, rng), *own]

        return Descent.on(self.job, self.joint, self._loss, conditions)

    def _nodes(self, legs: int) -> Array:
        return polylines.nodes(legs, self.joint.parts[0].guide_warp or 1.0)

    def _training_draw(self, count: int, rng: np.random.Generator) -> list[Array]:
        return self._draw(self._training, self.job.share(self.batch), None, count, rng)

    def _draw(self, each: list[Rollouts], chunk: int, values: Any, count: int, rng: np.random.Generator) -> list[Array]:
        """Each population has two sets of agents: those who pay, and those who stand for its crowd.

        All in one `chunk` meet each other, so they have the same parameters: these `values`, or else random ones.
        """
        crowds = [(loss.system.units, loss.draw(count, rng)) for loss in each for _ in range(2)]
        if self.ranges:
            units, first = crowds[0]
            own = units.user_points(first.position.T)[np.arange(count) // chunk * chunk, self.dim :]
            for units, crowd in crowds:
                rows = units.user_points(crowd.position.T)
                rows[:, self.dim :] = own if values is None else values
                crowd.position[:] = units.points(rows).T
        return [part for _, crowd in crowds for part in crowd]

    def _loss(
        self,
        weights: Weights,
        nodes: Tensor,
        ceiling: Tensor,
        blur: Tensor,
        held: Tensor,
        holding: Tensor,
        feeling: Tensor,
        *chunk: Tensor,
    ) -> Tensor:
        crowds, losses = weights, []
        if self.problem.kind == "game":
            fixed = self.layout.tensors(held)
            crowds = {name: tf.stop_gradient(tf.where(holding > 0, fixed[name], weights[name])) for name in weights}
        for index, (walk, met) in enumerate(self._walks(self._training, weights, crowds, nodes, feeling, chunk)):
            loss, cost = self._training[index], self.systems[index].units.cost
            value = loss.loss(walk, *_with(loss.charges(walk, nodes, ceiling / cost, blur), met[0]))
            losses.append(value * (cost * self.masses[index] / sum(self.masses) / self.soft.typical))
        return tf.add_n(losses)

    @cached_property
    def _scorer(self) -> Kernel:
        def score(flat: Tensor, held: Tensor, nodes: Tensor, feeling: Tensor, *chunk: Tensor) -> Tensor:
            walks = self._walks(
                self._scoring, self.layout.tensors(flat), self.layout.tensors(held), nodes, feeling, chunk
            )
            rows = []
            for loss, (walk, (whole, shared)) in zip(self._scoring, walks, strict=True):
                charges = loss.charges(walk, nodes, constant(1e12, flat), constant(0, flat))
                (on_legs, at_end), (in_j, at_end_in_j) = _with(charges, whole), _with(charges, shared)
                effort = tf.reduce_sum(walk.path.paid, 0)
                parts = [effort, total(in_j.cost) - effort, at_end_in_j.cost, total(on_legs.cost) + at_end.cost]
                rows.append(
                    mean(tf.concat([*parts, to_go(on_legs, at_end) - walk.path.phi[:, 0]], 0), walk.crowd.share)
                )
            return tf.concat(rows, 0)[:, 0]

        return Kernel(score)

    def _walks(
        self,
        each: list[Rollouts],
        weights: Weights,
        crowds: Weights,
        nodes: Tensor,
        feeling: Tensor,
        chunk: Sequence[Tensor],
    ) -> Any:
        """Return each population's walk, with what it pays for the crowds: in whole, and the potential's share."""
        size, seen, found = len(Agents._fields), {}, []
        agents = [Agents(*chunk[at : at + size]) for at in range(0, len(chunk), size)]

        def crowd(name: str) -> Seen:
            if name not in seen:
                index = self.names.index(name)
                walk = each[index].walk(own(crowds, index), nodes, agents[2 * index + 1])
                seen[name] = self._seen(index, walk)
            return seen[name]

        for index, (name, member, loss) in enumerate(zip(self.names, self.members, each, strict=True)):
            walk, units = loss.walk(own(weights, index), nodes, agents[2 * index]), self.systems[index].units
            places, lengths = self._seen(index, walk).position, (nodes[2:] - nodes[1:-1])[:, None] * units.time
            whole, shared = [0.0, 0.0], [0.0, 0.0]
            for role, (terms, times, length) in enumerate(
                [(member.running, slice(-1), lengths), (member.terminal, slice(-1, None), 1.0)]
            ):
                for term in filter(couplings.is_coupling, terms):
                    near = np.s_[times, :, : self.dim]
                    felt = [Seen(c.position[near], c.velocity[near], c.weight) for c in map(crowd, term.of or (name,))]
                    paid = (
                        (term.weight or 0) / units.cost * length * couplings.paid(term, places[times], felt, feeling[0])
                    )
                    paid *= feeling[1] if isinstance(term.stated, Congestion) else 1
                    whole[role] += paid
                    shared[role] += paid * (
                        1.0 if self.problem.kind == "control" else couplings.share_of_potential(term)
                    )
            found.append((walk, (whole, shared)))
        return found

    def _seen(self, index: int, walk: Walk) -> Seen:
        """Return agents at the middle of each leg, and then at the end."""
        units, (ends, velocity) = self.systems[index].units, walk.path[:2]
        position = tf.concat([(ends[1:] + ends[:-1]) / 2, ends[-1:]], 0)
        position, velocity = (
            tf.einsum("kdn,ed->kne", part, constant(units.inverse, part))
            for part in (position, tf.concat([velocity[1:], velocity[-1:]], 0))
        )
        return Seen(
            position + constant(units.center, position), velocity / units.time, walk.crowd.share[0] * self.masses[index]
        )


def _with(charges: tuple[Charge, Charge], met: Sequence[Tensor]) -> list[Charge]:
    return [Charge(charge.cost + more, charge.marginal + more) for charge, more in zip(charges, met, strict=True)]
