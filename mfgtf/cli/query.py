"""Answer a table of points. The result has the table's own rows and columns, then the signature's outputs."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfgtf.errors import InputError
from mfgtf.files.options import TableOptions
from mfgtf.serving.signatures import SIGNATURES
from mfgtf.training.settings import check_options, option

if TYPE_CHECKING:
    from mfgtf.files.tables import Rows, Table


@dataclass(frozen=True)
class Query:
    points: str | None = option(None, str, "The table of points.")
    signature: str = option(
        "transport", (*SIGNATURES, "simulate"), "What to compute; simulate is trajectory with noise."
    )
    seed: int = option(0, int, "Seed of the noise in simulate.")
    t: float | None = option(None, float, "The time (the table's column t, or else 0).")
    t0: float | None = option(None, float, "When transport starts (the column t0, or else 0).")
    t1: float | None = option(None, float, "When transport ends (the column t1, or else the horizon).")
    out: str | None = option(None, str, "The .csv or .tsv file to write (standard output).")

    def __post_init__(self) -> None:
        check_options(self)
        if not self.points:
            raise InputError("--points is missing. Name a table with one point in each row.")
        if self.out and Path(self.out).suffix.lower() not in (".csv", ".tsv"):
            raise InputError(f"out is {self.out!r}. Name a .csv or .tsv file.")
        if self.out and Path(self.out).resolve() == Path(self.points).resolve():
            raise InputError("out is the table of points, which would be lost. Name another file.")
        for name in ("t", "t0", "t1"):
            if getattr(self, name) is not None and name not in self.times:
                raise InputError(
                    f"--{name} is no input of {self.signature}, which takes {', '.join(self.inputs)}. Set --signature."
                )

    @property
    def inputs(self) -> tuple[str, ...]:
        return SIGNATURES.get(self.signature, ("x",))

    @property
    def times(self) -> tuple[str, ...]:
        return self.inputs[1:]


USAGE = "mfgtf query RUN --points=FILE [--signature=NAME] [--t=T] [--out=FILE.csv]"
OPTIONS = (Query, TableOptions)


def run(folder: str, query: Query, options: TableOptions) -> None:
    from mfgtf.cli import runs
    from mfgtf.files import table_writer, tables

    problem = runs.stored_problem(folder)
    names = problem.get("columns") or [f"x{axis + 1}" for axis in range(problem["dim"])]
    table = tables.Table(Path(str(query.points)), options, problem["dim"])
    taken = {tables.key(name) for name in names}
    clocks = {tables.key(n): i for i, n in enumerate(table.names) if tables.key(n) in {"t", "t0", "t1"} - taken}
    coordinates = table.coordinates(names, list(clocks.values()))
    if len(coordinates) != len(names):
        raise InputError(
            f"{table.path} has {len(coordinates)} coordinate columns, and the run has {len(names)}. "
            f"Name the coordinates {', '.join(names[:8])}{', ...' if len(names) > 8 else ''}."
        )
    rows = table.read([*coordinates, *(clocks[name] for name in query.times if name in clocks)])
    points = rows.numbers(coordinates)
    times = [_times(name, getattr(query, name), clocks.get(name), rows, problem["horizon"]) for name in query.times]
    solution = runs.load(folder)
    outputs = (
        solution.simulate(points, query.seed)._asdict()
        if query.signature == "simulate"
        else solution.query(query.signature, points, *times)
    )
    own = dict(zip(coordinates, points.T, strict=True))
    table_writer.write(_columns(table, rows, own, outputs, names), Path(query.out) if query.out else None)


def _times(name: str, flag: float | None, column: int | None, rows: "Rows", horizon: float) -> Any:
    from mfgtf.problem import checks

    if flag is not None or column is None:
        return checks.times(name, (horizon if name == "t1" else 0.0) if flag is None else flag, 1, horizon)
    times = rows.numbers([column])[:, 0]
    outside = (times < 0) | (times > horizon)
    if outside.any():
        place = f"row {rows.frame.index[outside.argmax()]}, column {name} is {times[outside][0]:g}"
        raise InputError(f"{rows.table.path}: {place}. Give a time from 0 to the horizon, {horizon:g}.")
    return times


def _columns(
    table: "Table", rows: "Rows", parsed: dict[int, Any], outputs: dict[str, Any], names: list[str]
) -> list[tuple[str, Any]]:
    """Return the input's columns and then the outputs. A trajectory has one row for each point and time."""
    repeats = outputs["times"].shape[1] if "times" in outputs else 1
    columns = [(name, parsed.get(i, rows.frame[i].to_numpy()).repeat(repeats)) for i, name in enumerate(table.names)]
    if "times" in outputs:
        outputs = {"time": outputs["times"].ravel(), "position": outputs["positions"].reshape(-1, len(names))}
    for output, values in outputs.items():
        parts = (
            [(output, values)]
            if values.ndim == 1
            else [(f"{output}_{n}", v) for n, v in zip(names, values.T, strict=True)]
        )
        columns += [(f"mfgtf_{name}" if name in table.names else name, part) for name, part in parts]
    return columns
