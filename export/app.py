"""Use an exported model inside a Python app, with TensorFlow alone.

python app.py serving/mfgtf velocity '{"x": [[4, 0]], "t": [0.5]}'
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf


class Model:
    """One version's folder, or the newest version under a serving folder. Threads may share it."""

    def __init__(self, path: str | Path) -> None:
        # A GPU would multiply with ten bits, and the answers would be much further off than their report says.
        tf.config.experimental.enable_tensor_float_32_execution(False)
        versions = [entry for entry in Path(path).iterdir() if entry.name.isdecimal()]
        folder = max(versions, key=lambda entry: int(entry.name), default=Path(path))
        self.description = json.loads((folder / "assets" / "mfgtf.json").read_text(encoding="utf-8"))
        self._loaded = tf.saved_model.load(str(folder))

    def predict(self, signature: str, inputs: dict[str, Any]) -> dict[str, np.ndarray]:
        """Return the signature's outputs by name."""
        types = {"population": "int32"}
        tensors = {
            name: tf.constant(np.asarray(v, types.get(name, self.description["dtype"]))) for name, v in inputs.items()
        }
        return {name: value.numpy() for name, value in self._loaded.signatures[signature](**tensors).items()}


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    try:
        outputs = Model(sys.argv[1]).predict(sys.argv[2], json.loads(sys.argv[3]))
    except (OSError, ValueError, KeyError, TypeError, tf.errors.OpError) as error:
        sys.exit(f"No answer: {error}")
    print(json.dumps({name: values.tolist() for name, values in outputs.items()}))
