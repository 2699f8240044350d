"""Answers that are really several, as Keras models: those for populations, and for a family of problems."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import keras
import tensorflow as tf

from mfgtf.backend import Tensor
from mfgtf.files import versions
from mfgtf.layers.models.model import SolutionModel, vet
from mfgtf.layers.models.routing import Answering, routed
from mfgtf.problem.populations import Populations
from mfgtf.problem.system import System


@keras.saving.register_keras_serializable("mfgtf")
class PopulationsModel(keras.Model):
    """Maps `[x, t, population]` to the outputs of `serving_default`. Each row goes to its own population's model."""

    def __init__(
        self, members: Sequence[SolutionModel], names: Sequence[str], masses: Sequence[float], **kwargs: Any
    ) -> None:
        super().__init__(**kwargs | {"dtype": "float64"})
        self.members, self.labels, self.masses, self.built = list(members), tuple(names), tuple(masses), True

    @cached_property
    def problem(self) -> Populations:
        return Populations(
            {name: own.problem for name, own in zip(self.labels, self.members, strict=True)}, self.masses
        )

    @property
    def system(self) -> System:
        return self.members[0].system

    def signature(self, name: str, traces: dict[Any, Any] | None = None) -> Answering:
        return routed([member.signature(name, traces) for member in self.members])

    def call(self, inputs: Any) -> dict[str, Tensor]:
        x, t, population = (inputs[key] for key in ("x", "t", "population")) if isinstance(inputs, dict) else inputs
        each: Any = [lambda *own, member=member: member.call(own) for member in self.members]
        return routed(each)(x, tf.reshape(t, [-1]), tf.cast(tf.reshape(population, [-1]), tf.int32))

    def get_config(self) -> dict[str, Any]:
        members = [keras.saving.serialize_keras_object(member) for member in self.members]
        own = {"members": members, "names": list(self.labels), "masses": list(self.masses)}
        return {"name": self.name, "format": versions.MODEL} | own

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "PopulationsModel":
        vet(config)
        members = [keras.saving.deserialize_keras_object(member) for member in config["members"]]
        return cls(members, config["names"], config["masses"], name=config["name"])


@keras.saving.register_keras_serializable("mfgtf")
class FamilyModel(keras.Model):
    """Maps `[x, t, parameters]` to the outputs of `serving_default`, with any `population` before the last.

    The `lifted` model has an axis for each parameter.
    """

    def __init__(self, lifted: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float64"})
        self.lifted, self.built = lifted, True

    @cached_property
    def problem(self) -> Any:
        return self.lifted.problem.stated

    @property
    def system(self) -> System:
        return self.lifted.system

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
