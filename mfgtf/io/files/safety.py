"""What a stored run may hold: our own layers, and graphs that touch no file, no network and no Python."""

import inspect
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mfgtf.backend import tf
from mfgtf.errors import InputError
from mfgtf.problem.functions.graph import CALLS, PRINT, op_definition, op_name
from mfgtf.registration import HOMES

# TensorFlow's own grouping of its ops. Of these groups, only ops that keep no state pass.
FAMILIES = (
    *("array", "bitwise", "clustering", "count", "ctc", "data_flow", "image", "linalg", "list", "manip", "math", "nn"),
    *("optional", "ragged_array", "ragged_conversion", "ragged_math", "random", "set", "sparse", "special_math"),
    *("spectral", "stateless_random", "string"),
)
MODULES = {f"gen_{family}_ops" for family in FAMILIES} | {"gen_stateless_random_ops_v2"}
READS_A_FILE = {"ImmutableConst"}
CONTROL = {*CALLS, *(f"{prefix}{kind}" for prefix in ("", "Stateless") for kind in ("If", "Case", "While"))}
HARMLESS = {
    *("Assert", "CheckNumerics", "CheckNumericsV2", "Empty", "FakeParam", "NoOp", PRINT, "ReadVariableOp"),
    *("ResourceGather", "RandomStandardNormal", "RandomUniform", "RandomUniformInt", "TruncatedNormal"),
}
# What TensorFlow itself puts in every SavedModel, to write and read its variables.
CHECKPOINTERS = ("__inference__traced_save", "__inference__traced_restore")
CHECKPOINTING = {"SaveV2", "RestoreV2", "MergeV2Checkpoints", "ShardedFilename", "AssignVariableOp", "VarHandleOp"}
CHECKPOINTING |= {"DisableCopyOnRead", "VarIsInitializedOp"}
KERAS_DATA = {"DTypePolicy", "FloatDTypePolicy", "__tuple__", "__numpy__"}
TRUST = "MFGTF_TRUST_RUNS"


def unsafe(ops: Iterable[str]) -> list[str]:
    """Return those of `ops` that are more than arithmetic."""
    return sorted(op for op in set(ops) - CONTROL - HARMLESS if not _is_arithmetic(op))


def require_safe(ops: Iterable[str], trust: bool) -> None:
    if found := unsafe(ops):
        _require_trust(f"A stored function uses {', '.join(found[:5])}, which is more than arithmetic", trust)


def require_own_layers(config: Any, trust: bool) -> None:
    """Refuse a Keras configuration that names any class but ours: some of Keras's load and run other files."""
    if found := sorted(set(_foreign(config))):
        _require_trust(f"The model holds a {found[0]}, which is no layer of mfgtf", trust)


def vet_saved_model(folder: Path, trust: bool) -> None:
    """Check every op of a copy of a SavedModel, and take out of it those that write and read checkpoints.

    Python's loader needs none of them, and then no function can reach one by any route.
    """
    from tensorflow.core.protobuf import saved_model_pb2

    saved = saved_model_pb2.SavedModel.FromString((file := folder / "saved_model.pb").read_bytes())
    if len(saved.meta_graphs) != 1 or not saved.meta_graphs[0].HasField("object_graph_def"):
        return require_safe({"a session graph"}, trust)  # whose loader runs its initialisers
    graph, ops = saved.meta_graphs[0].graph_def, set()
    for function in list(graph.library.function):
        own = {op_name(node) for node in function.node_def}
        listed = function.signature.name in saved.meta_graphs[0].object_graph_def.concrete_functions
        if function.signature.name.startswith(CHECKPOINTERS) and not listed:
            graph.library.function.remove(function)
            own -= CHECKPOINTING
        ops |= own
    require_safe(ops | {op_name(node) for node in graph.node} - CHECKPOINTING, trust)
    file.unlink()  # the copy may be read-only
    file.write_bytes(saved.SerializeToString())


def _require_trust(fault: str, trust: bool) -> None:
    if not trust and os.environ.get(TRUST) != "1":
        raise InputError(
            f"{fault}, so nothing of it was run. If you trust the run, set {TRUST}=1, or pass trust=True to "
            "mfgtf.load or safe_mode=False to Keras."
        )


def _foreign(config: Any) -> Iterator[str]:
    if isinstance(config, dict) and "class_name" in config:
        kind, module, registered = (str(config.get(key) or "") for key in ("class_name", "module", "registered_name"))
        ours = kind in HOMES and registered == f"mfgtf>{kind}" and module.partition(".")[0] in ("", "mfgtf")
        if not ours and not (kind in KERAS_DATA and module in ("", "keras") and registered in ("", kind)):
            yield kind[:60]
    for part in config.values() if isinstance(config, dict) else config if isinstance(config, list | tuple) else ():
        yield from _foreign(part)


def _is_arithmetic(op: str) -> bool:
    wrapper = getattr(tf.raw_ops, op, None)
    if not callable(wrapper) or op in READS_A_FILE:
        return False
    return inspect.unwrap(wrapper).__module__.rpartition(".")[2] in MODULES and not op_definition(op).is_stateful
