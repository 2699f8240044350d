"""What the loop asks of a judge."""

from typing import Protocol, TypeVar

from mfgtf.diagnostics.report import Report
from mfgtf.layers.model import SolutionModel
from mfgtf.planning.candidate import Candidate

Answer = TypeVar("Answer")


class Judge(Protocol[Answer]):
    def judge(self, candidate: Candidate) -> Answer: ...

    def prefers(self, new: Answer, old: Answer) -> bool: ...

    def settles(self, best: Answer) -> bool:
        """Say whether no further stage is worth its time."""

    def conclude(self, best: Answer) -> tuple[SolutionModel, Report]:
        """Return the model to export, and the report on those very weights."""
