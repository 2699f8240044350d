"""Problems by name: built in, in a TOML file, or in a Python file."""

import functools
import inspect
import os
import re
import runpy
import sys
import tomllib
import traceback
from pathlib import Path
from typing import Any

from mfgtf.errors import InputError, suggestion, within
from mfgtf.io.files.schema import build_problem, snapshots_keys
from mfgtf.io.tables import text
from mfgtf.problem.builtin import BUILTIN
from mfgtf.problem.family import require_read
from mfgtf.problem.geometry import features
from mfgtf.problem.problem import Problem

MAX_TOML_BYTES = 256 << 20


def read_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a TOML problem file. This runs no code."""
    path = Path(path)
    content = text.decode(text.read_bytes(path, MAX_TOML_BYTES), path)[0]
    try:
        description = tomllib.loads(content)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_toml_advice(content, str(error))}") from None
    with within(f"{path}: "):
        return with_tables(description, path.parent)


def with_tables(description: dict[str, Any], folder: Path) -> Problem:
    """Return the problem of a description whose tables are under `folder`."""

    @functools.cache
    def reader() -> Any:
        from mfgtf.io.files.clouds import CloudReader  # pandas takes a second to import

        return CloudReader(folder)

    if "snapshots" in description:
        keys, dim = snapshots_keys(description)
        return reader().course(keys, dim)

    def locate(file: str) -> Path:
        return folder / Path(file).expanduser()

    def read_text(file: str) -> str:
        path = locate(file)
        features.require_readable(path)
        return text.decode(text.read_bytes(path, MAX_TOML_BYTES), path)[0]

    return require_read(
        build_problem(description, lambda keys, dim: reader()(keys, dim), read_text=read_text, locate=locate)
    )


def find_problem(name: str, dim: int | None) -> Problem:
    """Return the problem that `--problem` and `--dim` name."""
    if name in BUILTIN:
        return BUILTIN[name](2 if dim is None else dim)
    if script := re.fullmatch(r"(.+\.py)(?::(\w+))?", name, re.IGNORECASE):
        problem = _run_script(Path(script[1]), script[2], dim)
    elif Path(name).suffix or Path(name).exists():
        problem = read_problem(name)
    else:
        raise InputError(f"problem is {name!r}. {suggestion(name, BUILTIN)} Or give a .toml or .py file.")
    if dim not in (None, problem.dim):
        raise InputError(f"dim is {dim}, but {name} has {problem.dim} dimensions. Leave dim out, or change the file.")
    return problem


def _toml_advice(content: str, message: str) -> str:
    place = re.search(r"line (\d+)", message)
    line = content.split("\n")[int(place[1]) - 1] if place else ""
    if line.startswith("```"):
        return "Remove the Markdown fences."
    if re.search("[“”‘’]", line):
        return "Use straight quotes."
    if re.search("[\u00a0\u2212\u2013\u200b]", line):
        return "Use plain spaces and hyphens."
    if re.search(r"=\s*-?\d+,\d", line):
        return "Use a decimal point."
    return "Use forward slashes in paths." if "\\" in line else "Correct that line."


def _run_script(path: Path, name: str | None, dim: int | None) -> Problem:
    """Run a user's file, and return its `Problem`, or what its function of that name returns."""
    text.read_bytes(path)
    sys.path.insert(0, str(path.resolve().parent))  # as Python does for a script
    try:
        names = runpy.run_path(str(path), run_name="mfgtf_problem")
        problems = [key for key, value in names.items() if isinstance(value, Problem)]
        name = name or ("problem" if "problem" in names or len(problems) != 1 else problems[0])
        if name not in names:
            advice = suggestion(name, problems) if problems else "Assign an mfgtf.Problem to that name."
            raise InputError(f"it defines no {name}. {advice} A name goes after a colon: {path.name}:NAME.")
        found = names[name]
        if callable(found):
            wanted = inspect.signature(found).parameters.get("dim")
            dim = 2 if dim is None and wanted and wanted.default is wanted.empty else dim
            found = found() if dim is None else found(dim=dim)
    except Exception as error:  # whatever the user's code raises
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        reason = " ".join(str(error).split())[:500]
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{path}{f', line {frames[-1].lineno}' if frames else ''}: {kind}{reason}") from None
    if not isinstance(found, Problem):
        raise InputError(f"{path}: {name} gives a {type(found).__name__}. Make it an mfgtf.Problem.")
    return found
