"""A named function of time, from a table or from two lists."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.errors import InputError, suggestion, within
from mfgtf.formulas.nodes import Series
from mfgtf.tables.options import TableOptions

COLUMNS = ("file", "time", "column")
DIALECT = ("sheet", "encoding", "separator", "decimal")


def read(key: str, given: Any, horizon: float) -> Series:
    """Take `{file, time, column}`, `{times, values}` or `(times, values)`. It must cover the whole horizon."""
    if isinstance(given, Mapping):
        given = (given["times"], given["values"]) if given.keys() == {"times", "values"} else _of_file(key, given)
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != 2:
        raise InputError(f"{key} is no series. Give a file with its time and column, or times and values.")
    times, values = checks.vector(f"{key}.times", given[0]), checks.vector(f"{key}.values", given[1])
    if len(times) != len(values):
        raise InputError(f"{key} has {len(times)} times and {len(values)} values. Give one value for each time.")
    order = np.argsort(times, kind="stable")
    times, values = times[order], values[order]
    for time in times[1:][np.diff(times) == 0][:1]:
        raise InputError(f"{key} has the time {time:g} twice. Give one value for each time.")
    if times[0] > 1e-9 * horizon or times[-1] < (1 - 1e-9) * horizon:
        raise InputError(
            f"{key} runs from {times[0]:g} to {times[-1]:g}, and the problem from 0 to {horizon:g}. Give rows that "
            "cover it, in the same unit of time."
        )
    return Series(times, values)


def _of_file(key: str, given: Mapping[str, Any]) -> Any:
    from mfgtf.tables import reader  # pandas takes a second to import

    for name in given.keys() - {*COLUMNS, *DIALECT}:
        raise InputError(f"{key}.{name} is not a known key. {suggestion(str(name), [*COLUMNS, *DIALECT])}")
    for name in COLUMNS:
        if not isinstance(given.get(name), str | Path):
            raise InputError(f"{key}.{name} is missing, or is not text. Give file, time and column, in quotes.")
    with within(f"{key}: "):
        options = TableOptions(**{name: given[name] for name in DIALECT if name in given})
        table = reader.Table(Path(given["file"]).expanduser(), options)
        columns = [table.find(given["time"]), table.find(given["column"])]
        return table.read(columns).numbers(columns).T
