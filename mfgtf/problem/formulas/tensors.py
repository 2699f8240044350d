"""Evaluate formulas in TensorFlow. Those of one form run as one op, so a graph does not grow with the dimension."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, column, constant, tf
from mfgtf.problem.formulas.nodes import Node, made, number, summands, variable

_OPS: dict[str, Callable[..., Tensor]] = {
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b,
    "**": lambda a, b: tf.pow(a, b),
    "min": lambda a, b: tf.minimum(a, b),
    "max": lambda a, b: tf.maximum(a, b),
    "<": lambda a, b: tf.cast(a < b, a.dtype),
    "<=": lambda a, b: tf.cast(a <= b, a.dtype),
    "==": lambda a, b: tf.cast(tf.equal(a, b), a.dtype),
    "where": lambda test, a, b: tf.where(tf.not_equal(test, 0), a, b),
    "guard": lambda test, a, b: tf.where(tf.not_equal(test, 0), a, b),
}
MANY_KNOTS = 1024
# The argument of each op at which it may have no finite value or slope, and a number at which it has both.
_RISKS = {"sqrt": (0, 1), "log": (0, 1), "**": (0, 1), "/": (1, 1), "exp": (0, 0), "asin": (0, 0), "acos": (0, 0)}


class Rows:
    """Maps nodes to their values `[len(nodes), N]`, given those of each kind of variable, `[k, N]`. `t` is needed."""

    autograph_info__ = None  # AutoGraph's mark for what it must call as it is

    def __init__(self, given: Mapping[str, Tensor]) -> None:
        self.given, self.like, self.done = dict(given), given["t"], dict[Any, Tensor]()

    def __call__(self, nodes: Sequence[Node]) -> Tensor:
        if not nodes:
            return self.like[:0]
        values = self._rows(tuple(nodes))
        return values if all(node.reads for node in nodes) else values + tf.zeros_like(self.like)

    def _rows(self, nodes: tuple[Node, ...]) -> Tensor:
        if nodes not in self.done:
            groups = _by_form(nodes)
            if len(groups) > 1 or len(groups[0]) < len(nodes):
                pieces = [self(group) for group in groups]
                order = {node: index for index, node in enumerate(node for group in groups for node in group)}
                self.done[nodes] = picked(tf.concat(pieces, 0), [order[node] for node in nodes])
            else:
                self.done[nodes] = self._alike(nodes)
        return self.done[nodes]

    def _alike(self, nodes: tuple[Node, ...]) -> Tensor:
        op, data = nodes[0].op, nodes[0].data
        if op == "number":
            return column([node.data for node in nodes], self.like)
        if op == "variable":
            return picked(self.given[data[0]], [node.data[1] for node in nodes])
        if op == "log" and "log_density" in self.given and nodes[0].parts[0].form == variable("density").form:
            # In many dimensions the density itself underflows.
            return picked(self.given["log_density"], [node.parts[0].data[1] for node in nodes])
        if op == "sum":
            return self._sums(nodes)
        if op == "call":
            if (key := (data[0], nodes[0].parts)) not in self.done:
                self.done[key] = data[0].function(self(nodes[0].parts))
            return picked(self.done[key], [node.data[1] for node in nodes])
        sides = zip(*(_guarded(*node.parts) if op == "where" else node.parts for node in nodes), strict=True)
        parts = [self._rows(side[:1] if len(set(side)) == 1 else side) for side in sides]
        if op == "series":
            return interpolated(constant(data.times, self.like), constant(data.values[:, None], self.like), parts[0])
        return (_OPS.get(op) or getattr(tf.math, op))(*parts)

    def _sums(self, nodes: tuple[Node, ...]) -> Tensor:
        constants, terms = zip(*map(summands, nodes), strict=True)
        whole, factors = column(constants, self.like), [dict(own) for own in terms]
        for group in _by_form(tuple(part for own in factors for part in own)):
            matrix = np.array([[own.get(part, 0.0) for part in group] for own in factors])
            whole += times(matrix, self._rows(group))
        return whole


def _guarded(test: Node, first: Node, second: Node) -> tuple[Node, Node, Node]:
    """Keep each branch of a `where` finite where it is not taken, since zero times its slope there would be NaN."""
    done: dict[tuple[Node, bool], Node] = {}

    def safe(node: Node, taken: bool) -> Node:
        if (node, taken) not in done:
            parts = [safe(part, taken) for part in node.parts]
            if node.op in _RISKS and parts[(at := _RISKS[node.op][0])].reads:
                branches = (parts[at], number(_RISKS[node.op][1]))
                parts[at] = made("guard", (test, *(branches if taken else reversed(branches))))
            done[node, taken] = made(node.op, tuple(parts), node.data)
        return done[node, taken]

    return test, safe(first, True), safe(second, False)


def _by_form(nodes: tuple[Node, ...]) -> list[tuple[Node, ...]]:
    groups: dict[int, dict[Node, None]] = {}
    for node in nodes:
        groups.setdefault(node.form, {})[node] = None
    return [tuple(group) for group in groups.values()]


def times(matrix: Array, rows: Tensor) -> Tensor:
    """Return `matrix @ rows`. A zero of the matrix leaves its row out, where it can."""
    if matrix.shape[1] == 1:
        return constant(matrix, rows) * rows
    if (np.count_nonzero(matrix, axis=1) == 1).all():
        return column(matrix.sum(1), rows) * picked(rows, np.abs(matrix).argmax(1).tolist())
    return constant(matrix, rows) @ rows


def picked(rows: Tensor, order: Sequence[int]) -> Tensor:
    """Return some rows, by slices: a gather's gradient is slow."""
    if list(order) == list(range(rows.shape[0])):
        return rows
    runs = np.split(np.array(order), np.flatnonzero(np.diff(order) != 1) + 1)
    if len(runs) > 8:
        return constant(np.eye(rows.shape[0])[list(order)], rows) @ rows
    return tf.concat([rows[run[0] : run[-1] + 1] for run in runs], 0)


def located(knots: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """Return the interval of each of `places [N]` among rising `knots`, and the share of it that lies before."""
    count = knots.shape[0]
    index = _bisected(knots, places) if count > MANY_KNOTS else _counted(knots, places)
    index = tf.minimum(index, count - 2)
    before, after = tf.gather(knots, index), tf.gather(knots, index + 1)
    return index, tf.minimum(tf.maximum((places - before) / (after - before), 0), 1)


def _counted(knots: Tensor, places: Tensor) -> Tensor:
    """Find each place's block of knots, and then its knot in that. It takes few ops, and so compiles quickly."""
    count = knots.shape[0]
    size = count - 1 if count <= 64 else math.isqrt(count)
    index = (
        size * tf.reduce_sum(tf.cast(knots[size:-1:size, None] <= places[None], tf.int32), 0) if size < count - 1 else 0
    )
    within = tf.gather(knots, tf.minimum(index + np.arange(1, size, dtype=np.int32)[:, None], count - 1))
    return index + tf.reduce_sum(tf.cast(within <= places[None], tf.int32), 0)


def _bisected(knots: Tensor, places: Tensor) -> Tensor:
    count, index = knots.shape[0], tf.zeros_like(places, tf.int32)
    for bit in reversed(range(count.bit_length())):
        further = tf.minimum(index + 2**bit, count - 1)
        index = tf.where(tf.gather(knots, further) <= places, further, index)
    return index


def interpolated(knots: Tensor, table: Tensor, places: Tensor) -> Tensor:
    """Return `[k, N]` from a table `[knots, k]`, linearly, at `places [1, N]`."""
    index, share = located(knots, places[0])
    before, after = tf.gather(table, index), tf.gather(table, index + 1)
    return tf.transpose(before + share[:, None] * (after - before))
