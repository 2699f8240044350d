"""The answer to a family of problems, as a Keras model."""

from functools import cached_property, partial
from typing import Any

import keras
import tensorflow as tf

from mfgtf.backend import Array, Tensor
from mfgtf.games.families import slices
from mfgtf.io.files import versions
from mfgtf.potential.served.model import SolutionModel
from mfgtf.serve.model import ServedModel, vet
from mfgtf.serve.routing import Answering


@keras.saving.register_keras_serializable("mfgtf")
class FamilyModel(ServedModel):
    """Maps `[x, t, parameters]` to the outputs of `serving_default`, with any `population` before the last.

    The `lifted` model has an axis for each parameter.
    """

    def __init__(self, lifted: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float64"})
        self.lifted, self.built = lifted, True

    @cached_property
    def problem(self) -> Any:  # type: ignore[override]
        return self.lifted.problem.stated

    def parts(self) -> list[SolutionModel]:
        return self.lifted.parts()

    def member(self, index: int) -> "FamilyModel":
        return FamilyModel(self.lifted.member(index))

    def at(self, values: Array) -> ServedModel:
        return slices.at(self.lifted, values)

    def signature(self, name: str, traces: dict[Any, Any] | None = None) -> Answering:
        return partial(self.lowered, self.lifted.signature(name, traces))

    def lowered(self, answer: Answering, x: Tensor, *rest: Tensor) -> dict[str, Tensor]:
        """Ask the lifted model, and leave the parameters' axes out of what it says."""
        rows, dim = tf.concat([x, rest[-1]], 1), self.problem.dim
        outputs = answer(rows, *rest[:-1])
        if "control" in outputs:
            factors = tf.concat([own.control_factor(rows) for own in self.problem.members.values()], 1)
            chosen = tf.gather(factors, rest[-2], batch_dims=1)[:, None] if len(self.problem.selectors) > 1 else factors
            return {"control": outputs["control"] * chosen}
        return {
            key: value[..., :dim] if key.startswith(("position", "velocity")) else value
            for key, value in outputs.items()
        }

    def call(self, inputs: Any) -> dict[str, Tensor]:
        keys = ("x", "t", *(own.name for own in self.problem.selectors))
        given = [inputs[key] for key in keys] if isinstance(inputs, dict) else inputs
        return self.lowered(lambda *own: self.lifted.call(own), *given)

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name, "format": versions.MODEL, "lifted": keras.saving.serialize_keras_object(self.lifted)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "FamilyModel":
        vet(config)
        return cls(keras.saving.deserialize_keras_object(config["lifted"]), name=config["name"])
