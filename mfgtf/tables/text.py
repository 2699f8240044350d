"""Bytes to text, and text to numbers, as people save them."""

import codecs
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

from mfgtf.errors import InputError
from mfgtf.tables.spelling import number, tidy

MAX_BYTES = 4 << 30
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}. Give the path of a file.")
    if path.stat().st_size > limit:
        raise InputError(
            f"{path} is over the limit of {limit >> 20:,} MiB. Give a smaller file, such as a sample of its rows."
        )
    return path.read_bytes()


def decode(data: bytes, name: object, encoding: str | None = None) -> str:
    """Return text with `\\n` line ends. A code page cannot be known for sure, so a guess comes with a warning."""
    encoding = (
        encoding or next((marked for mark, marked in _MARKS if data.startswith(mark)), None) or _guess(data, name)
    )
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"encoding is {encoding!r}, which is unknown. Give one such as utf-8 or cp1252.") from None
    except UnicodeError:
        raise InputError(f"{name} is not valid {encoding}. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _guess(data: bytes, name: object) -> str:
    head = data[:4096]
    if head.count(0) > len(head) / 4:  # digits and separators in UTF-16 have a zero byte each
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
        return "utf-8"
    except UnicodeDecodeError as error:
        lenient = data.decode("utf-8", "replace")
        broken = lenient.count("\ufffd")
        if len(lenient) - len(lenient.encode("ascii", "ignore")) >= 4 * broken:  # a code page is rarely valid UTF-8
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{name} is UTF-8 but for a stray byte in line {line}. Remove it.") from None
    from charset_normalizer import from_bytes

    sample = b"\n".join([line for line in data[: 1 << 24].splitlines() if not line.isascii()][:200])
    matches = from_bytes(sample, cp_exclusion=["utf_16", "utf_16_be", "utf_16_le"])  # it would have zeros
    # A few accented letters fit most code pages equally, and then the Western one is the likeliest.
    sparse = not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample)
    best = matches.best()
    guess = "cp1252" if sparse else best.encoding if best else "latin-1"
    if b"\0" not in head:
        warnings.warn(
            f"{name} is not UTF-8, and its text was read as {guess}. If that is wrong, set encoding.", stacklevel=1
        )
    return guess


def decimal_mark(cells: Iterable[str], separator: str) -> str:
    """Return the decimal mark that most cells call for, or raise if 1,234 could be either."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in cells:
        point, comma = number(cell, "."), number(cell, ",")
        if (point is None) != (comma is None):
            votes["." if comma is None else ","] += 1
        elif point != comma and ("," in cell or separator == ";"):
            doubtful = doubtful or tidy(cell)
    if doubtful and not any(votes.values()):
        raise InputError(f"{doubtful} could have a decimal mark or a thousands mark. Set decimal to '.' or ','.")
    return "," if votes[","] > votes["."] else "."
