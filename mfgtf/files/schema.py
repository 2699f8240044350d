"""The keys of a problem file, and how they become a `Problem`. Values are checked by the problem's own classes."""

import typing
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from mfgtf.errors import InputError, suggestion, within
from mfgtf.files import versions
from mfgtf.problem import checks, terms
from mfgtf.problem.distributions import Distribution, Gaussian, Mixture
from mfgtf.problem.interaction import Interaction
from mfgtf.problem.points import Points
from mfgtf.problem.problem import Problem

Table = dict[str, Any]
Vector = list[float] | float
Spread = float | list[float] | list[list[float]]
Keys = TypeVar("Keys", bound="_Keys")


class _Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class _Problem(_Keys):
    format: int = versions.PROBLEM
    dim: int | None = None
    horizon: float | None = None
    kind: str | None = None
    diffusion: float | None = None
    columns: list[str] | None = None
    initial: Table
    proposal: Table | None = None
    drift: Table | None = None
    transport: Table = {}
    running: list[Table] = []
    terminal: list[Table] = []


class _Transport(_Keys):
    weight: Spread | None = None


class _Gaussian(_Keys):
    mean: Vector
    cov: Spread


class _Mixture(_Keys):
    means: list[list[float]] | list[float]
    cov: Spread | None = None
    covs: list[Spread] | None = None
    weights: list[float] | None = None


class PointsKeys(_Keys):
    file: str
    where: dict[str, bool | int | float | str] = {}
    weights: str | None = None
    columns: Annotated[list[str], Field(min_length=1)] | None = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None


class _Weighted(_Keys):
    weight: float | None = None


class _Quadratic(_Weighted):
    center: Vector | None = None


class _Obstacle(_Weighted):
    center: Vector
    cov: Spread
    axes: list[int] | None = None


class _Match(_Weighted):
    target: Table


class _Congestion(_Weighted):
    power: float | None = None


class _Interaction(_Weighted):
    kernel: str
    length: float | None = None


DISTRIBUTIONS: dict[str, tuple[type[_Keys], Any]] = {
    "gaussian": (_Gaussian, Gaussian),
    "mixture": (_Mixture, Mixture),
    "points": (PointsKeys, Points),
}
TERMS: dict[str, tuple[type[_Keys], Any]] = {
    "quadratic": (_Quadratic, terms.Quadratic),
    "obstacle": (_Obstacle, terms.Obstacle),
    "entropy": (_Weighted, terms.Entropy),
    "kl": (_Match, terms.KL),
    "least_squares": (_Match, terms.LeastSquares),
    "congestion": (_Congestion, terms.Congestion),
    "interaction": (_Interaction, Interaction),
}
_WANTED = {
    float: "a number, without quotes",
    int: "a whole number, without quotes",
    str: "text in quotes",
    bool: "true or false",
    Table: "a table, written [{key}] or {{ key = value }}",
    list[Table]: "a list of tables, each headed [[{key}]] with double brackets",
    list[str]: "a list of names in quotes",
    list[int]: "a list of whole numbers",
}


def _no_points(keys: PointsKeys, dim: int | None) -> Points:
    raise InputError("file cannot be read from here. Load the problem file with mfgtf.read_problem.")


def _no_python(path: str, table: Table) -> Any:
    raise InputError(f"{path} needs Python code, and a problem file runs none. State the problem in a .py file.")


def build_problem(
    description: Table,
    read_points: Callable[[PointsKeys, int | None], Points] = _no_points,
    read_python: Callable[[str, Table], Any] = _no_python,
) -> Problem:
    """Return the problem that `description` states.

    Args:
        read_points: gives the cloud for a `points` table and the problem's `dim`, if stated.
        read_python: gives the user's object that was stored for a place in the description.
    """
    versions.check("The problem", description.get("format", versions.PROBLEM), versions.PROBLEM)
    top = _parse(_Problem, description, "")
    if top.dim is not None:
        checks.dimension(top.dim)

    def distribution(table: Table, path: str) -> Distribution:
        if table.get("type") == "python":
            return read_python(path, table)
        if table.get("type") == "fitted" and "digest" in table:
            return Points.restore(table)
        keys, build = _typed(DISTRIBUTIONS, table, path)
        if isinstance(keys, PointsKeys):
            return read_points(keys, top.dim)
        with within(f"{path}."):
            made = build(**keys.model_dump(exclude_none=True))
            checks.entries("mean" if isinstance(keys, _Gaussian) else "means[0]", made.dim, top.dim or made.dim)
        return made

    def term(table: Table, path: str) -> terms.Term:
        if table.get("type") == "python":
            return read_python(path, table)
        keys, build = _typed(TERMS, table, path)
        arguments = keys.model_dump(exclude_none=True)
        if "target" in arguments:
            arguments["target"] = distribution(arguments["target"], f"{path}.target")
        with within(f"{path}."):
            return build(**arguments)

    weight = _parse(_Transport, top.transport, "transport.").weight
    initial = distribution(top.initial, "initial")
    with within("transport."):
        options = {} if weight is None else {"transport_weight": checks.definite("weight", weight, initial.dim)}
    return Problem(
        initial,
        [term(table, f"running[{index}]") for index, table in enumerate(top.running)],
        [term(table, f"terminal[{index}]") for index, table in enumerate(top.terminal)],
        drift=None if top.drift is None else read_python("drift", top.drift),
        proposal=None if top.proposal is None else distribution(top.proposal, "proposal"),
        **top.model_dump(include={"horizon", "kind", "diffusion", "columns"}, exclude_none=True),
        **options,  # type: ignore[arg-type]
    )


def _typed(kinds: dict[str, tuple[type[_Keys], Any]], table: Table, path: str) -> tuple[_Keys, Any]:
    """Parse a table by its `type`, and return its keys and what builds it."""
    kind = table.get("type")
    if kind is None:
        raise InputError(f"{path}.type is missing. {suggestion('', kinds)}")
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"{path}.type is {kind!r}. {suggestion(str(kind), kinds)}")
    keys, build = kinds[kind]
    return _parse(keys, {key: value for key, value in table.items() if key != "type"}, f"{path}."), build


def _parse(keys: type[Keys], table: Table, prefix: str) -> Keys:
    try:
        return keys.model_validate(table)
    except ValidationError as error:
        # A misspelt key also makes the right one missing, and is the more useful of the two to hear about.
        first = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    key = str(first["loc"][0])
    if first["type"] == "extra_forbidden":
        advice = suggestion(key, keys.model_fields)
        if prefix and key in _Problem.model_fields:
            advice = "It belongs at the top of the file, above the first [table]."
        raise InputError(f"{prefix}{key} is not a known key. {advice}")
    if first["type"] == "missing":
        raise InputError(f"{prefix}{key} is missing. Add it.")
    annotation = keys.model_fields[key].annotation
    kinds = [kind for kind in typing.get_args(annotation) if kind is not type(None)]
    wanted = _WANTED.get(annotation) or (_WANTED.get(kinds[0]) if len(kinds) == 1 else None)  # type: ignore[arg-type]
    wanted = wanted or {"columns": _WANTED[list[str]], "where": "a table such as {{ day = 3 }}"}.get(key)
    shown = repr(table[key]) if len(repr(table[key])) < 60 else f"{repr(table[key])[:57]}..."
    raise InputError(f"{prefix}{key} is {shown}. Give {(wanted or 'numbers, without quotes').format(key=key)}.")
