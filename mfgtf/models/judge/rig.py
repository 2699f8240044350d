"""The judge's compiled parts. Networks are measured as they train, and are then judged without compiling again."""

from collections.abc import Callable, Sequence
from functools import partial

from mfgtf.backend import Tensor
from mfgtf.core.devices import Devices
from mfgtf.models import monte_carlo
from mfgtf.models.judge.branching import Branches
from mfgtf.models.judge.detours import Detours
from mfgtf.models.judge.feynman_kac import FeynmanKac
from mfgtf.models.judge.hindsight import Hindsight
from mfgtf.models.policies.answer import Answer, AnyAnswer
from mfgtf.models.policies.interface import Strategy
from mfgtf.problem.model.game import Game


class Rig:
    """`strategy` makes the answer from the tensors that the rig is told to `share`."""

    def __init__(
        self, game: Game, strategy: Callable[..., Strategy], dtype: str, agents: int | None = None, trained: bool = True
    ) -> None:
        self.simulator = monte_carlo.simulator_of(game, strategy, dtype, agents)
        self.branches = Branches(game, strategy, dtype, self.simulator.agents, trained)
        self.detours, self.hindsight = Detours(game, strategy, dtype), Hindsight(game, strategy, dtype)
        self.densities = FeynmanKac(game, strategy, dtype) if trained and game.uses("density") else None

    @classmethod
    def of(cls, answer: AnyAnswer, dtype: str, agents: int | None = None) -> "Rig":
        dtype = monte_carlo.float_type(answer.game, dtype if answer.nearest.kind == "network" else "float64")
        return cls(
            answer.game,
            partial(answer.strategy, dtype),
            dtype,
            agents,
            isinstance(answer, Answer) and answer.kind == "network",
        )

    def share(self, tensors: Sequence[Tensor]) -> None:
        self.simulator.shared = self.branches.simulator.shared = self.hindsight.simulator.shared = tensors
        if self.densities:
            self.densities.shared = tensors

    def compile_ahead(self, devices: Devices) -> None:
        self.branches.simulator.compile_ahead(devices, backward=True)
        self.simulator.compile_ahead(devices)
