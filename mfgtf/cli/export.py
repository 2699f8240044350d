"""Publish a run as the next numbered version under a serving folder, after reloading and checking it."""

from dataclasses import dataclass
from pathlib import Path

from mfgtf.training.settings import check_options, option


@dataclass(frozen=True)
class Export:
    out: str | None = option(None, str, "The serving folder (RUN/saved_model).")
    dtype: str = option("float32", ("float32", "float64"), "Float type of the signatures.")

    def __post_init__(self) -> None:
        check_options(self)


USAGE = "mfgtf export RUN [--out=FOLDER] [--dtype=float64]"
OPTIONS = (Export,)


def run(folder: str, export: Export) -> None:
    from mfgtf.cli import runs

    print(runs.load(folder).export(export.out or Path(folder, "saved_model"), export.dtype))
