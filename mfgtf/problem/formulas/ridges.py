"""The directions along which formulas bend: the a of each part that is a function of a·x alone."""

from collections.abc import Sequence

import numpy as np

from mfgtf.backend import Array
from mfgtf.problem.formulas.nodes import Node, degree, summands

ALIKE = 1e-6  # by which the cosine between two directions that are one falls short of 1


def directions(formulas: Sequence[Node], dim: int) -> Array:
    """Return unit vectors `[k, dim]`. A part that is a polynomial of the second degree has none."""
    lines: dict[Node, Array | None] = {}  # the gradient of each part that is linear in the state, with plain factors
    ridges: dict[Node, Array | None] = {}
    found: list[Array] = []

    def line(node: Node) -> Array | None:
        if node not in lines:
            terms = [(part, factor) for part, factor in summands(node)[1] if part.uses("x")]
            if node.op == "variable":
                lines[node] = np.eye(1, dim, node.data[1])[0]
            elif node.op == "sum" and all(line(part) is not None for part, _ in terms):
                lines[node] = np.array([factor for _, factor in terms]) @ np.array([lines[part] for part, _ in terms])
            else:
                lines[node] = None
        return lines[node]

    def ridge(node: Node) -> Array | None:
        if node not in ridges:
            if (own := line(node)) is not None:
                ridges[node] = own / (np.linalg.norm(own) + 1e-300)
                return ridges[node]
            parts = [part for part in node.parts if part.uses("x")]
            first, *others = each = [ridge(part) for part in parts]
            one = first is not None and all(own is not None and abs(own @ first) > 1 - ALIKE for own in others)
            ridges[node] = first if one else None
            for part, own in zip(parts, each, strict=True) if not one else ():
                keep(part, own)
        return ridges[node]

    def keep(node: Node, own: Array | None) -> None:
        if own is not None and not any(abs(own @ other) > 1 - ALIKE for other in found) and degree([node], "x") > 2:
            found.append(own)

    for formula in (own for own in formulas if own.uses("x")):
        keep(formula, ridge(formula))
    return np.array(found).reshape(-1, dim)
