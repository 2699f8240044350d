"""A run folder: whose it is, and where its files go."""

import csv
import dataclasses
import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mfgtf import atomic
from mfgtf.errors import InputError, SolverError
from mfgtf.io.files import problem_store, versions
from mfgtf.problem.problem import Problem
from mfgtf.settings import RESUMABLE, Settings

LOCK = ".lock"
CLUTTER = {LOCK, ".DS_Store", "Thumbs.db"}


def identity(problem: Problem, settings: Any) -> dict[str, Any]:
    """Return what makes a run this run: its problem, and a dataclass of settings."""
    return {"settings": dataclasses.asdict(settings), "problem": problem_store.describe(problem)}


@dataclasses.dataclass(frozen=True)
class RunFolder:
    """`run.json` is written first and `report.json` last, so the report's presence means the run is whole."""

    path: Path

    @property
    def identity(self) -> Path:
        return self.path / "run.json"

    @property
    def report(self) -> Path:
        return self.path / "report.json"

    @property
    def page(self) -> Path:
        return self.path / "report.html"

    @property
    def summary(self) -> Path:
        return self.path / "summary.csv"

    @property
    def model(self) -> Path:
        return self.path / "model.keras"

    @property
    def grid(self) -> Path:
        return self.path / "grid.npz"

    def stage(self, name: str) -> Path:
        """Return the path of a stage's checkpoint."""
        return self.path / "checkpoints" / f"{name.replace(' ', '-')}.npz"

    @property
    def resumable(self) -> bool:
        return any((self.path / "checkpoints").glob("*.npz"))

    @property
    def saved_model(self) -> Path:
        return self.path / "saved_model" / "1"

    @property
    def figures(self) -> Path:
        return self.path / "figures"

    @contextmanager
    def claim(self, identity: dict[str, Any]) -> Iterator[None]:
        """Hold the folder for the run that `identity` describes, or refuse it if it holds anything else."""
        self._check(identity)
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / LOCK)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"{self.path} is in use by another run. Wait for it, or choose another folder.") from None
        try:
            self._check(identity)  # again, now that nobody else can write
            for leftover in list(self.path.rglob(f"{atomic.PREFIX}*")):
                atomic.remove(leftover)
            if not self.identity.exists():
                atomic.write_json(self.identity, {"format": versions.RUN} | identity, indent=None)
            yield
        except (InputError, SolverError):
            if not (self.resumable or self.report.exists()):
                self.identity.unlink(missing_ok=True)  # nothing was computed, so the corrected run may have the folder
            raise
        finally:
            lock.release()

    def finished(self, settings: Settings) -> bool:
        """Say whether it has a report, on a run that more time would not change."""
        if not self.report.exists():
            return False
        report = atomic.read_json(self.report)
        more_time = settings.max_minutes is None or 60 * settings.max_minutes > report["training_seconds"]
        return not (
            report["stop_reason"] == "max_minutes" and more_time and (self.resumable or not report["iterations"])
        )

    def read_identity(self) -> dict[str, Any]:
        identity = atomic.read_json(self.identity)
        versions.check(self.identity, identity.get("format"), versions.RUN)
        return identity

    def require_finished(self) -> dict[str, Any]:
        """Return the identity of a finished run, or say why this is not one."""
        if not self.identity.is_file():
            raise InputError(f"{self.path} is not a run folder. Give the folder that `mfgtf train --out` wrote.")
        identity = self.read_identity()
        if not self.report.is_file():
            raise InputError(f"{self.path} holds an unfinished run. Repeat its command to finish it.")
        return identity

    def require_network(self) -> dict[str, Any]:
        """Return the identity of a finished run of `mfgtf train`."""
        identity = self.require_finished()
        if self.grid.exists():
            raise InputError(f"{self.path} is a grid run, which has no model. Read its grid.npz, or use mfgtf train.")
        return identity

    def write_history(self, history: list[dict[str, float]]) -> None:
        text = io.StringIO()
        writer = csv.DictWriter(text, list({name: 0 for row in history for name in row}), "nan", lineterminator="\n")
        writer.writeheader()
        writer.writerows(history)
        atomic.write_text(self.path / "history.csv", text.getvalue())

    def read_history(self) -> list[dict[str, float]]:
        with (self.path / "history.csv").open(encoding="utf-8", newline="") as file:
            try:
                return [{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)]
            except (TypeError, ValueError):
                raise InputError(f"{file.name} is damaged. Restore it from a copy.") from None

    def _check(self, identity: dict[str, Any]) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Choose a new or empty folder.")
        if not self.identity.exists():
            names = [entry.name for entry in self.path.glob("*")]
            if any(name not in CLUTTER and not name.startswith(atomic.PREFIX) for name in names):
                raise InputError(f"{self.path} holds other files. Choose a new or empty folder.")
            return
        stored = self.read_identity()
        stored["settings"] = {name: old for name, old in stored.get("settings", {}).items() if name not in RESUMABLE}
        if stored["format"] == 1:
            identity = identity | {"problem": _as_first_format(identity["problem"], stored.get("problem"))}
        if isinstance(stored.get("problem"), dict):
            stored["problem"]["format"] = versions.PROBLEM  # later formats only add keys
        for name, value in identity.items():
            if difference := _difference(name, stored.get(name), value):
                raise InputError(f"{self.path} holds a different run ({difference}). Choose another folder.")


def _as_first_format(new: Any, old: Any) -> Any:
    """Return a problem's description as format 1 gave it, which knew a function by 16 values alone.

    It did not mark an arrival either, and took the weight of one from the clouds' mixtures and not their rows.
    """
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return [_as_first_format(*pair) for pair in zip(new, old, strict=True)]
    if not (isinstance(new, dict) and isinstance(old, dict)):
        return new
    kept = {key: _as_first_format(new[key], old.get(key)) for key in new.keys() - {"graph", "far", "arrive"}}
    if new.get("arrive") and math.isclose(new["weight"], old.get("weight", 0), rel_tol=0.3):
        kept["weight"] = old["weight"]
    return kept


def _difference(path: str, old: Any, new: Any) -> str | None:
    """Describe the first place where two descriptions differ by more than another machine's rounding."""
    if isinstance(old, dict) and isinstance(new, dict):
        # A cloud is known by its rows, whatever was fitted to them. A newer setting is no difference.
        keys = ["digest", "mass"] if "digest" in new else list(old if path == "settings" else old | new)
        parts = [(f"{path}.{key}", old.get(key), new.get(key)) for key in keys]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        parts = [] if old == new else [(f"{path}[{i}]", *pair) for i, pair in enumerate(zip(old, new, strict=True))]
    elif old == new or (isinstance(old, float) and isinstance(new, float) and _close(path, old, new)):
        return None
    else:
        short = all(len(repr(value)) < 30 for value in (old, new))
        return f"its {path} is {old!r}, not {new!r}" if short else f"its {path} differs"
    return next(filter(None, (_difference(*part) for part in parts)), None)


def _close(path: str, old: float, new: float) -> bool:
    return math.isclose(old, new, rel_tol=1e-5 if ".values[" in path else 1e-12, abs_tol=1e-300)
