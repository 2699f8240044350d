"""Answer a table of points. The result has the table's own rows and columns, then the signature's outputs."""

import math
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfgtf.cli import flags
from mfgtf.errors import InputError, within
from mfgtf.io.tables.options import TableOptions
from mfgtf.serve.signatures import INPUTS, output_names
from mfgtf.settings import Sampling, check_options, option

if TYPE_CHECKING:
    from mfgtf.io.tables.reader import Rows, Table


@dataclass(frozen=True)
class Query:
    points: str | None = option(None, str, "The table of points.")
    columns: str | None = option(None, str, "Its own names for the run's coordinates, in their order.")
    signature: str = option(
        None,
        (*INPUTS, "simulate", "sample"),
        "What to compute (transport, or control after jumps or exits). simulate has noise; sample draws agents.",
    )
    seed: int = option(0, int, "Seed of simulate and of sample.")
    count: int | None = option(None, int, "The agents that sample draws (1,000).", 1)
    t: float | None = option(None, float, "The time (the table's column t, or else the first).", -math.inf)
    t0: float | None = option(None, float, "When transport starts (the column t0, or else the first).", -math.inf)
    t1: float | None = option(None, float, "When transport ends (the column t1, or else the last).", -math.inf)
    out: str | None = option(None, str, "The .csv or .tsv file to write, or a copy of the .h5ad (standard output).")
    population: str | None = option(None, str, "Whose rows they are (the table's column population).")
    parameters: str | None = option(None, str, "Their values, as in toll=30,gx=0 (the table's columns of those names).")
    aggregates: str | None = option(None, str, "Under common noise, their present values, as in capital=4 (likewise).")
    label: str | None = option(None, str, "A column of labels: add each row's likely one at t1, and their transitions.")

    def __post_init__(self) -> None:
        check_options(self)
        if self.signature == "sample":
            return self._require_no_table()
        if self.count:
            raise InputError("--count goes with --signature=sample. Add that, or leave it out.")
        if not self.points:
            raise InputError("--points is missing. Name a table with one point in each row.")
        if not self.signature:  # which depends on the run
            return
        copies = self.points.lower().endswith(".h5ad") and bool(self.times)
        if self.out and Path(self.out).suffix.lower() not in (".csv", ".tsv", *([".h5ad"] if copies else [])):
            raise InputError(f"out is {self.out!r}. Name a .csv or .tsv file{', or an .h5ad' if copies else ''}.")
        if self.label and (self.signature != "transport" or not self.out):
            raise InputError("--label goes with the transport signature, and needs --out to name its files by.")
        if self.out and Path(self.out).resolve() == Path(self.points).resolve():
            raise InputError("out is the table of points, which would be lost. Name another file.")
        for name in ("t", "t0", "t1"):
            if getattr(self, name) is not None and name not in self.times:
                raise InputError(
                    f"--{name} is no input of {self.signature}, which takes {', '.join(self.inputs)}. Set --signature."
                )

    def _require_no_table(self) -> None:
        for name in (
            name for name in ("points", "columns", "t0", "t1", "aggregates", "label") if getattr(self, name) is not None
        ):
            raise InputError(f"--{name} is no input of sample, which draws its own agents. Leave it out.")
        if self.out and Path(self.out).suffix.lower() not in (".csv", ".tsv"):
            raise InputError(f"out is {self.out!r}. Name a .csv or .tsv file.")

    @property
    def inputs(self) -> tuple[str, ...]:
        return INPUTS.get(self.signature, ("x",))

    @property
    def times(self) -> tuple[str, ...]:
        return tuple(name for name in self.inputs if name != "x")


USAGE = """mfgtf query RUN --points=FILE [--signature=NAME] [--t=T] [--out=FILE.csv]
       mfgtf query RUN --signature=sample [--count=N] [--t=T] [--out=FILE.csv]"""
OPTIONS = (Query, TableOptions)


def run(folder: str, query: Query, options: TableOptions) -> None:
    import numpy as np

    from mfgtf.cli import runs
    from mfgtf.io.tables import binary, writer

    problem = runs.stored_problem(folder)
    if query.signature == "sample":
        return _sample(folder, problem, query)
    query = replace(query, signature=query.signature or _usual_signature(problem))
    names = problem.get("columns") or [f"x{axis + 1}" for axis in range(problem["dim"])]
    table, coordinates, clocks = _opened(problem, names, query, options)
    labels = table.find(query.label) if query.label else None
    others = (*query.times, *problem.get("parameters", ()), *_observed(problem))
    rows = table.read([*coordinates, *(clocks[name] for name in others if name in clocks)])
    cells = {at: rows.frame[at] for at in coordinates if _words(problem, names[coordinates.index(at)])}
    for at, own in cells.items():
        words = _words(problem, names[coordinates.index(at)])
        rows.frame[at] = own.astype(str).str.strip().replace({word: str(place) for place, word in enumerate(words)})
    points = rows.numbers(coordinates) if coordinates else np.zeros((len(rows.frame), 0))
    times = [_times(name, getattr(query, name), clocks, rows, problem) for name in query.times]
    which = _population(problem, query, clocks, rows) | _parameters(problem, query, clocks, rows)
    solution = runs.load(folder)
    which |= _aggregates(solution.problem, query, clocks, rows)
    if query.signature == "simulate":
        outputs = solution.simulate(points, query.seed, **which)._asdict()
    else:
        inputs = [points, *times] if coordinates else [np.resize(times[0], len(points))]
        outputs = solution.query(query.signature, *inputs, **which)
    if labels is not None:
        outputs |= _fates(solution, points, times, rows.frame[labels], Path(str(query.out)), table.encoding)
    if (query.out or "").lower().endswith(".h5ad"):
        binary.write_annotated(table.path, outputs, Path(str(query.out)))
    else:
        own = dict(zip(coordinates, points.T, strict=True)) | {at: own.to_numpy() for at, own in cells.items()}
        columns = _columns(table, rows, own, outputs, names, output_names(solution.problem))
        writer.write(columns, Path(query.out) if query.out else None, table.encoding)


def _sample(folder: str, problem: dict[str, Any], query: Query) -> None:
    from mfgtf.cli import runs
    from mfgtf.io.tables import writer

    values = _by_name("parameters", query.parameters, list(problem.get("parameters", ["name"])))
    solution = runs.load(folder)[query.population] if query.population else runs.load(folder)
    agents = solution.sample(query.count or Sampling.count, query.t, query.seed, **values)
    writer.write_frame(agents, Path(query.out) if query.out else None)


def _usual_signature(problem: dict[str, Any]) -> str:
    each = problem.get("population", [problem])
    if not any(own.keys() & {"jump", "exit", "entry"} for own in each):
        return "transport"
    if any(own.get("controls") for own in each):
        return "control"
    if any(table.get("optional") for own in each for table in own.get("exit", ())):
        return "leaves"
    return "velocity"


def _words(problem: dict[str, Any], name: str) -> list[str]:
    """Return those that name an axis's values, if it has any."""
    given = problem.get("population", [problem])[0].get("states", {}).get(name, ())
    return [own for own in (given["values"] if isinstance(given, dict) else given) if isinstance(own, str)]


def _opened(
    problem: dict[str, Any], names: list[str], query: Query, options: TableOptions
) -> tuple["Table", list[int], dict[str, int]]:
    """Return the table, its coordinates, and its other inputs' columns. That of the snapshots' time is `own`."""
    from mfgtf.io.tables import annotated, reader, rows

    own = problem.get("snapshots", {}).get("clock", {}).get("column", "t")
    stated = problem.get("columns") or ()
    options = replace(options, obsm=options.obsm or annotated.key_of(names))
    table = reader.Table(Path(str(query.points)), options, problem["dim"] if "x" in query.inputs else None, [own])
    keys = {
        reader.key(name): index
        for index, name in enumerate(table.names)
        if reader.key(name) not in map(reader.key, names)
    }
    clocks: dict[str, int] = {
        name: keys[name]
        for name in ("t", "t0", "t1", *(["population"] if "population" in problem else []))
        if name in keys and not ("snapshots" in problem and name == reader.key(own))
    }
    named = (*problem.get("parameters", ()), *_observed(problem))
    clocks |= {name: keys[reader.key(name)] for name in named if reader.key(name) in keys}
    if "x" not in query.inputs:
        return table, [], clocks
    if reader.key(own) in keys and ("snapshots" in problem or query.label):
        clocks["own"] = keys[reader.key(own)]
    if picked := flags.listed(query.columns):
        coordinates = [table.find(name) for name in picked]
        clocks = {name: index for name, index in clocks.items() if index not in coordinates}
    else:
        coordinates = table.coordinates(names, [*clocks.values(), *([table.find(query.label)] if query.label else [])])
        found = [table.names[index] for index in coordinates if table.named]
        rows.require_same(table.path, found, stated, "list them in that order with --columns")
    if len(coordinates) != len(names):
        raise InputError(
            f"{table.path} has {len(coordinates)} coordinate columns, and the run has {len(names)}. "
            f"Name the coordinates {', '.join(names[:8])}{', ...' if len(names) > 8 else ''}."
        )
    return table, coordinates, clocks


def _times(name: str, flag: float | None, clocks: dict[str, int], rows: "Rows", problem: dict[str, Any]) -> Any:
    from mfgtf import checks
    from mfgtf.io.tables import timeline

    course, table = problem.get("snapshots", {}), rows.table
    endless = problem["horizon"] == "inf"
    first, *_, last = course.get("times", (0.0, 1.0 if endless else problem["horizon"]))
    span = (-math.inf, math.inf) if endless else (first, last)
    column = clocks.get(name, None if name == "t1" else clocks.get("own"))
    if flag is not None or column is None:
        return checks.times(name, (last if name == "t1" else first) if flag is None else flag, 1, span)
    if name in clocks:
        times = rows.numbers([column])[:, 0]
    else:
        labels = course.get("clock", {}).get("labels")
        times = timeline.read(f"{table.path}: column {table.names[column]}", rows.frame[column], labels, table.decimal)[
            0
        ]
    outside = checks.outside_span(times, span)
    if outside.any():
        place = f"row {rows.frame.index[outside.argmax()]}, column {table.names[column]} is {times[outside][0]:g}"
        raise InputError(f"{table.path}: {place}. Give a time from {first:g} to the horizon, {last:g}.")
    return times


def _population(problem: dict[str, Any], query: Query, columns: dict[str, int], rows: "Rows") -> dict[str, Any]:
    from mfgtf.problem.selection import ByPopulation

    if "population" not in problem:
        if query.population:
            raise InputError("--population is given, but this run has only one. Leave it out.")
        return {}
    selector = ByPopulation([each["name"] for each in problem["population"]])
    if query.label:
        raise InputError("--label needs a run with one population. Leave it out.")
    if query.signature == "aggregates":
        return {}
    if query.population or "population" not in columns:
        return {"population": selector.rows(query.population, len(rows.frame))}
    cells = rows.frame[columns["population"]].astype(str).str.strip()
    for row, cell in cells.drop_duplicates().items():
        with within(f"{rows.table.path}: row {row}, column "):
            selector.rows(cell, 1)
    return {"population": selector.rows(cells.to_numpy(), len(cells))}


def _parameters(problem: dict[str, Any], query: Query, columns: dict[str, int], rows: "Rows") -> dict[str, Any]:
    from mfgtf.problem.selection import ByParameters

    if "parameters" not in problem:
        if query.parameters:
            raise InputError("--parameters is given, but this run has none. Leave it out.")
        return {}
    if query.label:
        raise InputError("--label needs a run without parameters. Leave it out.")
    selector = ByParameters(problem["parameters"])
    given, own = _named("parameters", query.parameters, selector.names, columns, rows)
    for name, values in own.items():
        alone = ByParameters({name: problem["parameters"][name]})
        for row in rows.frame.index[~alone.valid(values)][:1]:
            raise InputError(f"{rows.table.path}: row {row}, column {name} is out of range. Give {alone.advice}.")
    return {"parameters": selector.rows(own | given, len(rows.frame))}


def _observed(problem: dict[str, Any]) -> list[str]:
    """Return the names of the aggregates, if they are an input."""
    each = problem.get("population", [problem])
    return (
        [name for own in each for name in own.get("aggregates", ())]
        if any("common_noise" in own for own in each)
        else []
    )


def _aggregates(problem: Any, query: Query, columns: dict[str, int], rows: "Rows") -> dict[str, Any]:
    selector = next((own for own in problem.selectors if own.name == "aggregates"), None)
    if not selector or query.signature == "simulate":
        if query.aggregates:
            fault = "simulate takes them of the table's own rows" if selector else "this run has no common noise"
            raise InputError(f"--aggregates is given, but {fault}. Leave it out.")
        return {}
    given, own = _named("aggregates", query.aggregates, selector.names, columns, rows)
    return {"aggregates": selector.rows(own | given, len(rows.frame))}


def _named(
    flag: str, text: str | None, names: list[str], columns: dict[str, int], rows: "Rows"
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the values that a flag gives by name, and those of the other `names` that the table has."""
    given = _by_name(flag, text, names)
    return given, {name: rows.numbers([columns[name]])[:, 0] for name in names if name in columns and name not in given}


def _by_name(flag: str, text: str | None, names: list[str]) -> dict[str, Any]:
    from mfgtf.io.tables import spelling

    pairs = (pair.partition("=") for pair in (text or "").split(",") if pair)
    given = {name.strip(): spelling.number(value, ".") for name, _, value in pairs}
    if None in given.values():
        raise InputError(f"--{flag} is {text!r}. Give a number for each name, as in {names[0]}=1.")
    return given


def _fates(solution: Any, points: Any, times: list[Any], labels: Any, out: Path, encoding: str) -> dict[str, Any]:
    """Write the transitions and their figure beside `out`, and return the rows' own answers."""
    import numpy as np

    from mfgtf.io.tables import writer
    from mfgtf.serve import fates
    from mfgtf.serve.figures import plots

    if np.ptp(times[1]):
        raise InputError("--label needs one time for all the rows to end at. Set --t1.")
    found = fates.of_rows(solution, points, np.broadcast_to(times[0], len(points)), labels, times[1][0])
    table, stem = found.transitions.reset_index(allow_duplicates=True), f"{out.with_suffix('')}-transitions"
    writer.write_frame(table, Path(f"{stem}.csv"), encoding)
    plots.save(found.figure(), Path(f"{stem}.png"))
    print(f"Transitions: {stem}.csv and {stem}.png", file=sys.stderr)
    return {"fate": found.fate.astype(object), "fate_share": found.share}


def _columns(
    table: "Table",
    rows: "Rows",
    parsed: dict[int, Any],
    outputs: dict[str, Any],
    names: list[str],
    stated: dict[str, list[str]],
) -> list[tuple[str, Any]]:
    """Return the input's columns and then the outputs. A trajectory has one row for each point and time."""
    repeats = outputs["times"].shape[1] if "times" in outputs else 1
    columns = [(name, parsed.get(i, rows.frame[i].to_numpy()).repeat(repeats)) for i, name in enumerate(table.names)]
    if "times" in outputs:
        left = {"left": outputs["left"].repeat(repeats)} if "left" in outputs else {}
        outputs = {"time": outputs["times"].ravel(), "position": outputs["positions"].reshape(-1, len(names))} | left
    for output, values in outputs.items():
        axes = names if values.shape[1:] == (len(names),) else range(1, values.shape[-1] + 1)  # controls may be fewer
        axes = stated.get(output, axes)
        parts = (
            [(output, values)]
            if values.ndim == 1
            else [(f"{output}_{a}", v) for a, v in zip(axes, values.T, strict=True)]
        )
        columns += [(f"mfgtf_{name}" if name in table.names else name, part) for name, part in parts]
    return columns
