"""The `mfgtf` command. Nothing here imports TensorFlow until the flags are known to be good."""
