"""Give a model a quick density, if some way to it is right on fresh agents."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import TypedDict

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array
from mfgtf.core.job import Job
from mfgtf.potential.densities.affine_density import AffineDensity
from mfgtf.potential.densities.distillation import lonely, networks
from mfgtf.potential.densities.few_steps import FewSteps
from mfgtf.potential.densities.tabulation import tables
from mfgtf.potential.served.model import SolutionModel
from mfgtf.potential.served.queries import Quick
from mfgtf.serve.live import LiveModel
from mfgtf.serve.signatures import input_specs

TOLERANCE = 0.03  # the mean relative error, at the worst of some times
MOST_SPILL = 0.02
HOPEFUL = 4  # times the tolerance: an error that more effort may mend
LEARNED_DIM = 4  # with more, a few thousand agents do not show a network the whole crowd
AFFINE_DIM, MOST_STIFF = 100, 64  # beyond these the maps would swell the export, or be no polynomials
FEW_STEPS = (6, 8, 9, 10, 12)
CHECKED_AGENTS, CHECKED_TIMES = 512, (0.15, 0.4, 0.65, 0.9)

Way = Callable[[Job, SolutionModel, int], Iterator[Quick]]
LogDensity = Callable[[Array, float], Array]


class DensityFigures(TypedDict):
    """`density` is `quick` or `exact`. The others are those of the best quick one that was tried."""

    density: str
    density_error: float | None
    density_spill: float | None


def ways_for(model: SolutionModel, slow_ones: bool = True) -> list[Way]:
    """Return the ways to try, where integrating is slow. All but the first take many seconds.

    In a plane the network is the sooner right for a game in the open, and the table for corners and thin shapes.
    """
    potential, problem = model.potential, model.problem
    if not potential.costly or potential.straight:
        return []
    ways: list[Way] = [networks] if problem.dim <= LEARNED_DIM else []
    if problem.dim == 2:
        ways.insert(1 if problem.task in ("game", "equilibrium") and not problem.domain else 0, tables)
    elif problem.dim > 2:
        ways.append(lambda *_: map(FewSteps, FEW_STEPS))
    return [affine_maps, *ways] if slow_ones else [affine_maps]


def quicken(job: Job, model: SolutionModel, own_steps: int, ways: list[Way]) -> DensityFigures:
    """Try each way. `own_steps` are those that an agent chooses for the whole way."""
    figures: DensityFigures = {"density": "exact", "density_error": None, "density_spill": None}
    checks = cache(partial(_checks, model, job.rng("density checks")))
    for way in ways:
        if job.out_of_time():
            break
        for quick in way(job, model, own_steps):
            error, spill = _measured(_trial(model, quick), checks())
            job.display.say(f"Quick density: error {error:.2%}")
            if job.agreed(error <= 0.9 * TOLERANCE and (spill or 0) <= MOST_SPILL):
                model.quick = quick
                return {"density": "quick", "density_error": error, "density_spill": spill}
            if error < (figures["density_error"] or np.inf):
                figures["density_error"], figures["density_spill"] = error, spill
            if job.agreed(not error <= HOPEFUL * TOLERANCE) or job.out_of_time():
                break
    return figures


def affine_maps(job: Job, model: SolutionModel, own_steps: int) -> Iterator[AffineDensity]:
    """Yield the flow's own maps back to the start, if they are affine."""
    system, potential, units, (first, last) = model.system, model.potential, model.system.units, model.problem.span
    if system.dim > AFFINE_DIM or potential.growth or potential.least_steps > MOST_STIFF:
        return
    quick = AffineDensity(system.dim, potential.guide_warp or potential.warp)
    starts = units.user_points(system.initial.sample(256, job.rng("affine maps"), "sobol"))
    steps = 4 * max(own_steps, potential.least_steps, len(quick.times))
    paths = units.points(model.walker().paths(starts, first + (last - first) * quick.times, steps)[0])
    offsets = np.nan_to_num(paths - paths.mean(1, keepdims=True))
    maps = np.linalg.pinv(offsets) @ offsets[0]
    if job.agreed(np.std(offsets @ maps - offsets[0], (1, 2)).max() < TOLERANCE * offsets[0].std()):
        quick.follow(paths.mean(1), maps.swapaxes(1, 2))
        yield quick


def _checks(model: SolutionModel, rng: np.random.Generator) -> list[tuple[float, Array, Array, float]]:
    """Return some times, each with fresh agents, their log-densities by the served `transport`, and the mass."""
    live, problem, (first, last), found = LiveModel(model), model.problem, model.problem.span, []
    x = problem.initial.sample(CHECKED_AGENTS // (4 if problem.dim > 16 else 1), rng, "sobol")
    level, grown, before = problem.initial.log_density_at(x), np.zeros(len(x)), first
    for time in first + (last - first) * np.array(CHECKED_TIMES):
        moved = live.query("transport", x, before, time)
        x, level, grown, before = moved["position"], level - moved["log_det"], grown + moved.get("log_growth", 0), time
        found.append((time, x, level + grown, float(np.exp(grown).mean())))
    return found


def _trial(model: SolutionModel, quick: Quick) -> LogDensity:
    """The model is left as it is: Keras would save every layer that it has ever held."""
    specs, answer = input_specs("density", model.problem, "float64"), replace(model.queries(), quick=quick).density
    traced = tf.function(answer, autograph=False).get_concrete_function(*specs)
    return lambda x, time: traced(tf.constant(x), tf.constant(np.full(len(x), time)))["log_density"].numpy()


def _measured(log_density: LogDensity, checks: list[tuple[float, Array, Array, float]]) -> tuple[float, float | None]:
    """Return the mean relative error, cut off at 1, and in one or two dimensions the mass where nobody is."""
    errors, spills, rng = [], [], np.random.default_rng(0)
    for time, x, level, mass in checks:
        errors.append(np.abs(np.expm1(np.minimum(log_density(x, time) - level, np.log(2)))).mean())
        if x.shape[1] <= 2:
            size = np.ptp(x, axis=0)
            places = rng.uniform(x.min(0) - size, x.max(0) + size, (4096, x.shape[1]))
            spills.append(np.mean(lonely(places, x) * np.exp(log_density(places, time))) * np.prod(3 * size) / mass)
    return float(max(errors)), float(max(spills)) if spills else None
