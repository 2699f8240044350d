"""Tables of points: CSV, TSV, xlsx and NPY."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mfgtf.backend import Array
from mfgtf.errors import InputError, suggestion, within
from mfgtf.files import layout, text
from mfgtf.files.options import TableOptions
from mfgtf.problem import checks

MAX_WORKBOOK_BYTES = 2 << 30  # unpacked
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"\x1f\x8b": "compressed",
    b"PAR1": "Parquet",
    b"%PDF": "a PDF",
}


def key(name: str) -> str:
    """Return a name without its case, its spacing or its Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclass(frozen=True)
class Rows:
    """A table's rows. The frame's columns count from 0, and its index is the row's number in the file."""

    table: "Table"
    frame: pd.DataFrame

    def numbers(self, columns: Sequence[int]) -> Array:
        """Return the columns as `[n, k]`, or name the first cell that is not a finite number."""
        values = np.empty((len(self.frame), len(columns)))
        for place, column in enumerate(columns):
            cells = self.frame[column]
            if cells.dtype.kind not in "fiu":
                cells = cells.map(
                    lambda cell: cell if type(cell) in (float, int) else text.number(str(cell), self.table.decimal)
                )
            values[:, place] = cells.to_numpy(float, na_value=np.nan)
        if not np.isfinite(values).all():
            row, place = np.argwhere(~np.isfinite(values))[0]
            cell = self.frame[columns[place]].iloc[row]
            found = "is missing" if pd.isna(cell) or not str(cell).strip() else f"is {str(cell)[:40]!r}"
            name = self.table.names[columns[place]].removeprefix("column ")
            raise InputError(
                f"{self.table.path}: row {self.frame.index[row]}, column {name} "
                f"{found}. Give a finite number, or remove the row."
            )
        return values


class Table:
    """An opened table, whose layout is known and whose rows are not yet read.

    Attributes:
        names: each column's header, or `column 1` and so on if `named` is false.
        numeric: the columns that hold measurements.
    """

    def __init__(self, path: Path, options: TableOptions, dim: int | None = None) -> None:
        self.path, self.decimal = path, "."
        self._array: pd.DataFrame | None = None
        data = text.read_bytes(path)
        if data.startswith(b"\x93NUMPY"):
            self._open_array(data)
            return
        for mark, kind in _OTHER_FORMATS.items():
            if data.startswith(mark):
                raise InputError(f"{path} is {kind}. Save it as CSV, TSV, xlsx or NPY.")
        workbook = data.startswith(b"PK\x03\x04")
        self._text = (
            _sheet_as_text(data, path, options.sheet) if workbook else text.decode(data, path, options.encoding)
        )
        with within(f"{path}: "):
            self._layout = layout.detect(
                self._text, "\t" if workbook else options.mark, options.decimal, options.header, dim
            )
        self.names, self.named, self.numeric = self._layout.names, self._layout.named, self._layout.numeric
        self.decimal = self._layout.decimal

    def find(self, name: str) -> int:
        """Return the column with this name, in any letter case."""
        found = [i for i, own in enumerate(self.names) if own == name] or [
            i for i, own in enumerate(self.names) if key(own) == key(name)
        ]
        if not found:
            raise InputError(f"{self.path} has no column {name!r}. {suggestion(name, self.names)}")
        if len(found) > 1:
            raise InputError(f"{self.path} has {len(found)} columns named {name!r}. Rename all but one.")
        return found[0]

    def coordinates(self, wanted: Sequence[str] | None, apart: Sequence[int] = ()) -> list[int]:
        """Return the columns of the coordinates: all numeric ones but `apart`, matched by name to `wanted` if given."""
        free = [index for index in self.numeric if index not in apart]
        own = {key(name) for name in self.names} if self.named else set()
        shared = [name for name in wanted or () if key(name) in own]
        if wanted and len(shared) == len(wanted):
            return [self.find(name) for name in wanted]
        if shared and wanted:
            absent = next(name for name in wanted if name not in shared)
            raise InputError(
                f"{self.path} has the column {shared[0]!r} but not {absent!r}. Use the same names throughout."
            )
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
                    float_precision="round_trip",
                )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            place = re.search(r"(line|row) (\d+)", str(error))
            row = f"row {int(place[2]) + (place[1] == 'row')}" if place else "a row"
            cause = "opens a quote that never closes" if "EOF" in str(error) else f"has more than {width} cells"
            raise InputError(f"{self.path}: {row} {cause}. Correct it.") from None
        frame.index += form.skip + 1
        return Rows(self, self._without_clutter(frame, spare, numeric))

    def _spare_cells(self) -> int:
        """Return how many empty cells a spreadsheet has left at the ends of rows."""
        lines = self._text[: 1 << 16].split("\n")
        return max(len(line) - len(line.rstrip(self._layout.separator + " ")) for line in lines)

    def _without_clutter(self, frame: pd.DataFrame, spare: range, numeric: Sequence[int]) -> pd.DataFrame:
        blank = frame.isna()
        for index in frame.columns[frame.dtypes.map(lambda dtype: dtype.kind == "O")]:
            filled = frame.index[~blank[index]]
            blank.loc[filled, index] = frame.loc[filled, index].map(lambda cell: not text.tidy(str(cell))).astype(bool)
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
        self.named = bool(fields)
        self.names = list(fields or (f"column {index + 1}" for index in range(len(columns))))
        self.numeric = [index for index, values in enumerate(columns) if values.dtype.kind in "fiub"]
        cells = {index: values.astype(float if index in self.numeric else str) for index, values in enumerate(columns)}
        self._array = pd.DataFrame(cells, index=range(1, len(array) + 1))


def _sheet_as_text(data: bytes, path: Path, sheet: str | None) -> str:
    """Return a worksheet as tab-separated text, so that one reader finds titles, headers and labels for both."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            if sum(entry.file_size for entry in archive.infolist()) > MAX_WORKBOOK_BYTES:
                raise InputError(f"{path} unpacks to over {MAX_WORKBOOK_BYTES >> 30} GiB. Save it as CSV.")
            warnings.simplefilter("ignore")  # about styles
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            texts = {
                page.title: _cells_as_text(page)
                for page in book.worksheets
                if sheet is None or key(page.title) == key(sheet)
            }
    except InputError:
        raise
    except Exception:  # openpyxl has no error type of its own for a broken archive
        raise InputError(f"{path} is not a readable xlsx workbook. Save it as xlsx or CSV.") from None
    if not texts:
        raise InputError(f"{path} has no sheet {sheet!r}. {suggestion(str(sheet), book.sheetnames)}")
    tables = [
        title
        for title, cells in texts.items()
        if len(re.findall(r"(?m)(?:^|\t)-?\d[\d.,e+-]*(?=\t|$)", cells[:20_000])) > 1
    ]
    if len(tables) > 1:
        raise InputError(f"{path} has numbers on the sheets {', '.join(tables)}. Set sheet to one of them.")
    return texts[tables[0] if tables else next(iter(texts))]


def _cells_as_text(page: Any) -> str:
    page.reset_dimensions()  # some writers record the sheet's size wrongly
    buffer = io.StringIO()
    csv.writer(buffer, delimiter="\t", lineterminator="\n").writerows(page.iter_rows(min_row=1, values_only=True))
    return buffer.getvalue()
