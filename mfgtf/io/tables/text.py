"""A file's bytes, and its text."""

from pathlib import Path

import chardet

from mfgtf.errors import InputError

MAX_BYTES = 4 << 30
# Among so many digits a few letters cannot tell code pages apart, and a wrong one with characters of two bytes
# swallows separators. These two give each byte a character, so text is written back as it came.
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "latin-1")


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} {'is a folder' if path.is_dir() else 'does not exist'}. Give the path of a file.")
    if path.stat().st_size > limit:
        raise InputError(
            f"{path} is over the limit of {limit >> 20:,} MiB. Give a smaller file, such as a sample of its rows."
        )
    return path.read_bytes()


def decode(data: bytes, name: object, encoding: str | None = None) -> tuple[str, str]:
    """Return the text, with `\\n` line ends, and its encoding."""
    data = data.removesuffix(b"\x1a")  # DOS's end of file
    encoding = encoding or chardet.detect(data, max_bytes=len(data) + 1, include_encodings=ENCODINGS)["encoding"]
    try:
        text = data.decode(encoding or "utf-8")
    except (LookupError, UnicodeError):
        raise InputError(f"{name} cannot be read as {encoding or 'text'}. Save it as UTF-8, or set encoding.") from None
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), encoding or "utf-8"
