"""Which stages, under which judge, a problem gets. A second program follows where the first has no good answer."""

from collections.abc import Callable, Iterator
from typing import Any

from mfgtf.errors import SolverError
from mfgtf.judge.interface import Conclusion, Judge
from mfgtf.judge.verdict import TOLERANCE
from mfgtf.pipeline import (
    clouds,
    courses,
    equilibria,
    evacuations,
    families,
    floors,
    games,
    general,
    gridded,
    loop,
    regulators,
)
from mfgtf.planning.survey import Survey
from mfgtf.simulate.job import Job

Program = Callable[[Survey, Any], tuple[list[loop.Stage], Judge[Any]]]  # from the survey and any earlier model
BY_TASK: dict[str, Program] = {
    "game": games.program,
    "equilibrium": equilibria.program,
    "family": families.program,
    "clouds": clouds.program,
    "course": courses.program,
    "evacuation": evacuations.program,
}


def solve(job: Job, earlier: Any) -> Conclusion:
    survey, best, failures = Survey(job), None, []
    for program in _in_order(survey, earlier):
        try:
            found = loop.solve(job, *program(survey, earlier))
        except SolverError as reason:
            failures.append(reason)
        else:
            best = found if best is None or job.agreed(_better(found, best)) else best
        if best and (job.agreed(best.report.verdict == "good") or job.settings.fixed_effort or job.out_of_time()):
            break
    if best is None:
        raise failures[-1]
    return best


def _better(new: Conclusion, old: Conclusion) -> bool:
    """An answer that could not be checked is no better for that than one that plainly costs less."""
    words, sound = (new.report.verdict, old.report.verdict), not new.report.through_walls
    if words == ("poor", "unchecked") and sound:
        return new.report.objective + TOLERANCE * new.report.size < old.report.objective
    return new.rank < old.rank


def _in_order(survey: Survey, earlier: Any) -> Iterator[Program]:
    """Each question is asked only once the programs before it have fallen short, since some take seconds."""
    if regulators.takes(survey):
        yield regulators.program
    if general.takes(survey, earlier):
        yield general.program
    elif floors.takes(survey):  # in a convex room a network is smoother, though with noise nothing bounds it
        problem: Any = survey.problem
        each: list[Program] = [floors.program, *[games.program] * floors.suits_a_network(problem)]
        yield from each[::-1] if problem.domain.region.convex and not problem.diffusion else each
    else:
        yield BY_TASK[survey.problem.task]
        if gridded.takes(survey):
            yield gridded.program
        if general.follows(survey):
            yield general.program
