"""Publish a run as the next numbered version under a serving folder, after reloading and checking it."""

from dataclasses import dataclass
from pathlib import Path

from mfgtf.errors import InputError
from mfgtf.settings import check_options, option


@dataclass(frozen=True)
class Export:
    out: str | None = option(None, str, "The serving folder (RUN/saved_model).")
    dtype: str | None = option(None, ("float32", "float64"), "Of the signatures (float32, if that holds the answer).")
    force: bool = option(False, bool, "Publish the run even if its verdict is poor.")
    tflite: str | None = option(None, str, "Write phi and velocity to this TFLite file instead.")

    def __post_init__(self) -> None:
        check_options(self)
        if self.tflite and (self.out or self.dtype == "float64" or not self.tflite.endswith(".tflite")):
            raise InputError("--tflite takes a file name that ends in .tflite, and neither --out nor --dtype.")


USAGE = "mfgtf export RUN [--out=FOLDER] [--dtype=float64] [--force]"
OPTIONS = (Export,)


def run(folder: str, export: Export) -> None:
    from mfgtf.cli import runs

    solution = runs.load(folder)
    if export.tflite:
        print(solution.export_tflite(export.tflite, export.force))
    else:
        print(solution.export(export.out or Path(folder, "saved_model"), export.dtype, export.force))
