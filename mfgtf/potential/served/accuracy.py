"""How accurately an answer is served: its step count, and the errors of what it integrates."""

from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple, TypedDict

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor
from mfgtf.errors import SolverError
from mfgtf.potential.flow.dynamics import Flow
from mfgtf.potential.networks.deep import MANY_AXES
from mfgtf.potential.served.model import SolutionModel
from mfgtf.potential.served.queries import BACKWARD_CARE
from mfgtf.problem.problem import Problem
from mfgtf.serve.fidelity import LOG_DENSITY_TOLERANCE, POSITION_TOLERANCE

SINGULAR = 0.01  # a log-density's error that shows paths which all but merge
THINNEST = 1e-3  # of the crowd's spread: a sheet that is thinner counts as having no density
FIXED_STEPS = (4, 8, 16, 32, 64)
STEP_TOLERANCES = [2e-4 / 5**index for index in range(5)]  # in solver lengths
AGENTS = 512
MOST_MISSED = 99.0  # of a log-density: a way back that ends outside the start


class PathFigures(TypedDict):
    """`steps` are those of RK4, or with a `step_tolerance` the mean number that agents choose.

    The errors hold for 99% of agents: two of `transport` over the horizon, and that of `exact_density` at its end.
    `lost_share` is that of the agents whom `exact_density` misses by a factor of e, at their place or right beside it.
    """

    steps: int
    step_tolerance: float | None
    position_error: float
    log_det_error: float
    log_density_error: float
    lost_share: float


class _Carried(NamedTuple):
    position: Array
    log_det: Array
    steps: int


Carry = Callable[[Array, float, float, Any], _Carried]


def transports_well(figures: Mapping[str, Any]) -> bool:
    return figures["position_error"] <= POSITION_TOLERANCE and figures["log_det_error"] <= LOG_DENSITY_TOLERANCE


def choose_steps(model: SolutionModel) -> PathFigures:
    """Give the model the fewest steps that meet the tolerances, and return the errors there.

    A few equal steps serve a shallow potential. Otherwise each agent chooses its own.
    """
    problem, potential = model.problem, model.potential
    fewest = 32 if problem.dim <= MANY_AXES else 8
    count = int(np.clip(2 * AGENTS // problem.dim, fewest, AGENTS // 2)) if potential.costly else AGENTS
    starts = problem.initial.sample(count, np.random.default_rng(0), "sobol")
    if potential.straight:
        model.steps, error = 1, potential.flow_error
        exact = PathFigures(
            steps=1,
            step_tolerance=None,
            position_error=error,
            log_det_error=error,
            log_density_error=error,
            lost_share=0,
        )
        return next(_trials(problem, starts, _equal_steps(model), (1, 2), 1))[1] if problem.domain else exact
    for steps, figures in () if potential.costly else _trials(problem, starts, _equal_steps(model), FIXED_STEPS, 1):
        if transports_well(figures) and figures["log_density_error"] <= LOG_DENSITY_TOLERANCE:
            model.steps = steps
            return figures
    model.tolerance, figures = next(_trials(problem, starts, _own_steps(model), STEP_TOLERANCES, BACKWARD_CARE))
    if not np.isfinite([figures["position_error"], figures["log_det_error"]]).all():
        raise SolverError("The trained flow is not finite for some agents. Train again with dtype=float64.")
    model.steps, figures["step_tolerance"] = max(model.steps, FIXED_STEPS[-1]), model.tolerance
    return figures


def _trials(
    problem: Problem, starts: Array, carry: Carry, efforts: Any, care: int
) -> Iterator[tuple[Any, PathFigures]]:
    """Hold each effort against the next, and yield those that transport well, or else the last.

    The way back then has an effort that is `care` times smaller.
    """
    first, last = problem.span

    def worst(errors: Array) -> float:
        return float(np.quantile(np.abs(errors), 0.99))

    def level(points: Array) -> Array:
        return problem.initial.log_density_at(points)

    def missed(ends: Array, effort: Any, carried: Array) -> Array:
        back = carry(np.nan_to_num(ends), last, first, effort)
        errors = np.nan_to_num(level(back.position) + back.log_det - carried, nan=MOST_MISSED)
        return np.clip(errors, -MOST_MISSED, MOST_MISSED)

    for (effort, coarse), (finer, fine) in pairwise((each, carry(starts, first, last, each)) for each in efforts):
        with np.errstate(all="ignore"):
            figures = PathFigures(
                steps=coarse.steps,
                step_tolerance=None,
                position_error=worst(
                    (np.abs(fine.position - coarse.position) / _spreads(starts, fine.position)).max(1)
                ),
                log_det_error=worst(fine.log_det - coarse.log_det),
                log_density_error=0.0,
                lost_share=0.0,
            )
        if transports_well(figures) or finer == efforts[-1]:
            back, carried = effort / care if care > 1 else effort, level(starts) - fine.log_det
            figures["log_density_error"] = worst(missed(fine.position, back, carried))
            if figures["log_density_error"] > SINGULAR:
                nudges = THINNEST * _spreads(starts, fine.position) * np.random.default_rng(0).normal(size=starts.shape)
                figures["lost_share"] = float(np.mean(np.abs(missed(fine.position + nudges, back, carried)) > 1))
            yield effort, figures


def _equal_steps(model: SolutionModel) -> Carry:
    def carry(x: Array, start: float, end: float, steps: int) -> _Carried:
        moved = model.in_equal_steps("transport", steps, x, start, end)
        return _Carried(moved["position"], moved["log_det"], steps)

    return carry


def _own_steps(model: SolutionModel) -> Carry:
    system, units, weights = model.system, model.system.units, model.potential.tensors()

    def adapt(position: Tensor, numbers: Tensor) -> tuple[Tensor, ...]:
        start, end, tolerance = tf.split(numbers, 3)
        flow = Flow(system, model.potential, weights, tolerance=tolerance)
        last, steps = flow.adapt(flow.place(start, position), start, end)
        return last.state.position, last.log_density, steps

    specs = [tf.TensorSpec(shape, tf.float64) for shape in ([units.dim, None], [3, 1])]
    traced = tf.function(adapt, autograph=False).get_concrete_function(*specs)

    def carry(x: Array, start: float, end: float, tolerance: float) -> _Carried:
        numbers = np.r_[units.solver_time(np.array([start, end])), tolerance][:, None]
        position, log_density, steps = map(np.asarray, traced(tf.constant(units.points(x).T), tf.constant(numbers)))
        return _Carried(units.user_points(position.T), -log_density[0], round(steps.mean()))

    return carry


def _spreads(starts: Array, ends: Array) -> Array:
    """A crowd that gathers at a point has no spread left to measure against, so a tenth of its first counts."""
    return np.maximum(ends.std(0), 0.1 * starts.std(0) + 1e-2 * np.median(ends.std(0)))
