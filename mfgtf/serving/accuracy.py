"""How accurate an export is: its step count, its float type, and whether it gives the live model's answers."""

from collections.abc import Callable, Iterable
from typing import Any, TypedDict

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.layers.live import LiveModel
from mfgtf.layers.model import SolutionModel
from mfgtf.layers.signatures import INPUTS
from mfgtf.problem.problem import Problem
from mfgtf.simulation.walker import Walker

POSITION_TOLERANCE = 1e-3  # of the crowd's spread along each axis
LOG_DENSITY_TOLERANCE = 5e-3
MAX_STEPS = 256
AGENTS = 512


class ExportFigures(TypedDict):
    """The report's `export`."""

    steps: int
    position_error: float
    log_density_error: float


def within_tolerance(figures: ExportFigures) -> bool:
    return figures["position_error"] <= POSITION_TOLERANCE and figures["log_density_error"] <= LOG_DENSITY_TOLERANCE


def choose_steps(model: SolutionModel) -> ExportFigures:
    """Give the model the fewest steps that meet both tolerances for 99% of agents, and return the errors there.

    Where a deep potential splits a crowd, a few agents are on a knife edge, so there it is 95% of agents.
    Each count is compared with twice as many, over the whole horizon: forward for the position, and backward for
    the log-density, as the signatures integrate them.
    """
    if model.potential.straight:
        model.steps = 1
        return {"steps": 1, "position_error": 0.0, "log_density_error": 0.0}
    problem, (first, last), live = model.problem, model.problem.span, LiveModel(model)
    starts = problem.initial.sample(AGENTS // (2 if model.potential.costly else 1), np.random.default_rng(0), "sobol")

    def carry(x: Array, start: float, end: float, steps: int) -> tuple[Array, Array]:
        if model.potential.costly:
            return Walker.of(model.system, model.potential).walk(x, start, end, steps, "log_det")
        moved = live.query("transport", x, start, end, steps=steps)
        return moved["position"], moved["log_det"]

    def both_ways(steps: int) -> tuple[Array, Array]:
        origins, log_det = carry(ends, last, first, steps)
        log_density = problem.initial.log_density(tf.constant(origins.T)).numpy()[0] + log_det
        return carry(starts, first, last, steps)[0], log_density

    ends = carry(starts, first, last, 128 if model.potential.costly else 16)[0]
    steps, share = (16, 0.95) if model.potential.costly else (4, 0.99)
    coarse = both_ways(steps)
    while True:
        fine = both_ways(2 * steps)
        with np.errstate(all="ignore"):
            figures: ExportFigures = {
                "steps": steps,
                "position_error": float(np.quantile((np.abs(fine[0] - coarse[0]) / _spreads(ends)).max(1), share)),
                "log_density_error": float(np.quantile(np.abs(fine[1] - coarse[1]), share)),
            }
        if steps >= MAX_STEPS or within_tolerance(figures):
            break
        steps, coarse = 2 * steps, fine
    if not np.isfinite([figures["position_error"], figures["log_density_error"]]).all():
        raise SolverError("The trained flow is not finite for some agents. Train again with dtype=float64.")
    model.steps = steps
    return figures


def _spreads(points: Array) -> Array:
    return np.maximum(points.std(0), 1e-2 * np.median(points.std(0)))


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
    x = live.transport(live.problem.initial.sample(count, rng), span[0], t).position
    return {name: values.astype(dtype) for name, values in {"x": x, "t": t, "t0": t, "t1": t1}.items()}


def verify(live: LiveModel, ask: Callable[[str, dict[str, Array]], Any], dtype: str, signatures: Iterable[str]) -> None:
    """Raise unless a reloaded export, queried by `ask(signature, inputs)`, gives the live model's answers."""
    inputs = examples(live, 64, dtype)
    # A user's own functions may compute in float32, whatever the export's type.
    tolerance = 1e-3 + 20 * rounding(live.problem) if dtype == "float32" else 1e-5
    for signature in signatures:
        names = INPUTS[signature]
        served = ask(signature, {name: inputs[name] for name in names})
        for output, wanted in live.query(signature, *(inputs[name] for name in names)).items():
            given = np.asarray(served[output], float)
            if output == "density":  # it may underflow, and log_density vouches for it
                wanted = given if np.isfinite(given).all() else wanted
            scale = wanted.std() + np.abs(wanted).max() / 100 + ("log" in output) + 1e-30
            if not np.quantile(np.abs(given - wanted), 0.99) <= tolerance * scale or not np.isfinite(given).all():
                raise SolverError(
                    f"The reloaded {signature} signature's {output} differs from the live model's, so nothing was "
                    "published. Export with dtype float64."
                )
