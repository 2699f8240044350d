"""Write a solution as a SavedModel that needs TensorFlow alone, and publish it as a numbered version."""

import errno
import json
import tempfile
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor
from mfgtf.errors import InputError, SolverError, suggestion
from mfgtf.files import atomic, problem_store, versions
from mfgtf.serving import accuracy, warmup
from mfgtf.serving.queries import Queries
from mfgtf.serving.signatures import SIGNATURES

if TYPE_CHECKING:
    from mfgtf.solution import Solution

DTYPES = ("float32", "float64")
DESCRIPTION = "mfgtf.json"
STALE_SECONDS = 3600  # a partial version this old was left by a killed export


def input_specs(signature: str, dim: int, dtype: str) -> list[tf.TensorSpec]:
    return [tf.TensorSpec([None, dim] if name == "x" else [None], dtype, name) for name in SIGNATURES[signature]]


def save(module: tf.Module, signatures: dict[str, Any], path: Path) -> None:
    """Save traced functions, with any variables that a user's functions hold."""
    module.captured = [list(function.variables) for function in signatures.values()]
    tf.saved_model.save(module, str(path), signatures, tf.saved_model.SaveOptions(experimental_custom_gradients=False))


def write(solution: "Solution", path: Path, dtype: str) -> None:
    """Write the SavedModel, with its description and warm-up requests, to a new folder."""
    queries, module = solution.model.queries(), tf.Module()
    if not all(np.isfinite(values).all() for values in (*queries.weights.values(), queries.level)):
        raise SolverError("The model's weights are not finite, so it was not exported. Train it again.")
    signatures = {name: _checked(queries, name, dtype) for name in SIGNATURES}
    with tempfile.TemporaryDirectory() as folder:
        description = Path(folder, DESCRIPTION)
        description.write_text(json.dumps(_description(solution, dtype), allow_nan=False), encoding="utf-8")
        module.description = tf.saved_model.Asset(str(description))
        save(module, signatures, path)
    warmup.write(path, accuracy.examples(solution, 4, dtype))


def publish(solution: "Solution", base: Path, dtype: str) -> Path:
    """Add the next version under `base`, once a reloaded copy has given the live model's answers."""
    if dtype not in DTYPES:
        raise InputError(f"dtype is {dtype!r}. {suggestion(str(dtype), DTYPES)}")
    if base.is_file() or (base / "saved_model.pb").exists():
        raise InputError(f"{base} is a file or a single model. Give the folder that holds the numbered versions.")
    if dtype == "float32" and (advice := accuracy.float32_warning(solution.problem)):
        warnings.warn(advice, stacklevel=3)
    for leftover in base.glob(f"{atomic.PREFIX}*"):
        if leftover.exists() and time.time() - leftover.stat().st_mtime > STALE_SECONDS:
            atomic.remove(leftover)
    with atomic.scratch(base / "version") as partial:
        write(solution, partial, dtype)
        loaded = tf.saved_model.load(str(partial))
        accuracy.verify(solution, lambda name, inputs: loaded.signatures[name](**inputs), dtype, SIGNATURES)
        atomic.flush(partial)
        return _number(partial, base)


def _number(partial: Path, base: Path) -> Path:
    """Rename `partial` to the next free number. A rename onto a rival export's folder fails, and we try the next."""
    while True:
        taken = [int(entry.name) for entry in base.iterdir() if entry.name.isascii() and entry.name.isdigit()]
        try:
            return partial.rename(base / str(max(taken, default=0) + 1))
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise


def _checked(queries: Queries, signature: str, dtype: str) -> Any:
    """Trace a signature behind assertions, which TF Serving turns into HTTP 400."""
    horizon = queries.system.problem.horizon

    def require(holds: Tensor, message: str) -> Any:
        failures = tf.where(tf.logical_not(holds))
        return tf.raw_ops.Assert(condition=tf.equal(tf.size(failures), 0), data=[message, failures], summarize=8)

    def answer(x: Tensor, *times: Tensor) -> dict[str, Tensor]:
        checks = [require(tf.math.is_finite(x), "x must be finite. It is not at [row column]:")]
        for name, t in zip(SIGNATURES[signature][1:], times, strict=True):
            inside = (t >= 0) & (t <= horizon * (1 + 1e-6))  # float32 may round the horizon up
            checks.append(require(inside, f"{name} must be a time from 0 to {horizon:g}. It is not in [row]:"))
            matched = tf.equal(tf.size(t), tf.shape(x)[0])
            checks.append(tf.raw_ops.Assert(condition=matched, data=[f"{name} must have one entry for each row of x."]))
        with tf.control_dependencies(checks):
            inputs = tf.identity_n([x, *times])
        return queries.signature(signature)(*inputs)

    answer.__name__ = signature
    specs = input_specs(signature, queries.system.dim, dtype)
    return tf.function(answer, autograph=False).get_concrete_function(*specs)


def _description(solution: "Solution", dtype: str) -> dict[str, Any]:
    problem = solution.problem
    return {
        "format": versions.EXPORT,
        "dim": problem.dim,
        "horizon": problem.horizon,
        "columns": problem.names,
        "dtype": dtype,
        "steps": solution.model.steps,
        "signatures": SIGNATURES,
        "problem": _without_rows(problem_store.describe(problem)),
        "report": solution.report,
        "versions": versions.software(),
    }


def _without_rows(value: Any) -> Any:
    """Drop the rows that point clouds keep: a served model travels further than the user's data should."""
    if isinstance(value, dict):
        return {k: _without_rows(v) for k, v in value.items() if k not in ("shown", "held_out", "held_out_weights")}
    return (
        [_without_rows(item) for item in value]
        if value and isinstance(value, list) and isinstance(value[0], dict)
        else value
    )
