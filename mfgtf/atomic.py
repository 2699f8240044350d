"""Files and folders that appear whole or not at all."""

import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mfgtf.errors import InputError

PREFIX = ".partial-"


@contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """Yield an unused name beside `path`, with its suffix, and remove whatever is left under that name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{PREFIX}{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        yield partial
    finally:
        remove(partial)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write a file or folder to, which then takes the place of `path`."""
    with scratch(path) as partial, scratch(path) as old:
        yield partial
        flush(partial)
        if partial.is_dir() and path.is_dir():
            path.rename(old)
        partial.replace(path)


@contextmanager
def plain_folder() -> Iterator[Path]:
    """Yield a temporary folder for TensorFlow, which reads brackets and stars in a path as a pattern."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def flush(path: Path) -> None:
    """Put a file, or a folder's files, on the disk, so that a power cut cannot follow the rename with nothing."""
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("r+b") as handle:
                os.fsync(handle.fileno())


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(path: Path, value: Any, indent: int | None = 2) -> None:
    write_text(path, json.dumps(value, indent=indent, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        value = json.loads(path.read_bytes())
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise InputError(f"{path} is damaged. Restore it from a copy, or train again in a new folder.")
    return value
