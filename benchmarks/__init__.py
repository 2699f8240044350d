"""Speed and memory: `python -m benchmarks [PART ...]`. Run nothing else on the machine meanwhile."""

from mfgtf.cli import tuning

tuning.apply()  # as the command line does, before TensorFlow is imported
