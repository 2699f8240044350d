"""Evaluate formulas in NumPy. The variables' values broadcast against each other."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mfgtf.backend import Array, tf
from mfgtf.problem.formulas.nodes import ARITHMETIC, Node, Opaque

Known = dict[Node, Any]  # the values of variables, or of any other nodes


def evaluate(nodes: Sequence[Node], known: Known) -> list[Any]:
    done: dict[Any, Any] = dict(known)
    with np.errstate(all="ignore"):
        return [_value(node, done) for node in nodes]


def stacked(nodes: Sequence[Node], known: Known, shape: tuple[int, ...]) -> Array:
    """Return the values as one array, `[len(nodes), *shape]`."""
    return np.array([np.broadcast_to(value, shape) for value in evaluate(nodes, known)]).reshape(len(nodes), *shape)


def fixed_parts(nodes: Sequence[Node], *kinds: str) -> list[Node]:
    """Return the largest parts that read no variable of these kinds. With their values, only the rest is left."""
    seen, found, pending = set(), [], list(nodes)
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            if node.uses(*kinds):
                pending += node.parts
            elif node.op != "number":
                found.append(node)
    return found


def _value(node: Node, done: dict[Any, Any]) -> Any:
    if node.op == "number":
        return node.data
    if node not in done:
        parts = [_value(part, done) for part in node.parts]
        if node.op == "sum":
            value = node.data[0]
            for part, factor in zip(parts, node.data[1], strict=True):
                value = value + part if factor == 1 else value - part if factor == -1 else value + factor * part
        elif node.op == "series":
            value = np.interp(parts[0], node.data.times, node.data.values)
        elif node.op == "call":
            if (key := (node.data[0], node.parts)) not in done:
                rows = np.array(np.broadcast_arrays(*parts), float)
                traced = _traced(node.data[0], len(rows))  # outside `init_scope`, in which no tape would record
                with tf.init_scope():
                    results = traced(tf.constant(rows.reshape(len(rows), -1)))
                done[key] = np.reshape(results, (results.shape[0], *rows.shape[1:]))
            value = done[key][node.data[1]]
        else:
            value = ARITHMETIC[node.op](*parts)
        done[node] = value
    return done[node]


def quadratic(formula: Node, inputs: Sequence[Node], known: Known) -> Array:
    """Return Q `[..., n + 1, n + 1]` of a formula that is ½ zᵀQz for z = (inputs, 1).

    The values that are `known` have a last axis of one, and lead with the axes of the result.
    """
    expansion, count = _Expansion(inputs, known), len(inputs)
    with np.errstate(all="ignore"):
        line, products = expansion.line(formula), list(expansion.products(formula, 1.0))
    bend: Any = np.zeros((count, count))
    if products:
        left, right = (np.stack(np.broadcast_arrays(*side), -1) for side in zip(*products, strict=True))
        bend = left @ right.swapaxes(-1, -2)
    matrix = np.zeros((*np.broadcast_shapes(line.shape[:-1], bend.shape[:-2]), count + 1, count + 1))
    matrix[..., :count, :count], matrix[..., count, :] = bend, line
    return matrix + matrix.swapaxes(-1, -2)


def affine(formulas: Sequence[Node], inputs: Sequence[Node], known: Known) -> Array:
    """Return A `[..., len(formulas), n + 1]` of formulas that are Az, likewise."""
    expansion = _Expansion(inputs, known)
    with np.errstate(all="ignore"):
        return np.stack(np.broadcast_arrays(*map(expansion.line, formulas)), -2)


class _Expansion:
    """The coefficients of a polynomial, from its form. Differences of its values would lose those that are small."""

    def __init__(self, inputs: Sequence[Node], known: Known) -> None:
        self.variables, self.size = {own.data for own in inputs}, len(inputs)
        self.values: Known = known | dict.fromkeys(inputs, 0.0)
        self.slopes: Known = dict(zip(inputs, np.eye(self.size), strict=True))

    def line(self, node: Node) -> Array:
        """Return the gradient at zero, and after it the value there."""
        value, slope = _value(node, self.values), self._slope(node)
        line = np.zeros((*np.broadcast_shapes(np.shape(value), slope.shape)[:-1], self.size + 1))
        line[..., :-1], line[..., -1:] = slope, value
        return line

    def products(self, node: Node, weight: Any) -> Iterator[tuple[Array, Array]]:
        """Yield pairs of gradients whose products add up to the terms of second degree."""
        varying = [part for part in node.parts if self._varies(part)]
        if len(varying) == {"square": 1, "*": 2}.get(node.op):
            yield weight * self._slope(varying[0]), self._slope(varying[-1])
        elif varying:
            for part, factor in self._partials(node):
                yield from self.products(part, weight * factor)

    def _varies(self, node: Node) -> bool:
        return not self.variables.isdisjoint(node.reads)

    def _slope(self, node: Node) -> Array:
        if node not in self.slopes:
            pairs = self._partials(node) if self._varies(node) else []
            self.slopes[node] = sum((factor * self._slope(part) for part, factor in pairs), np.zeros(self.size))
        return self.slopes[node]

    def _partials(self, node: Node) -> list[tuple[Node, Any]]:
        """Return each part that reads an input, with the node's derivative by it."""
        if node.op == "variable":
            return []
        values = [_value(part, self.values) for part in node.parts]
        if node.op == "sum":
            factors = node.data[1]
        elif node.op == "where":
            factors = [0.0, 1.0 * (values[0] != 0), 1.0 * (values[0] == 0)]
        elif node.op == "/":
            factors = [np.divide(1, values[1]), 0.0]
        else:
            factors = [2 * values[0]] if node.op == "square" else values[::-1]
        return [(part, factor) for part, factor in zip(node.parts, factors, strict=True) if self._varies(part)]


def _traced(opaque: Opaque, arguments: int) -> Any:
    if "traced" not in vars(opaque):
        spec = tf.TensorSpec([arguments, None], "float64")
        vars(opaque)["traced"] = tf.function(opaque.function, autograph=False).get_concrete_function(spec)
    return vars(opaque)["traced"]
