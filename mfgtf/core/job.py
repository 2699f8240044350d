"""What every stage of a run shares: the problem, the devices, the clock, and where to report and to save."""

import copy
import io
import json
import time
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mfgtf import atomic
from mfgtf.backend import Array
from mfgtf.core.devices import Devices
from mfgtf.core.display import Display
from mfgtf.errors import InputError, SolverError
from mfgtf.io.files import versions
from mfgtf.io.files.run_folder import RunFolder
from mfgtf.problem.problem import Problem
from mfgtf.settings import Settings

CHECKPOINT_SHARE = 0.05  # of the time at most goes to writing checkpoints
SAME_ORIGIN = 1e-6  # of an array's norm: what another processor's rounding may change
Arrays = dict[str, Array]


def fingerprint(arrays: Iterable[Array]) -> Array:
    """Return the norm and two projections of each array that a stage begins from. Unlike a hash, it bears rounding."""
    flats = (np.nan_to_num(np.ravel(array).astype(float), posinf=0, neginf=0) for array in arrays)
    return np.array(
        [[np.linalg.norm(flat) + 1e-9, *np.cos(np.outer([1, 7], np.arange(flat.size))) @ flat] for flat in flats]
    )


@dataclass
class _Tally:
    """What a job shares with those that its `on` gives."""

    hurried: bool = False
    judging: float = 0.0
    outcome: str = "converged"


@dataclass
class Job:
    """One run. With several workers, every one of them must call `seconds_left` and `load` alike.

    Attributes:
        folder: where checkpoints go, if anywhere.
        history: the rows that the stages have added.
        prefix: of its stages' names, where one run plans for several problems.
    """

    problem: Problem
    settings: Settings
    devices: Devices
    display: Display = field(default_factory=lambda: Display(False))
    folder: RunFolder | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    prefix: str = ""

    def __post_init__(self) -> None:
        self._clock, self._next_save = {"began": time.monotonic()}, 0.0
        self._tally = _Tally()

    @property
    def hurried(self) -> bool:
        """Whether the time limit has cut a stage short, or left one out."""
        return self._tally.hurried

    @hurried.setter
    def hurried(self, value: bool) -> None:
        self._tally.hurried = value

    @property
    def outcome(self) -> str:
        """Why the last descent ended: it had `converged`, or was still gaining at its `full_length`."""
        return self._tally.outcome

    @outcome.setter
    def outcome(self, value: str) -> None:
        self._tally.outcome = value

    def rng(self, stage: str, *stream: int) -> np.random.Generator:
        """Return random numbers that depend on the seed, the stage and `stream` alone."""
        return np.random.default_rng([self.settings.seed, zlib.crc32(stage.encode()), *stream])

    @property
    def seconds(self) -> float:
        """The run's time so far, with that before it resumed."""
        return time.monotonic() - self._clock["began"]

    @property
    def judging_seconds(self) -> float:
        return self._tally.judging

    @contextmanager
    def judging(self, doing: str | None = None) -> Iterator[None]:
        """Count some time as the judge's, and say what it is `doing`."""
        if doing:
            self.display.say(doing)
        began = time.monotonic()
        yield
        self._tally.judging += time.monotonic() - began

    def aside(self) -> "Job":
        """Return a job for a check: it keeps this one's clock, but shows nothing and leaves nothing behind."""
        other = Job(self.problem, replace(self.settings, iterations=None), self.devices)
        other._clock = self._clock
        return other

    def on(self, problem: Problem) -> "Job":
        """Return this job, for a planner that is to see another problem."""
        other = copy.copy(self)
        other.problem = problem
        return other

    def share(self, batch: int) -> int:
        """Return the samples in each chunk of a batch. An accelerator takes more, unless the user has set `agents`."""
        return -(-(batch if self.settings.agents else self.devices.widened(batch)) // self.devices.chunks)

    def agreed(self, opinion: object) -> bool:
        return self.devices.agreed(opinion)

    def chiefs(self, value: Any) -> Any:
        """Return the chief's own value of some plain data."""
        return json.loads(self.devices.from_chief(json.dumps(value).encode()))

    def count_from(self, seconds: float) -> None:
        """Set the clock on to `seconds`, at which a checkpoint was written."""
        self._clock["began"] = min(self._clock["began"], time.monotonic() - seconds)

    def seconds_left(self) -> float:
        """Return the time to the limit, by the chief's clock."""
        if self.settings.max_minutes is None:
            return np.inf
        return self.chiefs(60 * self.settings.max_minutes - self.seconds)

    def out_of_time(self, reserve: float = 0.0) -> bool:
        """Say whether the limit has passed, for a caller that will then leave work undone."""
        late = self.seconds_left() <= reserve
        self.hurried |= late
        return late

    def allowance(self, share: float) -> Callable[[], bool]:
        """Return `out_of_time` for a stage that may use `share` of the time now left."""
        reserve = (1 - share) * left if np.isfinite(left := self.seconds_left()) else 0.0
        return lambda: self.out_of_time(reserve)

    def stored(self, stage: str) -> bytes:
        """Return the chief's checkpoint of a stage, or nothing."""
        path = self.folder and self.folder.stage(self.prefix + stage)
        return self.devices.from_chief(path.read_bytes() if path and path.exists() else b"")

    def load(self, stage: str, origin: Array | None = None) -> Arrays:
        """Return what `save` kept, unless the stage then began from another `origin`: see `fingerprint`."""
        if not (data := self.stored(stage)):
            return {}
        try:
            with np.load(io.BytesIO(data)) as archive:
                arrays = dict(archive)
            found, seconds = int(arrays.pop("format")), float(arrays.pop("seconds"))
        except (ValueError, KeyError, OSError, EOFError, zipfile.BadZipFile):
            raise InputError(f"The checkpoint {stage}.npz is damaged. Delete it to repeat that stage.") from None
        versions.check(f"{stage}.npz", found, versions.STAGE)
        self.count_from(seconds)
        return arrays if origin is None or self.same_origin(arrays.pop("origin", None), origin) else {}

    def same_origin(self, stored: Array | None, origin: Array | None) -> bool:
        """A checkpoint of the first format has none, and is believed."""
        if stored is None or origin is None:
            return True
        alike = stored.shape == origin.shape and np.all(np.abs(stored - origin) <= SAME_ORIGIN * origin[:, :1])
        return self.agreed(alike)

    def save(self, stage: str, arrays: Arrays, origin: Array | None = None, force: bool = True) -> None:
        """Keep a stage's arrays. Without `force`, only if writing has taken little of the time."""
        header = {"format": np.array(versions.STAGE), "seconds": np.array(self.seconds)}
        header |= {} if origin is None else {"origin": origin}
        self.write(stage, lambda path: np.savez(path, **header, **arrays), force)  # type: ignore[arg-type]

    def write(self, stage: str, writer: Callable[[Path], None], force: bool) -> None:
        """Let `writer` fill a stage's checkpoint, and write the history so far."""
        began = time.monotonic()
        if not self.folder or not (force or began >= self._next_save):
            return
        with atomic.replacing(self.folder.stage(self.prefix + stage)) as partial:
            writer(partial)
        if self.history:
            self.folder.write_history(self.history)
        self._next_save = began + (time.monotonic() - began) / CHECKPOINT_SHARE

    def cached(self, stage: str, compute: Callable[[], Arrays], origin: Array | None = None) -> Arrays:
        """Return what `compute` gives, which a resumed run does not repeat unless the time limit had cut it short."""
        if not (arrays := self.load(stage, origin)):
            arrays = compute()
            if not self.hurried:
                self.save(stage, arrays, origin)
        return arrays

    def by_chief(self, stage: str, compute: Callable[[Callable[[], bool]], Arrays], share: float) -> Arrays:
        """Return, `cached`, what the chief alone computes in NumPy. It is given the test of whether it is late.

        Workers who each ran it would end its loops on their own rounding, and then wait for each other for ever.
        """

        def shared() -> Arrays:
            deadline, message = time.monotonic() + share * self.seconds_left(), io.BytesIO()

            def late() -> bool:
                self.hurried |= time.monotonic() >= deadline
                return time.monotonic() >= deadline

            if not self.devices.several_workers:
                return compute(late)
            try:
                np.savez(message, **compute(late) if self.devices.chief else {})  # type: ignore[arg-type]
            except (InputError, SolverError) as error:
                np.savez(message, failure=str(error), of_input=isinstance(error, InputError))
            arrays = dict(np.load(io.BytesIO(self.devices.from_chief(message.getvalue()))))
            self.hurried = self.agreed(self.hurried)
            if "failure" in arrays:
                raise (InputError if arrays["of_input"] else SolverError)(str(arrays["failure"]))
            return arrays

        return self.cached(stage, shared)
