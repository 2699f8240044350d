"""Teach a `QuickDensity` the densities that agents carry."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.spatial.distance import cdist

from mfgtf.backend import Array, Tensor, Weights, total
from mfgtf.core.job import Job
from mfgtf.core.optimize.minibatch import Descent, Draw, Schedule
from mfgtf.potential.densities.quick_density import QuickDensity
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.external import OUTSIDE

EFFORTS = ((1, 3), (5, 6), (24, 24))  # times the steps of `FIT`, and groups of agents
GROUP, LEGS = 512, 40  # each group of agents is seen at its own times
FIT = Schedule(steps=800, batch=512, rate=0.01, tolerance=0.01)  # a third of the error that a density may have
EMPTY_SHARE = 8  # one sample in so many is of a place where nobody is
LONELY = 4  # times its nearest agent's own distance from others: what makes a place empty


class _Seen(NamedTuple):
    """In solver units, with one sample in each column. An empty place has an `occupied` of 0."""

    position: Array
    velocity: Array
    time: Array
    origin: Array
    log_density: Array
    occupied: Array


def networks(job: Job, model: SolutionModel, own_steps: int) -> Iterator[QuickDensity]:
    """Yield ever longer fits. `own_steps` are those that an agent chooses for the whole way."""
    job.display.say("Fitting a quick density")
    quick = QuickDensity(model.problem.dim, knots=model.potential.knots, seed=job.settings.seed)
    crowd, empty = _observed(model, own_steps, EFFORTS[0][1], rng := job.rng("quick density"))
    stacked = _Seen(*map(np.array, zip(*crowd, strict=True)))
    quick.follow(stacked.time[:, 0, 0], *(np.nan_to_num(part.swapaxes(1, 2)) for part in stacked[:2]))
    descent = _descent(job.aside(), model, quick)
    for (_, before), (effort, groups) in pairwise([EFFORTS[0], *EFFORTS]):
        more, emptier = _observed(model, own_steps, groups - before, rng)
        crowd, empty = crowd + more, empty + emptier
        schedule = Schedule(
            FIT.steps * effort, FIT.batch, FIT.rate / min(effort, 5) ** 0.5, tolerance=FIT.tolerance / effort**2
        )
        descent.run("quick density", _drawing(_joined(crowd), _joined(empty)), schedule, share=0.5)
        yield quick


def _drawing(crowd: _Seen, empty: _Seen) -> Draw:
    table = [np.hstack(pair).astype(np.float32) for pair in zip(crowd, empty, strict=True)]

    def draw(count: int, rng: np.random.Generator) -> list[Array]:
        picks = rng.integers(crowd.time.size, size=count)
        picks[::EMPTY_SHARE] = crowd.time.size + rng.integers(empty.time.size, size=len(picks[::EMPTY_SHARE]))
        return [part[:, picks] for part in table]

    return draw


def _observed(model: SolutionModel, own_steps: int, groups: int, rng: np.random.Generator) -> list[list[_Seen]]:
    """Return agents along their paths, and places away from them."""
    system, units, walker = model.system, model.system.units, model.walker()
    (first, last), crowd, empty = model.problem.span, [], []
    knots = np.array(model.potential.knots) if len(model.potential.knots) else np.array([0.0, 1.0])
    for group in range(groups):
        origins = system.initial.sample(GROUP, rng, "sobol")
        paced = np.r_[0, np.clip((np.arange(LEGS + 1) + rng.random(LEGS + 1) - 0.5) / LEGS, 1e-3, 1)]
        times = np.interp(paced, np.linspace(0, 1, len(knots)), knots)
        steps = max(2 * LEGS, 3 * own_steps, 2 * model.potential.least_steps)
        walked = walker.paths(units.user_points(origins), first + (last - first) * times, steps, "gain")
        levels = system.initial.log_density_at(origins) + walked.value[:, :, 0].cumsum(0)
        places = units.points(walked.position)
        for index, (time, place, level, value) in enumerate(zip(times, places, levels, walked.value, strict=True)):
            one = np.ones((1, GROUP))
            crowd.append(_Seen(place.T, value[:, 1:].T, time * one, origins.T, level[None], one))
            if index % 4 == 1 + group % 3 and time > 0.03:
                probes, now = _probes(place, rng), first + (last - first) * time
                moving = walker.walk(units.user_points(probes), now, now, 0, "gain").value
                away = lonely(probes, place)
                empty.append(
                    _Seen(
                        *(
                            part[:, away]
                            for part in (probes.T, moving[:, 1:].T, time * one, origins.T, 0 * one, 0 * one)
                        )
                    )
                )
    return [crowd, empty]


def _joined(parts: list[_Seen]) -> _Seen:
    whole = [np.hstack(arrays) for arrays in zip(*parts, strict=True)]
    finite = np.isfinite(np.vstack(whole)).all(0)
    return _Seen(*(part[:, finite] for part in whole))


def _probes(crowd: Array, rng: np.random.Generator) -> Array:
    return crowd + crowd.std(0) * np.geomspace(0.3, 5, len(crowd))[:, None] * rng.standard_normal(crowd.shape)


def lonely(probes: Array, crowd: Array) -> Array:
    spread = crowd.std(0) + 1e-3 * crowd.std(0).max() + 1e-12
    apart, among = cdist(probes / spread, crowd / spread), cdist(crowd / spread, crowd / spread)
    spacing = np.partition(among, 3, axis=1)[:, 3]
    return apart.min(1) > LONELY ** min(2 / crowd.shape[1], 1) * spacing[apart.argmin(1)] + 0.1


def _descent(job: Job, model: SolutionModel, quick: QuickDensity) -> Descent:
    initial = model.system.initial
    spread = np.sqrt(np.diag(initial.moments()[1]))[:, None].astype(job.settings.dtype)

    def loss(weights: Weights, *arrays: Tensor) -> Tensor:
        seen = _Seen(*arrays)
        found = quick.origin(weights, seen.position, seen.velocity, seen.time)
        level, own = initial.log_density(found.position), initial.log_density(seen.origin)
        level = tf.where(level > OUTSIDE / 2, level, own)  # an edge has no slope: there the origin's own error counts
        missed = tf.sqrt(tf.square(level + found.gain - seen.log_density) + 0.01**2)
        astray = tf.sqrt(total(tf.square((found.position - seen.origin) / spread)) + 0.01**2)
        fit = tf.math.log1p(missed) + (3.0 if initial.bounded else 0.3) * astray
        present = seen.occupied * (fit + 0.3 * tf.nn.relu(found.emptiness + 1))
        return tf.reduce_mean(present + (1 - seen.occupied) * 0.05 * tf.nn.relu(3 - found.emptiness))

    return Descent.on(job, quick, loss)
