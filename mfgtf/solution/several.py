"""Answers that are really several: one for each population, or for each value of some parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array, tf
from mfgtf.layers import signatures
from mfgtf.layers.live import Trajectory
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
        assert self.problem.selector
        return list(self.members.values())[self.problem.selector.rows(name, 1)[0]]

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
        assert self.problem.selector
        which, members = self.problem.selector.rows(population, len(points)), list(self.members.values())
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
        return {"": Solution(self.model.lifted, self.settings, self.report, self.history)}

    def at(self, **values: float) -> Solution:
        """Return the answer to one problem of the family. Its report is still the family's."""
        sliced = slices.at(self.model.lifted, self.model.problem.selector.rows(values, 1)[0])
        return Solution(sliced, self.settings, self.report, self.history)

    def query(
        self, signature: str, x: Any, *inputs: Any, steps: int | None = None, parameters: Any = None, **named: Any
    ) -> dict[str, Array]:
        if signature not in signatures.of(self.problem):
            return super().query(signature, x)  # which refuses it
        if len(inputs) >= len(signatures.INPUTS[signature]):
            *inputs, parameters = inputs  # type: ignore[assignment]
        points = self._rows(x)
        values = self.model.problem.selector.rows(named or parameters, len(points))

        def ask(rows: Any) -> dict[str, Array]:
            return self.members[""].query(signature, rows.numpy(), *inputs, steps=steps)

        return {key: np.asarray(value) for key, value in self.model.lowered(ask, tf.constant(points), values).items()}

    def simulate(self, x: Any, seed: int = 0, **values: Any) -> Trajectory:
        return self.trajectory(x, **values)  # a family has no noise

    def evaluate(self, agents: int | None = None, steps: int | None = None, seed: int | None = None) -> dict[str, Any]:
        """Score it again where it was worst."""
        worst = self.report["parameters"]["worst"]
        return self.at(**worst).evaluate(agents, steps, seed) | {"parameters": {"worst": worst}}
