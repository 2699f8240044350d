"""How people spell numbers, missing values and the names of label columns."""

import re

MISSING = {
    "",
    "na",
    "n/a",
    "nan",
    "#n/a",
    "null",
    "none",
    "-",
    "?",
    ".",
    "inf",
    "-inf",
    "+inf",
    "infinity",
    "-infinity",
}
IDENTIFIER = re.compile(r"(.*[ _.-])?(id|index|idx)|row|no\.?|nr\.?|#|label|class|cluster|unnamed: \d+|", re.IGNORECASE)
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for decimal, group in ((".", ","), (",", "."))
}
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None, "\ufeff": None}
)


def tidy(cell: str) -> str:
    return cell.translate(_TYPOGRAPHY).strip()


def number(cell: str, decimal: str) -> float | None:
    """Return the number that a cell spells with this decimal mark, thousands marks allowed, or `None`."""
    cell = tidy(cell)
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    return float(re.sub(rf"[^\deE+\-{decimal}]", "", cell).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(tidy(cell)) for pattern in _NUMBER.values())
