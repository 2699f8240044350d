"""Assess an evacuation: its time to empty and its exits' shares, by `retrials`; and the rest by single people.

Those share no scheme with the density. Some follow the served velocity, and their times and exits must be the
density's. Then each walks twice more, at the smoothed speeds by which ways are chosen: along the served way, and along
the best one for someone who foresees those speeds. The difference is what a best response saves. That way is found on
four times the triangles, and the time that its own equation gives bounds what a better walk along it would save.
"""

from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.core.evidence import optimum
from mfgtf.core.finding import SIZE, SURELY_OFF, Error, Finding
from mfgtf.floors.model import FloorModel
from mfgtf.floors.queries import FloorQueries
from mfgtf.problem.evacuation import EVERYONE

AGENTS = 2048
SHARES = {"tenth_arrived": 0.1, "half_arrived": 0.5, "nine_tenths_arrived": 0.9, "all_arrived": EVERYONE}
STUCK = 0.005
TOLERANCE, LIMIT = 0.03, 0.1  # of the time to empty, and of the people who take an exit
FINEST = 1e-3  # of either: an error that two meshes could not show


def assess(model: FloorModel, seed: int, agents: int | None = None) -> Finding:
    problem: Any = model.problem
    from mfgtf.floors.evacuation.tables import best_ways  # Numba takes a second to import

    tables, exits = model.tables, exit_figures(model)
    starts = tf.constant(problem.initial.sample(agents or AGENTS, np.random.default_rng([seed, 5]), "sobol"))
    taken, doors, told = _walked(model.queries, starts)
    followed, mean = _walked(FloorQueries(problem, tables, True), starts)[0], float(taken.mean())
    best, _, least = _walked(FloorQueries(problem, best_ways(problem, tables), True), starts)
    saving = max(float((followed - best).mean()), 0)
    doubt = max(float((followed - least).mean()) - saving, 0) + _error(followed - best)
    shares = np.bincount(doors[doors >= 0], minlength=len(problem.exits)) / len(doors)
    off = max(
        abs(mean / exits["mean_time"] - 1),
        abs(mean / told.mean() - 1),
        *np.abs(shares - [own["share"] for own in exits["goals"]]),
    )
    figures = optimum.costs(np.array([0, mean, 0])) | optimum.bounded(mean, saving + doubt, doubt)
    figures |= {"standard_error": _error(taken - told), "time_step_error": abs(mean - exits["mean_time"])}
    figures |= {"agents": len(taken), "steps": len(tables["times"]), "stake": mean, "hjb": None}
    figures |= {"exploitability": saving, "exploitability_error": doubt, "exits": exits}
    lead, stuck = f"It is empty by {exits['all_arrived']:.4g}", float(np.mean(doors < 0))
    apart = f"{lead}, but people who follow the velocity differ from the density by {off:.1%}"
    never = f"{stuck:.1%} of people who follow the velocity never get out"
    errors = [
        *_outcome_errors(problem, tables, exits),
        Error(apart, most=off, tolerance=SURELY_OFF),
        Error.measured(never, stuck, remedy="Check the plan for slivers.", tolerance=STUCK, limit=STUCK, rule=True),
    ]
    return Finding(figures, errors)


def _outcome_errors(problem: Any, tables: dict[str, Array], exits: dict[str, Any]) -> list[Error]:
    """Return those of the time to empty and of the worst exit's share, and put each in the report's `exits`."""
    from mfgtf.floors.evacuation import retrials

    time, shares = exits["all_arrived"], [own["share"] for own in exits["goals"]]
    least, most = retrials.moved(problem, tables, np.array([time, *shares]))
    most = np.maximum(most, FINEST * np.r_[time, np.ones(len(shares))])
    stated = [float(own) if np.isfinite(own) else None for own in most]
    exits["all_arrived_error"], worst = stated[0], 1 + int(most[1:].argmax())
    for goal, error in zip(exits["goals"], stated[1:], strict=True):
        goal["share_error"] = error
    evidence, remedy = "by better ways and a finer mesh", "It may not be an equilibrium."
    timed = f"It is empty by {time:.4g}, which is off by {SIZE}, {evidence}"
    shared = f"Exit {worst} has {shares[worst - 1]:.1%} of the people, give or take {SIZE} of them"
    return [
        Error(timed, least[0] / time, most[0] / time, remedy, TOLERANCE, LIMIT),
        Error(f"{shared}, {evidence}", least[worst], most[worst], remedy, TOLERANCE, LIMIT),
    ]


def _walked(queries: FloorQueries, starts: Tensor) -> tuple[Array, Array, Array]:
    """Return each person's time, their exit, and the time that `phi` told them."""
    zero, specs = 0 * starts[:, 0], [tf.TensorSpec([None, 2], "float64"), *[tf.TensorSpec([None], "float64")] * 2]
    walk = tf.function(queries.walk, autograph=False).get_concrete_function(*specs)
    end = walk(starts, zero, zero + 1.5 * queries.arrays["times"][-1])
    return end.time.numpy(), end.exit.numpy(), queries.phi(starts, zero)["phi"].numpy()


def _error(values: Array) -> float:
    return float(values.std() / np.sqrt(len(values)))


def exit_figures(model: FloorModel) -> dict[str, Any]:
    """Return the report's `exits`. Its `inside` and each exit's `flow` go by equal slices of `duration`."""
    problem: Any = model.problem
    tables, gone = model.tables, model.tables["gone"]
    ends, out = 2 * tables["times"][1] * np.arange(len(gone)), gone.sum(1) / gone[-1].sum()
    flows = np.diff(gone, axis=0) / ends[1]
    when, cell = np.unravel_index(tables["fill"].argmax(), tables["fill"].shape)
    place = tables["vertices"][tables["cells"][cell]].mean(0) + tables["origin"]
    goals = [
        {"place": list(line.interpolate(0.5, normalized=True).coords[0]), "width": line.length}
        | {
            "share": float(own[-1] / gone[-1].sum()),
            "peak_flow": float(flow.max()),
            "capacity": problem.capacity * line.length,
        }
        | {"flow": flow.round(6).tolist()}
        for line, own, flow in zip(problem.exits, gone.T, flows.T, strict=True)
    ]
    return {
        **{key: float(np.interp(share, out + 1e-13 * np.arange(len(out)), ends)) for key, share in SHARES.items()},
        "mean_time": float(np.trapezoid(1 - out, ends)),
        "goals": goals,
        "duration": float(ends[-1]),
        "inside": (problem.people * (1 - out)).round(4).tolist(),
        "greatest_density": {
            "value": float(problem.jam_density * tables["fill"].max()),
            "time": float(tables["times"][when]),
            "place": place.tolist(),
        },
    }
