"""The exported signatures, and the inputs of each."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from mfgtf.backend import Tensor, tf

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
INPUTS = SIGNATURES | OPTIONAL | {"aggregates": ("t",), "leaves": ("x", "t")}
TRAJECTORY_POINTS = 33
FORESEEN = ("density", "exact_density", "transport", "trajectory")  # which common noise rules out
CARRIED = ("transport", "trajectory")  # and a jump, an exit or an entry


def of(problem: Any) -> Mapping[str, tuple[str, ...]]:
    """Return the signatures that a problem's answer has."""
    offered = SIGNATURES | {name: inputs for name, inputs in OPTIONAL.items() if getattr(problem, name) is not None}
    if problem.general:
        game = problem.game
        offered |= {"aggregates": INPUTS["aggregates"]} if game.stated != game.observed else {}
        offered |= {"leaves": INPUTS["leaves"]} if any(own.events.optional for own in game.players) else {}
        ruled_out = FORESEEN if game.watched else CARRIED if game.eventful else ()
        offered = {name: own for name, own in offered.items() if name not in ruled_out}
    return {name: (*inputs, *(own.name for own in problem.selectors)) for name, inputs in offered.items()}


def span(problem: Any) -> tuple[float, float]:
    """Return the times that may be asked about. The long run's answer is the same at all."""
    return problem.span if math.isfinite(problem.horizon) else (-math.inf, math.inf)


def states(problem: Any) -> Mapping[int, Any]:
    """Return the `States` of each axis that takes only some values."""
    return problem.game.space.states if problem.general else {}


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


def input_specs(signature: str, problem: Any, dtype: str) -> list[Any]:
    specs = [tf.TensorSpec([None, problem.dim] if name == "x" else [None], dtype, name) for name in INPUTS[signature]]
    return specs + [tf.TensorSpec([None, *own.shape], own.dtype or dtype, own.name) for own in problem.selectors]


def trajectory(
    x: Tensor, times: Tensor, state: Any, advance: Callable[[Tensor, Any], Any], rows: Callable[[Any], Tensor]
) -> dict[str, Tensor]:
    """Return that signature's outputs. `advance(k, state)` takes agents to the kth time; `rows` reads their places."""

    def leg(index: Tensor, state: Any, visited: Any) -> tuple[Tensor, Any, Any]:
        state = advance(index, state)
        return index + 1, state, visited.write(index, rows(state))

    visited = tf.TensorArray(x.dtype, TRAJECTORY_POINTS, element_shape=x.shape).write(0, x)
    visited = tf.while_loop(lambda index, *_: index < TRAJECTORY_POINTS, leg, (1, state, visited))[2]
    return {"times": tf.zeros_like(x[:, :1]) + times, "positions": tf.transpose(visited.stack(), [1, 0, 2])}
