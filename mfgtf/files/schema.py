"""The keys of a problem file, and how they become a `Problem`. Values are checked by the problem's own classes."""

import typing
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from mfgtf import checks
from mfgtf.errors import InputError, suggestion, within
from mfgtf.files import versions
from mfgtf.geometry import features, plans
from mfgtf.problem import terms
from mfgtf.problem.distributions import Distribution, Gaussian, Mixture
from mfgtf.problem.impact import Impact
from mfgtf.problem.interaction import Interaction
from mfgtf.problem.points import Points
from mfgtf.problem.populations import SHARED, Populations
from mfgtf.problem.problem import Problem
from mfgtf.problem.steering import checked_power
from mfgtf.problem.uniform import Uniform

Table = dict[str, Any]
Vector = list[float] | float
Spread = float | list[float] | list[list[float]]
FUNCTIONS = ("drift", "control", "hamiltonian")  # keys that only a stored problem has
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
    domain: Table | None = None
    control: Table | None = None
    hamiltonian: Table | None = None
    parameters: Table = {}
    dynamics: Table = {}
    transport: Table = {}
    running: list[Table] = []
    terminal: list[Table] = []


class _Population(_Keys):
    name: str
    mass: float = 1.0


class _Transport(_Keys):
    weight: Spread | None = None
    power: float = 2.0
    max_speed: Vector | None = None


class _Dynamics(_Keys):
    state: list[list[float]] | None = None
    control: list[list[float]] | list[float] | None = None


class _Domain(_Keys):
    file: str | None = None
    wkt: str | None = None
    floor: Table | None = None
    walls: Table | None = None
    wall_thickness: float | None = None
    shared_edges: str | None = None
    openings: Table | None = None
    axes: list[int] | None = None


class _Uniform(_Keys):
    region: str | Table | None = None
    file: str | None = None
    low: Vector | None = None
    high: Vector | None = None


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
    obsm: str | None = None


class SnapshotsKeys(PointsKeys):
    time: str
    times: dict[str, float] | None = None
    growth: float | str | None = None
    diffusion: float | None = None


class _Course(_Keys):
    format: int = versions.PROBLEM
    dim: int | None = None
    diffusion: float | None = None
    snapshots: Table


class _Weighted(_Keys):
    weight: float | None = None


class _Quadratic(_Weighted):
    region: str | Table | None = None
    file: str | None = None
    axes: list[int] | None = None
    center: Vector | None = None
    matrix: list[float] | list[list[float]] | None = None


class _Obstacle(_Weighted):
    center: Vector
    cov: Spread
    axes: list[int] | None = None


class _Match(_Weighted):
    target: Table


class _Felt(_Weighted):
    of: str | list[str] | None = None


class _Congestion(_Felt):
    power: float | None = None


class _Interaction(_Felt):
    kernel: str
    length: float | None = None


DISTRIBUTIONS: dict[str, tuple[type[_Keys], Any]] = {
    "gaussian": (_Gaussian, Gaussian),
    "mixture": (_Mixture, Mixture),
    "uniform": (_Uniform, Uniform),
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
    "impact": (_Felt, Impact),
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


def _no_text(file: str) -> str:
    raise InputError("file cannot be read from here. Load the problem file with mfgtf.read_problem.")


def _no_python(path: str, table: Table) -> Any:
    if path == "control":
        raise InputError("control belongs in the table [dynamics]. Move it there.")
    raise InputError(f"{path} needs Python code, and a problem file runs none. State the problem in a .py file.")


def build_problem(
    description: Table,
    read_points: Callable[[PointsKeys, int | None], Points] = _no_points,
    read_python: Callable[[str, Table], Any] = _no_python,
    read_text: Callable[[str], str] = _no_text,
) -> Problem:
    """Return the problem that `description` states.

    Args:
        read_points: gives the cloud for a `points` table and the problem's `dim`, if stated.
        read_python: gives the user's object that was stored for a place in the description.
        read_text: gives the content of a file that the description names.
    """
    versions.check("The problem", description.get("format", versions.PROBLEM), versions.PROBLEM)
    if "population" in description:
        return _populations(description, lambda own: build_problem(own, read_points, read_python, read_text))
    top = _parse(_Problem, description, "")
    if top.dim is not None:
        checks.dimension(top.dim)

    def shape(stated: Any, file: str | None) -> Any:
        """Return a polygon's text, which may stand in place, or in a file that is named there or by `file`."""
        if stated and file:
            raise InputError("file is given beside the polygon itself. Give one of them.")
        if isinstance(stated, dict) and stated.keys() in ({"file"}, {"wkt"}):
            return shape(stated.get("wkt"), stated.get("file"))
        named = isinstance(stated, str) and stated.lower().endswith(
            (".wkt", ".json", ".geojson", ".txt", *features.DRAWINGS)
        )
        return read_text(file or stated) if file or named else stated

    drawing, floor, axes = None, None, None
    if top.domain is not None:
        plan = _parse(_Domain, top.domain, "domain.")
        with within("domain."):
            if not (plan.file or plan.wkt):
                raise InputError("file or wkt is missing. Give the floor plan as one of them.")
            drawing, axes = shape(plan.wkt, plan.file), plan.axes
        floor = plans.walkable("domain", drawing, **plan.model_dump(exclude={"file", "wkt", "axes"}))

    def distribution(table: Table, path: str) -> Distribution:
        if table.get("type") == "python":
            return read_python(path, table)
        if table.get("type") == "fitted" and "digest" in table:
            return Points.restore(table)
        keys, build = _typed(DISTRIBUTIONS, table, path)
        if isinstance(keys, PointsKeys):
            return read_points(keys, top.dim)
        with within(f"{path}."):
            arguments = keys.model_dump(exclude_none=True)
            if isinstance(keys, _Uniform):
                region = shape(keys.region, keys.file)
                arguments = {"region": floor if region == drawing else region, "low": keys.low, "high": keys.high}
            made = build(**arguments)
            checks.entries(
                {_Gaussian: "mean", _Uniform: "low"}.get(type(keys), "means[0]"), made.dim, top.dim or made.dim
            )
        return made

    def term(table: Table, path: str) -> terms.Term:
        if table.get("type") == "python":
            return read_python(path, table)
        if table.get("arrive") and isinstance(table.get("target"), dict) and "digest" in table["target"]:
            arriving = terms.KL(Points.restore(table["target"]), table["weight"])
            arriving.arrive = True
            return arriving
        named = {key: table[key] for key in ("weight", "center") if terms.Template.names_in({key: table.get(key)})}
        named = named if top.parameters else {}
        keys, build = _typed(TERMS, table | {key: _blanked(value) for key, value in named.items()}, path)
        arguments = keys.model_dump(exclude_none=True) | named
        if "target" in arguments:
            arguments["target"] = distribution(arguments["target"], f"{path}.target")
        with within(f"{path}."):
            if isinstance(keys, _Quadratic):
                arguments["region"] = shape(keys.region, arguments.pop("file", None))
            return build(**arguments)

    named = top.transport.pop("weight") if top.parameters and isinstance(top.transport.get("weight"), str) else None
    transport, dynamics = _parse(_Transport, top.transport, "transport."), _parse(_Dynamics, top.dynamics, "dynamics.")
    initial = distribution(top.initial, "initial")
    options: Table = {"drift": dynamics.state, "control": dynamics.control, "max_speed": transport.max_speed}
    options |= {"parameters": top.parameters} | ({"transport_weight": named} if named else {})
    with within("transport."):
        options["transport_power"] = checked_power(transport.power)
        if transport.weight is not None:
            steered = dynamics.control is not None or top.control is not None  # then the weight is over the controls
            options["transport_weight"] = (
                transport.weight if steered else checks.definite("weight", transport.weight, initial.dim)
            )
    if dynamics.state is not None and {len(dynamics.state), *map(len, dynamics.state)} != {initial.dim}:
        raise InputError(f"dynamics.state must be {initial.dim} × {initial.dim}. Give one row for each coordinate.")
    options |= {key: read_python(key, table) for key in FUNCTIONS if (table := getattr(top, key)) is not None}
    return Problem(
        initial,
        [term(table, f"running[{index}]") for index, table in enumerate(top.running)],
        [term(table, f"terminal[{index}]") for index, table in enumerate(top.terminal)],
        proposal=None if top.proposal is None else distribution(top.proposal, "proposal"),
        **top.model_dump(include={"horizon", "kind", "diffusion", "columns"}, exclude_none=True),
        domain=floor,
        domain_axes=axes,
        **options,
    )


def _blanked(value: Any) -> Any:
    """Put a number in place of each parameter's name, so that the rest can be checked."""
    return (
        list(map(_blanked, value))
        if isinstance(value, list)
        else 0.0
        if isinstance(value, str) and value.isidentifier()
        else value
    )


def _populations(description: Table, build: Callable[[Table], Problem]) -> Populations:
    tables, shared = (
        description["population"],
        {key: value for key, value in description.items() if key != "population"},
    )
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError("population must be a list of tables, each headed [[population]] with double brackets.")
    for key in shared.keys() - {*SHARED, "format"}:
        advice = "Give it in each [[population]]." if key in _Problem.model_fields else suggestion(key, SHARED)
        raise InputError(f"{key} is no key that populations share. {advice}")
    problems, masses = {}, []
    for index, table in enumerate(tables):
        keys = _parse(
            _Population, {key: table[key] for key in table.keys() & _Population.model_fields}, f"population[{index}]."
        )
        if keys.name in problems:
            raise InputError(f"population[{index}].name is {keys.name!r} again. Give each its own.")
        for key in table.keys() & SHARED:
            raise InputError(f"population[{index}].{key} is shared. Move it to the top of the file.")
        with within(f"population {keys.name!r}: "):
            problems[keys.name] = build(shared | {key: table[key] for key in table.keys() - _Population.model_fields})
        masses.append(keys.mass)
    return Populations(problems, masses)


def snapshots_keys(description: Table) -> tuple[SnapshotsKeys, int | None]:
    """Return the keys of a time course's description, and its `dim` if stated."""
    versions.check("The problem", description.get("format", versions.PROBLEM), versions.PROBLEM)
    if others := description.keys() & _Problem.model_fields.keys() - _Course.model_fields.keys():
        raise InputError(f"{min(others)} cannot be combined with snapshots, which state the whole problem. Remove it.")
    top = _parse(_Course, description, "")
    return _parse(SnapshotsKeys, {"diffusion": top.diffusion} | top.snapshots, "snapshots."), top.dim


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
        advice = suggestion(key, [*keys.model_fields, *["snapshots", "population"] * (not prefix)])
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
