"""The answer to a `Game` as a Keras model."""

from typing import Any, Self

import keras
import numpy as np

from mfgtf.backend import Array
from mfgtf.layers.models import game_queries
from mfgtf.layers.models.array_model import ArrayModel
from mfgtf.layers.models.routing import Answering
from mfgtf.policies.answer import Answer, AnyAnswer, FamilyAnswer
from mfgtf.problem.assembly import game_of
from mfgtf.problem.problem import Problem


@keras.saving.register_keras_serializable("mfgtf")
class GameModel(ArrayModel):
    answer: AnyAnswer

    @classmethod
    def of(cls, whole: Problem, answer: AnyAnswer, steps: int) -> Self:
        return cls(steps)._holding(whole, answer)

    def restore(self, whole: Any, arrays: dict[str, Array]) -> Self:
        return self._holding(
            whole, FamilyAnswer.of(whole, arrays) if whole.ranges else Answer.of(game_of(whole), arrays)
        )

    def _holding(self, whole: Any, answer: AnyAnswer) -> Self:
        fixed = answer.fixed if isinstance(answer, FamilyAnswer) else None
        problem = whole if fixed is None else whole.at(whole.ranges.named(fixed))
        self.__dict__.update(whole=whole, problem=problem, answer=answer)  # past Keras, which would wrap their lists
        return self

    @property
    def spread(self) -> Array:
        return np.sqrt(np.diag(self.answer.game.players[0].initial.moments()[1]))

    def arrays(self) -> dict[str, Array]:
        return self.answer.flat()

    def signature(self, name: str, traces: dict[Any, Any] | None = None) -> Answering:
        return game_queries.signature(self.answer, self.steps, name, [own.name for own in self.problem.selectors])
