"""Answers that are served from a floor's triangles."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from mfgtf import host
from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.figures import queues
from mfgtf.figures.scene import Scene
from mfgtf.judge.evidence import emptying, following
from mfgtf.layers.models.live import Trajectory
from mfgtf.settings import Scoring
from mfgtf.solution.arrayed import ArraySolution

NOISY_SUBSTEPS = 12  # between a trajectory's points


class Floored(ArraySolution):
    """The answer to a game on a floor plan."""

    tabulated = True

    def simulate(self, x: Any, seed: int = 0) -> Trajectory:
        return super().simulate(x, seed) if self.problem.diffusion else self.trajectory(x)

    def _substeps(self) -> int:
        return NOISY_SUBSTEPS

    def positions(self, x: Array, times: Array) -> Array:
        path = [x]
        for leg in pairwise(times):
            path.append(self.transport(path[-1], *leg).position)
        return np.array(path)

    def examples(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """The legs are short, since over a long one rounding may decide which way someone goes."""
        t = rng.random(count) * min(self.model.tables["times"][-1], self.problem.horizon) / 2
        later = t + self.model.tables["times"][1] / 4
        return {"x": self.problem.initial.sample(count, rng), "t": t, "t0": t, "t1": later}

    @host.undisturbed()
    def evaluate(self, agents: int | None = None, steps: int | None = None, seed: int | None = None) -> dict[str, Any]:
        asked = Scoring(agents, steps, seed)
        return following.assessed(
            self.model, self.settings.seed + 1 if seed is None else seed, asked.agents, asked.steps
        )[0]


class Evacuated(Floored):
    """`phi` is the time to get out, and `density` is in people for each unit of area."""

    @host.undisturbed()
    def evaluate(self, agents: int | None = None, steps: int | None = None, seed: int | None = None) -> dict[str, Any]:
        asked = Scoring(agents, steps, seed)
        if steps:
            raise InputError("In an evacuation each person chooses their own steps. Leave steps out.")
        return emptying.assessed(self.model, self.settings.seed + 1 if seed is None else seed, asked.agents)[0]

    def scene(self, axes: Any = None) -> Scene:
        exits = self.report["exits"]
        scene = Scene(self, axes, 0.52, (0.0, min(exits["duration"], self.problem.horizon)))
        scene.drawn = partial(queues.draw, self.problem, self.model.tables, exits)
        scene.animated = partial(queues.animation, self.problem, self.model.tables, exits)
        return scene
