"""A problem kept in full: its description as JSON, and a user's functions as TensorFlow graphs, without their code."""

from pathlib import Path
from typing import Any

from mfgtf.backend import tf
from mfgtf.errors import InputError
from mfgtf.files import atomic, versions
from mfgtf.files.schema import build_problem
from mfgtf.problem.external import External
from mfgtf.problem.interaction import Interaction
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import Cost, Crowd, Match, Price, Term
from mfgtf.problem.units import Units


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
    if functions := _functions(problem):
        holder = tf.Module()
        holder.functions = functions
        holder.captured = [list(function.get_concrete_function().variables) for function in functions.values()]
        options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
        tf.saved_model.save(holder, str(folder / "functions"), signatures={}, options=options)


def read(folder: Path) -> Problem:
    holder = tf.saved_model.load(str(folder / "functions")) if (folder / "functions").exists() else None

    def stored(path: str) -> Any:
        # The closure keeps `holder` alive, and with it any variables.
        return lambda *arguments: holder and holder.functions[path](*arguments)

    def read_python(path: str, table: dict[str, Any]) -> Any:
        if "bounded" in table:
            return External(stored(path), stored(f"{path}.sampler"), table["name"], table["bounded"])
        if path == "drift":
            return stored(path)
        if "kernel" in table:
            return Interaction(stored(path), table["weight"])
        return Cost(stored(path), table["weight"]) if table["portable"] else _Unsaved(table)

    return build_problem(atomic.read_json(folder / "problem.json"), read_python=read_python)


def _functions(problem: Problem) -> dict[str, Any]:
    """Return the user's functions, each under its place in the description."""
    functions = {"drift": problem.drift.traced()} if problem.drift else {}
    distributions = {"initial": problem.initial, "proposal": problem.proposal}
    for role in ("running", "terminal"):
        for index, term in enumerate(getattr(problem, role)):
            if isinstance(term, Match):
                distributions[f"{role}[{index}].target"] = term.target
            elif isinstance(term, Interaction) and callable(term.kernel):
                functions[f"{role}[{index}]"] = term.kernel.traced()
            elif isinstance(term, Cost) and term.function.portable:
                functions[f"{role}[{index}]"] = term.function.traced()
    for path, distribution in distributions.items():
        if isinstance(distribution, External):
            specs = [tf.TensorSpec([], tf.int32), tf.TensorSpec([2], tf.int32)]
            functions[path] = distribution.log_prob.traced()
            functions[f"{path}.sampler"] = tf.function(distribution.sampler, input_signature=specs, autograph=False)
    return functions
