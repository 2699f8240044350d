"""The optimum by a global plan, which an answer can be held against."""

from typing import NamedTuple, Protocol

from mfgtf.potential.fitting import inert
from mfgtf.potential.fitting.blocks import Blocks
from mfgtf.potential.fitting.start import settles_early
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System


class GlobalPlanner(Protocol):
    """It knows the optimum of its `blocks`, with any speed limit if it `keeps_limit`."""

    blocks: Blocks
    evidence: str
    keeps_limit: bool

    @property
    def cost(self) -> tuple[float, float]: ...

    @property
    def whole(self) -> bool: ...


class Reference(NamedTuple):
    """That of an easier problem is only a `floor`.

    One that may have missed a way is not `whole`: it can show an answer poor, but not good.
    """

    cost: float
    error: float
    source: str
    floor: bool = False
    whole: bool = True

    @classmethod
    def of(cls, problem: Problem, planner: GlobalPlanner | None) -> "Reference | None":
        """Add the other axes' cost to a planner's. There is none if the plan has left the noise out."""
        if not planner or planner.blocks.problem.diffusion != problem.diffusion:
            return None
        (cost, error), blocks = planner.cost, planner.blocks
        if blocks.inert:
            if settles_early(blocks.problem):
                return None
            cost += inert.gaussian_cost(System(blocks.problem, blocks.units.along(blocks.inert)))
        return cls(cost, error, planner.evidence, problem.limited and not planner.keeps_limit, planner.whole)
