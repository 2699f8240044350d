"""A column of times as numbers. It may hold numbers, dates, or text such as "day 3"."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.io.tables import spelling
from mfgtf.io.tables.rows import key

_LABELLED = re.compile(r"([^\d]*?)([\s_+-]*)(\d+(?:[.,]\d+)*)\s*([^\d]*)")
_YEAR, _MONTH, _DAY = r"(19|20)\d\d", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_PACKED_DATE = re.compile(rf"{_YEAR}{_MONTH}{_DAY}(\d{{4}}|\d{{6}})?")
# Digits that may be a date or an hour of the day, as 202401, 240131, 31012024 and 0930, or else a plain number.
_PACKED = re.compile(
    rf"{_YEAR}{_MONTH}({_DAY}\d\d)?|\d\d{_MONTH}{_DAY}|(\d?\d{_MONTH}|1?\d{_DAY}|0\d{_DAY}){_YEAR}|(?P<hour>[0-2]\d[0-5]\d)"
)
_PLAIN_DATE = re.compile(
    r"(\d{4}[-/]\d\d[-/]\d\d|(\d\d?[ -][a-z]{3,9}|[a-z]{3,9} \d\d?,?)[ -]\d{4})([ t]\d\d:\d\d\S*)?"
)


def read(owner: str, cells: Any, stated: Mapping[Any, float] | None = None, decimal: str = ".") -> tuple[Array, dict]:
    """Return each cell's time, and the time of each label that is not a plain number. Dates count in days.

    Args:
        cells: a pandas column, whose index names the rows.
        stated: times for labels, which hold in place of any guess. If given, even empty, a number is just that.
    """
    codes, distinct = cells.factorize()
    # A float32 counts as it is written: 8.4, and not 8.3999996.
    labels = [_label(value) for value in (distinct.to_numpy() if len(distinct) and _single(cells) else distinct)]
    missing = np.isin(codes, [-1, *(code for code, label in enumerate(labels) if label in spelling.MISSING)])
    if missing.any():
        row, found = cells.index[missing.argmax()], labels[codes[missing.argmax()]] if min(codes) >= 0 else ""
        state = found.upper() if found in spelling.ERRORS else "missing"
        raise InputError(f"{owner} is {state} in row {row}. Fill it in, or remove the row.")
    known = {_label(label): float(checks.numbers("times", time, (0,))) for label, time in (stated or {}).items()}
    numbers = [
        spelling.number(label, decimal if isinstance(v, str) else ".")
        for label, v in zip(labels, distinct, strict=True)
    ]
    if known or (stated is not None and None not in numbers):
        times = [known.get(label, number) for label, number in zip(labels, numbers, strict=True)]
        if None in times:
            raise InputError(f"{owner} holds {labels[times.index(None)]!r}, which has no time. Add it to times.")
    elif None not in numbers:
        times = _dates(labels) or ([] if may_be_packed(labels) else numbers)
    else:
        times = _dates(labels) or _labelled(labels) or _in_order(cells, distinct)
    if not times:
        example = ",".join(f"{label}={index}" for index, label in enumerate(labels[:3]))
        odd = numbers.index(None) if 0 < 2 * numbers.count(None) < len(numbers) else None
        where = "" if odd is None else f" Row {cells.index[(codes == odd).argmax()]} is {labels[odd]!r}."
        raise InputError(
            f"{owner} holds {', '.join(map(repr, labels[:6]))}, whose order and spacing are not clear.{where} Which "
            f"time is each? Say so with times, as in --times='{example}'."
        )
    found = {label: time for label, time, number in zip(labels, times, numbers, strict=True) if time != number}
    return np.array(times, float)[codes], found


def _label(value: Any) -> str:
    return key(spelling.tidy(str(value))).removesuffix(" 00:00:00")


def _single(cells: Any) -> bool:
    return str(cells.cat.categories.dtype if cells.dtype.name == "category" else cells.dtype) == "float32"


def may_be_packed(labels: list[str]) -> bool:
    """Say whether these numbers may all be dates, or times of day."""
    if all(_PACKED_DATE.fullmatch(label.removesuffix(".0")) for label in labels):
        return True
    packed = [_PACKED.fullmatch(label.removesuffix(".0")) for label in labels]
    return all(packed) and any(not own["hour"] or own[0].startswith("0") for own in packed if own)


def _dates(labels: list[str]) -> list[Any]:
    """The year must come first or the month be named, since 03/04 is March to some and April to others."""
    import pandas as pd

    labels = [label.removesuffix(".0") for label in labels]
    if not all(_PLAIN_DATE.fullmatch(label) or _PACKED_DATE.fullmatch(label) for label in labels):
        return []
    dates = pd.to_datetime([label.upper() for label in labels], format="mixed", utc=True, errors="coerce")
    return [] if dates.isna().any() else list((dates - dates.min()) / pd.Timedelta(days=1))


def _labelled(labels: list[str]) -> list[Any]:
    """One number in each label, with the same words around it in all: 12h beside 2d would need converting.

    A hyphen is a sign where other labels go without it, and a separator where even a 0 has it.
    """
    parts = [match.groups() for label in labels if (match := _LABELLED.fullmatch(re.sub("[−–‐‑]", "-", label)))]
    words = {(before, after.removesuffix("s") if len(after) > 3 else after) for before, _, _, after in parts}
    if len(parts) < len(labels) or len(words) > 1:
        return []
    digits, joints = [part[2] for part in parts], [part[1].removesuffix("+") for part in parts]
    try:  # beside 500, 1.000 may be a thousand
        mark = spelling.decimal_mark(digits, any(own.isdecimal() and len(own) == 3 for own in digits))
    except InputError:
        return []
    sizes: list[Any] = [spelling.number(own, mark) for own in digits]
    if None in sizes or not any("-" in joint for joint in joints):
        return [] if None in sizes else sizes
    if set(joints) == {plain := min(joints, key=len)}:
        return sizes if 0 in sizes else []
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
