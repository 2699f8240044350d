"""The one loop: run the stages in turn, judge each answer, and stop at the first that is shown good."""

from collections.abc import Iterable
from typing import Any, ClassVar, Protocol

from mfgtf.errors import InputError, SolverError
from mfgtf.judge.interface import Conclusion, Judge
from mfgtf.problem.features import Features
from mfgtf.simulate.job import Job


class Stage(Protocol):
    """`best` is the judge's best answer so far, or `None`."""

    handles: ClassVar[Features]  # it is not asked about a problem with any other

    def suits(self, best: Any) -> bool:
        """Say at once whether this stage takes the problem, and could do better."""

    def attempt(self, best: Any) -> Any:
        """Return another answer, or nothing if this way is not getting there."""


def solve(job: Job, stages: Iterable[Stage], judge: Judge[Any]) -> Conclusion:
    """Every branch is the chief's, so that workers whose processors round differently stay together."""
    best, features = None, job.problem.features
    if not (able := [stage for stage in stages if features <= stage.handles]):
        raise InputError(f"No stage takes a problem with {', '.join(sorted(features))}. Leave one of them out.")
    for stage in able:
        if not job.agreed(stage.suits(best)):
            continue
        if best and (job.agreed(judge.settles(best)) or job.out_of_time()):
            break
        if candidate := stage.attempt(best):
            answer = judge.judge(candidate)
            best = answer if best is None or job.agreed(judge.prefers(answer, best)) else best
    if best is None:
        raise SolverError(
            "No stage could solve this problem. A floor plan's other axes must be independent of its two, and its "
            "costs convex in the density."
        )
    return judge.conclude(best)
