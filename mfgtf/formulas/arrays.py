"""Evaluate formulas in NumPy. The variables' values broadcast against each other."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mfgtf.backend import Array, tf
from mfgtf.formulas.nodes import ARITHMETIC, Node, Opaque

Known = dict[Node, Any]  # the values of variables, or of any other nodes


def evaluate(nodes: Sequence[Node], known: Known) -> list[Any]:
    done: dict[Any, Any] = dict(known)
    with np.errstate(all="ignore"):
        return [_value(node, done) for node in nodes]


def stacked(nodes: Sequence[Node], known: Known, shape: tuple[int, ...]) -> Array:
    """Return the values as one array, `[len(nodes), *shape]`."""
    return np.array([np.broadcast_to(value, shape) for value in evaluate(nodes, known)]).reshape(len(nodes), *shape)


def fixed_parts(nodes: Sequence[Node], kind: str) -> list[Node]:
    """Return the largest parts that read no variable of a kind. With their values, only the rest is left to do."""
    seen, found, pending = set(), [], list(nodes)
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            if node.uses(kind):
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
    count = len(inputs)
    rows, columns = np.tril_indices(count, -1)
    unit = np.eye(count)
    points = np.concatenate([np.zeros((1, count)), unit, -unit, unit[rows] + unit[columns]])
    values = evaluate([formula], known | dict(zip(inputs, points.T, strict=True)))[0] + np.zeros(len(points))
    middle, up, down, both = np.split(values, [1, 1 + count, 1 + 2 * count], -1)
    matrix, diagonal = np.zeros((*values.shape[:-1], count + 1, count + 1)), np.arange(count)
    matrix[..., rows, columns] = both - up[..., rows] - up[..., columns] + middle
    matrix[..., count, :count] = (up - down) / 2
    matrix = matrix + matrix.swapaxes(-1, -2)
    matrix[..., diagonal, diagonal], matrix[..., count, count] = up + down - 2 * middle, 2 * middle[..., 0]
    return matrix


def affine(formulas: Sequence[Node], inputs: Sequence[Node], known: Known) -> Array:
    """Return A `[..., len(formulas), n + 1]` of formulas that are Az, likewise."""
    points = np.eye(len(inputs) + 1)[:, :-1]
    values = evaluate(formulas, known | dict(zip(inputs, points.T, strict=True)))
    matrix = np.stack(np.broadcast_arrays(*values, np.zeros(len(points)))[:-1], -2)
    return np.concatenate([matrix[..., :-1] - matrix[..., -1:], matrix[..., -1:]], -1)


def _traced(opaque: Opaque, arguments: int) -> Any:
    if "traced" not in vars(opaque):
        spec = tf.TensorSpec([arguments, None], "float64")
        vars(opaque)["traced"] = tf.function(opaque.function, autograph=False).get_concrete_function(spec)
    return vars(opaque)["traced"]
