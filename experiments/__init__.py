"""The paper's experiments: `python -m experiments [NAME ...]`. Repeat the command to resume."""

from mfgtf.cli import tuning

tuning.apply()  # as the command line does, before TensorFlow is imported
