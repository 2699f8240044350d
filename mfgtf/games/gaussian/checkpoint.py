"""A run's whole state as one NumPy archive, which holds no code."""

import dataclasses
import io
import json
import zipfile
from typing import IO, Any

import numpy as np

from mfgtf.errors import InputError
from mfgtf.games.gaussian.recipes import Progress
from mfgtf.games.gaussian.trainer import Trainer
from mfgtf.io.files import versions
from mfgtf.potential.fitting.start import Start
from mfgtf.potential.networks.moving import MovingPotential
from mfgtf.potential.networks.potential import Potential
from mfgtf.units import Units

POTENTIALS = {kind.__name__: kind for kind in (Potential, MovingPotential)}


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    start: Start
    progress: Progress
    optimizer_states: dict[str, dict[str, Any]]

    def restore(self, trainer: Trainer) -> None:
        trainer.progress = self.progress
        for name, optimizer in trainer.optimizers.items():
            optimizer.state = self.optimizer_states.get(name, {})


def write(trainer: Trainer, file: IO[bytes]) -> None:
    """Save `trainer`. A finished run drops its optimizer's state, which can be a gigabyte."""
    potential = trainer.start.potential
    groups = {
        "units": dict(vars(trainer.start.units)),
        "potential": potential.arrays(),
        "progress": vars(trainer.progress),
    }
    groups["units"].pop("log_det", None)
    if trainer.progress.stop_reason in (None, "max_minutes"):
        groups |= {f"optimizer.{name}": optimizer.state for name, optimizer in trainer.optimizers.items()}
    values = {f"{group}/{name}": value for group, items in groups.items() for name, value in items.items()}
    arrays: dict[str, Any] = {
        name: value for name, value in values.items() if isinstance(value, np.ndarray | np.generic)
    }
    header = {
        "format": versions.CHECKPOINT,
        "origin": trainer.start.origin,
        "potential": {"class": type(potential).__name__, "config": potential.get_config()},
        "values": {name: value for name, value in values.items() if name not in arrays},
    }
    np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read(data: bytes, name: object) -> Checkpoint:
    try:
        with np.load(io.BytesIO(data)) as archive:
            values = dict(archive)
        header = json.loads(values.pop("header").tobytes())
    except (ValueError, KeyError, OSError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{name} is damaged. Delete it to train from the start.") from None
    versions.check(name, header["format"], versions.CHECKPOINT)
    groups: dict[str, dict[str, Any]] = {}
    for key, value in (values | header["values"]).items():
        group, _, item = key.partition("/")
        groups.setdefault(group, {})[item] = value
    potential = POTENTIALS[header["potential"]["class"]].from_config(header["potential"]["config"])
    potential.assign(groups.pop("potential"))
    start = Start(Units(**groups.pop("units")), potential, header["origin"])
    progress = Progress(**groups.pop("progress"))
    return Checkpoint(start, progress, {group.partition(".")[2]: state for group, state in groups.items()})
