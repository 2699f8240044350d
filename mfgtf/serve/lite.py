"""Export `phi` and `velocity` to TFLite. Needs the `lite` extra, whose runtime checks the result."""

import contextlib
import io
import tempfile
from pathlib import Path
from typing import Any

import tensorflow as tf

from mfgtf import atomic
from mfgtf.backend import Array
from mfgtf.errors import InputError, SolverError
from mfgtf.serve import export, fidelity
from mfgtf.serve.live import LiveModel
from mfgtf.serve.signatures import input_specs

SIGNATURES = ("phi", "velocity")


def write(live: LiveModel, path: Path) -> Path:
    """Write one float32 file with both signatures. TFLite has no assertions, so it does not check its inputs."""
    if live.problem.selectors:
        raise InputError(
            'TFLite holds one answer. In Python, call export_tflite on solution["NAME"] or solution.at(...).'
        )
    fidelity.float_type(live, "float32")
    try:
        from ai_edge_litert.interpreter import Interpreter
    except ImportError:
        raise InputError('TFLite export needs its runtime. In the checkout, run: pip install ".[lite]"') from None
    from tensorflow.lite.python.convert_phase import ConverterError

    module, model = tf.Module(), live.model.for_lite()
    signatures = {
        name: tf.function(model.signature(name), autograph=False).get_concrete_function(
            *input_specs(name, live.problem, "float32")
        )
        for name in SIGNATURES
    }
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        export.save(module, signatures, Path(folder))
        try:
            content = tf.lite.TFLiteConverter.from_saved_model(folder, list(SIGNATURES)).convert()
        except ConverterError:
            raise InputError(
                "This answer, or a function that it reads, needs ops that TFLite lacks. Use the SavedModel."
            ) from None
    interpreter = Interpreter(model_content=content)

    def ask(signature: str, inputs: dict[str, Array]) -> Any:
        try:
            return interpreter.get_signature_runner(signature)(**inputs)
        except RuntimeError as error:
            raise SolverError(f"TFLite cannot run this model ({error}). Use the SavedModel.") from None

    fidelity.verify(live, ask, "float32", SIGNATURES)
    with atomic.replacing(path) as partial:
        partial.write_bytes(content)
    return path
