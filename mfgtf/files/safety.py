"""Which stored graphs may run: those of plain arithmetic, which touch no file, no network and no Python."""

import inspect
import os
from collections.abc import Iterable
from pathlib import Path

from mfgtf.backend import tf
from mfgtf.errors import InputError
from mfgtf.functions.graph import CALLS, op_definition

# TensorFlow's own grouping of its ops. Of these groups, only ops that keep no state pass.
FAMILIES = ("array", "bitwise", "linalg", "list", "manip", "math", "nn", "optional", "special_math", "spectral")
MODULES = {f"gen_{family}_ops" for family in FAMILIES} | {"gen_stateless_random_ops", "gen_stateless_random_ops_v2"}
READS_A_FILE = {"ImmutableConst"}
CONTROL = {*CALLS, *(f"{prefix}{kind}" for prefix in ("", "Stateless") for kind in ("If", "Case", "While"))}
HARMLESS = {"Assert", "CheckNumerics", "FakeParam", "NoOp", "ReadVariableOp", "ResourceGather", "Empty"}
TRUST = "MFGTF_TRUST_RUNS"


def unsafe(ops: Iterable[str]) -> list[str]:
    """Return those of `ops` that are more than arithmetic."""
    return sorted(op for op in set(ops) - CONTROL - HARMLESS if not _is_arithmetic(op))


def require_safe(ops: Iterable[str], trust: bool) -> None:
    if (found := unsafe(ops)) and not trust and os.environ.get(TRUST) != "1":
        raise InputError(
            f"A stored function uses {', '.join(found[:5])}, which is more than arithmetic, so nothing of it was run. "
            f"If you trust the run, set {TRUST}=1, or pass trust=True to mfgtf.load or safe_mode=False to Keras."
        )


def ops_of_saved_model(folder: Path) -> set[str]:
    """Return every op that loading a SavedModel, or calling its functions, could run."""
    from tensorflow.core.protobuf import saved_model_pb2

    metas = saved_model_pb2.SavedModel.FromString((folder / "saved_model.pb").read_bytes()).meta_graphs
    if len(metas) != 1 or not metas[0].HasField("object_graph_def"):
        return {"a session graph"}  # whose loader runs its initialisers
    functions = {function.signature.name: function for function in metas[0].graph_def.library.function}
    pending, seen, ops = list(metas[0].object_graph_def.concrete_functions), set(), set()
    while pending:
        if (name := pending.pop()) not in seen:
            seen.add(name)
            for node in functions[name].node_def if name in functions else ():
                ops.add(node.op)
                pending += [f.name for value in node.attr.values() for f in (value.func, *value.list.func) if f.name]
    return ops


def _is_arithmetic(op: str) -> bool:
    wrapper = getattr(tf.raw_ops, op, None)
    if not callable(wrapper) or op in READS_A_FILE:
        return False
    return inspect.unwrap(wrapper).__module__.rpartition(".")[2] in MODULES and not op_definition(op).is_stateful
