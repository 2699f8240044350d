"""Write a solution as a SavedModel that needs TensorFlow alone, and publish it as a numbered version."""

import errno
import itertools
import json
import shutil
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from mfgtf import atomic
from mfgtf.backend import Tensor
from mfgtf.errors import InputError, SolverError
from mfgtf.io.files import problem_store, versions
from mfgtf.problem.points import DISCLOSING
from mfgtf.serve import fidelity, signatures, warmup
from mfgtf.serve.live import LiveModel
from mfgtf.serve.signatures import input_specs

DESCRIPTION = "mfgtf.json"
USERS_DATA = ("stray_rows", "shown", "held_out", "held_out_weights", "labels")
STALE_SECONDS = 3600  # a partial version this old was left by a killed export


def save(module: tf.Module, functions: dict[str, Any], path: Path) -> None:
    tf.saved_model.save(module, str(path), functions, tf.saved_model.SaveOptions(experimental_custom_gradients=False))


def write(live: LiveModel, report: dict[str, Any], path: Path, dtype: str, timed: bool = False) -> None:
    """Write the SavedModel, with its description and warm-up requests, to a new folder.

    If `timed`, the report first gains each signature's latency for one row.
    """
    module, offered = tf.Module(), signatures.of(live.problem)
    if not all(np.isfinite(values).all() for values in live.model.get_weights()):
        raise SolverError("The model's weights are not finite, so it was not exported. Train it again.")
    functions: dict[str, Any] = {}
    traces: dict[Any, Any] = {}
    examples, calls = fidelity.examples(live, 4, dtype), {}
    with ThreadPoolExecutor(1) as helper:
        for name, keys in offered.items():
            functions[name] = _checked(live, name, dtype, traces)
            calls[name] = partial(functions[name], *(tf.constant(examples[key][:1]) for key in keys))
            if timed:  # a first call prepares its graph, which can go on while the next is traced
                helper.submit(calls[name])
    if timed:
        report["export"]["latency_ms"] = {
            name: round(1000 * min(timeit.repeat(call, number=1, repeat=2)), 2) for name, call in calls.items()
        }
    with atomic.plain_folder() as folder:
        (folder / DESCRIPTION).write_text(json.dumps(_description(live, report, dtype), allow_nan=False), "utf-8")
        module.description = tf.saved_model.Asset(str(folder / DESCRIPTION))
        save(module, functions, folder / "model")
        warmup.write(folder / "model", offered, examples)
        shutil.move(folder / "model", path)


def publish(live: LiveModel, report: dict[str, Any], base: Path, dtype: str | None) -> Path:
    """Add the next version under `base`, once a reloaded copy has given the live model's answers.

    Without a `dtype` that is in float32, unless only float64 does.
    """
    chosen = fidelity.float_type(live, dtype)
    if base.is_file() or (base / "saved_model.pb").exists():
        raise InputError(f"{base} is a file or a single model. Give the folder that holds the numbered versions.")
    for leftover in base.glob(f"{atomic.PREFIX}*"):
        if leftover.exists() and time.time() - leftover.stat().st_mtime > STALE_SECONDS:
            atomic.remove(leftover)
    with atomic.scratch(base / "version") as unnumbered, atomic.plain_folder() as plain:
        write(live, report, plain / "model", chosen)
        loaded = tf.saved_model.load(str(plain / "model"))
        try:
            fidelity.verify(
                live, lambda name, given: loaded.signatures[name](**given), chosen, signatures.of(live.problem)
            )
        except fidelity.Unfaithful:
            if dtype or chosen == "float64":
                raise
            return publish(live, report, base, "float64")
        shutil.move(plain / "model", unnumbered)
        atomic.flush(unnumbered)
        return _number(unnumbered, base)


def _number(unnumbered: Path, base: Path) -> Path:
    """Rename `unnumbered` to the next free number. A rename onto a rival export's folder fails, and we try the next."""
    while True:
        taken = [int(entry.name) for entry in base.iterdir() if entry.name.isascii() and entry.name.isdigit()]
        try:
            return unnumbered.rename(base / str(max(taken, default=0) + 1))
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise


def _checked(live: LiveModel, signature: str, dtype: str, traces: dict[Any, Any]) -> Any:
    """Trace a signature behind assertions, which TF Serving turns into HTTP 400."""
    (first, last), dim = signatures.span(live.problem), live.problem.dim
    unchecked = live.model.signature(signature, traces)
    slack = 1e-6 * max(abs(first), abs(last))  # float32 may round either end outward

    def require(holds: Tensor, *message: Any) -> Any:
        return tf.raw_ops.Assert(condition=holds, data=list(message), summarize=8)

    def everywhere(holds: Tensor, message: str) -> Any:
        failures = tf.where(tf.logical_not(holds))
        return require(tf.equal(tf.size(failures), 0), message, failures)

    def answer(*given: Tensor) -> dict[str, Tensor]:
        # The server checks no shapes, and `tf.shape` would believe the signature's. JSON's [] has one axis.
        own_names, shape = signatures.INPUTS[signature], tf.raw_ops.Shape(input=given[0])
        names = [name for name in own_names if name != "x"]
        x, times = list(given[: "x" in own_names]), given["x" in own_names : len(own_names)]
        which, padded = list(given[len(own_names) :]), tf.concat([shape, [-1, -1, -1]], 0)
        shaped = tf.reduce_all(padded[1:3] == [dim, -1]) | tf.reduce_all(padded[:2] == [0, -1])
        checks = [
            require(shaped, f"x must have shape [N, {dim}]: rows of {dim} numbers. Its shape is", shape) for _ in x
        ]
        for name, t in zip(names, times, strict=True):
            with tf.control_dependencies(checks):
                own = tf.raw_ops.Shape(input=t)
                matched = tf.reduce_all(tf.concat([own, [-1, -1]], 0)[:2] == [padded[0], -1])
                checks = [require(matched, f"{name} must have one entry for each row of x. Its shape is", own)]
        with tf.control_dependencies(checks):
            x = [tf.reshape(own, [-1, dim]) for own in x]
            checks = [everywhere(tf.math.is_finite(own), "x must be finite. It is not at [row column]:") for own in x]
            for own, (axis, states) in itertools.product(x, signatures.states(live.problem).items()):
                message = (
                    f"x[{axis}], which is {live.problem.names[axis]}, must be {states.advice}. It is not in [row]:"
                )
                checks.append(everywhere(states.valid(own[:, axis]), message))
            for name, t in zip(names, times, strict=True):
                inside = (t >= first - slack) & (t <= last + slack)
                checks.append(
                    everywhere(inside, f"{name} must be a time from {first:g} to {last:g}. It is not in [row]:")
                )
        for index, selector in enumerate(live.problem.selectors):
            with tf.control_dependencies(checks):
                own, wanted = tf.raw_ops.Shape(input=which[index]), [padded[0], *selector.shape, -1]
                matched = tf.reduce_all(tf.concat([own, [-1, -1, -1]], 0)[: len(wanted)] == wanted)
                message = f"{selector.name} must have shape {['N', *selector.shape]}. Its shape is".replace("'", "")
                checks = [require(matched | (tf.equal(own[0], 0) & tf.equal(padded[0], 0)), message, own)]
            with tf.control_dependencies(checks):
                which[index] = tf.reshape(which[index], [-1, *selector.shape])
                message = f"{selector.name} must be {selector.advice}. It is not in [row]:"
                checks = [everywhere(selector.valid(which[index]), message)]
        with tf.control_dependencies(checks):
            inputs = tf.identity_n([*x, *times, *which])
        return unchecked(*inputs)

    answer.__name__ = signature
    specs = input_specs(signature, live.problem, dtype)
    return tf.function(answer, autograph=False).get_concrete_function(*specs)


def _description(live: LiveModel, report: dict[str, Any], dtype: str) -> dict[str, Any]:
    problem, figures = live.problem, report.get("export", {}) | {"dtype": dtype}
    warnings = [warning for warning in report.get("warnings", ()) if not DISCLOSING.search(warning)]
    states = {
        problem.names[axis]: list(own.words) or own.values.tolist() for axis, own in signatures.states(problem).items()
    }
    return {
        **{name: report[name] for name in ("verdict", "verdict_reason") if name in report},
        "format": versions.EXPORT,
        "dim": problem.dim,
        "horizon": problem.horizon if np.isfinite(problem.horizon) else "inf",
        "span": problem.span,
        "columns": problem.names,
        "dtype": dtype,
        "steps": figures.get("steps"),
        **({"populations": list(problem.members)} if len(problem.members) > 1 else {}),
        **({"parameters": problem.ranges.describe()} if problem.ranges else {}),
        **signatures.output_names(problem),
        **({"states": states} if states else {}),
        "signatures": signatures.of(problem),
        "problem": _without_rows(problem_store.describe(problem)),
        "report": report | {"export": figures, "warnings": warnings},
        "versions": versions.software(),
    }


def _without_rows(value: Any) -> Any:
    """Drop the rows and labels that point clouds keep: a served model travels further than the user's data should."""
    if isinstance(value, dict):
        return {key: _without_rows(own) for key, own in value.items() if key not in USERS_DATA}
    return (
        [_without_rows(item) for item in value]
        if value and isinstance(value, list) and isinstance(value[0], dict)
        else value
    )
