"""What `report.json` says, and the same in words."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import cdist

from mfgtf.backend import Array
from mfgtf.problem.points import Points
from mfgtf.problem.terms import KL
from mfgtf.serving import accuracy

if TYPE_CHECKING:
    from mfgtf.solution import Solution

EARLY_STOPS = {
    "max_minutes": "Training stopped at the time limit. Repeat the command with a larger max_minutes to go on.",
    "max_iterations": "Training was still improving at the last iteration. More iterations may lower the objective.",
    "unstable": "Training kept diverging, and the best earlier weights were kept. Try more steps or dtype=float64.",
}


def energy_distance(first: Array, second: Array, second_weights: Array) -> float:
    """Return the unbiased estimate of 2 E|X − Y| − E|X − X′| − E|Y − Y′|."""
    weights = second_weights / second_weights.sum()
    within_first = cdist(first, first).sum() / (len(first) * (len(first) - 1))
    within_second = weights @ cdist(second, second) @ weights / (1 - weights @ weights)
    return float(2 * (cdist(first, second) @ weights).mean() - within_first - within_second)


def match(solution: "Solution") -> dict[str, Any] | None:
    """Compare the moved start with target rows that the fit did not see. `None` unless the target is a cloud."""
    initial, target = solution.problem.initial, solution.problem.target
    if not isinstance(target, Points):
        return None
    starts = initial.shown if isinstance(initial, Points) else initial.sample(2000, np.random.default_rng(0))
    ends = solution.transport(starts).position
    held_out = len(target.held_out) > 0
    rows, weights = (
        (target.held_out, target.held_out_weights) if held_out else (target.shown, np.ones(len(target.shown)))
    )
    return {
        "energy_distance": energy_distance(ends, rows, weights),
        "energy_distance_before": energy_distance(starts, rows, weights),
        "energy_distance_floor": energy_distance(target.shown, rows, weights) if held_out else None,
        "mean_squared_displacement": float(((ends - starts) ** 2).sum(1).mean()),
        "held_out_rows": len(target.held_out),
    }


def terminal_kl_weight(solution: "Solution") -> float | None:
    return next((term.weight for term in solution.problem.terminal if isinstance(term, KL)), None)


def warnings_for(solution: "Solution") -> list[str]:
    """Return a plain sentence for each thing that is off."""
    report, found = solution.report, []
    size = sum(abs(report[part]) for part in ("transport", "running", "terminal"))
    if report["stop_reason"] in EARLY_STOPS and (solution.settings.recipe, report["stop_reason"]) != (
        "paper",
        "max_iterations",
    ):
        found.append(EARLY_STOPS[report["stop_reason"]])
    if report["time_step_error"] > 1e-3 * size:
        found.append("The objective has not settled as the time step shrinks. Train with more steps.")
    if report["standard_error"] > 1e-2 * size:
        found.append("The objective's standard error is over 1%. Evaluate it on more agents.")
    if report["target_gap_met"] is False:
        fate = "checked, for want of a bound" if report["gap"] is None else "met"
        found.append(f"The target gap of {solution.settings.target_gap:g} was not {fate}.")
    export = report["export"]
    if (
        export["position_error"] > accuracy.POSITION_TOLERANCE
        or export["log_density_error"] > accuracy.LOG_DENSITY_TOLERANCE
    ):
        found.append("The served transport and density miss their tolerance at the most steps: the flow is stiff.")
    if advice := accuracy.float32_warning(solution.problem):
        found.append(advice)
    if fit := report["match"]:
        if not fit["held_out_rows"]:
            found.append("The target has too few rows to hold any out, so the match is to the rows that were fitted.")
        excess = fit["energy_distance"] - max(fit["energy_distance_floor"] or 0, 0)
        if excess > 0.1 * abs(fit["energy_distance_before"]) and fit["held_out_rows"] >= 100:
            found.append("The moved points end far from the target's. Raise the kl weight or the network's width.")
    return found
