"""The keys of a problem file, and how they become a `Problem`. Values are checked by the problem's own classes."""

import math
import re
import typing
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from mfgtf import checks
from mfgtf.errors import InputError, suggestion, within
from mfgtf.io.files import versions
from mfgtf.problem import terms
from mfgtf.problem.distributions import Distribution, Gaussian, Mixture
from mfgtf.problem.features import FORMULA_KEYS
from mfgtf.problem.formulas import parser
from mfgtf.problem.geometry import features, plans
from mfgtf.problem.impact import Impact
from mfgtf.problem.interaction import Interaction
from mfgtf.problem.model.formula import Formula
from mfgtf.problem.model.long_run import LongRun
from mfgtf.problem.points import Points
from mfgtf.problem.populations import SHARED, Populations
from mfgtf.problem.problem import Problem
from mfgtf.problem.steering import checked_power
from mfgtf.problem.uniform import Uniform

Table = dict[str, Any]
Vector = list[float] | float
Spread = float | list[float] | list[list[float]]
FUNCTIONS = ("drift", "control", "hamiltonian")  # keys that only a stored problem has
INHERITED = (  # by populations
    *("controls", "drift", "noise", "common_noise", "define", "series", "aggregates", "prices"),
    *("states", "draws", "entry", "guess"),
)
JOINED = ("jump", "exit")  # a population has its own beside those at the top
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
    initial: Table | None = None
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
    controls: Table = {}
    noise: Table = {}
    common_noise: Table = {}
    aggregates: Table = {}
    prices: Table = {}
    define: Table = {}
    series: Table = {}
    bounds: Table = {}
    periodic: list[str] = []
    discount: float | str | None = None
    guess: Table = {}
    states: Table = {}
    jump: list[Table] = []
    draws: Table = {}
    exit: list[Table] = []
    entry: Table = {}
    people: float | None = None


class _Formula(_Keys):
    cost: str | float | Table


class _LongRun(_Keys):
    type: str
    define: Table = {}
    guess: Table | None = None


class _Population(_Keys):
    name: str
    mass: float = 1.0


class _Transport(_Keys):
    weight: Spread | None = None
    power: float = 2.0
    max_speed: Vector | None = None
    jam_density: float | None = None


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
    exits: str | Table | None = None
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
    "formula": (_Formula, Formula),
    "long_run": (_Keys, LongRun),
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
    locate: Callable[[str], Any] = _no_text,
) -> Problem:
    """Return the problem that `description` states.

    Args:
        read_points: gives the cloud for a `points` table and the problem's `dim`, if stated.
        read_python: gives the user's object that was stored for a place in the description.
        read_text: gives the content of a file that the description names.
        locate: gives the path of such a file.
    """
    versions.check("The problem", description.get("format", versions.PROBLEM), versions.PROBLEM)
    if "population" in description:
        return _populations(description, lambda own: build_problem(own, read_points, read_python, read_text, locate))
    top = _parse(_Problem, description | ({"horizon": math.inf} if description.get("horizon") == "inf" else {}), "")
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

    drawing, floor, axes, exits = None, None, None, None
    if top.domain is not None:
        plan = _parse(_Domain, top.domain, "domain.")
        with within("domain."):
            if not (plan.file or plan.wkt):
                raise InputError("file or wkt is missing. Give the floor plan as one of them.")
            drawing, axes = shape(plan.wkt, plan.file), plan.axes
            exits = shape(plan.exits, None)
        picked = exits if isinstance(exits, dict) and not exits.keys() & {"coordinates", "features"} else None
        floor = plans.walkable(
            "domain", drawing, **plan.model_dump(exclude={"file", "wkt", "axes", "exits"}), apart=picked
        )
        exits = plans.exits_of("domain", drawing, picked, plan.floor) if picked else exits

    smooth = top.dim and top.dim - len(top.states)

    def distribution(table: Any, path: str, dim: int | None = smooth) -> Distribution:
        if not isinstance(table, dict):
            raise InputError(f'{path} must be a distribution, such as {{ type = "uniform", low = 0, high = 1 }}.')
        if table.get("type") == "python":
            return read_python(path, table)
        if table.get("type") == "fitted" and "digest" in table:
            return Points.restore(table)
        keys, build = _typed(DISTRIBUTIONS, table, path)
        if isinstance(keys, PointsKeys):
            return read_points(keys, dim)
        with within(f"{path}."):
            arguments = keys.model_dump(exclude_none=True)
            if isinstance(keys, _Uniform):
                region = shape(keys.region, keys.file)
                arguments = {"region": floor if region == drawing else region, "low": keys.low, "high": keys.high}
            made = build(**arguments)
            checks.entries({_Gaussian: "mean", _Uniform: "low"}.get(type(keys), "means[0]"), made.dim, dim or made.dim)
        return made

    def formulas(path: str, given: Any) -> Any:
        """Return what a description has under `path`, with stored functions and the paths of tables filled in."""
        if path == "entry.at" or path.startswith("draws."):
            return distribution(given, path, smooth if path == "entry.at" else None)
        if isinstance(given, list):
            return [formulas(f"{path}[{index}]", own) for index, own in enumerate(given)]
        if not isinstance(given, dict):
            return locate(given) if re.fullmatch(r"series\..*\.file", path) and isinstance(given, str) else given
        if given.get("type") == "python":
            return read_python(path, given)
        return {name: formulas(f"{path}.{name}", own) for name, own in given.items()}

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
        if "cost" in arguments:
            arguments["cost"] = formulas(f"{path}.cost", arguments["cost"])
        if "target" in arguments:
            arguments["target"] = distribution(arguments["target"], f"{path}.target")
        with within(f"{path}."):
            if isinstance(keys, _Quadratic):
                arguments["region"] = shape(keys.region, arguments.pop("file", None))
            return build(**arguments)

    named = top.transport.pop("weight") if top.parameters and isinstance(top.transport.get("weight"), str) else None
    transport, dynamics = _parse(_Transport, top.transport, "transport."), _parse(_Dynamics, top.dynamics, "dynamics.")
    if top.initial is None and not top.states:
        raise InputError("initial is missing. Add it.")
    rest = _parse(_LongRun, top.initial, "initial.") if top.initial and top.initial.get("type") == "long_run" else None
    table = rest.guess if rest else top.initial
    start = None if table is None else distribution(table, "initial.guess" if rest else "initial")
    initial, dim = LongRun(rest.define, start) if rest else start, len(top.states) + (start.dim if start else 0)
    options: Table = {"drift": dynamics.state, "control": dynamics.control, "max_speed": transport.max_speed}
    options |= {"people": top.people, "exits": exits, "jam_density": transport.jam_density}
    options |= {"parameters": top.parameters} | ({"transport_weight": named} if named else {})
    with within("transport."):
        if "power" in top.transport:
            options["transport_power"] = checked_power(transport.power)
        if transport.weight is not None:
            steered = dynamics.control is not None or top.control is not None  # then the weight is over the controls
            options["transport_weight"] = (
                transport.weight if steered else checks.definite("weight", transport.weight, dim)
            )
    if dynamics.state is not None and {len(dynamics.state), *map(len, dynamics.state)} != {dim}:
        raise InputError(f"dynamics.state must be {dim} × {dim}. Give one row for each coordinate.")
    if top.drift and top.drift.get("portable") is not True:
        if dynamics.state is not None:
            raise InputError("drift is given beside dynamics.state. Give one of them.")
        options["drift"], top.drift = formulas("drift", top.drift), None
    options |= {key: read_python(key, table) for key in FUNCTIONS if (table := getattr(top, key))}
    options |= {key: formulas(key, given) for key in FORMULA_KEYS if (given := getattr(top, key))}
    if description.get("controls") == {}:
        options["controls"] = {}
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
    tables = description["population"]
    shared = {key: value for key, value in description.items() if key != "population"}
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError("population must be a list of tables, each headed [[population]] with double brackets.")
    for key in shared.keys() - {*SHARED, *INHERITED, *JOINED, "format"}:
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
            own = {key: table[key] for key in table.keys() - _Population.model_fields}
            problems[keys.name] = build(shared | own | _inherited(shared, tables, table))
        masses.append(keys.mass)
    return Populations(problems, masses)


def _inherited(shared: Table, tables: list[Table], table: Table) -> Table:
    """Return a population's tables of names, with those at the top of the file, and the aggregates of others it reads.

    An aggregate at the top is a mean over everyone.
    """

    def of(owner: Table, key: str) -> Table:
        if not isinstance(found := owner.get(key, {}), dict):
            raise InputError(f"{key} must be a table, with a name for each entry.")
        return found

    def among(given: Any, names: list[Any]) -> Any:
        return {"of": names} | (given if isinstance(given, dict) and "mean" in given else {"mean": given})

    def listed(owner: Table, key: str) -> list[Any]:
        if not isinstance(found := owner.get(key, []), list):
            raise InputError(f"{key} must be a list of tables, each headed [[{key}]] with double brackets.")
        return found

    merged = {key: of(shared, key) | of(table, key) for key in INHERITED}
    events = {key: listed(shared, key) + listed(table, key) for key in JOINED}
    everyone = {
        name: among(own, [each.get("name") for each in tables]) for name, own in of(shared, "aggregates").items()
    }
    costs = [
        term.get("cost") for role in ("running", "terminal") for term in table.get(role, ()) if isinstance(term, dict)
    ]
    words = {word for text in _texts([costs, merged, events]) for word in parser.names_in(text)}
    mine = {name for own in merged.values() for name in own} | {
        *_texts(shared.get("columns")),
        *of(shared, "parameters"),
    }
    for name in sorted(words - mine):
        if len(owners := [each for each in tables if name in of(each, "aggregates")]) == 1:
            everyone[name] = among(owners[0]["aggregates"][name], [owners[0].get("name")])
    merged["aggregates"] = of(table, "aggregates") | {
        n: own for n, own in everyone.items() if n not in of(table, "aggregates")
    }
    return {key: own for key, own in (merged | events).items() if own and own != table.get(key)}


def _texts(given: Any) -> list[str]:
    """Return the formulas within some tables and lists, but for those that are read among other populations."""
    if isinstance(given, dict):
        given = [] if given.keys() & {"of", "file", "type"} else list(given.values())
    return (
        [text for own in given for text in _texts(own)] if isinstance(given, list) else [given] * isinstance(given, str)
    )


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
        advice = suggestion(key, [*keys.model_fields, *(["snapshots", "population"] if not prefix else [])])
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
