"""The answer for several populations, as a Keras model."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import keras
import tensorflow as tf

from mfgtf.backend import Tensor
from mfgtf.io.files import versions
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.populations import Populations
from mfgtf.problem.problem import Problem
from mfgtf.serve.model import ServedModel, vet
from mfgtf.serve.routing import Answering, routed


@keras.saving.register_keras_serializable("mfgtf")
class PopulationsModel(ServedModel):
    """Maps `[x, t, population]` to the outputs of `serving_default`. Each row goes to its own population's model."""

    def __init__(
        self, members: Sequence[SolutionModel], names: Sequence[str], masses: Sequence[float], **kwargs: Any
    ) -> None:
        super().__init__(**kwargs | {"dtype": "float64"})
        self.members, self.labels, self.masses, self.built = list(members), tuple(names), tuple(masses), True

    @cached_property
    def problem(self) -> Populations:  # type: ignore[override]
        return Populations(
            {name: own.problem for name, own in zip(self.labels, self.members, strict=True)}, self.masses
        )

    def parts(self) -> list[SolutionModel]:
        return list(self.members)

    def member(self, index: int) -> SolutionModel:
        return self.members[index]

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


def together(problem: Problem, members: Sequence[SolutionModel]) -> ServedModel:
    """Return the model of a problem from those of its populations, of which there may be one."""
    if not problem.selectors:
        return members[0]
    return PopulationsModel(members, list(problem.members), list(problem.masses_by_name.values()))
