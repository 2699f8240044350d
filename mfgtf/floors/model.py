"""Answers on a floor's triangles, as Keras models."""

from typing import Any, Self

import keras
import numpy as np

from mfgtf.backend import Array
from mfgtf.floors.queries import CrowdedFloorQueries, FloorQueries
from mfgtf.serve.array_model import ArrayModel
from mfgtf.serve.routing import Answering

NOISY_SUBSTEPS = 12  # between a trajectory's points


@keras.saving.register_keras_serializable("mfgtf")
class FloorModel(ArrayModel):
    """An evacuation. `phi` is the time to get out, and `density` is in people for each unit of area."""

    kind = FloorQueries
    queries: FloorQueries
    tables: dict[str, Array]
    tolerance = 1.0  # each row chooses its own steps

    def restore(self, whole: Any, arrays: dict[str, Array]) -> Self:
        self.__dict__.update(whole=whole, problem=whole, tables=arrays, queries=self.kind(whole, arrays))
        return self

    def for_lite(self) -> Self:
        """TFLite cannot read float16."""
        tables = {name: own.astype("float32") if own.dtype == "float16" else own for name, own in self.tables.items()}
        return type(self)().restore(self.whole, tables)

    def arrays(self) -> dict[str, Array]:
        return self.tables

    def signature(self, name: str, traces: dict[Any, Any] | None = None) -> Answering:
        return getattr(self.queries, name)

    def substeps(self) -> int:
        return NOISY_SUBSTEPS

    def simulate(self, x: Array, times: Array, seed: int, named: dict[str, Any]) -> Array:
        if self.problem.diffusion:
            return super().simulate(x, times, seed, named)
        return self.query("trajectory", x, **named)["positions"].swapaxes(0, 1)

    def examples(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """The legs are short, since over a long one rounding may decide which way someone goes."""
        t = rng.random(count) * min(self.tables["times"][-1], self.problem.horizon) / 2
        return {"x": self.problem.initial.sample(count, rng), "t": t, "t0": t, "t1": t + self.tables["times"][1] / 4}


@keras.saving.register_keras_serializable("mfgtf")
class CrowdedFloorModel(FloorModel):
    """A game."""

    kind = CrowdedFloorQueries
