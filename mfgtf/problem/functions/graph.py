"""A function as a frozen TensorFlow graph: the one form that trains, identifies a run, is saved and is served.

A graph runs by replaying its ops where it is called. So a gradient tape sees each of them, XLA compiles them with
the caller, and nothing that the user's Python closed over is read again.
"""

import base64
import graphlib
import hashlib
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

from mfgtf.backend import Tensor, tf

GRADIENT_ORDERS = 3  # training differentiates the score's slope, which differentiates a drift's divergence
CALLS = ("PartitionedCall", "StatefulPartitionedCall")
PRINT = "PrintV2"
Functions = dict[str, Any]  # FunctionDef messages by name


@dataclass(frozen=True)
class Graph:
    """The function `name` of a serialised `FunctionDefLibrary`.

    `pullback` maps the arguments and the results' adjoints to the arguments' adjoints. Only a function that states
    a gradient of its own has one.
    """

    name: str
    library: bytes
    pullback: "Graph | None" = None

    autograph_info__ = None  # AutoGraph's mark for what it must call as it is

    @classmethod
    def trace(cls, function: Callable[..., Any], specs: Sequence[Any], orders: int = GRADIENT_ORDERS) -> "Graph":
        """Return `function` as it is now, with its variables' present values as constants."""
        traced = tf.function(function).get_concrete_function(*specs)
        main, functions = _definitions(traced)
        values = {id(variable.handle): variable for variable in traced.variables}
        captured = [values[id(tensor)].numpy() if id(tensor) in values else tensor for tensor in traced.captured_inputs]

        def frozen(*arguments: Tensor) -> list[Tensor]:
            return _replay(main, functions, [*arguments, *(tf.constant(_array(value)) for value in captured)])

        graph = cls._of(tf.function(frozen, autograph=False).get_concrete_function(*specs))
        if orders and any("_gradient_op_type" in node.attr for each in functions.values() for node in each.node_def):
            return replace(graph, pullback=cls._pullback(function, specs, traced.outputs, orders))
        return graph

    def __call__(self, *arguments: Tensor) -> list[Tensor]:
        if not (pullback := self.pullback):
            return _replay(self._functions[self.name], self._functions, arguments)

        @tf.custom_gradient
        def call(*arguments: Tensor) -> Any:
            results = _replay(self._functions[self.name], self._functions, arguments)
            return results, lambda *adjoints: pullback(*arguments, *adjoints)

        return list(call(*arguments))

    @property
    def ops(self) -> set[str]:
        own = {op_name(node) for function in self._functions.values() for node in function.node_def}
        return own | self.pullback.ops if self.pullback else own

    def reads(self, argument: int) -> bool:
        function = self._functions[self.name]
        sources = [*function.ret.values(), *(source for node in _in_order(function) for source in node.input)]
        return function.signature.input_arg[argument].name in sources

    @cached_property
    def digest(self) -> str:
        """What the graph computes, whatever its nodes are called."""
        return _digest(self._functions[self.name], self._functions) + (self.pullback.digest if self.pullback else "")

    def describe(self) -> dict[str, Any]:
        library = base64.b64encode(self.library).decode()
        return {"name": self.name, "library": library, "pullback": self.pullback and self.pullback.describe()}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Graph":
        pullback = cls.restore(stored["pullback"]) if stored["pullback"] else None
        return cls(stored["name"], base64.b64decode(stored["library"]), pullback)

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name, "library": self.library, "pullback": self.pullback}

    @classmethod
    def _of(cls, traced: Any) -> "Graph":
        main, functions = _definitions(traced)
        library = tf.compat.v1.GraphDef().library
        library.function.extend(functions.values())
        return cls(main.signature.name, library.SerializeToString(deterministic=True))

    @classmethod
    def _pullback(cls, function: Any, specs: Sequence[Any], results: Sequence[Tensor], orders: int) -> "Graph | None":
        def pulled_back(*given: Tensor) -> list[Tensor]:
            arguments, adjoints = given[: len(specs)], list(given[len(specs) :])
            with tf.GradientTape() as tape:
                tape.watch(arguments)
                values = tf.nest.flatten(function(*arguments))
            return tape.gradient(values, list(arguments), adjoints, unconnected_gradients="zero")

        try:
            adjoints = [tf.TensorSpec(result.shape, result.dtype) for result in results]
            return cls.trace(pulled_back, [*specs, *adjoints], orders - 1)
        except (LookupError, NotImplementedError):  # no gradient of this order is stated, so the ops' own serve
            return None

    @cached_property
    def _functions(self) -> Functions:
        library = tf.compat.v1.GraphDef().library
        library.ParseFromString(self.library)
        return {function.signature.name: function for function in library.function}


def op_name(node: Any) -> str:
    to_a_file = node.op == PRINT and node.attr["output_stream"].s.startswith(b"file:")
    return f"{PRINT} to a file" if to_a_file else node.op


def _array(value: Any) -> Any:
    return value.numpy() if tf.is_tensor(value) else value


def _definitions(traced: Any) -> tuple[Any, Functions]:
    functions = [traced.function_def, *traced.graph.as_graph_def().library.function]
    return traced.function_def, {function.signature.name: function for function in functions}


def _in_order(function: Any) -> list[Any]:
    """Return the nodes that a function's results and effects need, each after its inputs."""
    nodes = {node.name: node for node in function.node_def}
    pending = [_node_name(name) for name in (*sorted(function.ret.values()), *sorted(function.control_ret.values()))]
    needs: dict[str, list[str]] = {}
    while pending:
        if (name := pending.pop()) in nodes and name not in needs:
            needs[name] = [_node_name(source) for source in nodes[name].input]
            pending += needs[name]
    return [nodes[name] for name in graphlib.TopologicalSorter(needs).static_order() if name in nodes]


def _node_name(source: str) -> str:
    return source.lstrip("^").partition(":")[0]


def _replay(function: Any, functions: Functions, arguments: Sequence[Tensor]) -> list[Tensor]:
    """Run a function's ops. Within one, a result is known as node:output:index."""
    values = dict(zip((argument.name for argument in function.signature.input_arg), arguments, strict=True))
    for node in _in_order(function):
        inputs = [values[source] for source in node.input if not source.startswith("^")]
        for name, result in _run(node, inputs, functions).items():
            values |= {f"{node.name}:{name}:{index}": each for index, each in enumerate(tf.nest.flatten(result))}
    return [values[function.ret[result.name]] for result in function.signature.output_arg]


def _run(node: Any, inputs: list[Tensor], functions: Functions) -> dict[str, Any]:
    """Return an op's results by their names. A variable's handle has been replaced by its value."""

    def called(name: str, arguments: Sequence[Tensor]) -> Callable[[], list[Tensor]]:
        return lambda: _replay(functions[name], functions, arguments)

    attr, kind = node.attr, node.op.removeprefix("Stateless")
    if node.op == "Const":
        return {"output": tf.constant(tf.make_ndarray(attr["value"].tensor), attr["dtype"].type)}
    if node.op == "ReadVariableOp":
        return {"value": inputs[0]}
    if node.op == "ResourceGather":
        return {"output": tf.gather(*inputs, batch_dims=attr["batch_dims"].i)}
    if node.op in CALLS:
        return {"output": called(attr["f"].func.name, inputs)()}
    if kind == "If":
        branches = (called(attr[name].func.name, inputs[1:]) for name in ("then_branch", "else_branch"))
        return {"output": tf.cond(inputs[0], *branches)}
    if kind == "Case":
        return {"output": tf.switch_case(inputs[0], [called(f.name, inputs[1:]) for f in attr["branches"].list.func])}
    if kind == "While":
        limit = tf.get_static_value(inputs[1])  # TensorFlow puts a counter and its limit first; XLA needs the limit
        results = tf.while_loop(
            lambda *state: called(attr["cond"].func.name, state)()[0],
            lambda *state: called(attr["body"].func.name, state)(),
            inputs,
            [tf.TensorShape(shape) for shape in attr["output_shapes"].list.shape],
            maximum_iterations=None if limit is None or limit.ndim or limit < 0 else int(limit),
        )
        return {"output": results}
    return _plain_op(node, inputs)


def _plain_op(node: Any, inputs: list[Tensor]) -> dict[str, Any]:
    definition, keywords, implied = op_definition(node.op), {}, set()
    for argument in definition.input_arg:
        implied |= {argument.type_attr, argument.number_attr, argument.type_list_attr}
        if argument.number_attr or argument.type_list_attr:
            listed = node.attr[argument.number_attr or argument.type_list_attr]
            count = listed.i if argument.number_attr else len(listed.list.type)
            keywords[argument.name], inputs = inputs[:count], inputs[count:]
        else:
            keywords[argument.name], *inputs = inputs
    for attribute in definition.attr:
        if attribute.name in node.attr and attribute.name not in implied:
            keywords[attribute.name] = _decoded(attribute.type, node.attr[attribute.name])
    renamed = _python_names(node.op)
    result = getattr(tf.raw_ops, node.op)(**{renamed.get(name, name): value for name, value in keywords.items()})
    names = [output.name for output in definition.output_arg]
    return dict(zip(names, [result] if len(names) == 1 else result if names else (), strict=True))


@cache
def op_definition(op: str) -> Any:
    return tf.Graph().op_def_for_type(op)


@cache
def _python_names(op: str) -> dict[str, str]:
    """Return the few arguments that an op's Python wrapper calls otherwise, such as `axis`. They keep their order."""
    definition, parameters = op_definition(op), inspect.signature(getattr(tf.raw_ops, op)).parameters
    implied = {
        name for each in definition.input_arg for name in (each.type_attr, each.number_attr, each.type_list_attr)
    }
    stated = [each.name for each in (*definition.input_arg, *definition.attr) if each.name not in implied]
    unknown = (name for name in stated if name not in parameters)
    return dict(zip(unknown, (name for name in parameters if name not in stated), strict=False))


def _decoded(kind: str, value: Any) -> Any:
    element = kind.removeprefix("list(").removesuffix(")")
    field = {"string": "s", "int": "i", "float": "f", "bool": "b"}.get(element, element)
    convert: Any = {"type": tf.as_dtype, "shape": tf.TensorShape}.get(element, lambda plain: plain)
    return convert(getattr(value, field)) if element == kind else [convert(each) for each in getattr(value.list, field)]


def _digest(function: Any, functions: Functions) -> str:
    known = {argument.name: f"{index}:{argument.type}" for index, argument in enumerate(function.signature.input_arg)}

    def source(name: str) -> str:
        return known[_node_name(name)] + name.partition(":")[2]

    def attribute(value: Any) -> Any:
        called = [value.func] if value.HasField("func") else list(value.list.func)
        if called:
            return [_digest(functions[each.name], functions) for each in called]
        return value.SerializeToString(deterministic=True)

    for node in _in_order(function):
        inputs = [source(name) for name in node.input if not name.startswith("^")]
        attributes = [(name, attribute(node.attr[name])) for name in sorted(node.attr) if not name.startswith("_")]
        known[node.name] = hashlib.sha256(repr((node.op, inputs, attributes)).encode()).hexdigest()
    results = [source(function.ret[result.name]) for result in function.signature.output_arg]
    return hashlib.sha256(repr(results).encode()).hexdigest()[:32]
