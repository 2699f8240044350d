"""Take the numbers out of a traced function, so that one compiled program serves all that differ only in those.

Tracing makes a constant of every weight, length and table of a problem, and XLA knows a program again only if it is the
same throughout. A `Template` has those constants as inputs.
"""

import hashlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow.python.eager import context  # the public way to register a function can never remove it

from mfgtf.backend import Array, Tensor

FLOATS = (tf.float32, tf.float64)
PLAIN = (0, 0.5, 1, 2, 3)  # sizes that stay constants, since XLA simplifies sums, products and powers by them
LOOPS = ("While", "StatelessWhile")
BRANCHES = ("If", "StatelessIf", "Case", "StatelessCase")
NOTES = ("_gradient_op_type", "_output_shapes", "_input_shapes", "_XlaMustCompile")  # attributes that change no result
OURS = "mfgtf_program"
Place = tuple[str, str]  # a function's name, and that of its node


def ours(function: Callable[..., Any], jit: bool = True) -> Any:
    """Return a `tf.function` whose name tells it from the host's."""

    def named(*given: Any) -> Any:
        return function(*given)

    named.__name__ = OURS
    return tf.function(named, jit_compile=jit, autograph=False)


class Trace:
    """A concrete function as its `numbers`, and a digest of all the rest, which is its `form`."""

    def __init__(self, concrete: Any) -> None:
        self.concrete, self.top = concrete, concrete.function_def
        self.library = {own.signature.name: own for own in concrete.graph.as_graph_def().library.function}
        self.numbers: dict[Place, Array] = {}
        self.ops: set[str] = set()
        self._digests: dict[str, bytes] = {}
        self.form = self._digest(self.top) + repr([own.shape for own in concrete.inputs]).encode()

    @property
    def separable(self) -> bool:
        """Whether it reads no variable, and calls other functions only to loop and to branch."""
        reads = any(own.dtype == tf.resource for own in self.concrete.inputs)
        return not reads and len(self._digests) == len(self.library) + 1

    def _digest(self, function: Any) -> bytes:
        """Names hold serial numbers, so each counts by its place."""
        name, signature = function.signature.name, function.signature
        if name in self._digests:
            return self._digests[name]
        order = {own.name: at for at, own in enumerate([*signature.input_arg, *function.node_def])}

        def source(text: str) -> tuple[int, str]:
            node, _, output = text.lstrip("^").partition(":")
            return order[node], "^" if text[0] == "^" else output

        parts: list[Any] = [[own.type for own in signature.input_arg]]
        parts.append([source(function.ret[own.name]) for own in signature.output_arg])
        for node in function.node_def:
            self.ops.add(node.op)
            parts.append((node.op, *map(source, node.input), *map(self._digest, self.called(node))))
            if node.op == "Const" and node.attr["dtype"].type in FLOATS:
                value = self.numbers[name, node.name] = tf.make_ndarray(node.attr["value"].tensor)
                parts.append((value.dtype.name, value.shape))
                continue
            kept = (key for key in sorted(node.attr) if key not in NOTES and not _names(node, key))
            parts += [(key, node.attr[key].SerializeToString(deterministic=True)) for key in kept]
        return self._digests.setdefault(name, hashlib.sha256(repr(parts).encode()).digest())

    def called(self, node: Any) -> list[Any]:
        return [self.library[own.name] for own in _callees(node)]


def _names(node: Any, key: str) -> list[Any]:
    """Return the functions that an attribute of a loop or a branch names."""
    if node.op not in LOOPS + BRANCHES:
        return []
    return [node.attr[key].func] if node.attr[key].HasField("func") else list(node.attr[key].list.func)


def _callees(node: Any) -> list[Any]:
    return [own for key in sorted(node.attr) for own in _names(node, key)] if node.op in LOOPS + BRANCHES else []


class Template:
    """The `function` of a trace's flat inputs and then of its `packed` numbers, under XLA.

    Numbers that are equal share one input, so that XLA still sees what is computed twice.
    """

    def __init__(self, trace: Trace) -> None:
        self.form, values = trace.form, list(trace.numbers.values())
        self._kept = {at: own for at, own in enumerate(values) if np.isin(np.abs(own), PLAIN).all()}
        firsts: dict[Any, int] = {}
        self._sources = {
            at: firsts.setdefault((own.dtype, own.shape, own.tobytes()), at)
            for at, own in enumerate(values)
            if at not in self._kept
        }
        self._groups = [[at for at in firsts.values() if values[at].dtype == own.as_numpy_dtype] for own in FLOATS]
        self.function = self._built(trace, values)

    def packed(self, trace: Trace) -> list[Tensor] | None:
        """Return the last inputs with which the function does as `trace` does, if there are any."""
        values = list(trace.numbers.values())
        if trace.form != self.form:
            return None
        pairs = [*self._kept.items(), *((at, values[first]) for at, first in self._sources.items())]
        if any(values[at].tobytes() != own.tobytes() for at, own in pairs):
            return None
        return [tf.constant(np.concatenate([values[at].ravel() for at in own])) for own in self._groups if own]

    def _built(self, trace: Trace, values: Sequence[Array]) -> Any:
        places, concrete, groups = list(trace.numbers), trace.concrete, [own for own in self._groups if own]
        graph, inputs = tf.compat.v1.GraphDef(), [at for own in groups for at in own]
        graph.versions.CopyFrom(concrete.graph.graph_def_versions)
        rewriting = _Rewriting(trace, {places[at]: first for at, first in self._sources.items()}, values, graph.library)
        kinds = [*(own.dtype for own in concrete.inputs), *(tf.as_dtype(values[at].dtype) for at in inputs)]
        names = [f"input_{at}" for at in range(len(kinds))]
        for name, kind in zip(names, kinds, strict=True):
            graph.node.add(name=name, op="Placeholder").attr["dtype"].type = kind.as_datatype_enum
        stateful = trace.top.signature.is_stateful  # such calls take turns, and others run side by side
        call = graph.node.add(name="call", op=("Stateful" if stateful else "") + "PartitionedCall", input=names)
        call.attr["f"].func.name = rewriting.of(trace.top, inputs)
        call.attr["Tin"].list.type.extend(own.as_datatype_enum for own in kinds)
        call.attr["Tout"].list.type.extend(own.dtype.as_datatype_enum for own in concrete.outputs)

        def filled(*given: Tensor) -> list[Tensor]:
            tensors = list(given[: len(concrete.inputs)])
            for flat, group in zip(given[len(tensors) :], groups, strict=True):
                pieces = tf.split(flat, [values[at].size for at in group])
                tensors += [tf.reshape(own, values[at].shape) for own, at in zip(pieces, group, strict=True)]
            (op,) = tf.import_graph_def(graph, dict(zip(names, tensors, strict=True)), ["call"])
            return [tf.ensure_shape(new, old.shape) for new, old in zip(op.outputs, concrete.outputs, strict=True)]

        specs = [tf.TensorSpec(own.shape, own.dtype) for own in [*concrete.inputs, *(self.packed(trace) or ())]]
        function = ours(filled).get_concrete_function(*specs)
        for own in graph.library.function:
            context.context().add_function_def(own)
            weakref.finalize(function, context.remove_function, own.signature.name).atexit = False
        return function


class _Rewriting:
    """Copies functions into a `library`, with further arguments in place of the constants that have a `source`."""

    def __init__(self, trace: Trace, sources: dict[Place, int], values: Sequence[Array], library: Any) -> None:
        self.trace, self.sources, self.library = trace, sources, library
        self.kinds = {at: tf.as_dtype(values[at].dtype).as_datatype_enum for at in sources.values()}
        self.shapes = {at: tf.TensorShape(values[at].shape).as_proto() for at in sources.values()}

    def of(self, function: Any, numbers: Sequence[int], passes_on: bool = False) -> str:
        """Return the name of a copy that takes these `numbers` last. A loop's body also `passes_on` each."""
        name, copy = function.signature.name, self.library.function.add()
        copy.CopyFrom(function)
        copy.signature.name = f"{name}_template_{len(self.library.function)}"
        for at in numbers:
            copy.signature.input_arg.add(name=f"number_{at}", type=self.kinds[at])
            if passes_on:
                copy.signature.output_arg.add(name=f"same_{at}", type=self.kinds[at])
                copy.ret[f"same_{at}"] = f"number_{at}"
        for holder in (copy, *copy.node_def):
            for key in NOTES:
                holder.attr.pop(key, None)
        for node in copy.node_def:
            if (source := self.sources.get((name, node.name))) is not None:
                node.op, node.input[:] = "Identity", [f"number_{source}", *node.input]
                node.attr.clear()
                node.attr["T"].type = self.kinds[source]
            elif node.op in LOOPS + BRANCHES:
                self._hand_on(node)
        return copy.signature.name

    def _hand_on(self, node: Any) -> None:
        numbers, loops = sorted(set(self._needs(node))), node.op in LOOPS
        body, count = loops and node.attr["body"].func.name, sum(own[0] != "^" for own in node.input)
        node.input[:] = [*node.input[:count], *(f"number_{at}" for at in numbers), *node.input[count:]]
        node.attr["T" if loops else "Tin"].list.type.extend(self.kinds[at] for at in numbers)
        if loops:
            node.attr["output_shapes"].list.shape.extend(self.shapes[at] for at in numbers)
        for callee in _callees(node):
            callee.name = self.of(self.trace.library[callee.name], numbers, callee.name == body)

    def _needs(self, caller: Any) -> Iterator[int]:
        for function in self.trace.called(caller):
            for node in function.node_def:
                if (place := (function.signature.name, node.name)) in self.sources:
                    yield self.sources[place]
                yield from self._needs(node)
