"""Answers that are really several: one for each population, or for each value of some parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array, tf
from mfgtf.errors import InputError
from mfgtf.layers.models import signatures
from mfgtf.layers.models.ensemble import FamilyModel, PopulationsModel
from mfgtf.layers.models.live import Trajectory
from mfgtf.planning import slices
from mfgtf.solution.single import Solution


class Populated(Solution):
    """The answer for several populations. `solution[name]` is one's own, and every query takes `population`."""

    model: Any

    @property
    def members(self) -> dict[str, Solution]:
        each = zip(self.problem.members, self.model.members, strict=True)
        own = self.report.get("populations") or {}
        return {
            name: Solution(model, self.settings, self.report | own.get(name, {}), self.history) for name, model in each
        }

    def __getitem__(self, name: str | int) -> Solution:
        return list(self.members.values())[self.problem.selectors[0].rows(name, 1)[0]]

    def query(
        self, signature: str, x: Any, *inputs: Any, steps: int | None = None, population: Any = None
    ) -> dict[str, Array]:
        names = signatures.INPUTS.get(signature, ("x",))[1:]
        if population is None and len(inputs) > len(names):
            *inputs, population = inputs  # type: ignore[assignment]
        points = self._rows(x)
        times = [checks.times(*pair, len(points), self.problem.span) for pair in zip(names, inputs, strict=False)]
        return self._routed(
            points,
            population,
            lambda own, rows: own.query(signature, points[rows], *(t[rows] for t in times), steps=steps),
        )

    def simulate(self, x: Any, seed: int = 0, population: Any = None) -> Trajectory:
        points = self._rows(x)
        return Trajectory(
            **self._routed(
                points, population, lambda own, rows: own.simulate(points[rows], seed + int(rows[:1].sum()))._asdict()
            )
        )

    def _routed(self, points: Array, population: Any, ask: Callable[[Solution, Array], Any]) -> dict[str, Array]:
        which, members = self.problem.selectors[0].rows(population, len(points)), list(self.members.values())
        groups = {index: np.flatnonzero(which == index) for index in (np.unique(which) if len(which) else [0])}
        parts, order = (
            [ask(members[index], rows) for index, rows in groups.items()],
            np.argsort(np.concatenate(list(groups.values()))),
        )
        return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}


class Parametrised(Solution):
    """The answer for a family of problems. Every query takes the parameters by name, or as `parameters [N, k]`."""

    model: Any

    @property
    def members(self) -> dict[str, Solution]:
        return self._lifted.members

    def __getitem__(self, name: str | int) -> "Parametrised":
        if not isinstance(lifted := self._lifted, Populated):
            raise InputError("This run has one population. Ask the solution itself.")
        return Parametrised(FamilyModel(lifted[name].model), self.settings, lifted[name].report, self.history)

    def at(self, **values: float) -> Solution:
        """Return the answer to one problem of the family. Its report is still the family's."""
        return self._beside(slices.at(self.model.lifted, self.model.problem.ranges.rows(values, 1)[0]))

    def query(self, signature: str, x: Any, *inputs: Any, steps: int | None = None, **named: Any) -> dict[str, Array]:
        if not (names := signatures.of(self.problem).get(signature)):
            return super().query(signature, x)  # which refuses it
        times = len(signatures.INPUTS[signature]) - 1
        named |= dict(zip(names[1 + times :], inputs[times:], strict=False))
        return self._lowered(x, named, partial(self._lifted.query, signature, steps=steps), *inputs[:times])

    def simulate(self, x: Any, seed: int = 0, **named: Any) -> Trajectory:
        return Trajectory(
            **self._lowered(x, named, lambda *own, **who: self._lifted.simulate(*own, **who)._asdict(), seed)
        )

    def evaluate(self, agents: int | None = None, steps: int | None = None, seed: int | None = None) -> dict[str, Any]:
        """Score it again where it was worst."""
        worst = self.report["parameters"]["worst"]
        return self.at(**worst).evaluate(agents, steps, seed) | {"parameters": {"worst": worst}}

    @property
    def _lifted(self) -> Solution:
        return self._beside(self.model.lifted)

    def _beside(self, model: Any) -> Solution:
        kind = Populated if isinstance(model, PopulationsModel) else Solution
        return kind(model, self.settings, self.report, self.history)

    def _lowered(self, x: Any, named: dict[str, Any], ask: Callable[..., Any], *inputs: Any) -> dict[str, Array]:
        """`named` holds any population, and the parameters: together, or each by its name."""
        points, (*others, ranges), together = self._rows(x), self.problem.selectors, named.pop("parameters", None)
        who = {own.name: own.rows(named.pop(own.name, None), len(points)) for own in others}
        values = ranges.rows(named or together, len(points))
        outputs = self.model.lowered(
            lambda rows, *_: ask(rows.numpy(), *inputs, **who), tf.constant(points), *who.values(), values
        )
        return {key: np.asarray(value) for key, value in outputs.items()}
