"""The one loop: take each product's answers, cheapest first, and stop at the first that is shown good."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from mfgtf.core.finding import Finding
from mfgtf.core.job import Job
from mfgtf.errors import InputError, SolverError
from mfgtf.problem.features import Features
from mfgtf.problem.problem import Problem

Evidence = TypeVar("Evidence")


@dataclass
class Attempt(Generic[Evidence]):
    """A model, the `planner` that found it, and the `finding` on those very weights.

    Attributes:
        evidence: what the product's own next attempt goes by.
        finish: makes the model ready to serve, and returns more figures for the report. Only the best is finished.
    """

    planner: str
    model: Any
    finding: Finding
    evidence: Evidence
    finish: Callable[[Job], dict[str, Any]] | None = None
    stop_reason: str = "converged"


Attempts = Iterator[Attempt[Any]]


def best_of(job: Job, products: Iterable[Attempts]) -> Attempt[Any]:
    """Every branch is the chief's, so that workers whose processors round differently stay together."""
    best = None
    failure = SolverError(
        "No stage could solve this problem. A floor plan's other axes must be independent of its two, and its costs "
        "convex in the density."
    )
    for attempts in products:
        try:
            for answer in attempts:
                if answer is not best and answer.stop_reason == "converged":
                    answer.stop_reason = job.outcome
                best, job.outcome = better(job, answer, best), "converged"
                if job.agreed(settles(job, best.finding)) or job.out_of_time():
                    return best
        except SolverError as reason:
            failure = reason
        if best and (job.settings.fixed_effort or job.agreed(best.finding.verdict == "good")):
            break
    if best is None:
        raise failure
    return best


def better(job: Job, new: Attempt[Evidence], old: Attempt[Evidence] | None) -> Attempt[Evidence]:
    """A good answer wins, and then one that keeps the rules. Then the cheaper does, or else the more accurate."""

    def standing(finding: Finding) -> tuple[Any, ...]:
        minimised = job.problem.task == "game"
        return (
            finding.verdict != "good",
            finding.breaks_a_rule,
            finding.figures["objective"] if minimised else finding.rank,
        )

    return new if old is None or job.agreed(standing(new.finding) <= standing(old.finding)) else old


def settles(job: Job, finding: Finding) -> bool:
    return finding.verdict == "good" and not misses_target(job, finding)


def misses_target(job: Job, finding: Finding) -> bool:
    target = job.settings.target_gap
    return bool(target and finding.meets(target) is False)


def require_handled(problem: Problem, *handled: Features) -> None:
    """Refuse a problem unless one of a product's stages knows all its features, so that no key is ignored."""
    if not any(problem.features <= own for own in handled):
        features = ", ".join(sorted(problem.features))
        raise InputError(f"No stage takes a problem with {features}. Leave one of them out.")
