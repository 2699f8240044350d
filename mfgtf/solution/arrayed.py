"""What the answers of an `ArrayModel` share: their queries."""

from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array, tf
from mfgtf.errors import InputError
from mfgtf.layers.models import signatures
from mfgtf.layers.models.queries import input_specs
from mfgtf.solution.single import Solution

BATCH = 4096


class ArraySolution(Solution):
    model: Any
    costly, reversible = True, False
    _population: int | None = None  # of `solution[name]`

    def query(self, signature: str, x: Any, *inputs: Any, steps: int | None = None, **named: Any) -> dict[str, Array]:
        offered = signatures.of(self.problem)
        if signature not in offered or not len(own := signatures.INPUTS[signature]) <= len(inputs) + 1 <= len(
            offered[signature]
        ):
            forms = ", ".join(f"{name}({', '.join(keys)})" for name, keys in offered.items())
            raise InputError(f"There is no signature {signature} of {len(inputs) + 1} inputs. Use one of {forms}.")
        given = dict(zip(offered[signature], (x, *inputs), strict=False))
        arrays = [self._rows(x)] if "x" in given else []
        count, span = (
            len(arrays[0]) if arrays else np.size(x),
            (-np.inf, np.inf) if np.isinf(self.problem.horizon) else self.problem.span,
        )
        arrays += [checks.times(name, given.pop(name), count, span) for name in own if name != "x"]
        given.pop("x", None)
        arrays += self._selected(
            count,
            ({"population": 0} if signature == "aggregates" and len(self.problem.members) > 1 else {}) | given | named,
        ).values()
        if signature not in self._traced:
            specs = input_specs(signature, self.problem, "float64")
            self._traced[signature] = tf.function(
                self.model.signature(signature), autograph=False
            ).get_concrete_function(*specs)
        parts = [
            self._traced[signature](*(tf.constant(own[at : at + BATCH]) for own in arrays))
            for at in range(0, max(count, 1), BATCH)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _selected(self, count: int, named: dict[str, Any]) -> dict[str, Array]:
        """Parameters and aggregates may each be given by their own names too."""
        named, found = ({} if self._population is None else {"population": self._population}) | named, {}
        for selector in self.problem.selectors:
            names = getattr(selector, "names", ()) if selector.shape else ()
            apart = {name: named.pop(name) for name in names if name in named}
            found[selector.name] = selector.rows(apart or named.pop(selector.name, None), count)
        for name in named:
            wanted = ", ".join(own.name for own in self.problem.selectors) or "none"
            raise InputError(f"{name} is no input of this run. Beyond x and the times it takes {wanted}.")
        return found

    def _require_coverage(self) -> None:
        """Its model says where it holds."""
