"""Answers on a floor's triangles, as Keras models."""

from typing import Any, Self

import keras

from mfgtf.backend import Array
from mfgtf.layers.models.array_model import ArrayModel
from mfgtf.layers.models.floor_queries import CrowdedFloorQueries, FloorQueries
from mfgtf.layers.models.routing import Answering


@keras.saving.register_keras_serializable("mfgtf")
class FloorModel(ArrayModel):
    """An evacuation."""

    kind = FloorQueries
    queries: FloorQueries
    tables: dict[str, Array]
    tolerance = 1.0  # each row chooses its own steps

    def restore(self, whole: Any, arrays: dict[str, Array]) -> Self:
        self.__dict__.update(whole=whole, problem=whole, tables=arrays, queries=self.kind(whole, arrays))
        return self

    def without_halves(self) -> Self:
        """Return it with no table in float16, which TFLite cannot read."""
        tables = {name: own.astype("float32") if own.dtype == "float16" else own for name, own in self.tables.items()}
        return type(self)().restore(self.whole, tables)

    def arrays(self) -> dict[str, Array]:
        return self.tables

    def signature(self, name: str, traces: dict[Any, Any] | None = None) -> Answering:
        return getattr(self.queries, name)


@keras.saving.register_keras_serializable("mfgtf")
class CrowdedFloorModel(FloorModel):
    """A game."""

    kind = CrowdedFloorQueries
