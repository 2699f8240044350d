"""Work out from a text table's first rows how it is laid out: separator, decimal mark, title, header and labels."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from mfgtf.checks import MAX_DIM
from mfgtf.errors import InputError
from mfgtf.io.tables import spelling
from mfgtf.io.tables.rows import key

SEPARATORS = ("\t", ";", "|", ",", " ")  # a space stands for any run of white space
SAMPLE_CELLS, SAMPLE_ROWS = 20_000, 1000
_QUANTITY = re.compile(
    r"[$€£¥]\s?[+-]?[\d.,]+|[+-]?[$€£¥][\d.,]+|\(\d[\d.,]*\)|[+-]?\d+([.,]\d+\s?[^\d\s.,:/-]{1,4}|\s?[%$€£¥])"
)
Row = list[str]


@dataclass(frozen=True)
class Layout:
    """`skip` rows come before the data. `numeric` lists the columns that hold measurements, and not labels."""

    separator: str
    decimal: str
    skip: int
    names: list[str]
    named: bool
    numeric: list[int]


def detect(
    content: str,
    separator: str | None,
    decimal: str | None,
    header: bool | None,
    dim: int | None,
    free: Sequence[str] = (),
) -> Layout:
    """Return the layout of `content`. What is not given is detected, and an ambiguous table is refused.

    The columns named in `free` may hold numbers with units.
    """
    head = content[: 1 << 22]
    head = head if len(head) == len(content) else head.rpartition("\n")[0]
    declared = re.match(r'"?sep=(.)"?\n', head)  # Excel's own hint
    stated = separator or (declared and declared[1])
    separator = stated or _separator(head, free)
    _refuse_stray_quotes(content, separator)
    rows = _rows(head, separator)
    if not stated and separator == "," and _one_decimal_column(rows, decimal, dim):
        separator, decimal, rows = ";", ",", _rows(head, ";")
    data = [row for row in rows if any(map(spelling.is_number, row))]
    if not data:
        raise InputError("it has no row of numbers. Give one point in each row, with one number in each cell.")
    body = data[len(data) // 5 :] if len(data) > 10 else data[-max(1, len(data) - 2) :]  # safely below any title
    width = max(len(row) for row in body if sum(len(other) >= len(row) for other in body[:50]) >= 0.1 * len(body[:50]))
    if width > MAX_DIM + 64:
        raise InputError(
            f"it has {width:,} columns, and the limit is {MAX_DIM:,} coordinates. Put one point in each row."
        )
    numeric = [index for index in range(width) if _mostly_numbers(_column(body, index))]
    first = next((index for index, row in enumerate(rows) if _is_data(row, numeric)), 0)
    # A title may hold a number. It is no point if a whole header follows it.
    for index in range(first + 1, min(first + 5, len(rows))):
        partial = not any(_is_point(row, numeric) for row in rows[:index])
        if (
            partial
            and _is_point(rows[index], numeric)
            and len(rows[index - 1]) == width
            and not _is_data(rows[index - 1], numeric)
        ):
            first = index
    names = None if header is False else _names([row for row in rows[:first] if row], width, separator)
    settled = bool(free and names) and set(map(key, free)) <= set(map(key, names or ()))
    if header is not False and not settled and _is_header(rows[first:], numeric, header and not names):
        names, first = _names([rows[first]], width, separator), first + 1
    body = [row for row in rows[first:] if row]
    if not body:
        raise InputError("it has a header and no rows. Give one point in each row.")
    names = names and [*names, *[""] * (width - len(names))]
    width = len(names) if names else width
    numeric = [index for index in range(width) if _mostly_numbers(_column(body, index))]
    decimal = decimal or spelling.decimal_mark(
        (row[i] for row in body for i in numeric if i < len(row)), separator == ";"
    )
    labels = [name or f"column {index + 1}" for index, name in enumerate(names or [""] * width)]
    for index in set(range(width)) - set(numeric):
        cells = [cell for cell in _column(body, index) if cell]
        if (
            key(labels[index]) not in map(key, free)
            and cells
            and all(_QUANTITY.fullmatch(cell) or spelling.is_number(cell) for cell in cells)
        ):
            raise InputError(f"{labels[index]} holds values such as {max(cells, key=len)!r}. Give bare numbers.")
    measured = [i for i in numeric if not _is_index(_column(body, i), names[i] if names else None, i, decimal)]
    if not names and len(numeric) == dim:
        measured = numeric
    return Layout(separator, decimal, first, labels, bool(names), measured or numeric)


def _rows(head: str, separator: str, most: int = SAMPLE_ROWS) -> list[Row]:
    """Return the first rows, trimmed of white space and of empty cells at the end."""
    head = head.replace("\t", " ") if separator == " " else head
    rows, cells = [], 0
    try:
        for row in itertools.islice(csv.reader(io.StringIO(head), delimiter=separator, skipinitialspace=True), most):
            row = [spelling.tidy(cell) for cell in row]
            rows.append(row[: max((index + 1 for index, cell in enumerate(row) if cell), default=0)])
            if (cells := cells + len(row)) > SAMPLE_CELLS and len(rows) >= 30:
                break
    except csv.Error:
        pass  # a stray quote ran on: the rows so far will do, and the full read names the line
    return rows


def _refuse_stray_quotes(content: str, separator: str) -> None:
    """Name a quote that would swallow rows: one that opens a cell whose further lines look like the table's own."""
    if '"' not in content or not any(line.count('"') % 2 for line in io.StringIO(content)):
        return
    reader, line = csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            for cell in (cell for cell in row if "\n" in cell):
                pieces = cell.split() if separator == " " else re.split(f"[\n{re.escape(separator)}]", cell)
                whole_rows = len(pieces) - 1 >= max(len(row), 2) * cell.strip().count("\n")
                if whole_rows and any(map(spelling.is_number, pieces)):
                    raise csv.Error
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"line {line} opens a quote that runs on over the next rows. Close it, or remove it."
        ) from None


def _separator(head: str, names: Sequence[str]) -> str:
    """Return the separator that parts these column names, and leaves the most digits inside whole numbers."""

    def merit(separator: str) -> tuple[bool, int, bool]:
        rows = [row for row in _rows(head, separator, 200) if row]
        width = Counter(len(row) for row in rows[len(rows) // 3 :]).most_common(1)[0][0] if rows else 0
        cells = [cell for row in rows[len(rows) // 3 :] if abs(len(row) - width) <= 1 for cell in row]
        numbers = (cell for cell in cells if spelling.is_number(cell) and not cell.endswith(","))
        named = any(len(row) == width and set(map(key, names)) <= set(map(key, row)) for row in rows[:20])
        return named and bool(names), sum(sum(map(str.isdigit, cell)) for cell in numbers), width > 1

    return max(SEPARATORS, key=merit)


def _one_decimal_column(rows: list[Row], decimal: str | None, dim: int | None) -> bool:
    """Say whether rows such as 3,25 are one number each, and not two."""
    pairs = [row for row in rows if row and spelling.is_number(row[0])]
    if any(len(row) > 1 and not spelling.is_number(row[0]) for row in rows) or not pairs:
        return False
    if not all(re.fullmatch(r"[+-]?\d+(,\d+(e[+-]?\d+)?)?", ",".join(row), re.IGNORECASE) for row in pairs):
        return False
    if decimal or dim in (1, 2):
        return decimal == "," if decimal else dim == 1
    if any(re.match(r"0\d", row[-1]) or row[0] == "-0" for row in pairs):
        return True
    example = ",".join(next((row for row in pairs if len(row) > 1), pairs[0]))
    raise InputError(f"{example} could be two whole numbers or one with a decimal comma. Set decimal to '.' or ','.")


def _column(rows: list[Row], index: int) -> list[str]:
    return [row[index] if index < len(row) else "" for row in rows]


def _cells(row: Row, columns: list[int]) -> list[str]:
    return [row[index] if index < len(row) else "" for index in columns]


def _mostly_numbers(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.casefold() not in spelling.MISSING]
    if not filled:
        return any(cell.casefold() in spelling.NOT_FINITE | spelling.ERRORS for cell in cells)
    return 2 * sum(map(spelling.is_number, filled)) >= len(filled)


def _is_data(row: Row, numeric: list[int]) -> bool:
    if not row or row[0].startswith("#") and not any(map(spelling.is_number, row[1:])):
        return False
    cells = [cell.strip("()") if "." in cell else cell for cell in _cells(row, numeric)]  # an accountant's minus
    given = sum(
        spelling.is_number(cell) or (bool(cell) and cell.casefold() in spelling.MISSING - {"na"}) for cell in cells
    )
    return given > 0 and (2 * given > len(cells) or given >= sum(map(bool, cells)) / 2 and len(row) <= max(numeric) + 1)


def _is_point(row: Row, numeric: list[int]) -> bool:
    return all(map(spelling.is_number, _cells(row, numeric)))


def _is_header(rows: list[Row], numeric: list[int], stated: bool | None) -> bool:
    """Say whether the first row with numbers is really names, as in a data frame whose columns are 0, 1, day."""
    first, rest = rows[0], [row for row in rows[1:] if row]
    places = [index for index, cell in enumerate(first) if spelling.is_number(cell)]
    if stated or not rest or not places or not all(first[index].isdecimal() for index in places):
        return bool(stated)
    numbers = [int(first[index]) for index in places]
    counts = numbers == list(range(len(numbers)))
    named = any(first[i].casefold() not in spelling.MISSING for i in numeric if i < len(first) and i not in places)
    shift = max(len(rest[0]) - len(first), 0)  # under R's header stand row names too
    whole_below = any(all(cell.lstrip("+-").isdecimal() for cell in _cells(row[shift:], places)) for row in rest)
    if counts and (not first[0] or named or (not whole_below and len(rest) > 3)):
        return True
    rising = len(numbers) > 1 and all(a < b for a, b in itertools.pairwise(numbers))
    if len(numbers) > 1 and (counts or (rising and (named or (not whole_below and len(rest) > 10)))):
        raise InputError(
            f"its row {','.join(first[:6])} could be column names or a point. Set header to true or false."
        )
    return False


def _names(above: list[Row], width: int, separator: str) -> Row | None:
    """Return the header among the rows above the data, if there is one. That of a comment has its own separator."""
    comments = [re.findall(r"[^\s,;|]+", " ".join(row).lstrip("#% ")) for row in above if row[0].startswith(("#", "%"))]
    above = [[row[0].lstrip("#% "), *row[1:]] if row[0] != "#" or separator == " " else row for row in above]
    if separator == " ":
        above = [row if row[0] or len(row) == width else row[1:] for row in above]
    full = [row for row in above if len(row) >= max(width - 1, min(width, 2)) and not row[0].startswith("sep=")]
    full = [row for row in full if len(row) <= width or separator != " "] or [c for c in comments if len(c) == width]
    if not full:
        return None
    units = len(full) > 1 and (len(set(full[-1])) < len(full[-1]) or all(c[:1] in "([-" for c in full[-1]))
    names = full[-2] if units else full[-1]
    return ["", *names] if len(names) == width - 1 else names  # R leaves its row names' column unnamed


def _is_index(cells: list[str], name: str | None, position: int, decimal: str) -> bool:
    """Say whether a column of numbers only names the rows."""
    if not all(cell.isdecimal() for cell in cells if cell):
        return False
    if name is not None and spelling.IDENTIFIER.fullmatch(name):
        return True
    values = [spelling.number(cell, decimal) for cell in cells]
    counts = len(values) > 3 and any(values == list(range(start, start + len(values))) for start in (0, 1))
    return (counts and position == 0) or any(re.match(r"0\d", cell) for cell in cells)
