"""Assess an answer on a floor's triangles by agents who follow it, and who pay for the density that they make."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from mfgtf.backend import Array, Tensor, tf
from mfgtf.core.devices import Kernel
from mfgtf.core.evidence import exits, optimum
from mfgtf.core.finding import Finding
from mfgtf.floors.model import CrowdedFloorModel
from mfgtf.grid.triangles import areas_of, side
from mfgtf.potential.flow.walker import GRAZING
from mfgtf.problem.domain import Domain
from mfgtf.problem.model.clock import graded
from mfgtf.problem.terms import Crowd, Term
from mfgtf.problem.uniform import Uniform
from mfgtf.units import Units

AGENTS, WATCHED = 8192, 512  # in two halves; and those whose paths are kept, of the crowd and from anywhere
SAMPLES = 64  # times at which the running costs are taken
STRIDE = 0.3  # of a small triangle's side, in a step
SUBSTEPS = 14, 48  # between two samples: the fewest and the most
STRAY = 0.05  # of the agents' own density: the least that a cost is expanded about
SOURCE = "a solution on a mesh"


class Walked(NamedTuple):
    """At the `SAMPLES` and at the end: the `places [K, N, 2]` and their `quarters` of triangles, `[K, N]`.

    The `control_variate` has a mean of zero, and follows the noise's cost. `paths` are some agents' at every step.
    """

    times: Array
    lengths: Array
    places: Array
    quarters: Array
    effort: Array
    control_variate: Array
    paths: Array


def assess(model: CrowdedFloorModel, seed: int, agents: int | None = None, steps: int | None = None) -> Finding:
    problem, follower = model.problem, _Follower(model)
    assert problem.domain
    half = (agents or AGENTS * (1 + any(term.feels_density for term in problem.terminal))) // 2
    rng = np.random.default_rng([seed, 5])
    substeps = 2 * math.ceil((steps / SAMPLES if steps else follower.substeps) / 2)
    starts = [rng.permutation(problem.initial.sample(half, rng, "sobol")) for _ in range(2)]
    anywhere = Uniform(problem.domain.region.shape).sample(WATCHED, rng, "sobol")
    follower.velocity(starts[0], 0.0)  # compiles
    with ThreadPoolExecutor(2) as threads:
        jobs = [(starts[0], substeps, 0), (starts[1], substeps, 1), (starts[0], substeps // 2, 2)]
        if not problem.diffusion:
            jobs.append((anywhere, substeps, 3))
        first, second, coarse, *others = threads.map(lambda own: follower.walked(own[0], own[1], [seed, own[2]]), jobs)
    paid, constants = _paid(model, first, second)
    crowding, resolved = (_crowding(model, first, second, quartered) for quartered in (True, False))
    parts = paid.mean(1) + crowding
    totals = paid.sum(0)
    control_variate = np.r_[first.control_variate, second.control_variate]
    gain = np.cov(totals, control_variate)[0, 1] / (control_variate.var() + 1e-300)
    parts[2], totals = parts[2] - gain * control_variate.mean(), totals - gain * control_variate
    rough = _paid(model, coarse)[0].sum(0) - gain * coarse.control_variate
    # What Φ foretells of each cost is sampled evenly, so only the rest is chance.
    foretold = model.queries.phi(tf.constant(np.concatenate(starts)), tf.zeros(2 * half, "float64"))["phi"].numpy()
    chance = min(totals.std(), (totals - foretold).std()) / np.sqrt(len(totals))
    error = float(np.hypot(chance, (crowding - resolved).sum() / 2))
    step_error = max(abs(rough.mean() - totals[:half].mean()) - (rough - totals[:half]).std() / np.sqrt(half), 0) / 2
    figures = optimum.costs(parts) | {"standard_error": error, "time_step_error": float(step_error)}
    figures |= {"stake": optimum.stake_of(parts.sum(), parts, constants, follower.typical_effort)}
    figures |= {"agents": 2 * half, "steps": substeps * SAMPLES, "through_walls": None}
    figures |= {"exits": exits.of_paths(problem, _evenly(first, problem.horizon)) if problem.aim else None}
    least, mesh_error = model.tables["optimum"].tolist()
    bias = 2 * mesh_error if problem.diffusion else 0.0  # noisy meshes may near the optimum from either side
    finding = optimum.held_against(figures, least, mesh_error, SOURCE, bias)
    if others:
        crossing = max(_crossing(problem.domain, first, second), _crossing(problem.domain, *others))
        finding.figures["through_walls"] = crossing
        finding.errors.append(optimum.crossing(crossing))
    return finding


class _Follower:
    def __init__(self, model: CrowdedFloorModel) -> None:
        self.problem, tables = model.problem, model.tables
        self.queries: Any = model.queries
        self.kernel, areas = Kernel(self._asked), areas_of(tables["vertices"][tables["cells"]])
        mass = tables["fill"] * areas
        speed = np.trapezoid((np.abs(tables["flux"]).max(2) * mass).sum(1), tables["times"])
        way = speed + 2 * np.sqrt(2 * self.problem.diffusion * self.problem.horizon)
        small = np.quantile(side(areas), 0.1, weights=mass.sum(0), method="inverted_cdf")
        self.substeps = int(np.clip(way / (STRIDE * small) / SAMPLES, *SUBSTEPS))
        self.typical_effort = np.trace(self.problem.transport_weight) / 2 * areas.sum() / self.problem.horizon / 100

    def velocity(self, x: Array, time: float) -> tuple[Array, Array, Array, Array]:
        """Return the velocity, the steering in it, that before any limit, and each agent's quarter of a triangle."""
        found = self.kernel.run(tf.constant([time], "float64"), tf.constant(x.T))
        return found[:, :2], found[:, 2:4], found[:, 4:6], found[:, 6].astype(int)

    def walked(self, x: Array, substeps: int, seed: list[int]) -> Walked:
        """Take steps of the midpoint rule, with half of each step's noise before it and half after."""
        problem = self.problem
        rng = np.random.default_rng(seed)
        times = np.linspace(0, self.problem.horizon, substeps * SAMPLES + 1)
        if problem.diffusion:  # then agents steer hardest at the end
            times = graded(0.0, problem.horizon, len(times) - 1)
        effort, control_variate, paths, seen = np.zeros(len(x)), np.zeros(len(x)), [x[:WATCHED]], []
        for at, (start, length) in enumerate(zip(times, np.diff(times), strict=False)):
            velocity, _, pull, quarter = self.velocity(x, start)
            if at % substeps == substeps // 2:
                seen.append((x, quarter))
            noise = (
                np.sqrt(problem.diffusion * length) * rng.standard_normal((2, *x.shape))
                if problem.diffusion
                else [0, 0]
            )
            control_variate -= (pull @ problem.transport_weight * (noise[0] + noise[1])).sum(1)
            velocity, steering, *_ = self.velocity(self._moved(x, noise[0] + length / 2 * velocity), start + length / 2)
            effort += length / 2 * (steering @ problem.transport_weight * steering).sum(1)
            x = self._moved(x, noise[0] + noise[1] + length * velocity)
            paths.append(x[:WATCHED])
        places, quarters = map(np.array, zip(*seen, (x, self.velocity(x, times[-1])[3]), strict=True))
        sampled = np.append(times[substeps // 2 :: substeps], times[-1])
        return Walked(sampled, np.diff(times[::substeps]), places, quarters, effort, control_variate, np.array(paths))

    def _moved(self, x: Array, step: Array) -> Array:
        return self.problem.domain.reflected(x, x + step) if self.problem.diffusion else x + step  # type: ignore[union-attr]

    def _asked(self, time: Tensor, columns: Tensor) -> Tensor:
        x, drift = tf.transpose(columns), self.problem.drift
        t = time + tf.zeros_like(columns[0])
        velocity, spot = self.queries.velocity(x, t)["velocity"], self.queries.spot(x)
        corner = tf.where(tf.reduce_max(spot.shares, 1) > 0.5, tf.argmax(spot.shares, 1, tf.int32), 3)
        steering = velocity - drift(x, t) if drift else velocity
        pull = self.queries.pull(spot, t) if self.problem.diffusion else steering
        return tf.concat([velocity, steering, pull, tf.cast(4 * spot.cell + corner, x.dtype)[:, None]], 1)


def _crossing(domain: Domain, *walks: Walked) -> float:
    """Return the share of the kept paths that go further into a wall than a step may cut off a corner."""
    paths = np.concatenate([own.paths for own in walks], 1)
    strides = np.linalg.norm(np.diff(paths, axis=0), axis=2)
    slack = max(GRAZING * strides.sum(0).mean(), np.quantile(strides.max(0), 0.9))
    return float(1 - domain.region.covers(paths.swapaxes(0, 1), slack).mean())


def _charges(model: CrowdedFloorModel, term: Term, places: Array, time: float, density: Array) -> Array:
    """Return the cost and the marginal cost of some agents, `[2, N]`."""
    level = tf.constant(np.log(density + 1e-300)[None])
    crowd = Crowd(tf.constant(places.T), tf.constant([[time]], "float64"), level, tf.ones_like(level))
    return (term.weight or 0) * np.concatenate(
        term.price(Units.identity(2), model.problem.kind == "control")(crowd)[:2]
    )


def _roles(model: CrowdedFloorModel, walked: Walked) -> list[tuple[int, Term, int, float]]:
    """Return each term with its part of the objective, and with each sample that it is paid at and its weight."""
    running = [(1, term, *own) for term in model.problem.running for own in enumerate(walked.lengths)]
    return running + [(2, term, SAMPLES, 1.0) for term in model.problem.terminal]


def _densities(
    model: CrowdedFloorModel, halves: tuple[Walked, ...], at: int, quartered: bool
) -> tuple[Array, Array, Array]:
    """Return on triangles or their quarters: the areas, each half's density, and the served one but for strays."""
    tables, parts = model.tables, 4 if quartered else 1
    areas = areas_of(tables["vertices"][tables["cells"]])
    counts = np.array([np.bincount(own.quarters[at], minlength=4 * len(areas)) / len(own.effort) for own in halves])
    fill, times, last = tables["fill"], tables["times"], len(tables["times"]) - 1
    below, share = divmod(np.interp(halves[0].times[at], times, range(last + 1)), 1)
    served = (1 - share) * fill[int(below)] + share * fill[min(int(below) + 1, last)]
    served = np.maximum(served, STRAY * counts.mean(0).reshape(-1, 4).sum(1) / areas)
    areas = areas.repeat(parts) / parts
    return areas, counts.reshape(len(halves), len(areas), -1).sum(2) / areas, served.repeat(parts)


def _paid(model: CrowdedFloorModel, *halves: Walked) -> tuple[Array, Array]:
    """Return the three parts of each agent's cost at the served density, and those of `stake.constants`."""
    effort = np.concatenate([own.effort for own in halves])
    paid, least = np.array([effort, 0 * effort, 0 * effort]), dict[tuple[int, int], float]()
    for part, term, at, weight in _roles(model, halves[0]):
        places, quarters = (
            np.concatenate([getattr(own, name)[at] for own in halves]) for name in ("places", "quarters")
        )
        cost = _charges(
            model, term, places, halves[0].times[at], _densities(model, halves, at, False)[2][quarters // 4]
        )[0]
        paid[part] += weight * cost
        least[part, id(term)] = min(least.get((part, id(term)), np.inf), cost.min() * term.arbitrary_zero)
    constants = np.bincount([part for part, _ in least], list(least.values()), 3)
    return paid, constants * [0, model.problem.horizon, 1]


def _crowding(model: CrowdedFloorModel, first: Walked, second: Walked, quartered: bool) -> Array:
    """Return what the agents' own density adds to each part, to second order in its difference from the served one.

    The square of that difference is the product of the two halves', so their chance adds nothing to it.
    """
    tables, added = model.tables, np.zeros(3)
    centers = tables["vertices"][tables["cells"]].mean(1) + tables["origin"]
    for part, term, at, weight in (own for own in _roles(model, first) if own[1].feels_density):
        areas, made, served = _densities(model, (first, second), at, quartered)
        parts, off = len(areas) // len(centers), made - served
        (cost, marginal), (_, denser) = (
            _charges(model, term, centers, first.times[at], factor * served[::parts]).repeat(parts, 1)
            for factor in (1, 1.01)
        )
        curvature = (denser - marginal) / (0.01 * served + 1e-300)
        added[part] += weight * areas @ ((marginal - cost) * off.mean(0) + curvature / 2 * off.prod(0))
    return added


def _evenly(walked: Walked, horizon: float) -> Array:
    """Return some agents' places at the times of `exits`."""
    times, places = np.append(0, walked.times), np.concatenate([walked.places[:1], walked.places])[:, : exits.AGENTS]
    return make_interp_spline(times, places, k=1)(np.linspace(0, horizon, exits.TIMES))
