"""The exported signatures, and the inputs of each."""

from collections.abc import Mapping
from typing import Any

SIGNATURES = {
    "serving_default": ("x", "t"),
    "phi": ("x", "t"),
    "velocity": ("x", "t"),
    "density": ("x", "t"),
    "exact_density": ("x", "t"),
    "trusted": ("x", "t"),
    "transport": ("x", "t0", "t1"),
    "trajectory": ("x",),
}
OPTIONAL = {"growth": ("x", "t"), "control": ("x", "t")}  # each for a problem that has the attribute of its name
INPUTS = SIGNATURES | OPTIONAL | {"aggregates": ("t",)}
FORESEEN = ("density", "exact_density", "transport", "trajectory", "aggregates")  # which common noise rules out


def of(problem: Any) -> Mapping[str, tuple[str, ...]]:
    """Return the signatures that a problem's answer has."""
    offered = SIGNATURES | {name: inputs for name, inputs in OPTIONAL.items() if getattr(problem, name) is not None}
    if problem.general:
        offered |= {"aggregates": INPUTS["aggregates"]} if problem.game.stated else {}
        offered = {name: own for name, own in offered.items() if not (problem.game.watched and name in FORESEEN)}
    return {name: (*inputs, *(own.name for own in problem.selectors)) for name, inputs in offered.items()}


def output_names(problem: Any) -> dict[str, list[str]]:
    """Return what the columns of `control` and of `aggregates` are, where a model in formulas names them."""
    if not (stated := problem.stated).general:
        return {}
    controls = {
        tuple(getattr(own, "statement", None) and own.statement.controls or ()) for own in stated.members.values()
    }
    found = {"control": list(controls.pop()) if len(controls) == 1 else []}
    found["aggregates"] = [stated.game.statistics[at].name for at in stated.game.stated]
    return {output: names for output, names in found.items() if names}
