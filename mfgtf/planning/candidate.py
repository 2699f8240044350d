"""What a stage hands to the judge."""

from collections.abc import Callable
from dataclasses import dataclass

from mfgtf.planning.start import Start
from mfgtf.simulate.scoring import Scorer


@dataclass(frozen=True)
class Candidate:
    """A potential, and the name of the `planner` that found it.

    Attributes:
        trained_dim: the axes that were trained, if not all.
        scorer: one that is compiled for this potential already.
        finish: goes on training with the rows that were held out, and may change `start` in place.
        widened: goes on training with more units and agents.
    """

    start: Start
    planner: str
    stop_reason: str = "converged"
    trained_dim: int | None = None
    scorer: Scorer | None = None
    finish: Callable[[], Start] | None = None
    widened: Callable[[], "Candidate"] | None = None
