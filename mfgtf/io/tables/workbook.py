"""A worksheet as tab-separated text, so that one reader finds titles, headers and labels for both."""

import csv
import io
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from mfgtf.errors import InputError, suggestion
from mfgtf.io.tables import spelling
from mfgtf.io.tables.rows import key

MAX_BYTES = 2 << 30  # unpacked
UNCOMPUTED = "a formula with no saved value"
RECOMPUTE = "Open the workbook in a spreadsheet and save it, or name the columns to use."
_TYPED = re.compile(r"-?\d+e[+-]\d{4}")


def as_text(data: bytes, path: Path, sheet: str | None) -> str:
    """Return the named sheet, or else the one visible sheet that holds numbers."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise InputError(f"{path} unpacks to over {MAX_BYTES >> 30} GiB. Save it as CSV.")
            warnings.simplefilter("ignore")  # about styles
            book, formulas = (openpyxl.load_workbook(io.BytesIO(data), True, data_only=only) for only in (True, False))
            texts = {
                page.title: _cells_as_text(page, formulas[page.title])
                for page in book.worksheets
                if (page.sheet_state == "visible" if sheet is None else key(page.title) == key(sheet))
            }
    except InputError:
        raise
    except Exception:  # openpyxl has no error type of its own for a broken archive
        raise InputError(f"{path} is not a readable xlsx workbook. Save it as xlsx or CSV.") from None
    if not texts:
        raise InputError(f"{path} has no sheet {sheet!r}. {suggestion(str(sheet), book.sheetnames)}")
    number = re.compile(r"(?m)(?:^|\t)-?\d[\d.,e+-]*(?=\t|$)")
    tables = [title for title, cells in texts.items() if len(number.findall(cells[:20_000])) > 1]
    if len(tables) > 1:
        raise InputError(f"{path} has numbers on the sheets {', '.join(tables)}. Set sheet to one of them.")
    if not tables and any(UNCOMPUTED in cells for cells in texts.values()):
        raise InputError(f"{path} holds formulas with no saved values. Open it in a spreadsheet and save it.")
    return texts[tables[0] if tables else next(iter(texts))]


def plain(cell: str) -> str:
    """Return a cell of `as_text` as the spreadsheet shows it."""
    return repr(float(cell)) if _TYPED.fullmatch(cell) else cell


def broken_columns(content: str, skip: int, numeric: Sequence[int]) -> dict[int, str]:
    """Say what is wrong with each column that would hold numbers, had its formulas been worked out."""
    rows = itertools.islice(csv.reader(io.StringIO(content), delimiter="\t"), skip, skip + 1000)
    faults = {}
    for index, cells in enumerate(itertools.zip_longest(*rows, fillvalue="")):
        words = {cell for cell in cells if cell and not spelling.is_number(cell)}
        if (
            index not in numeric
            and words
            and all(word == UNCOMPUTED or word.lower() in spelling.ERRORS for word in words)
        ):
            found = "formulas with no saved values" if UNCOMPUTED in words else f"errors such as {min(words)}"
            faults[index] = f"holds {found}. {RECOMPUTE}"
    return faults


def _cells_as_text(page: Any, formulas: Any) -> str:
    for each in (page, formulas):
        each.reset_dimensions()  # some writers record the sheet's size wrongly
    buffer, stated = io.StringIO(), formulas.iter_rows(min_row=1, values_only=True)
    writer = csv.writer(buffer, delimiter="\t", lineterminator="\n")
    for cells, sources in zip(page.iter_rows(min_row=1), stated, strict=True):
        writer.writerow(_text(cell, source) for cell, source in zip(cells, sources, strict=True))
    return buffer.getvalue()


def _text(cell: Any, source: Any) -> Any:
    """Write a number cell with no decimal mark, as 1125e-0003, so that no guess about marks can change it."""
    if cell.value is None and source is not None and cell.data_type == "n":
        return UNCOMPUTED
    if isinstance(cell.value, float) and math.isfinite(cell.value):
        negative, digits, exponent = Decimal(repr(cell.value)).as_tuple()
        return f"{'-' if negative else ''}{''.join(map(str, digits))}e{exponent:+05d}"
    return cell.value
