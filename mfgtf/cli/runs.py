"""Open a run for a command."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfgtf.io.files.run_folder import RunFolder

if TYPE_CHECKING:
    from mfgtf.serve.solution import Solution


def stored_problem(run: str) -> dict[str, Any]:
    """Return a finished run's problem as plain data, without TensorFlow."""
    return RunFolder(Path(run)).require_network()["problem"]


def load(run: str) -> "Solution":
    stored_problem(run)  # a wrong path is refused before the import
    from mfgtf import solver

    return solver.load(run)
