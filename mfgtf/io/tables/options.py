"""What a user can say about a table when detection is not enough: flags, and keys of a `points` distribution."""

from dataclasses import dataclass

from mfgtf.errors import InputError
from mfgtf.settings import check_options, option


@dataclass(frozen=True)
class TableOptions:
    sheet: str | None = option(None, str, "The worksheet of an xlsx table.")
    encoding: str | None = option(None, str, "The encoding of a text table, such as cp1251.")
    separator: str | None = option(None, str, "The character between cells, or tab or space.")
    decimal: str | None = option(None, (".", ","), "The decimal mark.")
    header: bool | None = option(None, bool, "Whether a first row with numbers is column names.")
    obsm: str | None = option(None, str, "The coordinates of an .h5ad file (X_pca).")

    def __post_init__(self) -> None:
        check_options(self)
        if self.mark is not None and (len(self.mark) != 1 or self.mark in '"\n\r' or not self.mark.isascii()):
            raise InputError(f"separator is {self.separator!r}. Give one character, or tab or space.")

    @property
    def mark(self) -> str | None:
        """The separator as one character."""
        return {"tab": "\t", "\\t": "\t", "space": " "}.get(self.separator or "", self.separator)
