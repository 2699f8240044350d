"""The version of each stored format. Raising one calls for a migration and a new fixture in `tests/fixtures`."""

from importlib import metadata
from typing import Any

from mfgtf.errors import InputError

PROBLEM = 5  # problem files, and problem.json
RUN = 3  # run.json, report.json and history.csv
CHECKPOINT = 1  # of a descent on the objective
STAGE = 2  # the checkpoint of a plan or a fit
MODEL = 6  # model.keras
GRID = 1  # grid.npz
EXPORT = 2  # the SavedModel's signatures and its description

PACKAGE = "0.1.0"


def check(name: object, found: Any, known: int) -> None:
    """Refuse a format that this release cannot read."""
    if not isinstance(found, int) or not 1 <= found <= known:
        raise InputError(f"{name} has format {found!r}, and this mfgtf reads up to {known}. Upgrade mfgtf.")


def software() -> dict[str, str]:
    """Return the versions of what computed a result."""
    import keras
    import tensorflow as tf

    return {
        "mfgtf": PACKAGE,
        "tensorflow": tf.__version__,
        "keras": keras.__version__,
        "numpy": metadata.version("numpy"),
    }
