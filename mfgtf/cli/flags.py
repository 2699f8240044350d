"""absl flags made from dataclasses of options, so that each has one name, default and help text."""

import textwrap
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from absl import flags

from mfgtf.errors import InputError, suggestion

_DEFINE = {int: flags.DEFINE_integer, float: flags.DEFINE_float, bool: flags.DEFINE_bool}


def parse(words: Sequence[str], groups: Sequence[Any]) -> tuple[list[str], list[Any]]:
    """Return the words that are not flags, and an instance of each dataclass in `groups`."""
    values = flags.FlagValues()
    options = [item for group in groups for item in fields(group)]
    for item in options:
        define: Any = _DEFINE.get(item.metadata["kind"], flags.DEFINE_string)
        define(item.name, item.default, item.metadata["help"], flag_values=values)
    try:
        _, *positional = values(["mfgtf", *words])
    except flags.UnrecognizedFlagError as error:
        known = [f"--{item.name}" for item in options]
        raise InputError(f"--{error.flagname} is not a flag. {suggestion(f'--{error.flagname}', known)}") from None
    except flags.IllegalFlagValueError as error:
        raise InputError(_illegal(str(error), options)) from None
    except (flags.Error, UnicodeError) as error:
        raise InputError(f"{' '.join(str(error).removeprefix('ERROR:: ').split())}. See --help.") from None
    return positional, [group(**{item.name: values[item.name].value for item in fields(group)}) for group in groups]


def listed(value: str | None) -> list[str] | None:
    """Return the names in a flag that has commas between them."""
    return [name.strip() for name in value.split(",")] if value else None


def describe(groups: Sequence[Any]) -> str:
    lines = []
    for item in (item for group in groups for item in fields(group)):
        kind = item.metadata["kind"]
        value = (
            "|".join(kind) if isinstance(kind, tuple) else {int: "N", float: "X", bool: "true|false", str: "TEXT"}[kind]
        )
        default = "" if item.default is None else f" Default: {str(item.default).lower()}."
        lines += [
            f"  --{item.name}={value}",
            textwrap.fill(item.metadata["help"] + default, 100, initial_indent=" " * 6, subsequent_indent=" " * 6),
        ]
    return "\n".join([*lines, "  --flagfile=FILE", "      Read flags from a file, one on each line."])


def _illegal(message: str, options: Sequence[Any]) -> str:
    given = message.removeprefix("flag ").partition(":")[0]
    kind = next((item.metadata["kind"] for item in options if given.startswith(f"--{item.name}=")), None)
    wanted = {int: "a whole number", float: "a number", bool: "true or false"}.get(kind)  # type: ignore[arg-type]
    return f"{given} is not valid. Give {wanted}." if wanted else " ".join(message.split())
