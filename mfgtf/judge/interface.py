"""What the loop asks of a judge."""

from typing import Any, NamedTuple, Protocol, TypeVar

from mfgtf.judge.report import Report
from mfgtf.judge.verdict import WORDS
from mfgtf.serve.trust import Savings

Answer = TypeVar("Answer")


class Conclusion(NamedTuple):
    """The model to export, the report on those very weights, and any search for paths that beat the model's."""

    model: Any
    report: Report
    savings: Savings | None = None

    @property
    def rank(self) -> tuple[int, float]:
        """The lower, the better."""
        return WORDS.index(self.report.verdict), self.report.objective


class Judge(Protocol[Answer]):
    def judge(self, candidate: Any) -> Answer: ...

    def prefers(self, new: Answer, old: Answer) -> bool: ...

    def settles(self, best: Answer) -> bool:
        """Say whether no further stage is worth its time."""

    def conclude(self, best: Answer) -> Conclusion: ...


class LoneJudge:
    """For answers that are judged straight into a `Conclusion`."""

    def prefers(self, new: Conclusion, old: Conclusion) -> bool:
        return new.rank < old.rank

    def settles(self, best: Conclusion) -> bool:
        return best.report.verdict == "good"

    def conclude(self, best: Conclusion) -> Conclusion:
        return best
