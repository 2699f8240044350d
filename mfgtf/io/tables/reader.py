"""Tables of points: CSV, TSV, xlsx, NPY, Parquet and AnnData."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mfgtf import checks
from mfgtf.backend import Array
from mfgtf.errors import InputError, within
from mfgtf.io.tables import binary, dialect, rows, spelling, text, workbook
from mfgtf.io.tables.options import TableOptions
from mfgtf.io.tables.rows import key

# Before 3.1, pandas reads the last digit of some numbers wrongly unless it is asked not to.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
}


@dataclass(frozen=True)
class Rows:
    """A table's rows. The frame's columns count from 0, and its index is the row's number in the file."""

    table: "Table"
    frame: pd.DataFrame

    def numbers(self, columns: Sequence[int]) -> Array:
        """Return the columns as `[n, k]`, or name the first cell that is not a finite number."""
        values = np.empty((len(self.frame), len(columns)), self.table.float_type)
        for place, column in enumerate(columns):
            values[:, place] = rows.cell_numbers(self.frame[column], self.table.decimal)
        names = [self.table.names[column].removeprefix("column ") for column in columns]
        rows.require_finite(
            values,
            lambda row, place: f"{self.table.path}: row {self.frame.index[row]}, column {names[place]}",
            lambda row, place: self.frame[columns[place]].iloc[row],
        )
        return values


class Table:
    """An opened table, whose layout is known and whose rows are not yet read.

    Attributes:
        names: each column's header, or `column 1` and so on if `named` is false.
        numeric: the columns that hold measurements.
    """

    def __init__(self, path: Path, options: TableOptions, dim: int | None = None, labels: Sequence[str] = ()) -> None:
        """`labels` name columns that may hold anything, such as 1.5h."""
        self.path, self.decimal, self.float_type, self.encoding = path, ".", "float64", "utf-8"
        self._broken: dict[int, str] = {}
        self._array: pd.DataFrame | None = None
        self.annotated = (first := binary.mark(path)) == binary.HDF5
        if self.annotated or first == binary.PARQUET:
            self._open_frame(
                *binary.read_annotated(path, options.obsm) if self.annotated else binary.read_parquet(path)
            )
            return
        data = text.read_bytes(path)
        if data.startswith(b"\x93NUMPY"):
            self._open_array(data)
            return
        for mark, kind in _OTHER_FORMATS.items():
            if data.startswith(mark):
                raise InputError(f"{path} is {kind}. Save it as CSV, TSV, xlsx or NPY.")
        self._typed = data.startswith(b"PK\x03\x04")
        if self._typed:
            self._text = workbook.as_text(data, path, options.sheet)
        else:
            self._text, self.encoding = text.decode(data, path, options.encoding)
        if "\0" in self._text:
            raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")
        with within(f"{path}: "):
            self._layout = dialect.detect(
                self._text, "\t" if self._typed else options.mark, options.decimal, options.header, dim, labels
            )
        self.names, self.named, self.numeric = self._layout.names, self._layout.named, self._layout.numeric
        self.decimal = self._layout.decimal
        if self._typed:
            self.names = [workbook.plain(name) for name in self.names]
            self._broken = workbook.broken_columns(self._text, self._layout.skip, self.numeric)

    @property
    def written(self) -> bool:
        """Whether its numbers are text, with the table's `decimal` mark."""
        return self._array is None and not self._typed

    def find(self, name: str) -> int:
        """Return the column with this name, in any letter case."""
        with within(suffix=" If these are garbled, set encoding." if not "".join(self.names).isascii() else ""):
            return rows.find(self.path, self.names, name)

    def coordinates(self, wanted: Sequence[str] | None, apart: Sequence[int] = ()) -> list[int]:
        """Return the columns of the coordinates: all numeric ones but `apart`, matched by name to `wanted` if given."""
        free = [index for index in self.numeric if index not in apart]
        if wanted and self.named and (matched := rows.by_name(self.path, self.names, wanted)):
            return matched
        for index, fault in self._broken.items():
            if index not in apart:
                raise InputError(f"{self.path}: column {self.names[index].removeprefix('column ')} {fault}")
        if not free:
            raise InputError(f"{self.path} has no column of numbers for the coordinates. Add one.")
        if self.named:
            for index in free:
                self.find(self.names[index])  # refuses a repeated name
        return free

    def read(self, numeric: Sequence[int]) -> Rows:
        """Read every row that is not empty. Columns outside `numeric` stay text, exactly as written."""
        if self._array is not None:
            return Rows(self, self._array)
        form, width = self._layout, len(self.names)
        spare = range(width, width + 1 + min(self._spare_cells(), 64))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                warnings.simplefilter("error", pd.errors.ParserWarning)
                frame = pd.read_csv(
                    io.BytesIO(self._text.encode()),
                    sep=r"\s+" if form.separator == " " else form.separator,
                    decimal=form.decimal if form.decimal != form.separator else "\x01",
                    skiprows=form.skip,
                    names=range(spare.stop),
                    index_col=False,
                    dtype={index: object for index in range(spare.stop) if index not in numeric},
                    keep_default_na=False,
                    na_values=[""],
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    **_EXACT,
                )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            place = re.search(r"(line|row) (\d+)", str(error))
            row = f"row {int(place[2]) + (place[1] == 'row')}" if place else "a row"
            cause = "opens a quote that never closes" if "EOF" in str(error) else f"has more than {width} cells"
            raise InputError(f"{self.path}: {row} {cause}. Correct it.") from None
        frame.index += form.skip + 1
        for index in set(range(width)) - set(numeric) if self._typed else ():
            frame[index] = frame[index].map(workbook.plain, na_action="ignore").astype(object)
        return Rows(self, self._without_clutter(frame, spare, numeric))

    def _spare_cells(self) -> int:
        """Return how many empty cells a spreadsheet has left at the ends of rows."""
        lines = self._text[: 1 << 16].split("\n")
        return max(len(line) - len(line.rstrip(self._layout.separator + " ")) for line in lines)

    def _without_clutter(self, frame: pd.DataFrame, spare: range, numeric: Sequence[int]) -> pd.DataFrame:
        blank = frame.isna()
        for index in frame.columns[frame.dtypes.map(lambda dtype: dtype.kind == "O")]:
            filled = frame.index[~blank[index]]
            blank.loc[filled, index] = (
                frame.loc[filled, index].map(lambda cell: not spelling.tidy(str(cell))).astype(bool)
            )
        lone = frame.index[~blank[0] & blank.iloc[:, 1:].all(axis=1)]
        comments = [row for row in lone if str(frame.at[row, 0]).startswith("# ")] if frame[0].dtype.kind == "O" else []
        kept = ~blank.all(axis=1)
        kept[comments] = False
        overflow = kept & ~blank[list(spare)].all(axis=1)
        if overflow.any():
            raise InputError(
                f"{self.path}: row {overflow.idxmax()} has more than {spare.start} cells. Correct it, and quote any "
                "value that holds the separator."
            )
        frame = frame.loc[kept, : spare.start - 1]
        last = [key(str(frame[index].iloc[-1])).rstrip(":") for index in frame.columns if index not in numeric]
        if {"total", "totals", "sum", "grand total", "average", "mean"} & set(last):
            raise InputError(
                f"{self.path}: row {frame.index[-1]} looks like a summary, not a point. Remove or rename it."
            )
        return frame

    def _open_frame(self, frame: pd.DataFrame, coordinates: list[str]) -> None:
        if frame.empty:
            raise InputError(f"{self.path} has no rows. Give one point in each row.")
        self.named, self.names = True, [str(name) for name in frame.columns]
        self.numeric = [self.names.index(name) for name in coordinates]
        self._array = frame.set_axis(range(len(self.names)), axis=1).set_axis(range(1, len(frame) + 1))
        if all(self._array[index].dtype == np.float32 for index in self.numeric):
            self.float_type = "float32"

    def _open_array(self, data: bytes) -> None:
        try:
            array = np.load(io.BytesIO(data), allow_pickle=False)
        except (ValueError, EOFError, MemoryError):
            raise InputError(
                f"{self.path} is damaged or holds Python objects. Save a plain array of numbers."
            ) from None
        fields = array.dtype.names
        if (
            array.ndim not in ((1,) if fields else (1, 2))
            or not array.size
            or not (fields or array.dtype.kind in "fiub")
        ):
            raise InputError(
                f"{self.path} holds {array.dtype} of shape {list(array.shape)}. Save real numbers as [n, d]."
            )
        with within(f"{self.path}: "):
            checks.dimension(len(fields) if fields else array[0].size)
        columns = [array[name] for name in fields] if fields else list(array.reshape(len(array), -1).T)
        self.named, self.float_type = bool(fields), "float32" if array.dtype == np.float32 else "float64"
        self.names = list(fields or (f"column {index + 1}" for index in range(len(columns))))
        self.numeric = [index for index, values in enumerate(columns) if values.dtype.kind in "fiub"]
        cells = {index: values if index in self.numeric else values.astype(str) for index, values in enumerate(columns)}
        self._array = pd.DataFrame(cells, index=range(1, len(array) + 1))
