"""The attempts at a family: the deep descent on its lifted problem, or play where agents meet, with rising effort."""

from dataclasses import replace
from functools import partial

from mfgtf.core import loop
from mfgtf.core.job import Job
from mfgtf.core.loop import Attempts
from mfgtf.errors import InputError
from mfgtf.games import judge as single
from mfgtf.games.deep import stages
from mfgtf.games.families import judge
from mfgtf.games.families.model import FamilyModel
from mfgtf.games.populations import equilibria
from mfgtf.games.survey import Survey
from mfgtf.problem.family import require_read
from mfgtf.problem.features import ANY_MOTION, PARAMETERS

LONGER = 2  # than a single problem's descent


def attempts(job: Job) -> Attempts:
    if job.settings.recipe == "paper":
        raise InputError("recipe=paper takes no parameters. Use the default recipe.")
    ranges, lifted = job.problem.ranges, job.on(require_read(job.problem).lifted)
    assert ranges
    if lifted.problem.task == "equilibrium":
        loop.require_handled(job.problem, equilibria.HANDLED)
        for answer in equilibria.rounds(lifted, None, LONGER, partial(judge.of_play, lifted, ranges)):
            yield replace(answer, model=FamilyModel(answer.model))
        return
    loop.require_handled(job.problem, ANY_MOTION | PARAMETERS)
    survey = Survey(lifted)
    yield (first := judge.assess(lifted, ranges, candidate := stages.descended(survey, 1, None, LONGER)))
    # Where there is no bound, as with noise, more effort could show nothing.
    if job.agreed(single.wants(first.evidence, 1) and not job.settings.fixed_effort):
        yield judge.assess(lifted, ranges, stages.descended(survey, 2, candidate, LONGER))
