"""Give a model the kind of solution that suits it, and open a run folder."""

import errno
import json
import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import keras

from mfgtf import atomic, host
from mfgtf.errors import InputError
from mfgtf.files import safety
from mfgtf.files.run_folder import RunFolder
from mfgtf.layers.models.ensemble import FamilyModel, PopulationsModel
from mfgtf.layers.models.floor_model import CrowdedFloorModel, FloorModel
from mfgtf.layers.models.game_model import GameModel
from mfgtf.settings import Settings
from mfgtf.solution.floored import Evacuated, Floored
from mfgtf.solution.general import GameSolution
from mfgtf.solution.several import Parametrised, Populated
from mfgtf.solution.single import Solution

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


def opened(model: Any, settings: Settings, report: dict[str, Any], history: list[dict[str, float]]) -> Solution:
    kinds: dict[type, type[Solution]] = {
        PopulationsModel: Populated,
        FamilyModel: Parametrised,
        GameModel: GameSolution,
        FloorModel: Evacuated,
        CrowdedFloorModel: Floored,
    }
    return kinds.get(type(model), Solution)(model, settings, report, history)


def load(run: str | os.PathLike[str], trust: bool = False) -> Solution:
    """Open a run folder. Without `trust`, another's layer or a function that does more than arithmetic is refused."""
    folder = RunFolder(Path(run))
    settings = Settings.from_keywords(folder.require_network()["settings"])
    temporary = tempfile.gettempdir()  # which raises its own error if no folder has room
    try:
        with zipfile.ZipFile(folder.model) as archive:
            safety.require_own_layers(json.loads(archive.read("config.json")), trust)
        with host.undisturbed():
            model = keras.saving.load_model(folder.model, safe_mode=not trust)
    except (InputError, PermissionError):
        raise
    except (ValueError, TypeError, OSError, KeyError, zipfile.BadZipFile) as error:
        if safety.TRUST in (cause := str(error)):  # Keras wraps errors, and keeps only their text
            raise InputError(next(line for line in cause.splitlines() if safety.TRUST in line)) from None
        for code in (code for code in NO_ROOM if os.strerror(code) in cause):
            advice = "The model is unpacked in this temporary folder: make room there, or set TMPDIR to another"
            raise OSError(code, f"{os.strerror(code)}. {advice}", temporary) from None
        reason = cause.strip().splitlines()[-1]
        raise InputError(f"{folder.model} cannot be loaded ({reason}). Restore it from a copy.") from None
    return opened(model, settings, atomic.read_json(folder.report), folder.read_history())
