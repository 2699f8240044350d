"""The answer and its queries."""

import dataclasses
import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Array
from mfgtf.diagnostics import bound, evaluation
from mfgtf.diagnostics.scoring import Scorer
from mfgtf.errors import InputError
from mfgtf.files import atomic
from mfgtf.files.run_folder import RunFolder, identity
from mfgtf.layers.model import SolutionModel
from mfgtf.problem import checks
from mfgtf.problem.problem import Problem
from mfgtf.serving import export, lite
from mfgtf.serving.queries import TRAJECTORY_POINTS
from mfgtf.serving.signatures import SIGNATURES
from mfgtf.training import devices
from mfgtf.training.settings import Scoring, Settings

BATCH_NUMBERS = 1 << 20  # rows × (dimension + width) at a time, which bounds a query's memory


class Transported(NamedTuple):
    position: Array
    log_det: Array


class Trajectory(NamedTuple):
    times: Array
    positions: Array


class Solution:
    """A solved problem. Queries take `x [N, d]` and one time or `[N]` times, in the user's units, and use float64.

    Attributes:
        report: what `report.json` holds.
        history: one row for each validation.
        model: the Keras model.
    """

    on_grid = False

    def __init__(
        self, model: SolutionModel, settings: Settings, report: dict[str, Any], history: list[dict[str, float]]
    ) -> None:
        self.model, self.settings, self.report, self.history = model, settings, report, history
        self._traced: dict[str, Callable[..., Any]] = {}

    @property
    def problem(self) -> Problem:
        return self.model.problem

    def phi(self, x: Any, t: Any) -> Array:
        """Return the cost to go, `[N]`."""
        return self.query("phi", x, t)["phi"]

    def velocity(self, x: Any, t: Any) -> Array:
        """Return the agents' velocity, `[N, d]`."""
        return self.query("velocity", x, t)["velocity"]

    def density(self, x: Any, t: Any) -> Array:
        """Return the crowd's density, `[N]`. In many dimensions it can underflow: use `log_density`."""
        return self.query("density", x, t)["density"]

    def log_density(self, x: Any, t: Any) -> Array:
        return self.query("density", x, t)["log_density"]

    def transport(self, x: Any, t0: Any = 0.0, t1: Any = None) -> Transported:
        """Return where agents at (x, t0) are at `t1` (the horizon by default), and log det ∂position/∂x."""
        return Transported(**self.query("transport", x, t0, self.problem.horizon if t1 is None else t1))

    def trajectory(self, x: Any) -> Trajectory:
        """Return the paths from `x` at time 0: `times [N, K]` and `positions [N, K, d]`."""
        return Trajectory(**self.query("trajectory", x))

    def simulate(self, x: Any, seed: int = 0) -> Trajectory:
        """Return paths from `x` of agents who apply `velocity` and feel the noise, by Heun's method."""
        points, rng = [checks.rows("x", x, self.problem.dim)], np.random.default_rng(seed)
        times = np.linspace(0, self.problem.horizon, TRAJECTORY_POINTS)
        for start, end in itertools.pairwise(times):
            here, step = points[-1], end - start
            shaken = here + np.sqrt(2 * self.problem.diffusion * step) * rng.standard_normal(here.shape)
            first = self.velocity(here, start)
            points.append(shaken + step / 2 * (first + self.velocity(shaken + step * first, end)))
        return Trajectory(np.tile(times, (len(points[0]), 1)), np.stack(points, 1))

    def query(self, signature: str, x: Any, *times: Any, steps: int | None = None) -> dict[str, Array]:
        """Return the outputs of one of the exported model's signatures, by name."""
        if signature not in SIGNATURES or len(times) + 1 != len(SIGNATURES[signature]):
            forms = ", ".join(f"{name}({', '.join(inputs)})" for name, inputs in SIGNATURES.items())
            raise InputError(f"There is no signature {signature} of {len(times) + 1} inputs. Use one of {forms}.")
        points = checks.rows("x", x, self.problem.dim)
        names = SIGNATURES[signature][1:]
        inputs = [
            points,
            *(checks.times(*pair, len(points), self.problem.horizon) for pair in zip(names, times, strict=True)),
        ]
        if signature not in self._traced:
            self._traced[signature] = self._trace(signature)
        size = max(256, BATCH_NUMBERS // (self.problem.dim + self.model.potential.width))
        parts = [
            self._traced[signature](steps or self.model.steps, *(values[at : at + size] for values in inputs))
            for at in range(0, max(len(points), 1), size)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def evaluate(self, agents: int | None = None, steps: int | None = None, seed: int | None = None) -> dict[str, Any]:
        """Score the solution again on fresh agents, and return the objective with its parts, errors and bound."""
        asked = Scoring(agents, steps, seed)
        scorer = Scorer(self.model.system, self.model.potential, devices.connect("single"), self.settings.dtype)
        seed = self.settings.seed + 1 if asked.seed is None else asked.seed
        figures = evaluation.evaluate(scorer, seed, asked.agents, asked.steps).figures
        return figures | bound.estimate(self.model.system, self.model.potential, figures, seed)

    def export(self, folder: str | os.PathLike[str], dtype: str = "float32") -> Path:
        """Publish a SavedModel as the next numbered version under `folder`, and return its path."""
        return export.publish(self, Path(folder), dtype)

    def export_tflite(self, file: str | os.PathLike[str]) -> Path:
        """Write `phi` and `velocity` as a TFLite file, after checking it in its runtime."""
        return lite.write(self, Path(file))

    def save(self, run: str | os.PathLike[str]) -> None:
        """Write a run folder. A folder that holds a different run is refused."""
        folder = RunFolder(Path(run))
        with folder.claim(identity(self.problem, self.settings)):
            if folder.report.exists() and atomic.read_json(folder.report) != self.report:
                raise InputError(f"{run} holds another solution of this problem. Choose another folder.")
            write_results(self, folder)

    def _trace(self, signature: str) -> Callable[..., Any]:
        queries = self.model.queries()

        def answer(steps: tf.Tensor, *inputs: tf.Tensor) -> Any:
            return dataclasses.replace(queries, steps=steps).signature(signature)(*inputs)

        specs = [tf.TensorSpec([], tf.int32), *export.input_specs(signature, self.problem.dim, "float64")]
        return tf.function(answer, input_signature=specs, autograph=False)


def write_results(solution: Solution, folder: RunFolder) -> None:
    """Fill a claimed run folder."""
    from mfgtf.diagnostics import page, plots

    folder.write_history(solution.history)
    with atomic.replacing(folder.model) as partial:
        solution.model.save(partial)
    with atomic.replacing(folder.saved_model) as partial:
        export.write(solution, partial, "float32")
    page.write(solution, plots.draw_all(solution, folder.figures), folder.page)
    atomic.write_json(folder.report, solution.report)


def load(run: str | os.PathLike[str]) -> Solution:
    """Open a run folder."""
    folder = RunFolder(Path(run))
    settings = Settings.from_keywords(folder.require_network()["settings"])
    try:
        model = keras.saving.load_model(folder.model)
    except (ValueError, TypeError, OSError, KeyError) as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"{folder.model} cannot be loaded ({reason}). Restore it from a copy.") from None
    return Solution(model, settings, atomic.read_json(folder.report), folder.read_history())
