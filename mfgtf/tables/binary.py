"""Parquet and AnnData files, each through its own library, which is an optional extra."""

import importlib
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from mfgtf import atomic
from mfgtf.backend import Array
from mfgtf.errors import InputError, within
from mfgtf.tables import annotated

PARQUET, HDF5 = b"PAR1", b"\x89HDF"


def mark(path: Path) -> bytes:
    """Return a file's first bytes, or none if it cannot be read: the text reader says why."""
    try:
        if not path.is_file():  # a pipe can be read only once
            return b""
        with path.open("rb") as file:
            return file.read(4)
    except OSError:
        return b""


def read_parquet(path: Path) -> pd.DataFrame:
    arrow = _library("pyarrow", path, "parquet")
    try:
        frame = pd.read_parquet(path, engine="pyarrow")
    except (arrow.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read as Parquet ({str(error)[:150]}). Save it again.") from None
    return frame.reset_index(drop=frame.index.names == [None])


def read_annotated(path: Path, obsm: str | None) -> tuple[pd.DataFrame, list[str]]:
    data = _opened(path, "r")  # which leaves X on the disk
    try:
        with within(f"{path}: "):
            frame, names = annotated.as_frame(data, obsm)
    finally:
        data.file.close()
    return frame.reset_index(names="obs_name", allow_duplicates=True), names


def write_annotated(source: Path, answers: dict[str, Array], path: Path) -> None:
    """Write a copy of `source` with each answer as mfgtf_NAME: in `obs`, or in `obsm` if it has several columns."""
    data = _opened(source, None)
    for name, values in answers.items():
        (data.obs if values.ndim == 1 else data.obsm)[f"mfgtf_{name}"] = values
    with (
        atomic.replacing(path) as partial,
        _library("anndata", path, "anndata").settings.override(allow_write_nullable_strings=True),
    ):
        data.write_h5ad(partial)


def _opened(path: Path, backed: str | None) -> Any:
    library = _library("anndata", path, "anndata")
    try:
        with warnings.catch_warnings(action="ignore"):
            return library.read_h5ad(path, backed)
    except MemoryError:
        raise
    except Exception as error:  # anndata has no one error for a file that is not its own
        raise InputError(f"{path} cannot be read as AnnData ({str(error)[:150]}). Save it with write_h5ad.") from None


def _library(name: str, path: Path, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f'{path} needs {name}. In the checkout, run: pip install ".[{extra}]"') from None
