"""Write results as CSV in which a user's text stays text."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mfgtf import atomic
from mfgtf.io.tables import spelling

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not spelling.is_number(cell) else cell


def write(columns: Sequence[tuple[str, Any]], path: Path | None, encoding: str = "utf-8") -> None:
    """Write named columns to `path` (tab-separated if it ends in .tsv), or to standard output."""
    frame = pd.DataFrame({index: values for index, (_, values) in enumerate(columns)})
    for index in frame.columns:
        if frame[index].dtype.kind == "O":
            frame[index] = frame[index].map(as_text)
    options: dict[str, Any] = {"header": [as_text(name) for name, _ in columns], "index": False, "lineterminator": "\n"}
    options |= {"encoding": encoding, "errors": "backslashreplace"}
    if path is None:  # Unicode is printed as UTF-8, and a code page as the bytes that came
        sys.stdout.flush()
        own = {"encoding": "utf-8"} if encoding.lower().startswith("utf") else {}
        frame.to_csv(getattr(sys.stdout, "buffer", sys.stdout), **options | own)
        return
    with atomic.replacing(path) as partial:
        frame.to_csv(partial, sep="\t" if path.suffix.lower() == ".tsv" else ",", **options)


def write_frame(frame: pd.DataFrame, path: Path | None, encoding: str = "utf-8") -> None:
    write([(name, cells.to_numpy()) for name, cells in frame.items()], path, encoding)
