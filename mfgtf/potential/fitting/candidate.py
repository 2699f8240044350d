"""What a stage hands to the judge."""

from collections.abc import Callable
from dataclasses import dataclass

from mfgtf.potential.fitting.start import Start
from mfgtf.potential.flow.scoring import Scorer


@dataclass(frozen=True)
class Candidate:
    """A potential, and the name of the `planner` that found it.

    Attributes:
        trained_dim: the axes that were trained, if not all.
        scorer: one that is compiled for this potential already.
        widened: goes on training with more units and agents.
    """

    start: Start
    planner: str
    stop_reason: str = "converged"
    trained_dim: int | None = None
    scorer: Scorer | None = None
    widened: Callable[[], "Candidate"] | None = None
