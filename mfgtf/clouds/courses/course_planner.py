"""The planner for a time course: chain the snapshots' rows, and fit one potential to the paths and their growth.

The fit is by least squares, which makes it a projection: it keeps the plan's density at every time, even where the
plan's paths cross, or its growth is not that of any potential.
"""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, Weights, total
from mfgtf.clouds import exact_coupling
from mfgtf.clouds.courses import chains
from mfgtf.clouds.courses.chains import Chains
from mfgtf.core.job import Job, fingerprint
from mfgtf.core.optimize.minibatch import Descent, Schedule
from mfgtf.potential.fitting.start import Start, natural_units
from mfgtf.potential.flow.walker import Walker
from mfgtf.potential.networks.guided import Guide, GuidedPotential
from mfgtf.potential.networks.product import ProductPotential
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.course import Course
from mfgtf.problem.system import System

BLUR, NOISY_BLUR = 0.02, 0.1  # of the snapshots' spread: the least by which each row is widened
SPACING_SHARE = 0.6  # of the distance between neighbours, by which rows are widened, lest the fit learn them by heart
STRAYS, STRAY_SAY = 0.1, 0.1  # the share of samples far from their paths, and their weight, which tame the flow there
TOLERANCE = 0.002  # of the velocities' variance: the least gain that is worth twice the steps
NODES = 16  # times in each leg at which the plan is summarised
SHARP_DIM, SMOOTH_STEPS = 3, 600
GROWTHS, TRIAL_ROWS = (8.0, 4.0, 2.0, 1.0, 0.5), 600  # δ to try, in typical moves, from the least selective


class CoursePlanner:
    """Plans on `clouds`, which are the course's own or some of their rows."""

    name = "chains"

    def __init__(self, job: Job, course: Course, clouds: list[Cloud]) -> None:
        means, covs = zip(*(cloud.moments for cloud in clouds), strict=True)
        self.course = course
        self.clouds = clouds
        self.units = natural_units(course, np.mean(means, 0), np.mean(covs, 0))
        self.system, self.knots = System(course, self.units), (course.times - course.times[0]) / course.horizon
        self.length = float(np.sqrt(self.units.cost * self.units.time))
        self.growth = course.growth / self.length if isinstance(course.growth, float) else None
        spacing = np.median([_spacing(cloud) for cloud in self._in_units(clouds)])
        self.blur = max(NOISY_BLUR if course.diffusion else BLUR, SPACING_SHARE * float(spacing))
        if course.growth == "auto":
            self.growth = float(job.cached("growth", lambda: {"growth": np.array(self._best_growth(job))})["growth"])
        self._plan(job, "chains", self.clouds)

    def start(self, job: Job, smooth: bool) -> Start:
        """Fit the plan. A `smooth` fit is small and short, and cannot follow the rows' sampling noise."""
        self.smooth, kinds = smooth, [False, True] if self.course.diffusion else [False]
        self.parts = [self._potential(job, control) for control in kinds]
        self.descents = [Descent.on(job, part, partial(_loss, part)) for part in self.parts]
        rows, sharp = sum(map(len, self.clouds)), self.course.dim <= SHARP_DIM
        steps = int(np.clip(rows * (2 if sharp else 0.3), 1500, 6000 if sharp else 10_000))
        self.schedule = (
            Schedule(SMOOTH_STEPS, 1024, 0.004) if smooth else Schedule(steps, 512, 0.008, tolerance=TOLERANCE)
        )
        flow, *controls = self.parts
        whole = ProductPotential([flow], [*controls], self.system.diffusion, dtype="float64") if controls else flow
        self.result = Start(self.units, whole, "planned")
        return self._fit(job, "", self.schedule)

    def finish(self, job: Job) -> Start:
        """Go on for a while, on chains of all the rows."""
        self._plan(job, "chains of all rows", self.course.followed)
        shorter = replace(self.schedule, steps=self.schedule.steps // 2, rate=self.schedule.rate / 3, hold=0.0)
        return self._fit(job, " to all rows", shorter)

    def losses(self, job: Job, held_out: list[Cloud], rivals: list[Any]) -> list[float]:
        """Return each rival's loss on the same paths through rows that none of them has seen."""
        other = copy.copy(self)
        other._plan(job, "chains of held-out rows", held_out)
        samples = [tf.constant(part, tf.float64) for part in other._draw(False, 1 << 14, job.rng("losses"))]
        flows = [rival.flows[0] if self.course.diffusion else rival for rival in rivals]
        return [float(_loss(flow, flow.tensors(), *samples)) for flow in flows]

    def _plan(self, job: Job, stage: str, clouds: list[Cloud]) -> None:
        job.display.say("Linking the snapshots")
        given, self.first = (self.knots, self.course.masses, self.growth), clouds[0]
        planning = partial(chains.plan, self._in_units(clouds), *given, self.system.diffusion)
        origin = fingerprint([np.array(self.growth or 0.0)])
        self.plan = Chains.restore(
            job.cached(stage, lambda: planning(job.rng(stage), job.allowance(0.3)).arrays(), origin), *given
        )
        self.times = np.interp((np.arange(NODES * len(self.plan.legs)) + 0.5) / NODES, range(len(clouds)), self.knots)
        rows = []
        for crowd, mass in map(self.plan.crowd, self.times):
            center, velocity, growth = (crowd.mass @ v for v in (crowd.position, crowd.velocity, crowd.growth))
            variances = (
                crowd.mass @ ((v - mean) ** 2).mean(1)
                for v, mean in ((crowd.position, center), (crowd.velocity, velocity))
            )
            rows.append((center, velocity, growth, mass, *variances))
        self.center, self.velocity, self.mean_growth, self.mass, self.variance, unrest = map(
            np.array, zip(*rows, strict=True)
        )
        self.speed = np.sqrt(unrest + 0.1 * np.median(unrest) + self.system.diffusion**2 + 1e-4)

    def _potential(self, job: Job, control: bool) -> GuidedPotential:
        dim, legs, settings = self.course.dim, len(self.plan.legs), job.settings
        sizes = (settings.width or (64 if dim <= 16 else 128), 2 if settings.depth is None else settings.depth)
        sizes = (min(sizes[0], 16), 0) if self.smooth else sizes
        potential = GuidedPotential(
            dim,
            *sizes,
            32 * (dim <= SHARP_DIM and not self.smooth),
            min(4 + 2 * legs, 64),
            3.0,
            settings.seed,
            guide_terms=min(4 + 4 * legs, 128),
            knots=self.knots,
            dtype="float64",
            growth=0.0 if control or not self.growth else self.growth**2,
        )
        log_spread = np.log(np.sqrt(self.variance + 0.1))[:, None] + np.zeros(dim)
        level = -((self.growth or 0.0) ** 2) * self.mean_growth
        guide = Guide(self.times, self.center, log_spread, -self.velocity, np.log(self.speed) + log_spread[:, 0], level)
        potential.follow(guide, 2 + 2 * legs)
        return potential

    def _fit(self, job: Job, suffix: str, schedule: Schedule) -> Start:
        for control, descent in enumerate(self.descents):
            stage = ("smooth " if self.smooth else "") + ("fit of control" if control else "fit") + suffix
            share = 0.7 / (len(self.descents) - control)
            descent.run(stage, partial(self._draw, bool(control)), schedule, share=share)
        if self.growth:
            self._set_level()
        return self.result

    def _draw(self, control: bool, count: int, rng: np.random.Generator) -> list[Array]:
        """Return position, time, velocity, growth beyond the mean, and weight, for twins on each side of a path."""
        plan, diffusion, blocks = self.plan, self.system.diffusion, []
        for index, size in enumerate(rng.multinomial(count // 2, np.full(len(plan.legs), 1 / len(plan.legs)))):
            rows, share, length = plan.choices[index].pick(size, rng), rng.random(size), np.diff(self.knots)[index]
            now, time = plan.at(index, rows, share), self.knots[index] + share * length
            own, times = slice(NODES * index, NODES * (index + 1)), self.times[NODES * index : NODES * (index + 1)]
            mass, mean, speed = (np.interp(time, times, v[own]) for v in (self.mass, self.mean_growth, self.speed))
            weight = now.mass / plan.choices[index].weights[rows] / mass / speed**2 / self.course.dim
            # A Brownian bridge about the path. Its flow widens and narrows; the control only ever steers back.
            width = np.sqrt(self.blur**2 + 2 * diffusion * length * share * (1 - share))
            widening = diffusion * (1 - 2 * share - control) / width
            astray = rng.random(size) < STRAYS
            width, weight = width + astray * rng.random(size) ** 2, weight * np.where(astray, STRAY_SAY, 1)
            columns = (time, now.growth / length - mean, weight, width, widening)
            blocks.append(np.column_stack([*columns, now.position, now.velocity / length]))
        table = np.repeat(rng.permutation(np.concatenate(blocks)), 2, 0).T.astype(np.float32)
        (time, growth, weight, width, widening), (position, velocity) = table[:5, None], np.split(table[5:], 2)
        noise = np.repeat(rng.standard_normal((self.course.dim, count // 2), np.float32), 2, 1)
        noise[:, 1::2] *= -1
        return [position + width * noise, time, velocity + widening * noise, growth, weight]

    def _set_level(self) -> None:
        """Add the function of time to Φ that makes the flow's mass the plan's. It moves nobody."""
        flow, starts = self.parts[0], self.first.thinned(4096, np.random.default_rng(0))
        times = np.sort([*self.times[NODES // 4 :: NODES // 4], *self.knots])
        walker, steps = Walker.of(self.system, self.result.potential), 2 * len(times)
        ledger = walker.paths(starts.points, self.course.times[0] + times * self.course.horizon, steps, "ledger").value
        missing = np.log(
            [self.plan.crowd(time)[1] for time in times] / (np.exp(ledger[:, :, 1].cumsum(0)) @ starts.weights)
        )
        fine = np.interp(np.linspace(0, 1, 64 * len(times)), np.linspace(0, 1, len(self.knots)), self.knots)
        basis, lengths = flow.guide_basis((fine[1:] + fine[:-1]) / 2), np.diff(fine)[:, None]
        areas = np.cumsum(basis * lengths, 0)
        design = np.array([np.interp(times, fine, np.append(0, area)) for area in areas.T]).T
        emphasis = np.where(np.isin(times, self.knots), 30.0, 1.0)
        rows = np.vstack([design * emphasis[:, None], 0.1 * basis * np.sqrt(lengths)])  # the least change that will do
        change = np.linalg.lstsq(rows, np.pad(np.nan_to_num(missing) * emphasis, (0, len(basis))))[0]
        flow.assign({"level": flow.arrays()["level"] - flow.growth * change})

    def _in_units(self, clouds: list[Cloud]) -> list[Cloud]:
        return [Cloud(self.units.points(cloud.points), cloud.weights) for cloud in clouds]

    def _best_growth(self, job: Job) -> float:
        """Return the δ whose plans best predict each inner snapshot from the others. Two snapshots cannot tell."""
        job.display.say("Choosing the growth's scale")
        rng, masses, late = job.rng("growth"), self.course.masses, job.allowance(0.2)
        clouds = self._in_units(
            [cloud.thinned(chains.HURRIED_ROWS if late() else TRIAL_ROWS, rng) for cloud in self.clouds]
        )
        move = (
            float(np.mean([exact_coupling.earth_movers(*pair) for pair in zip(clouds, clouds[1:], strict=False)]))
            + 1e-3
        )

        def miss(growth: float, left_out: int) -> float:
            kept = [index for index in range(max(left_out - 2, 0), min(left_out + 3, len(clouds))) if index != left_out]
            plan = chains.plan([clouds[index] for index in kept], self.knots[kept], masses[kept], growth, 0.0, rng)
            crowd = plan.crowd(self.knots[left_out])[0]
            return exact_coupling.earth_movers(Cloud(crowd.position, crowd.mass), clouds[left_out])

        inner = range(1, len(clouds) - 1, -(-len(clouds) // 6))
        tried = [[miss(move * factor, index) for factor in GROWTHS] for index in inner if not late()]
        misses = np.sum(tried, 0)
        return move * (GROWTHS[np.argmax(misses <= 1.01 * misses.min())] if tried else GROWTHS[2])


def _spacing(cloud: Cloud) -> float:
    """Return the usual distance from a row to the nearest other, along one axis."""
    from scipy.spatial.distance import cdist

    gaps = cdist(cloud.points[:: -(-len(cloud) // 100)], cloud.points)
    return float(np.median(np.partition(gaps, 1, 1)[:, 1]) / np.sqrt(cloud.dim))


def _loss(
    potential: GuidedPotential,
    weights: Weights,
    position: Tensor,
    time: Tensor,
    velocity: Tensor,
    growth: Tensor,
    weight: Tensor,
) -> Tensor:
    scheduled = potential.schedule(weights, time)
    jet = potential.jet(potential.prepare(weights), scheduled, position)
    error = total(tf.square(jet.gradient + velocity))
    if potential.growth:
        error += tf.square(jet.phi - scheduled["level"] + potential.growth * growth) / potential.growth
    return tf.reduce_mean(weight * error)
