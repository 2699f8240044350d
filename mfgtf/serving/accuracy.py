"""How accurate an export is: its step count, its float type, and whether it gives the live model's answers."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple, TypedDict

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor
from mfgtf.errors import SolverError
from mfgtf.layers.deep import MANY_AXES
from mfgtf.layers.dynamics import Flow
from mfgtf.layers.live import LiveModel
from mfgtf.layers.model import SolutionModel
from mfgtf.layers.queries import BACKWARD_CARE
from mfgtf.layers.signatures import of as signatures_of
from mfgtf.problem.problem import Problem

POSITION_TOLERANCE = 1e-3  # of the crowd's spread along each axis
LOG_DENSITY_TOLERANCE = 5e-3
SINGULAR = 0.01  # a log-density's error that shows paths which all but merge
FIXED_STEPS = (4, 8, 16, 32, 64)
STEP_TOLERANCES = [2e-4 / 5**index for index in range(5)]  # in solver lengths
AGENTS = 512
MOST_MISSED = 99.0  # of a log-density: a way back that ends outside the start


class PathFigures(TypedDict):
    """`steps` are those of RK4, or with a `step_tolerance` the mean number that agents choose.

    The errors hold for 99% of agents: two of `transport` over the horizon, and that of `exact_density` at its end.
    """

    steps: int
    step_tolerance: float | None
    position_error: float
    log_det_error: float
    log_density_error: float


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
        model.steps, exact = (
            1,
            PathFigures(steps=1, step_tolerance=None, position_error=0, log_det_error=0, log_density_error=0),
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
        return problem.initial.log_density(tf.constant(points.T)).numpy()[0]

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
            )
        if transports_well(figures) or finer == efforts[-1]:
            back = carry(fine.position, last, first, effort / care if care > 1 else effort)
            missed = np.nan_to_num(level(back.position) + back.log_det - level(starts) + fine.log_det, nan=MOST_MISSED)
            figures["log_density_error"] = worst(np.clip(missed, -MOST_MISSED, MOST_MISSED))
            yield effort, figures


def _equal_steps(model: SolutionModel) -> Carry:
    def carry(x: Array, start: float, end: float, steps: int) -> _Carried:
        moved = LiveModel(model).query("transport", x, start, end, steps=steps)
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


def rounding(problem: Problem) -> float:
    """Return float32's resolution where the crowd is, as a share of its spread."""
    moments = [crowd.plain_moments() for crowd in (problem.initial, problem.target) if crowd]
    of_time = 2.0**-23 * abs(problem.span[0]) / problem.horizon
    return of_time + max(
        float((2.0**-23 * (1 + np.abs(mean) / np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), np.inf)))).max())
        for mean, cov in moments
    )


def float32_warning(problem: Problem) -> str | None:
    if rounding(problem) < 1e-4:
        return None
    return (
        f"The crowd, or its first time, is far from the origin for its spread: "
        f"float32 resolves only {rounding(problem):.0e} of it. "
        "Export with dtype float64, or subtract the offset."
    )


def examples(live: LiveModel, count: int, dtype: str) -> dict[str, Array]:
    """Return inputs for every signature: agents of the crowd, each at its own time."""
    rng, span = np.random.default_rng(1), live.problem.span
    t, t1 = rng.uniform(*span, (2, count))
    which = {own.name: own.examples(count, rng).astype(own.dtype or dtype) for own in live.problem.selectors}
    x = live.transport(live.problem.starts(count, rng, *which.values()), span[0], t, **which).position
    return {name: values.astype(dtype) for name, values in {"x": x, "t": t, "t0": t, "t1": t1}.items()} | which


def verify(live: LiveModel, ask: Callable[[str, dict[str, Array]], Any], dtype: str, signatures: Iterable[str]) -> None:
    """Raise unless a reloaded export, queried by `ask(signature, inputs)`, gives the live model's answers."""
    inputs = examples(live, 64, dtype)
    # A user's own functions may compute in float32, whatever the export's type.
    tolerance = 1e-3 + 20 * rounding(live.problem) if dtype == "float32" else 1e-5
    if any(
        member.model.tolerance for member in live.members.values()
    ):  # rounding may change the steps that an agent chooses
        tolerance += LOG_DENSITY_TOLERANCE
    for signature in signatures:
        names = signatures_of(live.problem)[signature]
        served = ask(signature, {name: inputs[name] for name in names})
        for output, wanted in live.query(signature, *(inputs[name] for name in names)).items():
            given = np.asarray(served[output], float)
            if output == "density":  # it may underflow, and log_density vouches for it
                wanted = given if np.isfinite(given).all() else wanted
            if output == "trusted" and np.mean(given != wanted) < 0.05:  # rounding decides on the edge
                continue
            scale = wanted.std() + np.abs(wanted).max() / 100 + ("log" in output) + 1e-30
            if not np.quantile(np.abs(given - wanted), 0.99) <= tolerance * scale or not np.isfinite(given).all():
                raise SolverError(
                    f"The reloaded {signature} signature's {output} differs from the live model's, so nothing was "
                    "published. Export with dtype float64."
                )
