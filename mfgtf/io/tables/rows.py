"""The one reader of rows of numbers: arrays, masked arrays, sparse matrices and data frames, and a table's cells."""

import numbers
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array
from mfgtf.errors import InputError, suggestion
from mfgtf.io.tables import annotated, spelling


class Rows(NamedTuple):
    """`values [n, d]`, and the names that the columns came with, if any."""

    values: Array
    names: list[str] | None


def key(name: str) -> str:
    """Return a name without its case, its spacing or its Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find(owner: object, names: Sequence[str], name: str) -> int:
    """Return the place of a column among `names`, in any letter case."""
    found = [i for i, own in enumerate(names) if own == name] or [
        i for i, own in enumerate(names) if key(own) == key(name)
    ]
    if not found:
        raise InputError(f"{owner} has no column {name!r}. {suggestion(name, names)}")
    if len(found) > 1:
        raise InputError(f"{owner} has {len(found)} columns named {name!r}. Rename all but one.")
    return found[0]


def are_names(names: Sequence[str]) -> bool:
    """Say whether these are more than a data frame's own numbers for its columns."""
    return bool(names) and list(names) != [str(index) for index in range(len(names))]


def by_name(owner: object, names: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """Return the place of each wanted column, or `None` if no name is shared."""
    own = {key(name) for name in names}
    shared = [name for name in wanted if key(name) in own]
    if not shared:
        return None
    if absent := [name for name in wanted if name not in shared]:
        raise InputError(f"{owner} has the column {shared[0]!r} but not {absent[0]!r}. Use the same names throughout.")
    return [find(owner, names, name) for name in wanted]


def require_same(owner: object, names: Sequence[str], wanted: Sequence[str], remedy: str) -> None:
    """Refuse to match columns by position where both sides have names: lat,lon may meet longitude,latitude."""
    if are_names(names) and are_names(wanted) and not set(map(key, names)) & set(map(key, wanted)):
        raise InputError(
            f"{owner} has the columns {', '.join(names[:8])}, and not {', '.join(wanted[:8])}. Which is which? "
            f"Use the same names, or {remedy}."
        )


def cell_numbers(cells: Any, decimal: str = ".") -> Array:
    """Return a pandas column as floats, with NaN for what is not one. A cell that is a number is never read as text."""
    if cells.dtype.kind not in "fiub":
        cells = cells.astype(object).map(
            lambda cell: float(cell) if isinstance(cell, numbers.Real) else spelling.number(str(cell), decimal)
        )
    return cells.to_numpy(float, na_value=np.nan)


def require_finite(values: Array, place: Callable[[int, int], str], cell: Callable[[int, int], Any]) -> None:
    """Refuse the first entry of `values` that is not finite. `place` names it, and `cell` gives what stood there."""
    if np.isfinite(values).all():
        return
    import pandas as pd

    row, column = np.argwhere(~np.isfinite(values))[0]
    found = cell(row, column)
    state = "is missing" if np.all(pd.isna(found)) or not str(found).strip() else f"is {str(found)[:40]!r}"
    raise InputError(f"{place(row, column)} {state}. Give a finite number, or remove the row.")


def as_frame(value: Any) -> Any:
    """Return a pandas frame for any kind of table with named columns, and `None` for anything else."""
    kinds = {kind.__name__ for kind in type(value).__mro__}
    structured = isinstance(value, np.ndarray) and value.dtype.names
    if not (structured or isinstance(value, dict) or kinds & {"DataFrame", "Table"}):
        return None
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        return value
    try:
        return value.to_pandas() if hasattr(value, "to_pandas") else pd.DataFrame(value)
    except ValueError:
        raise InputError("The columns must be lists of one length.") from None


def read(name: str, value: Any, wanted: Sequence[str] | None = None) -> Rows:
    """Return rows as finite floats: float32 stays so, and all else is float64. A plain list is one column.

    Of a frame, the columns are those `wanted`, if it has any of those names, and otherwise all that hold
    measurements. Labels, dates and row numbers are set aside, as they are in a file.
    """
    if (frame := as_frame(value)) is not None:
        return _from_frame(name, frame, wanted)
    if hasattr(value, "toarray"):
        checks.dimension(value.shape[-1])
        value = value.toarray()
    values = checks.numbers(name, value, (2, 1), keep_single=True)
    return Rows(values.reshape(len(values), -1), None)


def queried(name: str, value: Any, names: Sequence[str], named: bool) -> Array:
    """Return query points as float64 `[N, d]`. There may be none, and one point may be a plain list.

    Args:
        names: the problem's coordinates.
        named: whether those are the user's own names, which a frame must then have too.
    """
    dim = len(names)
    if annotated.is_annotated(value):
        value = annotated.as_frame(value, annotated.key_of(list(names)) or "X")[0]
    if type(value).__name__ == "Series" and dim > 1:  # one row of a frame
        value = value.to_frame().T.infer_objects()
    if (frame := as_frame(value)) is not None:
        points, own = _from_frame(name, frame, names)
        require_same(name, own or (), names if named else (), "give an array in that order")
    elif 0 in getattr(value, "shape", ()) or (isinstance(value, list | tuple) and not value):
        return np.zeros((0, dim))
    else:
        points = checks.numbers(name, value.toarray() if hasattr(value, "toarray") else value, (2, 1, 0))
        if points.ndim < 2 and (dim == 1 or points.size == dim):
            points = points.reshape(-1, dim)
    if points.ndim != 2 or points.shape[1] != dim:
        raise InputError(f"{name} has shape {list(points.shape)}. Give [N, {dim}]: one row for each point.")
    return points.astype(float, copy=False)


def measured(frame: Any, count: int = 0) -> list[int]:
    """Return the columns that hold measurements: all the numeric ones, if there are just `count`."""
    numeric = [index for index in range(frame.shape[1]) if _holds_numbers(frame.iloc[:, index])]
    kept = [index for index in numeric if not _numbers_rows(str(frame.columns[index]), frame.iloc[:, index])]
    return numeric if not kept or len(numeric) == count else kept


def _from_frame(name: str, frame: Any, wanted: Sequence[str] | None) -> Rows:
    names = [str(label) for label in frame.columns]
    columns = by_name(name, names, wanted) if wanted else None
    if columns is None:
        columns = measured(frame, len(wanted or ()))
        if not columns:
            raise InputError(f"{name} has no column of numbers for the coordinates. Add one.")
        for index in columns:
            find(name, names, names[index])  # refuses a repeated name
        if unused := [label for index, label in enumerate(names) if index not in columns]:
            warnings.warn(f"{name}: not used as coordinates: {', '.join(unused[:12])}.", stacklevel=1)
    values = np.column_stack([cell_numbers(frame.iloc[:, index]) for index in columns])
    require_finite(
        values,
        lambda row, column: f"{name}: row {frame.index[row]}, column {names[columns[column]]}",
        lambda row, column: frame.iat[row, columns[column]],
    )
    return Rows(values, [names[index] for index in columns])


def _holds_numbers(cells: Any) -> bool:
    if cells.dtype.kind in "fiub" or cells.dtype.kind != "O" or cells.dtype.name == "category":
        return cells.dtype.kind in "fiub"
    filled = cells.dropna().iloc[:1000]
    filled = filled[~filled.map(str).astype(str).str.strip().str.casefold().isin(spelling.MISSING)]
    return len(filled) > 0 and 2 * np.isfinite(cell_numbers(filled)).sum() >= len(filled)


def _numbers_rows(name: str, cells: Any) -> bool:
    """Say whether a column of numbers only names the rows or their classes."""
    return bool(spelling.IDENTIFIER.fullmatch(name)) and not np.any(cell_numbers(cells) % 1 > 0)
