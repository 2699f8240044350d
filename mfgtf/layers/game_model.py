"""The answer to a `Game` as a Keras model: what `model.keras` holds."""

from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor
from mfgtf.errors import admitted
from mfgtf.files import problem_store, versions
from mfgtf.layers import game_queries, signatures
from mfgtf.layers.model import safe_mode_is_off, vet
from mfgtf.layers.routing import Answering
from mfgtf.policies.answer import Answer, AnyAnswer, FamilyAnswer
from mfgtf.problem.assembly import game_of
from mfgtf.problem.problem import Problem
from mfgtf.units import Units


@keras.saving.register_keras_serializable("mfgtf")
class GameModel(keras.Model):
    """Maps the inputs of `serving_default` to its outputs, in float64. The problem and the answer are its assets.

    Attributes:
        whole: the problem that was solved. `problem` is another where a family's parameters have been fixed.
        steps: of RK4, between any two times.
    """

    problem: Problem
    whole: Problem
    answer: AnyAnswer
    tolerance, merging, room = None, False, 0.0  # see `serving.fidelity`
    _trusted = False

    def __init__(self, steps: int, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float64"})
        self.steps, self.built = steps, True

    @classmethod
    def of(cls, whole: Problem, answer: AnyAnswer, steps: int) -> "GameModel":
        return cls(steps)._holding(whole, answer)

    def _holding(self, whole: Any, answer: AnyAnswer) -> "GameModel":
        fixed = answer.fixed if isinstance(answer, FamilyAnswer) else None
        problem = whole if fixed is None else whole.at(whole.ranges.named(fixed))
        vars(self).update(whole=whole, problem=problem, answer=answer)  # past Keras, which would wrap their lists
        return self

    @property
    def units(self) -> Units:
        spread = np.sqrt(np.diag(self.problem.initial.moments()[1]))
        return Units(0 * spread, np.diag(1 / spread), np.diag(spread))

    def get_weights(self) -> list[Array]:
        return list(self.answer.flat().values())

    def signature(self, name: str, traces: dict[Any, Any] | None = None) -> Answering:
        return game_queries.signature(self.answer, self.steps, name, [own.name for own in self.problem.selectors])

    def call(self, inputs: Any) -> dict[str, Tensor]:
        keys = signatures.of(self.problem)["serving_default"]
        x, t, *rest = [inputs[key] for key in keys] if isinstance(inputs, dict) else inputs
        shapes = [(own.shape, own.dtype or "float64") for own in self.problem.selectors]
        rest = [tf.cast(tf.reshape(own, [-1, *shape]), kind) for own, (shape, kind) in zip(rest, shapes, strict=True)]
        return self.signature("serving_default")(
            tf.ensure_shape(x, [None, self.problem.dim]), tf.reshape(t, [-1]), *rest
        )

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name, "format": versions.MODEL, "steps": self.steps}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "GameModel":
        vet(config)
        model = cls(config["steps"], name=config["name"])
        model._trusted = safe_mode_is_off()  # Keras has forgotten by the time it loads the assets
        return model

    def save_assets(self, folder: str) -> None:
        problem_store.write(self.whole, Path(folder))
        np.savez(Path(folder, "answer.npz"), **self.answer.flat())  # type: ignore[arg-type]

    @admitted()
    def load_assets(self, folder: str) -> None:
        whole = problem_store.read(Path(folder), self._trusted)
        with np.load(Path(folder, "answer.npz")) as archive:
            flat = dict(archive)
        self._holding(whole, FamilyAnswer.of(whole, flat) if whole.ranges else Answer.of(game_of(whole), flat))
