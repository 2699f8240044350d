"""Parquet and AnnData files, each through its own library, which is an optional extra."""

import importlib
import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mfgtf import atomic
from mfgtf.backend import Array
from mfgtf.errors import InputError, within
from mfgtf.io.tables import annotated, rows

PARQUET, HDF5 = b"PAR1", b"\x89HDF"


def mark(path: Path) -> bytes:
    """Return a file's first bytes, or none if it cannot be read: the text reader says why."""
    try:
        if path.is_dir():  # as partition_cols writes it
            parts = (part for part in path.rglob("*") if part.is_file() and part.name[0] not in "._")
            return PARQUET * (mark(next(parts, path / "nothing")) == PARQUET)
        if not path.is_file():  # a pipe can be read only once
            return b""
        with path.open("rb") as file:
            return file.read(4)
    except OSError:
        return b""


def read_parquet(path: Path) -> tuple[pd.DataFrame, list[str]]:
    """Return the frame and the names of its measurements. A named index becomes a column, but never a coordinate."""
    arrow = _library("pyarrow", path, "parquet")
    try:
        frame = pd.read_parquet(path, engine="pyarrow")
    except (arrow.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read as Parquet ({str(error)[:150]}). Save it again.") from None
    for index in np.flatnonzero(frame.dtypes == np.dtype(object)):
        frame.isetitem(index, frame.iloc[:, index].map(lambda cell: _text(cell) if isinstance(cell, bytes) else cell))
    measured = [str(frame.columns[index]) for index in rows.measured(frame)]
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True), measured


def _text(cell: bytes) -> str:
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return f"0x{cell.hex()}"


def read_annotated(path: Path, obsm: str | None) -> tuple[pd.DataFrame, list[str]]:
    data = _opened(path)
    try:
        with within(f"{path}: "):
            frame, names = annotated.as_frame(data, obsm)
    finally:
        data.file.close()
    return frame.reset_index(names="obs_name", allow_duplicates=True), names


def write_annotated(source: Path, answers: dict[str, Array], path: Path) -> None:
    """Write a copy of `source` with each answer as mfgtf_NAME: in `obs`, or in `obsm` if it has several columns.

    The file is copied and added to, so all that it held stays as it was stored.
    """
    library, files = _library("anndata", path, "anndata"), _library("h5py", path, "anndata")
    with atomic.replacing(path) as partial:
        shutil.copyfile(source, partial)
        with files.File(partial, "r+") as file:
            if not isinstance(file["obs"], files.Group):
                raise InputError(f"{source} is from before AnnData 0.7. Read it, and save it again with write_h5ad.")
            for name, values in answers.items():
                group, key = file["obs"] if values.ndim == 1 else file.require_group("obsm"), f"mfgtf_{name}"
                library.io.write_elem(group, key, pd.Categorical(values) if values.dtype == object else values)
                if values.ndim == 1 and key not in (order := list(group.attrs["column-order"])):
                    group.attrs["column-order"] = [*order, key]


def _opened(path: Path) -> Any:
    library = _library("anndata", path, "anndata")
    try:
        with warnings.catch_warnings(action="ignore"):
            return library.read_h5ad(path, "r")  # which leaves X on the disk
    except MemoryError:
        raise
    except Exception as error:  # anndata has no one error for a file that is not its own
        raise InputError(f"{path} cannot be read as AnnData ({str(error)[:150]}). Save it with write_h5ad.") from None


def _library(name: str, path: Path, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f'{path} needs {name}. In the checkout, run: pip install ".[{extra}]"') from None
