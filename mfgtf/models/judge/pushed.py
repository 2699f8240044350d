"""A strategy whose controls the judge may bend, to try others than the served ones."""

from dataclasses import dataclass
from typing import Any

from mfgtf.backend import Tensor, tf
from mfgtf.models.policies.interface import Ask, Strategy
from mfgtf.models.policies.strategy import admissible, context


@dataclass
class Pushed:
    """The controls of all populations, one after another, are multiplied by `gains` and have `pushes [m, N]` added."""

    served: Strategy
    pushes: Tensor
    gains: Tensor = 1.0

    def __getattr__(self, name: str) -> Any:
        return getattr(self.served, name)

    def control(self, index: int, ask: Ask) -> Tensor:
        game = self.served.game
        push = tf.split(self.pushes, [len(player.controls) for player in game.players])[index]
        return admissible(game, index, context(self.served, ask), self.gains * self.served.control(index, ask) + push)
