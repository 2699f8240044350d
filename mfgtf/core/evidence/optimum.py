"""How far a cost is from the optimum, and what that is a share of."""

import math
from typing import Any

import numpy as np

from mfgtf.backend import Array
from mfgtf.core.finding import SIZE, Error, Finding

COSTS = ("transport", "running", "terminal")  # the parts of the objective
GRID_ALLOWANCE = 0.002  # of the stake: what a grid may be off by while its last refinement shows nothing
THROUGH_WALLS = 0.01  # the share of agents that makes an answer poor; half of it leaves it unchecked
AT_REST = 0.01  # of the solver's unit of cost: the least stake, for a crowd that hardly moves


def stake_of(whole: float, parts: Array, constants: Array, unit: float) -> float:
    """Return the `whole` cost less the constants, unless its three `parts` cancel or the crowd hardly moves."""
    return float(max(abs(whole - constants.sum()), np.abs(parts - constants).sum() / 2, AT_REST * unit))


def costs(parts: Array) -> dict[str, Any]:
    """Return the report's objective, with its parts."""
    return {"objective": float(parts.sum()), **dict(zip(COSTS, parts.tolist(), strict=True))}


def bounded(objective: float, gap: float, doubt: float) -> dict[str, Any]:
    """Return the report's figures for an objective that is at most `gap` over the optimum."""
    return {
        "lower_bound": objective - gap,
        "lower_bound_error": doubt,
        "gap": gap,
        "gap_error": doubt,
        "bound_withheld": None,
    }


def withheld(reason: str | None) -> dict[str, Any]:
    """Return the report's figures where there is no bound."""
    return dict.fromkeys([*bounded(0, 0, 0), "exploitability", "exploitability_error"]) | {"bound_withheld": reason}


def excess(least: float, most: float, source: str) -> Error:
    return Error(f"The objective is {SIZE} over the optimum, by {source}", least, most)


def crossing(share: float) -> Error:
    claim = f"{share:.1%} of agents pass through a wall"
    return Error.measured(claim, share, tolerance=THROUGH_WALLS / 2, limit=THROUGH_WALLS, rule=True)


def held_against(figures: dict[str, Any], optimum: float, error: float, source: str, bias: float = 0.0) -> Finding:
    """Hold the `figures` of agents who followed a grid's flow against its `optimum`, which may be low by `bias`.

    Nothing is under the optimum, so if they pay less, one of the two is off by that much.
    """
    objective, stake = figures["objective"], figures["stake"]
    doubt = math.hypot(error, GRID_ALLOWANCE * stake, figures["standard_error"], figures["time_step_error"])
    over = objective - optimum
    gap = max(over, 0) + max(doubt, -over)
    figures = withheld(None) | {"hjb": None} | figures | bounded(objective, gap, doubt)
    return Finding(figures, [excess((over - doubt - bias) / stake, gap / stake, source)])
