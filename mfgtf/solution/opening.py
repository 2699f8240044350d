"""Give a model the kind of solution that suits it, and open a run folder."""

import os
from pathlib import Path
from typing import Any

import keras

from mfgtf import atomic, host
from mfgtf.errors import InputError
from mfgtf.files import safety
from mfgtf.files.run_folder import RunFolder
from mfgtf.layers.ensemble import FamilyModel, PopulationsModel
from mfgtf.settings import Settings
from mfgtf.solution.several import Parametrised, Populated
from mfgtf.solution.single import Solution


def opened(model: Any, settings: Settings, report: dict[str, Any], history: list[dict[str, float]]) -> Solution:
    return {PopulationsModel: Populated, FamilyModel: Parametrised}.get(type(model), Solution)(
        model, settings, report, history
    )


def load(run: str | os.PathLike[str], trust: bool = False) -> Solution:
    """Open a run folder. Without `trust`, a stored function that does more than arithmetic is refused."""
    folder = RunFolder(Path(run))
    settings = Settings.from_keywords(folder.require_network()["settings"])
    try:
        with host.undisturbed():
            model = keras.saving.load_model(folder.model, safe_mode=not trust)
    except InputError:
        raise
    except (ValueError, TypeError, OSError, KeyError) as error:
        if safety.TRUST in (cause := str(error)):  # Keras wraps our refusal
            raise InputError(next(line for line in cause.splitlines() if safety.TRUST in line)) from None
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"{folder.model} cannot be loaded ({reason}). Restore it from a copy.") from None
    return opened(model, settings, atomic.read_json(folder.report), folder.read_history())
