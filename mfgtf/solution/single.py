"""The answer to one problem: its queries, its export and its run folder."""

import copy
import os
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import keras
import numpy as np

from mfgtf import atomic, host
from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.figures.scene import Scene, scene_of
from mfgtf.files.run_folder import RunFolder, identity
from mfgtf.judge.evidence import arrival, bound, course, evaluation, exploitation, fates, residuals, stake
from mfgtf.layers.models.live import LiveModel
from mfgtf.layers.models.model import SolutionModel
from mfgtf.problem.course import Course
from mfgtf.problem.populations import require_playable
from mfgtf.problem.system import System
from mfgtf.serve import accuracy, export, fidelity, lite, readiness, trust
from mfgtf.settings import Scoring, Settings
from mfgtf.simulate import devices
from mfgtf.simulate.job import Job
from mfgtf.simulate.scoring import Scorer
from mfgtf.simulate.walker import Walker
from mfgtf.train.deep_descent import Softening
from mfgtf.train.play import Play

FEWEST_STEPS, FIGURE_STEPS = 16, 96


class Solution(LiveModel):
    """A solved problem. Queries take `x [N, d]` and one time or `[N]` times, in the user's units, and use float64.

    Attributes:
        report: what `report.json` holds.
        history: one row for each validation.
        model: the Keras model.
    """

    reversible = True  # whether `positions` can go back in time

    def __init__(
        self, model: SolutionModel, settings: Settings, report: dict[str, Any], history: list[dict[str, float]]
    ) -> None:
        super().__init__(model)
        self.settings, self.report, self.history = settings, report, history

    def query(self, signature: str, x: Any, *times: Any, steps: int | None = None) -> dict[str, Array]:
        if signature == "trusted":
            self._require_coverage()
        return super().query(signature, x, *times, steps=steps)

    def _require_coverage(self) -> None:
        """A run from before format 3 was checked on its crowd alone, so that is what it trusts."""
        for own in self.members.values():
            if not own.model.coverage:
                with host.undisturbed():
                    trust.cover(own.model, own.positions, explore=False)

    @property
    def costly(self) -> bool:
        return self.model.potential.costly

    def scene(self, axes: Any = None) -> Scene:
        return scene_of(self, axes)

    def positions(self, x: Array, times: Array) -> Array:
        """Return `[times, N, d]`: where rows that are at `x` at the first of `times` are at each. For figures."""
        if self.costly:
            return (
                Walker.of(self.model.system, self.model.potential)
                .paths(x, times, self._figure_steps(*times[[0, -1]]))
                .position
            )
        path = [x]
        for leg in pairwise(times):
            path.append(self.query("transport", path[-1], *leg, steps=self._figure_steps(*leg))["position"])
        return np.array(path)

    def carried(self, x: Array, start: float, end: float) -> tuple[Array, Array | None]:
        """Return where rows end, and the factor on each one's mass if that grows. For figures."""
        if not (self.costly or self.problem.growth):
            return self.positions(x, np.array([start, end]))[1], None
        chosen = self.report.get("export", {}).get("steps") or FIGURE_STEPS  # by agents who pace themselves
        steps = self._figure_steps(start, end, max(2 * chosen, FEWEST_STEPS))
        walked = Walker.of(self.model.system, self.model.potential).walk(
            x, start, end, steps, "ledger" * bool(self.problem.growth)
        )
        return walked.position, np.exp(walked.value[:, 1]) if self.problem.growth else None

    @host.undisturbed()
    def evaluate(self, agents: int | None = None, steps: int | None = None, seed: int | None = None) -> dict[str, Any]:
        """Score the solution again on fresh agents, and return the objective with its parts, errors and bound."""
        asked = Scoring(agents, steps, seed)
        seed = self.settings.seed + 1 if asked.seed is None else asked.seed
        if isinstance(self.problem, Course) and self.problem.task == "course":
            return course.evaluate(self.model, self.problem, seed, asked.agents, asked.steps)[0]
        if self.problem.task == "equilibrium":
            require_playable(self.problem)
        if all(own.model.potential.exact for own in self.members.values()):
            each = residuals.players(self.problem, [own.model for own in self.members.values()], seed, asked.steps)
            return residuals.figures(self.problem, each, asked.steps)
        if self.problem.task == "equilibrium":
            job, models = (
                Job(self.problem, self.settings, devices.connect("single")),
                [own.model for own in self.members.values()],
            )
            job.settings = replace(self.settings, max_minutes=None)
            soft = Softening(abs(self.report["transport"]) + self.model.system.units.cost)
            play = Play(job, models, soft, legs=asked.steps)
            return exploitation.figures(play, exploitation.responses_of(play), seed, asked.agents)[0]
        if self.problem.arrival:
            return arrival.evaluate(self.model, arrival.starts(self.problem), seed, asked.agents, asked.steps)[0]
        scorer = Scorer(
            System(self.problem, self.model.system.units, self.problem.feels_density),
            self.model.potential,
            devices.connect("single"),
            self.settings.dtype,
        )
        figures = evaluation.evaluate(scorer, seed, asked.agents, asked.steps).figures
        found = bound.Bound.of(
            self.model.system, self.model.potential, figures, seed, None, stake.constants(self.model)
        )
        return figures | found.figures(figures)

    def fates(self, data: Any, label: str, t1: float | None = None) -> fates.Fates:
        """Return the likely `label` of each row of a frame or an AnnData at the time `t1`, by default the last.

        Each row starts at its own time, and takes the label of the rows seen at `t1` that it lands among.
        """
        return fates.of_frame(self, data, label, t1)

    @host.undisturbed()
    def export(self, folder: str | os.PathLike[str], dtype: str | None = None, force: bool = False) -> Path:
        """Publish a SavedModel as the next numbered version under `folder`, and return its path.

        Its `dtype` is float32 unless only float64 holds the answer. A `poor` answer is published only by `force`.
        """
        self._require_publishable(force)
        self._require_coverage()
        return export.publish(self, self.report | {"export": self._export_figures()}, Path(folder), dtype)

    @host.undisturbed()
    def export_tflite(self, file: str | os.PathLike[str], force: bool = False) -> Path:
        """Write `phi` and `velocity` as a TFLite file, after checking it in its runtime."""
        self._require_publishable(force)
        return lite.write(self, Path(file))

    def _require_publishable(self, force: bool) -> None:
        if self.report.get("verdict") == "poor" and not force:
            raise InputError(
                f"The answer is poor, so it was not published. {self.report['verdict_reason']} To publish it all the "
                "same, add --force, or force=True."
            )

    def _export_figures(self) -> dict[str, Any]:
        """Return the report's `export`. A run from before model format 4 first gets its blur, if its paths merge."""
        figures = self.report.get("export", {})
        if "density_blur" not in figures and figures.get("log_density_error", 0) > accuracy.SINGULAR:
            models = [own.model for own in self.members.values() if not own.model.quick]
            each = [readiness.unmerged(model, accuracy.choose_steps(model)["lost_share"]) for model in models]
            self.report["export"] = figures | max(each, key=lambda own: own["density_blur"] or 0, default={})
        return self.report.get("export", {})

    def save(self, run: str | os.PathLike[str]) -> None:
        """Write a run folder. A folder that holds a different run is refused."""
        folder = RunFolder(Path(run))
        with folder.claim(identity(self.problem, self.settings)):
            if folder.report.exists() and atomic.read_json(folder.report) != self.report:
                raise InputError(f"{run} holds another solution of this problem. Choose another folder.")
            write_results(self, folder)

    def _figure_steps(self, start: float, end: float, most: int = FIGURE_STEPS) -> int:
        steps = max(min(self.model.steps, FIGURE_STEPS, most), self.model.potential.least_steps)
        return 2 + int(steps * abs(end - start) / self.problem.horizon)

    def __reduce__(self) -> tuple[Any, ...]:
        with atomic.plain_folder() as folder:
            self.model.save(folder / "model.keras")
            return _unpickled, (
                (folder / "model.keras").read_bytes(),
                self.settings,
                self.report,
                self.history,
                type(self),
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Solution":
        rebuild, parts = self.__reduce__()
        twin = rebuild(*copy.deepcopy(parts))
        for own, other in zip(self.members.values(), twin.members.values(), strict=True):
            other.model.problem = copy.deepcopy(own.problem)  # with the rows and the Python that a file leaves out
        return twin


@host.undisturbed()
def write_results(solution: Solution, folder: RunFolder) -> None:
    """Fill a claimed run folder."""
    from mfgtf.figures import page, plots

    solution._require_coverage()
    folder.write_history(solution.history)
    with atomic.replacing(folder.model) as partial:
        solution.model.save(partial)
    with atomic.replacing(folder.saved_model) as partial:
        figures = solution.report["export"]
        untimed = "trusted_reach" in figures and "latency_ms" not in figures and solution.settings.iterations is None
        export.write(solution, solution.report, partial, fidelity.float_type(solution), untimed)
    scene = solution.scene()
    page.write(scene, plots.draw_all(scene, folder.figures), folder.page)
    atomic.write_json(folder.report, solution.report)


def _unpickled(
    archive: bytes, settings: Settings, report: dict[str, Any], history: Any, kind: type[Solution] = Solution
) -> Solution:
    with atomic.plain_folder() as folder:
        (folder / "model.keras").write_bytes(archive)
        # A pickle can run any code already.
        return kind(keras.saving.load_model(folder / "model.keras", safe_mode=False), settings, report, history)
