"""A column of times as numbers. It may hold numbers, dates, or text such as "day 3"."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.tables import spelling
from mfgtf.tables.rows import key

_LABELLED = re.compile(r"([^\d]*?)[\s_-]*(\d+(?:[.,]\d+)?)\s*([^\d]*)")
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
    labels = [_label(value) for value in distinct]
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
        times = numbers if None not in numbers else _dates(labels) or _labelled(labels) or _in_order(cells, distinct)
    if not times:
        example = ",".join(f"{label}={index}" for index, label in enumerate(labels[:3]))
        raise InputError(
            f"{owner} holds {', '.join(map(repr, labels[:6]))}, whose order and spacing are not clear. Which time is "
            f"each? Say so with times, as in --times='{example}'."
        )
    found = {label: time for label, time, number in zip(labels, times, numbers, strict=True) if time != number}
    return np.array(times, float)[codes], found


def _label(value: Any) -> str:
    return key(spelling.tidy(str(value))).removesuffix(" 00:00:00")


def _dates(labels: list[str]) -> list[Any]:
    """The year must come first or the month be named, since 03/04 is March to some and April to others."""
    import pandas as pd

    if not all(_PLAIN_DATE.fullmatch(label) for label in labels):
        return []
    dates = pd.to_datetime([label.upper() for label in labels], format="mixed", utc=True, errors="coerce")
    return [] if dates.isna().any() else list((dates - dates.min()) / pd.Timedelta(days=1))


def _labelled(labels: list[str]) -> list[Any]:
    """One number in each label, with the same words around it in all: 12h beside 2d would need converting."""
    parts = [match.groups() for label in labels if (match := _LABELLED.fullmatch(label))]
    words = {(before, after.removesuffix("s") if len(after) > 3 else after) for before, _, after in parts}
    signed = any(re.search(r"(^|\s)-\d", label) for label in labels)
    if len(parts) < len(labels) or len(words) > 1 or signed:
        return []
    return [float(number.replace(",", ".")) for _, number, _ in parts]


def _in_order(cells: Any, distinct: Any) -> list[Any]:
    """Ordered categories without numbers, such as early and late, are taken as evenly spaced."""
    if cells.dtype.name != "category" or not cells.cat.ordered or any(re.search(r"\d", str(v)) for v in distinct):
        return []
    return [float(cells.cat.categories.get_loc(value)) for value in distinct]
