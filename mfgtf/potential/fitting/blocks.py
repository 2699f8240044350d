"""Split a problem into independent blocks of one or two axes, which a grid can hold, and a Gaussian rest."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from scipy.sparse.csgraph import connected_components

from mfgtf.backend import Array, Tensor
from mfgtf.potential.fitting.start import active_axes
from mfgtf.problem import probing, terms
from mfgtf.problem.distributions import Distribution, Mixture
from mfgtf.problem.domain import Confined
from mfgtf.problem.interaction import Interaction
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System
from mfgtf.problem.terms import Crowd
from mfgtf.units import Units

MOST_ACTIVE, TOLERANCE = 32, 1e-4
TIMES = np.linspace(0, 1, 65)  # at which running costs are probed
PROBES = 64 * len(TIMES)


@dataclass(frozen=True)
class Blocks:
    """The axes of `units` are the blocks' in turn, and then the inert ones.

    The optimum is the sum of theirs and `offset`: a cost of position is counted once in each, at the others' origin.
    """

    problem: Problem
    units: Units
    axes: list[list[int]]
    offset: float

    @property
    def inert(self) -> list[int]:
        return list(range(self.axes[-1][-1] + 1, self.units.dim))

    @property
    def parts(self) -> list[list[int]]:
        return [*self.axes, self.inert] if self.inert else self.axes

    def excess(self, points: Array) -> float | None:
        """Return the whole problem's costs less the sum of its parts', or `None` if that depends on the place.

        The columns of `points` take the `TIMES` in turn.
        """
        problem, units, parts = self.problem, self.units, self.parts
        if any(isinstance(term, Interaction) for term in problem.terms):
            return 0.0 if len(parts) <= 2 else None  # it is quadratic, or it would have made every axis active
        levels = np.random.default_rng(1).normal(size=(len(parts), 1, points.shape[1]))
        whole = _charges(System(problem, units), tf.constant(points), tf.constant(levels.sum(0))).numpy()
        excess = whole - sum(
            _charges(System(problem, units.along(axes)), tf.constant(points[axes]), tf.constant(level)).numpy()
            for axes, level in zip(parts, levels, strict=True)
        )
        excess, whole = (values.reshape(2, -1, len(TIMES)) for values in (excess, whole))
        middle = np.median(excess, 1, keepdims=True)
        alike = (np.abs(excess - middle) <= TOLERANCE * (1 + np.abs(whole))).all()
        return float(np.trapezoid(middle.sum((0, 1)), TIMES)) if alike else None

    def top_speed(self, stated: Problem) -> float | None:
        """Return the `stated` problem's limit in these units, unless it differs by direction or has other axes."""
        steering, scales = stated.steering, np.linalg.svd(self.units.basis)[1]
        if not steering or not stated.limited:
            return np.inf
        plain = isinstance(steering.max_speed, float) and steering.control is None and stated.dim == 2
        even = plain and np.allclose(scales, scales[0])
        return float(steering.max_speed or 0) * self.units.time * scales[0] if even else None


def of_floor(problem: Problem, reduce: bool) -> Blocks | None:
    """On a floor plan, plans leave the noise to the descent."""
    relaxed = problem.relaxed
    return split(relaxed.changed(diffusion=0.0), reduce) if relaxed else None


def split(problem: Problem, reduce: bool) -> Blocks | None:
    """Return the blocks, or `None` if some axes cannot be parted into pairs."""
    units, active = active_axes(problem, reduce or problem.dim <= 2)
    if problem.dim <= 2 and (active == problem.dim or problem.domain):
        root = np.linalg.cholesky(problem.transport_weight).T  # the user's own axes, which walls tend to follow
        length = np.linalg.norm(root) / np.linalg.norm(units.basis)
        plain = Units(units.center, root / length, np.linalg.inv(root) * length, units.time, units.cost)
        return Blocks(problem, plain, [list(range(problem.dim))], 0.0)
    if not 0 < active <= MOST_ACTIVE or problem.drift or (active > 2 and not reduce):
        return None
    groups = [list(range(active))] if active <= 2 else _groups(System(problem, units.leading(active)))
    if not groups or max(map(len, groups)) > 2:
        return None
    units, ends = units.along([*sum(groups, []), *range(active, problem.dim)]), np.cumsum([len(g) for g in groups])
    blocks = Blocks(
        problem, units, [list(range(end - len(group), end)) for end, group in zip(ends, groups, strict=True)], 0.0
    )
    points = probing.probes(np.zeros(units.dim), np.ones(units.dim), PROBES, np.random.default_rng(1)).T
    excess = blocks.excess(points)
    return None if excess is None else Blocks(problem, units, blocks.axes, excess * units.cost)


def _charges(system: System, position: Tensor, log_density: Tensor) -> Tensor:
    """Return the running cost and the terminal one, `[2, N]`. The columns take the `TIMES` in turn."""
    one = tf.ones_like(log_density)
    crowd = Crowd(position, tf.constant(np.resize(TIMES, one.shape)), log_density, one)
    return tf.concat([system.running(crowd).cost, system.terminal(crowd._replace(time=one)).cost], 0)


def _groups(system: System) -> list[list[int]] | None:
    """Join two axes if moving along one changes the slope of a cost, or of the start's log-density, along the other."""
    problem = system.problem
    if not _is_plain(problem.initial) or any(isinstance(t, Interaction | terms.Congestion) for t in problem.terms):
        return None
    rng = np.random.default_rng(0)
    points, others = (probing.probes(np.zeros(system.dim), np.ones(system.dim), PROBES, rng).T for _ in range(2))

    def slopes(points: Array) -> Array:
        position = tf.constant(points)
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(position)
            values = tf.unstack(
                tf.concat([_charges(system, position, 0 * position[:1]), system.initial.log_density(position)], 0)
            )
        return np.array([tape.gradient(value, position, unconnected_gradients="zero") for value in values])

    before = slopes(points)
    changes = [
        np.abs(slopes(np.where(moved[:, None], others, points)) - before) for moved in np.eye(system.dim, dtype=bool)
    ]
    joined = [(change.max(2) > TOLERANCE * np.abs(before).max((1, 2))[:, None]).any(0) for change in changes]
    count, labels = connected_components(np.array(joined), directed=False)
    return [np.flatnonzero(labels == label).tolist() for label in range(count)]


def _is_plain(initial: Distribution) -> bool:
    """Whether a start has marginals."""
    return isinstance(initial.whole if isinstance(initial, Confined) else initial, Mixture)
