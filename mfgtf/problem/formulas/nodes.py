"""A formula as a graph. Equal parts are one node, and sums are kept flat, so that like terms cancel."""

import importlib
import math
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor

ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "tanh", "sin", "cos", "abs")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "floor")},
    "erf": lambda a: importlib.import_module("scipy.special").erf(a),
    "*": np.multiply,
    "/": np.divide,
    "square": np.square,
    "**": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "<": lambda a, b: 1.0 * (a < b),
    "<=": lambda a, b: 1.0 * (a <= b),
    "==": lambda a, b: 1.0 * (a == b),
    "where": lambda test, a, b: np.where(test != 0, a, b),
}
LONG_SUM = 512  # terms
_MADE: "weakref.WeakValueDictionary[Any, Node]" = weakref.WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Series:
    """A function of time that is linear between its rows."""

    times: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Opaque:
    """A TensorFlow function from rows `[arguments, N]` to rows `[results, N]`."""

    function: Callable[[Tensor], Tensor]


class Node:
    """One operation on `parts`. Make one with `number`, `variable`, `apply`, `total` or Python's operators.

    Attributes:
        data: a number's value; a variable's kind and index; a sum's constant and factors; a `Series`; or an `Opaque`
            and the index of its result.
        reads: the kind and index of each variable that it depends on.
        form: alike for nodes that differ only in their numbers and their variables' indices.
    """

    def __init__(self, op: str, parts: tuple["Node", ...], data: Any) -> None:
        self.op, self.parts, self.data = op, parts, data
        self.reads: frozenset[tuple[str, int]] = frozenset([data] if op == "variable" else ()).union(
            *(part.reads for part in parts)
        )
        self._kinds: frozenset[str] = frozenset(data[:1] if op == "variable" else ()).union(
            *(part._kinds for part in parts)
        )
        self.depth: int = 1 + max((part.depth for part in parts), default=0)
        own = data[0] if op == "variable" else (data[0], parts) if op == "call" else data if op == "series" else None
        self.form: int = hash((op, own, *(() if op in ("sum", "call") else (part.form for part in parts))))

    def __reduce__(self) -> tuple[Any, ...]:
        return made, (self.op, self.parts, self.data)

    def uses(self, *kinds: str) -> bool:
        return not self._kinds.isdisjoint(kinds)

    def nodes(self) -> set["Node"]:
        """Return this node and all that lie within it."""
        seen, pending = {self}, [self]
        while pending:
            fresh = set(pending.pop().parts) - seen
            seen |= fresh
            pending += fresh
        return seen

    def __add__(self, other: Any) -> "Node":
        return total([self, other])

    def __sub__(self, other: Any) -> "Node":
        return total([self, other], [1, -1])

    def __neg__(self) -> "Node":
        return total([self], [-1])

    def __mul__(self, other: Any) -> "Node":
        return apply("*", self, other)

    def __truediv__(self, other: Any) -> "Node":
        return apply("/", self, other)

    def __pow__(self, other: Any) -> "Node":
        return apply("**", self, other)


def made(op: str, parts: tuple[Node, ...], data: Any = None) -> Node:
    if (node := _MADE.get(key := (op, parts, data))) is None:
        node = _MADE[key] = Node(op, parts, data)
    return node


def number(value: Any) -> Node:
    return value if isinstance(value, Node) else made("number", (), float(value))


def variable(kind: str, index: int = 0) -> Node:
    return made("variable", (), (kind, index))


def variables(kind: str, count: int) -> list[Node]:
    return [variable(kind, index) for index in range(count)]


ZERO, TIME = number(0), variable("t")


def total(terms: Iterable[Any], factors: Iterable[float] | None = None) -> Node:
    """Return the sum of `terms`, each times its factor."""
    terms, constant, found = list(terms), 0.0, dict[Node, float]()
    for term, factor in zip(map(number, terms), [1.0] * len(terms) if factors is None else factors, strict=True):
        own, pairs = summands(term) if factor else (0.0, [])
        constant += float(factor) * own
        for part, weight in pairs:
            found[part] = found.get(part, 0.0) + float(factor) * weight
    kept = {part: weight for part, weight in found.items() if weight}
    if not kept:
        return number(constant)
    if not constant and list(kept.values()) == [1]:
        return next(iter(kept))
    return made("sum", tuple(kept), (constant, tuple(kept.values())))


def sealed(node: Node) -> Node:
    """Return a long sum as one term, or each of a chain of definitions would copy all the terms before it."""
    return made("sum", (node,), (0.0, (1.0,))) if node.op == "sum" and len(node.parts) > LONG_SUM else node


def summands(node: Node) -> tuple[float, list[tuple[Node, float]]]:
    """Return a node's constant, and its other terms with their factors."""
    if node.op == "sum":
        return node.data[0], list(zip(node.parts, node.data[1], strict=True))
    return (node.data, []) if node.op == "number" else (0.0, [(node, 1.0)])


def apply(op: str, *arguments: Any) -> Node:
    """Return one of `ARITHMETIC` of some nodes or numbers."""
    parts = tuple(map(number, arguments))
    first, last = parts[0], parts[-1]
    if op == "where" and first.op == "number":
        return parts[1] if first.data else last
    if all(part.op == "number" for part in parts):
        with np.errstate(all="ignore"):
            return number(ARITHMETIC[op](*(np.float64(part.data) for part in parts)))
    if op == "*" and "number" in (first.op, last.op):
        return total([last], [first.data]) if first.op == "number" else total([first], [last.data])
    if op == "/" and last.op == "number" and last.data:
        return total([first], [1 / last.data])
    if op == "**" and last.op == "number" and last.data in (1, 2):
        return first if last.data == 1 else made("square", (first,))
    if op == "*" and first is last:
        return made("square", (first,))
    return made(op, parts)


def called(function: Callable[[Tensor], Tensor], arguments: Sequence[Node], results: int = 1) -> list[Node]:
    opaque, parts = Opaque(function), tuple(arguments)
    return [made("call", parts, (opaque, index)) for index in range(results)]


def substituted(nodes: Sequence[Node], changes: Mapping[Node, Any]) -> list[Node]:
    """Return the nodes with some of their variables replaced."""
    done, touched = {old: number(new) for old, new in changes.items()}, {old.data for old in changes}

    def rebuilt(node: Node) -> Node:
        if node not in done:
            if touched.isdisjoint(node.reads):
                return node
            parts = tuple([rebuilt(part) for part in node.parts])
            if node.op == "sum":
                done[node] = total([node.data[0], *parts], [1, *node.data[1]])
            else:
                done[node] = apply(node.op, *parts) if node.op in ARITHMETIC else made(node.op, parts, node.data)
        return done[node]

    return [rebuilt(node) for node in nodes]


def degree(nodes: Sequence[Node], *kinds: str) -> float:
    """Return the highest degree as polynomials in the variables of these kinds, or infinity if one is none."""
    done: dict[Node, float] = {}

    def of(node: Node) -> float:
        if node not in done:
            parts = [of(part) for part in node.parts]
            if node.op == "variable":
                done[node] = float(node.data[0] in kinds)
            elif node.op == "sum" or not any(parts):
                done[node] = max(parts, default=0)
            elif node.op in ("*", "square"):
                done[node] = parts[0] + parts[-1]
            else:
                linear = (node.op == "/" and not parts[1]) or (node.op == "where" and not parts[0])
                done[node] = max(parts) if linear else math.inf
        return done[node]

    return max(map(of, nodes), default=0)
