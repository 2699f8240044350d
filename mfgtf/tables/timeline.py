"""A column of times as numbers. It may hold numbers, dates, or text such as "day 3"."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.tables import spelling
from mfgtf.tables.rows import key

_LABELLED = re.compile(r"([^\d]*?)([\s_+-]*)(\d+(?:[.,]\d+)?)\s*([^\d]*)")
_PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])(\d\d){0,3})?")
_PLAIN_DATE = re.compile(
    r"(\d{4}[-/]\d\d[-/]\d\d|(\d\d?[ -][a-z]{3,9}|[a-z]{3,9} \d\d?,?)[ -]\d{4})([ t]\d\d:\d\d\S*)?"
)


def read(owner: str, cells: Any, stated: Mapping[Any, float] | None = None, decimal: str = ".") -> tuple[Array, dict]:
    """Return each cell's time, and the time of each label that is not a plain number. Dates count in days.

    Args:
        cells: a pandas column, whose index names the rows.
        stated: times for labels, which hold in place of any guess.
    """
    codes, distinct = cells.factorize()
    # A float32 counts as it is written: 8.4, and not 8.3999996.
    labels = [_label(value) for value in (distinct.to_numpy() if len(distinct) and _single(cells) else distinct)]
    missing = np.isin(codes, [-1, *(code for code, label in enumerate(labels) if label in spelling.MISSING)])
    if missing.any():
        raise InputError(f"{owner} is missing in row {cells.index[missing.argmax()]}. Fill it in, or remove the row.")
    known = {_label(label): float(checks.numbers("times", time, (0,))) for label, time in (stated or {}).items()}
    numbers = [
        spelling.number(label, decimal if isinstance(v, str) else ".")
        for label, v in zip(labels, distinct, strict=True)
    ]
    if known:
        times = [known.get(label, number) for label, number in zip(labels, numbers, strict=True)]
        if None in times:
            raise InputError(f"{owner} holds {labels[times.index(None)]!r}, which has no time. Add it to times.")
    else:
        times = (
            numbers if None not in numbers else _dates(labels) or _labelled(owner, labels) or _in_order(cells, distinct)
        )
    if not times:
        example = ",".join(f"{label}={index}" for index, label in enumerate(labels[:3]))
        raise InputError(
            f"{owner} holds {', '.join(map(repr, labels[:6]))}, whose order and spacing are not clear. Which time is "
            f"each? Say so with times, as in --times='{example}'."
        )
    if not known:
        _mention_doubts(owner, labels, times)
    found = {label: time for label, time, number in zip(labels, times, numbers, strict=True) if time != number}
    return np.array(times, float)[codes], found


def _label(value: Any) -> str:
    return key(spelling.tidy(str(value))).removesuffix(" 00:00:00")


def _single(cells: Any) -> bool:
    return str(cells.cat.categories.dtype if cells.dtype.name == "category" else cells.dtype) == "float32"


def _mention_doubts(owner: str, labels: list[str], times: list[Any]) -> None:
    if all(_PACKED_DATE.fullmatch(label.removesuffix(".0")) for label in labels):
        warnings.warn(
            f"{owner} looks like dates, but {labels[0]} counts as a plain number, so gaps across a month's end are "
            "wrong. Write dates as 2024-03-01, or state their times.",
            stacklevel=1,
        )
    first: dict[Any, str] = {}
    for label, time in zip(labels, times, strict=True):
        if (other := first.setdefault(time, label)) != label and None in map(spelling.number, (label, other), ".."):
            warnings.warn(f"{owner}: {other!r} and {label!r} are one time, so their rows are pooled.", stacklevel=1)


def _dates(labels: list[str]) -> list[Any]:
    """The year must come first or the month be named, since 03/04 is March to some and April to others."""
    import pandas as pd

    if not all(_PLAIN_DATE.fullmatch(label) for label in labels):
        return []
    dates = pd.to_datetime([label.upper() for label in labels], format="mixed", utc=True, errors="coerce")
    return [] if dates.isna().any() else list((dates - dates.min()) / pd.Timedelta(days=1))


def _labelled(owner: str, labels: list[str]) -> list[Any]:
    """One number in each label, with the same words around it in all: 12h beside 2d would need converting.

    A hyphen is a sign where other labels go without it, and only a separator where they all have it.
    """
    parts = [match.groups() for label in labels if (match := _LABELLED.fullmatch(re.sub("[−–‐‑]", "-", label)))]
    words = {(before, after.removesuffix("s") if len(after) > 3 else after) for before, _, _, after in parts}
    if len(parts) < len(labels) or len(words) > 1:
        return []
    sizes, joints = [float(part[2].replace(",", ".")) for part in parts], [part[1].removesuffix("+") for part in parts]
    plain = min(joints, key=len)
    if not any("-" in joint for joint in joints) or (
        set(joints) == {plain} and parts[0][0] and plain != " -" and plain != "_-"
    ):
        if plain == "-" and 0 not in sizes and sizes == sorted(sizes, reverse=True):
            warnings.warn(
                f"{owner}: the hyphen in {labels[0]!r} is taken as no sign. If it is, state times.", stacklevel=1
            )
        return sizes
    signed = [joint != plain for joint in joints]
    if (
        not any(signed)
        or set(joints) != {plain, f"{plain}-"}
        or any(s and not size for s, size in zip(signed, sizes, strict=True))
    ):
        return []
    return [-size if sign else size for size, sign in zip(sizes, signed, strict=True)]


def _in_order(cells: Any, distinct: Any) -> list[Any]:
    """Ordered categories without numbers, such as early and late, are taken as evenly spaced."""
    if cells.dtype.name != "category" or not cells.cat.ordered or any(re.search(r"\d", str(v)) for v in distinct):
        return []
    return [float(cells.cat.categories.get_loc(value)) for value in distinct]
