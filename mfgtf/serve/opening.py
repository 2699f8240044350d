"""Open a run folder."""

import errno
import json
import os
import tempfile
import zipfile
from pathlib import Path

import keras

from mfgtf import atomic, host
from mfgtf.errors import InputError
from mfgtf.io.files import safety
from mfgtf.io.files.run_folder import RunFolder
from mfgtf.serve.product import ProductOf
from mfgtf.serve.solution import Solution
from mfgtf.settings import Settings

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


def opened(run: str | os.PathLike[str], trust: bool, product_of: ProductOf) -> Solution:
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
    return Solution(model, settings, atomic.read_json(folder.report), folder.read_history(), product_of)
