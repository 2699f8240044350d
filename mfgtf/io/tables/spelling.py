"""How people spell numbers, missing values and the names of label columns."""

import re
from collections.abc import Iterable

from mfgtf.errors import InputError

ERRORS = {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"}  # of a spreadsheet
NOT_FINITE = {"nan", "inf", "-inf", "+inf", "infinity", "-infinity"}
MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "?", "."} | NOT_FINITE | ERRORS
IDENTIFIER = re.compile(
    r"(.*[ _.-])?(id|index|idx)|row|frame|no\.?|nr\.?|#|label|class|cluster|unnamed: \d+|", re.IGNORECASE
)
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)"
        r"(?:[eE][+-]?\d+|[dD][+-]\d+)?",  # Fortran writes a D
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
    """Return the number that a cell spells with this decimal mark, or `None`. Its sign may come last, as in 1.5-."""
    cell = tidy(cell).replace("\u2013", "-")
    cell = cell[-1] + cell[:-1].rstrip() if cell.endswith(("-", "+")) else cell
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    return float(re.sub(rf"[^\de+\-{decimal}]", "", cell.lower().replace("d", "e")).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(number(cell, decimal) is not None for decimal in ".,")


def decimal_mark(cells: Iterable[str], point_may_group: bool) -> str:
    """Return the decimal mark that most cells call for, or raise if 1,234 could be either."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in cells:
        point, comma = number(cell, "."), number(cell, ",")
        if (point is None) != (comma is None):
            votes["." if comma is None else ","] += 1
        elif point != comma and ("," in cell or point_may_group):
            doubtful = doubtful or tidy(cell)
    if doubtful and not any(votes.values()):
        raise InputError(f"{doubtful} could have a decimal mark or a thousands mark. Set decimal to '.' or ','.")
    return "," if votes[","] > votes["."] else "."
