"""The answer to one problem: its queries, its export and its run folder."""

import copy
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import keras
import numpy as np

from mfgtf import atomic, checks, host
from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.io.files.run_folder import RunFolder, identity
from mfgtf.serve import export, fates, fidelity, frames, lite, signatures
from mfgtf.serve.figures.scene import Scene
from mfgtf.serve.live import LiveModel
from mfgtf.serve.model import ServedModel
from mfgtf.serve.product import ProductOf
from mfgtf.settings import Sampling, Scoring, Settings

if TYPE_CHECKING:
    import pandas as pd


class Solution(LiveModel):
    """A solved problem. Queries take `x [N, d]` and one time or `[N]` times, in the user's units, and use float64.

    Attributes:
        report: what `report.json` holds.
        history: one row for each validation.
        model: the Keras model.
    """

    def __init__(
        self,
        model: ServedModel,
        settings: Settings,
        report: dict[str, Any],
        history: list[dict[str, float]],
        product_of: ProductOf,
    ) -> None:
        super().__init__(model)
        self.settings, self.report, self.history, self._product_of = settings, report, history, product_of

    def query(self, signature: str, *inputs: Any, **named: Any) -> dict[str, Array]:
        if signature == "trusted":
            self._cover()
        return super().query(signature, *inputs, **named)

    @property
    def members(self) -> dict[str, "Solution"]:
        """Each population's answer, by its name."""
        if not any(self.problem.members) or self.model.population is not None:
            return {"": self}
        return {name: self[name] for name in self.problem.members}

    def __getitem__(self, name: str | int) -> "Solution":
        """Return one population's answer. Its own figures take the place of everyone's in the report."""
        if not any(self.problem.members):
            raise InputError("This run has one population. Ask the solution itself.")
        index = int(self.problem.selectors[0].rows(name, 1)[0])
        own = (self.report.get("populations") or {}).get(list(self.problem.members)[index], {})
        return Solution(self.model.member(index), self.settings, self.report | own, self.history, self._product_of)

    def at(self, **values: float) -> "Solution":
        """Return the answer to one problem of a family. Its report is still the family's."""
        if not self.problem.ranges:
            raise InputError("This run has no parameters. Ask the solution itself.")
        model = self.model.at(self.problem.ranges.rows(values, 1)[0])
        return Solution(model, self.settings, self.report, self.history, self._product_of)

    @host.undisturbed()
    def evaluate(self, agents: int | None = None, steps: int | None = None, seed: int | None = None) -> dict[str, Any]:
        """Score the solution again on fresh agents, and return the objective with its parts, errors and bound.

        A family is scored where it was worst.
        """
        asked = Scoring(agents, steps, seed)
        if self.problem.ranges:
            worst = self.report["parameters"]["worst"]
            return self.at(**worst).evaluate(agents, steps, seed) | {"parameters": {"worst": worst}}
        seed = self.settings.seed + 1 if asked.seed is None else asked.seed
        return self._product_of(self.model).assess(self, asked, seed)

    @host.undisturbed()
    def sample(self, count: int = 1000, t: float | None = None, seed: int = 0, **parameters: float) -> "pd.DataFrame":
        """Return agents of the crowd at a time, by default the first: their axes, controls and definitions."""
        if parameters or self.problem.ranges:
            return self.at(**parameters).sample(count, t, seed)
        asked, times = Sampling(count, seed), self._times(self.problem.span[0] if t is None else t, 1)
        (census,) = self._product_of(self.model).census(self, times, asked.count, asked.seed)
        return frames.sample(census, {name: self.problem.masses_by_name[name] for name in self._populations}, count)

    @host.undisturbed()
    def summary(self, t: Any = None, **parameters: float) -> "pd.DataFrame":
        """Return a row for each time: each aggregate with its error, and each axis's and control's distribution.

        A family without the values of its `parameters` gives each aggregate against each of them.
        """
        if parameters:
            return self.at(**parameters).summary(t)
        usual = np.linspace(*self.problem.span, frames.TIMES) if math.isfinite(self.problem.horizon) else 0.0
        times = self._times(usual if t is None else t, np.size(usual if t is None else t))
        if not self.problem.ranges:
            return frames.summary(
                times, self._product_of(self.model).census(self, times, None, 0), self._populations, self.report
            )
        if self.report["parameters"].get("aggregates"):
            return frames.sweeps(self, times)
        middle = self.problem.ranges.named(self.problem.ranges.middle)
        return self.at(**middle).summary(times).assign(**middle)

    def _times(self, t: Any, count: int) -> Array:
        return checks.times("t", t, count, signatures.span(self.problem))

    @property
    def _populations(self) -> list[str]:
        names = list(self.problem.members)
        return names if self.model.population is None or len(names) == 1 else [names[self.model.population]]

    def scene(self, axes: Any = None) -> Scene:
        return self._product_of(self.model).scene(self, axes)

    @property
    def costly(self) -> bool:
        """This and the next two are what a `Scene` needs."""
        return self.model.costly()

    def positions(self, x: Array, times: Array) -> Array:
        return self.model.positions(x, times)

    def carried(self, x: Array, start: float, end: float) -> tuple[Array, Array | None]:
        return self.model.carried(x, start, end, self.report.get("export", {}).get("steps"))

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
        self._cover()
        figures = self._product_of(self.model).export_figures(self.model, self.report.get("export", {}))
        self.report["export"] = figures
        return export.publish(self, self.report, Path(folder), dtype)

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

    @host.undisturbed()
    def _cover(self) -> None:
        self._product_of(self.model).cover(self.model)

    def save(self, run: str | os.PathLike[str]) -> None:
        """Write a run folder. A folder that holds a different run is refused."""
        folder = RunFolder(Path(run))
        with folder.claim(identity(self.problem, self.settings)):
            if folder.report.exists() and atomic.read_json(folder.report) != self.report:
                raise InputError(f"{run} holds another solution of this problem. Choose another folder.")
            write_results(self, folder)

    def __reduce__(self) -> tuple[Any, ...]:
        with atomic.plain_folder() as folder:
            self.model.save(folder / "model.keras")
            parts = (folder / "model.keras").read_bytes(), self.settings, self.report, self.history, self._product_of
        return unpickled, parts, {"_population": self.model.population}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["_population"] is not None:
            self.model = self.model.member(state["_population"])

    def __deepcopy__(self, memo: dict[int, Any]) -> "Solution":
        rebuild, parts, state = self.__reduce__()
        (twin := rebuild(*copy.deepcopy(parts))).__setstate__(state)
        for own, other in zip(self.model.parts(), twin.model.parts(), strict=True):
            other.problem = copy.deepcopy(own.problem)  # with the rows and the Python that a file leaves out
        return twin


@host.undisturbed()
def write_results(solution: Solution, folder: RunFolder) -> None:
    """Fill a claimed run folder."""
    from mfgtf.io.tables import writer
    from mfgtf.serve.figures import page, plots

    solution._cover()
    folder.write_history(solution.history)
    with atomic.replacing(folder.model) as partial:
        solution.model.save(partial)
    with atomic.replacing(folder.saved_model) as partial:
        figures = solution.report["export"]
        untimed = "trusted_reach" in figures and "latency_ms" not in figures and solution.settings.iterations is None
        export.write(solution, solution.report, partial, fidelity.float_type(solution), untimed)
    if solution.problem.stated.general:
        writer.write_frame(solution.summary(), folder.summary)
    scene = solution.scene()
    page.write(scene, plots.draw_all(scene, folder.figures), folder.page)
    atomic.write_json(folder.report, solution.report)


def unpickled(archive: bytes, *rest: Any) -> Solution:
    """Pickles hold this function's name, and that of `solver.product_of`."""
    with atomic.plain_folder() as folder:
        (folder / "model.keras").write_bytes(archive)
        # A pickle can run any code already.
        return Solution(keras.saving.load_model(folder / "model.keras", safe_mode=False), *rest)
