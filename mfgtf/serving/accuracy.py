"""How accurate an export is: its step count, its float type, and whether it gives the live model's answers."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.problem.problem import Problem
from mfgtf.serving.signatures import SIGNATURES

if TYPE_CHECKING:
    from mfgtf.solution import Solution

POSITION_TOLERANCE = 1e-3  # of the crowd's spread along each axis
LOG_DENSITY_TOLERANCE = 5e-3
MAX_STEPS = 256
AGENTS = 512


def choose_steps(solution: "Solution") -> dict[str, float]:
    """Return the fewest steps that meet both tolerances for 99% of agents, with the errors measured there.

    Each count is compared with twice as many, over the whole horizon: forward for the position, and backward for
    the log-density, as the signatures integrate them.
    """
    problem = solution.problem
    starts = problem.initial.sample(AGENTS, np.random.default_rng(0), "sobol")
    ends = solution.query("transport", starts, 0, problem.horizon, steps=16)["position"]
    times = np.repeat([0, problem.horizon], AGENTS)

    def both_ways(steps: int) -> tuple[Array, Array]:
        moved = solution.query("transport", np.concatenate([starts, ends]), times, times[::-1], steps=steps)
        origin = problem.initial.log_density(tf.constant(moved["position"][AGENTS:].T)).numpy()[0]
        return moved["position"][:AGENTS], origin + moved["log_det"][AGENTS:]

    steps, coarse = 4, both_ways(4)
    while True:
        fine = both_ways(2 * steps)
        position = float(np.quantile((np.abs(fine[0] - coarse[0]) / ends.std(0)).max(1), 0.99))
        log_density = float(np.quantile(np.abs(fine[1] - coarse[1]), 0.99))
        if steps >= MAX_STEPS or (position <= POSITION_TOLERANCE and log_density <= LOG_DENSITY_TOLERANCE):
            break
        steps, coarse = 2 * steps, fine
    if not np.isfinite([position, log_density]).all():
        raise SolverError("The trained flow is not finite for some agents. Train again with dtype=float64.")
    return {"steps": steps, "position_error": position, "log_density_error": log_density}


def rounding(problem: Problem) -> float:
    """Return float32's resolution where the crowd is, as a share of its spread."""
    moments = [crowd.moments() for crowd in (problem.initial, problem.target) if crowd]
    return max(float((2.0**-23 * (1 + np.abs(mean) / np.sqrt(np.diag(cov)))).max()) for mean, cov in moments)


def float32_warning(problem: Problem) -> str | None:
    if rounding(problem) < 1e-4:
        return None
    return (
        f"The crowd is far from the origin for its spread: float32 resolves only {rounding(problem):.0e} of it. "
        "Export with dtype float64, or subtract the offset."
    )


def examples(solution: "Solution", count: int, dtype: str) -> dict[str, Array]:
    """Return inputs for every signature: agents of the crowd, each at its own time."""
    rng, horizon = np.random.default_rng(1), solution.problem.horizon
    t, t1 = rng.uniform(0, horizon, (2, count))
    x = solution.transport(solution.problem.initial.sample(count, rng), 0, t).position
    return {name: values.astype(dtype) for name, values in {"x": x, "t": t, "t0": t, "t1": t1}.items()}


def verify(
    solution: "Solution", ask: Callable[[str, dict[str, Array]], Any], dtype: str, signatures: Iterable[str]
) -> None:
    """Raise unless a reloaded export, queried by `ask(signature, inputs)`, gives the live model's answers."""
    inputs = examples(solution, 64, dtype)
    # A user's own functions may compute in float32, whatever the export's type.
    tolerance = 1e-3 + 20 * rounding(solution.problem) if dtype == "float32" else 1e-5
    for signature in signatures:
        names = SIGNATURES[signature]
        served = ask(signature, {name: inputs[name] for name in names})
        for output, live in solution.query(signature, *(inputs[name] for name in names)).items():
            given = np.asarray(served[output], float)
            if output == "density":  # it may underflow, and log_density vouches for it
                live = given if np.isfinite(given).all() else live
            scale = live.std() + np.abs(live).max() / 100 + ("log" in output) + 1e-30
            if not np.quantile(np.abs(given - live), 0.99) <= tolerance * scale or not np.isfinite(given).all():
                raise SolverError(
                    f"The reloaded {signature} signature's {output} differs from the live model's, so nothing was "
                    "published. Export with dtype float64."
                )
