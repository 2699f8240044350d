"""The answer to a `Game`: a model in formulas, or a noisy problem in many dimensions."""

import copy
from functools import partial
from typing import Any

import numpy as np

from mfgtf import host
from mfgtf.backend import Array, tf
from mfgtf.errors import InputError
from mfgtf.figures import models
from mfgtf.figures.scene import Scene
from mfgtf.judge.evidence import assessment, own_density
from mfgtf.layers.models.game_model import GameModel
from mfgtf.layers.models.live import Trajectory
from mfgtf.layers.models.queries import TRAJECTORY_POINTS
from mfgtf.policies.answer import FamilyAnswer
from mfgtf.settings import Scoring
from mfgtf.simulate import census
from mfgtf.simulate.simulator import Simulator
from mfgtf.solution.arrayed import ArraySolution
from mfgtf.solution.single import Solution

SHOWN, WORLDS = 1024, 16  # agents of a figure; and under common noise, their crowds


class GameSolution(ArraySolution):
    """Every query also takes, by name, any `population`, parameters, and under common noise the `aggregates`."""

    @property
    def members(self) -> dict[str, Solution]:
        if len(self.problem.members) == 1 or self._population is not None:
            return {"": self}
        return {name: self[name] for name in self.problem.members}

    def __getitem__(self, name: str | int) -> "GameSolution":
        if "population" not in (own.name for own in self.problem.selectors):
            raise InputError("This run has one population. Ask the solution itself.")
        one = GameSolution(self.model, self.settings, self.report, self.history)
        one._population = int(self.problem.selectors[0].rows(name, 1)[0])
        return one

    def __reduce__(self) -> tuple[Any, ...]:
        return *super().__reduce__(), {"_population": self._population}

    def __deepcopy__(self, memo: dict[int, Any]) -> "GameSolution":
        rebuild, parts, state = self.__reduce__()
        vars(twin := rebuild(*copy.deepcopy(parts))).update(state)
        return twin

    def at(self, **values: float) -> "GameSolution":
        """Return the answer to one problem of a family. Its report is still the family's."""
        whole, ranges = self.model.whole, self.problem.ranges
        if not ranges:
            raise InputError("This run has no parameters. Ask the solution itself.")
        fixed = ranges.rows(values, 1)[0]
        model = GameModel.of(whole, self.model.answer.at(whole.at(ranges.named(fixed)).game, fixed), self.model.steps)
        one = GameSolution(model, self.settings, self.report, self.history)
        one._population = self._population
        return one

    def aggregates(self, t: Any = 0.0, *which: Any, **named: Any) -> Array:
        """Return the aggregates and then the prices at one time or at `[N]`, `[N, k]`."""
        return self.query("aggregates", t, *which, **named)["aggregates"]

    def simulate(self, x: Any, seed: int = 0, **named: Any) -> Trajectory:
        """Return paths from `x` of agents who apply the control and feel the noise.

        Under common noise the rows are a whole crowd, who share one draw of it and make the aggregates themselves.
        """
        points, times = self._rows(x), np.linspace(*self.problem.span, TRAJECTORY_POINTS)
        game, watched = self.model.answer.game, [own for own in self.problem.selectors if own.name == "aggregates"]
        which = self._selected(len(points), {own.name: np.zeros(own.shape) for own in watched} | named)
        people = which.get("population", np.zeros(len(points), int))
        groups = [np.flatnonzero(people == index) for index in range(len(game.players))]
        paths = np.zeros((len(times), *points.shape))
        for index, rows in enumerate(groups) if len(points) else ():
            size = max(map(len, groups)) if game.common else 1 << int(len(rows)).bit_length()
            if len(rows):
                crowds = [np.resize(points[own], (size, game.dim)) if len(own) else None for own in groups]
                values = (
                    np.resize(which["parameters"][rows], (size, which["parameters"].shape[1]))
                    if "parameters" in which
                    else None
                )
                paths[:, rows] = self._walked(crowds, size, times, seed, values)["x"][:, index, : len(rows)]
        return Trajectory(np.tile(times, (len(points), 1)), paths.swapaxes(0, 1))

    def _walked(
        self, crowds: list[Array | None], size: int, times: Array, seed: int, parameters: Array | None = None
    ) -> dict[str, Array]:
        """Return at each time `x [times, P, N, d]`, and the `control` and the `levels`, `[times, k, N]`."""
        game, rng, answer = self.model.answer.game, np.random.default_rng(seed), self.model.answer
        if (key := ("simulator", size)) not in self._traced:
            self._traced[key] = Simulator(game, partial(answer.strategy, "float64"), 1, size, "float64", held=True)  # type: ignore[assignment]
        simulator: Any = self._traced[key]
        each = [
            game.starts(at, size, rng) if own is None else game.space.folded_rows(own) for at, own in enumerate(crowds)
        ]
        between = -(-2 * self.model.steps // (len(times) - 1))
        fine = np.interp(np.arange((len(times) - 1) * between + 1) / between, range(len(times)), times)
        shared = [] if parameters is None else [tf.constant(parameters.T)]
        with host.undisturbed():
            kept = list(simulator.walk(np.hstack(each).T, fine, rng, *shared, paired=False))[::between]
        x = np.array([state for state, _ in kept]).reshape(len(times), len(crowds), game.dim, size).swapaxes(2, 3)
        return {"x": x} | {name: np.array([getattr(step, name) for _, step in kept]) for name in ("control", "levels")}

    def positions(self, x: Array, times: Array) -> Array:
        crowds: list[Array | None] = [None] * len(self.problem.members)
        index, rng = self._population or 0, np.random.default_rng(0)
        crowds[index] = np.concatenate([x, self.model.answer.game.starts(index, SHOWN, rng)])[: max(SHOWN, len(x))]
        return self._walked(crowds, max(SHOWN, len(x)), times, 0)["x"][:, index, : len(x)]

    def examples(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        game, t = self.model.answer.game, rng.uniform(*self.problem.span, (2, count))
        which = {own.name: own.examples(count, rng) for own in self.problem.selectors}
        people = which.get("population", np.zeros(count, int))
        x = np.array([game.starts(index, count, rng) for index in range(len(game.players))])[people, range(count)]
        if "aggregates" in which:
            which["aggregates"] = np.tile(game.first_levels[game.stated], (count, 1))
        elif not game.watched and count > 8:  # a few are only to warm a server up
            x = self.transport(x, 0.0, t[0], **which).position
        return {"x": x, "t": t[0], "t0": t[0], "t1": t[1]} | which

    @host.undisturbed()
    def evaluate(self, agents: int | None = None, steps: int | None = None, seed: int | None = None) -> dict[str, Any]:
        """Score it again. A family is scored where it was worst."""
        asked, answer = Scoring(agents, steps, seed), self.model.answer
        if isinstance(answer, FamilyAnswer) and answer.fixed is None:
            worst = self.report["parameters"]["worst"]
            return self.at(**worst).evaluate(agents, steps, seed) | {"parameters": {"worst": worst}}
        seed = self.settings.seed + 1 if asked.seed is None else asked.seed
        if "optimum" in answer.nearest.arrays:
            return own_density.assessed(self.problem, answer, seed, asked.agents, asked.steps)[0]
        return assessment.of(answer, seed, self.settings.dtype, asked.agents, asked.steps).figures

    def scene(self, axes: Any = None) -> Scene:
        """A family is shown in the middle of its ranges."""
        ranges = self.problem.ranges
        one = self.at(**ranges.named(ranges.middle)) if ranges else self
        scene = Scene(one, axes)
        scene.drawn, scene.stated = partial(models.draw, one._portrait()), self.problem
        return scene

    def _portrait(self) -> models.Portrait:
        answer, times, rng = self.model.answer, np.linspace(*self.problem.span, 65), np.random.default_rng(0)
        game = answer.game
        crowds = [
            census.settled_crowd(answer, at, SHOWN, rng) if game.long_run else None for at in range(len(game.players))
        ]
        worlds = [self._walked(crowds, SHOWN, times, seed) for seed in range(WORLDS if game.common else 4)]
        x, control, levels = (np.array([own[name] for own in worlds]) for name in ("x", "control", "levels"))
        foreseen = None if game.common else answer.levels(times)
        return models.Portrait(game, times, x, control, levels[..., 0], foreseen, self._steering)

    def _steering(self, index: int, x: Array, time: float, levels: Array) -> Array:
        seen: dict[str, Any] = {"aggregates": levels} if self.model.answer.game.watched and len(levels) else {}
        who: dict[str, Any] = {"population": index} if len(self.problem.members) > 1 else {}
        return self.query(
            "control" if self.problem.control is not None else "velocity", x, time, **seen, **who
        ).popitem()[1]
