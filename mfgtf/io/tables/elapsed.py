"""A series's times as numbers. They may be dates, times of day or durations, which count in a stated unit."""

import re
from collections.abc import Callable
from typing import NoReturn

import numpy as np
import pandas as pd

from mfgtf.backend import Array
from mfgtf.errors import InputError, suggestion
from mfgtf.io.tables import spelling, timeline

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
MONTHS = {"month": 1, "quarter": 3, "year": 12}
DAY = SECONDS["day"]
_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*([ap]m)?", re.IGNORECASE)
_PACKED_CLOCK = re.compile(r"([0-2]\d)([0-5]\d)")
_DURATION = re.compile(r"-?[\d.]+\s*(days?|d|h|hours?|min|minutes?|s|\w*seconds?)\b", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)\b,?(.*)")
_DATED = re.compile(r"(?<![\d.])\d{4}[-/.q]|^\d{8}|\d[ -][a-z]{3,9}[ -]\d\d|[a-z]{3,9}[ -].*\d{4}", re.IGNORECASE)

Place = Callable[[int], str]  # names the cell of this number


def read(cells: list[str], unit: str | None, place: Place, decimal: str = ".") -> Array:
    """Return each cell's time. Plain numbers and durations are as they stand, and the rest count from the earliest."""
    if unit is not None and (unit := str(unit).lower().removesuffix("s")) not in SECONDS | MONTHS:
        raise InputError(f"unit is {unit!r}. {suggestion(unit, SECONDS | MONTHS)}")
    cells = [spelling.tidy(cell) for cell in cells]
    for at in (at for at, cell in enumerate(cells) if cell.casefold() in spelling.MISSING | {"nat"}):
        raise InputError(f"{place(at)} has no time. Fill it in, or remove the row.")
    numbers = [spelling.number(cell, decimal) for cell in cells]
    if None not in numbers and not timeline.may_be_packed(cells):
        return np.array(numbers, float)
    if 0 < 2 * numbers.count(None) < len(cells):
        _refuse(cells, numbers.index(None), place)
    if all(map(_PACKED_CLOCK.fullmatch, cells)):
        cells = [_PACKED_CLOCK.sub(r"\1:\2", cell) for cell in cells]
    if any(map(_DURATION.match, cells)):
        moments = pd.to_timedelta([cell.replace(",", "") for cell in cells], errors="coerce")
    elif _CLOCK.fullmatch(cells[0]):
        moments = pd.to_timedelta(_unwrapped(np.array([_clock_seconds(cell) for cell in cells])), "s")
    else:
        moments = _dates(cells, place)
    if moments.isna().any():
        _refuse(cells, int(moments.isna().argmax()), place)
    if unit is None:
        raise InputError(
            f"{place(len(cells) > 1)} is {cells[len(cells) > 1]!r}, which is a date, a time of day or a duration. What "
            'is one unit of the model\'s time? Say so with unit, as in unit = "hour".'
        )
    return _counted(moments, unit)


def _counted(moments: pd.Index, unit: str) -> Array:
    """Months differ in length, so dates are counted against the calendar's own."""
    if isinstance(moments, pd.TimedeltaIndex):
        return np.array(moments.total_seconds()) / SECONDS.get(unit, MONTHS.get(unit, 0) * 365.25 / 12 * DAY)
    first = moments.min()
    seconds = np.array((moments - first).total_seconds())
    if unit in SECONDS:
        return seconds / SECONDS[unit]
    step = pd.offsets.MonthEnd if moments.is_month_end.all() else lambda count: pd.DateOffset(months=count)
    ticks = [(first + step(count) - first).total_seconds() for count in range(int(seconds.max() / 28 / DAY) + 2)]
    return np.interp(seconds, ticks, range(len(ticks))) / MONTHS[unit]


def _clock_seconds(cell: str) -> float:
    if not (found := _CLOCK.fullmatch(cell)):
        return np.nan
    hours = int(found[1]) % 12 + 12 * (found[4].lower() == "pm") if found[4] else int(found[1])
    return 3600 * hours + 60 * int(found[2]) + float(found[3] or 0)


def _unwrapped(seconds: Array) -> Array:
    """Times of day that go on in short steps, forward or back, have passed midnight where they jump."""
    steps = np.diff(unwrapped := np.unwrap(seconds, period=DAY))
    ordered = (np.diff(seconds) > 0).all() or (np.diff(seconds) < 0).all()
    seconds = unwrapped if not ordered and ((steps > 0).all() or (steps < 0).all()) else seconds
    return seconds - np.nanmin(seconds)


def _dates(cells: list[str], place: Place) -> pd.DatetimeIndex:
    """03/04 is March to some and April to others. It is read where only one way fits, or both give the same times."""

    def parsed(texts: list[str]) -> pd.DatetimeIndex:
        return pd.to_datetime([own if _DATED.search(own) else "" for own in texts], "coerce", utc=True, format="mixed")

    if not (first := _YEAR_LAST.fullmatch(cells[0])):
        return parsed([cell.removesuffix(".0") for cell in cells])
    parts = [own.groups() if (own := _YEAR_LAST.fullmatch(cell)) else ("13", "", "13", "00", "") for cell in cells]
    ways = []
    for day, month in [(0, 2)] if first[2] == "." else [(0, 2), (2, 0)]:
        texts = [
            f"{own[3]:0>4}-{own[month]:0>2}-{own[day]:0>2}{own[4]}" if int(own[month]) <= 12 else "" for own in parts
        ]
        ways.append(parsed([re.sub("^00", "20", text) for text in texts]))
    best, *others = sorted(ways, key=lambda own: own.isna().sum())
    for other in (own for own in others if not own.isna().any() and (own - own.min() != best - best.min()).any()):
        at = int((other != best).argmax())
        raise InputError(f"{place(at)} is {cells[at]!r}. Is its day first, or its month? Write dates as 2024-01-31.")
    return best


def _refuse(cells: list[str], at: int, place: Place) -> NoReturn:
    raise InputError(
        f"{place(at)} is {cells[at][:40]!r}, which is no time. Give numbers, dates as 2024-01-31, or times as 09:30."
    )
