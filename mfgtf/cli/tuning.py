"""Settings that suit a process of our own, and that a library must not impose on its host."""

import logging
import os

from mfgtf import host


def apply() -> None:
    """Quieten and tune TensorFlow, before it is imported. A variable that the user has set stays as it is."""
    host.tune()
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ["KERAS_BACKEND"] = "tensorflow"
    logging.disable(logging.WARNING)
