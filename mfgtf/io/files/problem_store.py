"""A problem kept in full: its description as JSON, and a user's functions as TensorFlow graphs, without their code."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mfgtf import atomic
from mfgtf.backend import tf
from mfgtf.errors import InputError, admitted
from mfgtf.io.files import safety, versions
from mfgtf.io.files.schema import FUNCTIONS, build_problem
from mfgtf.problem.course import Course
from mfgtf.problem.external import External
from mfgtf.problem.family import Reading
from mfgtf.problem.functions.graph import Graph
from mfgtf.problem.functions.user import Stored
from mfgtf.problem.impact import Impact
from mfgtf.problem.interaction import Interaction
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import Cost, Crowd, Match, Price, Term
from mfgtf.units import Units

SAMPLER = "int32"  # the type of a sampler's arguments


class _Unsaved(Term):
    """Stands for a cost that called Python, and so could not be stored. Queries do not need it."""

    type = "python"

    def __init__(self, description: dict[str, Any]) -> None:
        self.description, self.weight = description, description["weight"]

    def price(self, units: Units, control: bool) -> Price:
        def refuse(crowd: Crowd) -> Any:
            raise InputError(
                "A cost of this run calls Python, so it was not stored. Solve the problem again to score it."
            )

        return refuse

    def describe(self) -> dict[str, Any]:
        return self.description


def describe(problem: Problem) -> dict[str, Any]:
    return {"format": versions.PROBLEM} | problem.describe()


def write(problem: Problem, folder: Path) -> None:
    atomic.write_json(folder / "problem.json", describe(problem), indent=None)
    if isinstance(problem, Course):
        np.savez(folder / "rows.npz", **problem.arrays())  # type: ignore[arg-type]
    if functions := _functions(problem):
        stored = {path: {dtype: graph.describe() for dtype, graph in each.items()} for path, each in functions.items()}
        atomic.write_json(folder / "functions.json", stored, indent=None)


def ops(problem: Problem) -> set[str]:
    """Return the kinds of op in the user's functions."""
    return {op for member in problem.members.values() for op in _ops(_functions(member))}


@admitted()
def read(folder: Path, trust: bool = False) -> Problem:
    """Return the stored problem. Unless the user gives their `trust`, only functions of plain arithmetic are run."""
    description = atomic.read_json(folder / "problem.json")
    if "snapshots" in description:
        versions.check("The problem", description["format"], versions.PROBLEM)
        with np.load(folder / "rows.npz") as arrays:
            return Course.restore(description, arrays)
    stored = _first_format(folder / "functions", trust) if (folder / "functions").exists() else _graphs(folder, trust)

    def read_python(path: str, table: dict[str, Any]) -> Any:
        if "bounded" in table:
            return External(stored(path), stored(f"{path}.sampler"), table["name"], table["bounded"])
        if "parameters" in table:
            reading = Reading(stored(path), table["parameters"])
            return Cost(reading, table["weight"]) if "weight" in table else reading
        if path in FUNCTIONS:
            return stored(path)
        if "kernel" in table:
            return Interaction(stored(path), table["weight"], of=table.get("of"))
        if "impact" in table:
            return Impact(stored(path), table["weight"], table.get("of"))
        return Cost(stored(path), table["weight"]) if table["portable"] else _Unsaved(table)

    return build_problem(description, read_python=read_python)


def _graphs(folder: Path, trust: bool) -> Callable[[str], Any]:
    described = atomic.read_json(folder / "functions.json") if (folder / "functions.json").exists() else {}
    functions = {
        path: Stored({dtype: Graph.restore(graph) for dtype, graph in each.items()}) for path, each in described.items()
    }
    safety.require_safe(_ops(functions), trust)
    return lambda path: functions[path][SAMPLER] if path.endswith(".sampler") else functions[path]


def _first_format(folder: Path, trust: bool) -> Callable[[str], Any]:
    """Format 1 kept the functions as a SavedModel. They are frozen as they are read."""
    with atomic.plain_folder() as plain:
        safety.vet_saved_model(own := shutil.copytree(folder, plain / "functions"), trust)
        holder = tf.saved_model.load(str(own))
    return lambda path: lambda *arguments: holder.functions[path](*arguments)


def _ops(functions: dict[str, Stored]) -> set[str]:
    return {op for graphs in functions.values() for graph in graphs.values() for op in graph.ops}


def _functions(problem: Problem) -> dict[str, Stored]:
    """Return the user's functions, each under its place in the description."""
    functions = {key: function.graphs for key, function in problem.functions.items()}
    start = "initial.guess" if getattr(problem, "earlier", None) else "initial"
    distributions = {start: getattr(problem.initial, "whole", problem.initial), "proposal": problem.proposal}
    distributions |= getattr(getattr(problem, "event_keys", None), "distributions", {})
    for role in ("running", "terminal"):
        for index, term in enumerate(getattr(problem, role)):
            if isinstance(term, Match):
                distributions[f"{role}[{index}].target"] = term.target
            elif isinstance(term, Interaction) and callable(term.kernel):
                functions[f"{role}[{index}]"] = term.kernel.graphs
            elif isinstance(term, Cost | Impact) and term.function and term.function.portable:
                functions[f"{role}[{index}]"] = term.function.graphs
    readings = getattr(getattr(problem, "statement", problem), "readings", {})
    functions |= {path: reading.function.graphs for path, reading in readings.items()}
    for path, distribution in distributions.items():
        if isinstance(distribution, External):
            functions[path] = distribution.log_prob.graphs
            functions[f"{path}.sampler"] = Stored({SAMPLER: distribution.sampler})
    return functions
