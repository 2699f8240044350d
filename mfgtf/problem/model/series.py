"""A named function of time, from a table or from two lists."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array
from mfgtf.errors import InputError, suggestion, within
from mfgtf.io.tables.options import TableOptions
from mfgtf.problem.formulas.nodes import Series

LISTS, COLUMNS = ("times", "values"), ("file", "time", "column")
DIALECT = ("sheet", "encoding", "separator", "decimal")

Values = Callable[[Array], Array]  # returns those of some rows, or names one that is no number


def read(key: str, given: Any, horizon: float) -> Series:
    """Take `{file, time, column}`, `{times, values}` or `(times, values)`. The first two may have a `unit`.

    It must cover the whole horizon. A row that lies further out may lack its value.
    """
    if isinstance(given, list | tuple | np.ndarray) and len(given) == 2:
        given = dict(zip(LISTS, given, strict=True))
    if not isinstance(given, Mapping):
        raise InputError(f"{key} is no series. Give a file with its time and column, or times and values.")
    listed = bool(given.keys() & set(LISTS))
    known = [*(LISTS if listed else (*COLUMNS, *DIALECT)), "unit"]
    for name in given.keys() - set(known):
        raise InputError(f"{key}.{name} is not a known key. {suggestion(str(name), known)}")
    times, values = _of_lists(key, given) if listed else _of_file(key, given)
    order = np.argsort(times, kind="stable")
    times = times[order]
    if times[0] > 1e-9 * horizon or times[-1] < (1 - 1e-9) * horizon:
        raise InputError(
            f"{key} runs from {times[0]:g} to {times[-1]:g}, and the problem from 0 to {horizon:g}. Give rows that "
            "cover it, in the same unit of time."
        )
    for time in times[1:][np.diff(times) == 0][:1]:
        raise InputError(f"{key} has the time {time:g} twice. Give one value for each time.")
    try:
        return Series(times, values(order))
    except InputError:
        first, last = np.searchsorted(times, [1e-9 * horizon, (1 - 1e-9) * horizon])
        needed = slice(max(first - 1, 0), last + 1)
        return Series(times[needed], values(order[needed]))


def _of_lists(key: str, given: Mapping[str, Any]) -> tuple[Array, Values]:
    for name in (name for name in LISTS if np.ndim(given.get(name, 0)) != 1 or not len(given[name])):
        raise InputError(f"{key}.{name} must be a list, with an entry for each row.")
    if len(given["times"]) != len(given["values"]):
        counts = f"{len(given['times'])} times and {len(given['values'])} values"
        raise InputError(f"{key} has {counts}. Give one value for each time.")
    if np.asarray(given["times"]).dtype.kind in "fiu" and "unit" not in given:
        times = checks.vector(f"{key}.times", given["times"])
    else:
        from mfgtf.io.tables import elapsed  # pandas takes a second to import

        with within(f"{key}."):
            times = elapsed.read([str(own) for own in given["times"]], given.get("unit"), lambda at: f"times[{at:d}]")

    def values(rows: Array) -> Array:
        kept = np.isin(range(len(times)), rows)
        stated = [own if needed else 0.0 for own, needed in zip(given["values"], kept, strict=True)]
        return checks.vector(f"{key}.values", stated)[rows]

    return times, values


def _of_file(key: str, given: Mapping[str, Any]) -> tuple[Array, Values]:
    from mfgtf.io.tables import elapsed, reader

    for name in COLUMNS:
        if not isinstance(given.get(name), str | Path):
            raise InputError(f"{key}.{name} is missing, or is not text. Give file, time and column, in quotes.")
    with within(f"{key}: "):
        options = TableOptions(**{name: given[name] for name in DIALECT if name in given})
        table = reader.Table(Path(given["file"]).expanduser(), options, labels=[given["time"]])
        time, column = table.find(given["time"]), table.find(given["column"])
        frame = table.read([column]).frame
        cells = [str(own) for own in frame[time].astype(object).where(frame[time].notna(), "")]
        times = elapsed.read(
            cells,
            given.get("unit"),
            lambda at: f"{table.path}: row {frame.index[int(at)]}, column {table.names[time]}",
            table.decimal if table.written else ".",
        )

    def values(rows: Array) -> Array:
        with within(f"{key}: "):
            return reader.Rows(table, frame.iloc[np.sort(rows)]).numbers([column])[np.argsort(np.argsort(rows)), 0]

    return times, values
