"""A feature that nothing knows of is never ignored."""

import numpy as np
import pytest

import mfgtf
from mfgtf.pipeline import loop, programs
from mfgtf.planning import riccati
from mfgtf.planning.survey import Survey
from mfgtf.settings import Settings
from mfgtf.simulate.devices import Devices
from mfgtf.simulate.job import Job
from mfgtf.special.grid.options import require_solvable
from tests import problems

KINDS = {
    "game": mfgtf.ot,
    "regulator": lambda: problems.chain(1),
    "floor": problems.building,
    "clouds": lambda: mfgtf.snapshots([np.arange(20.0), np.arange(20.0) + 1]),
    "populations": lambda: problems.chase(*problems.PURSUIT),
    "family": lambda: problems.tolled(parameters=problems.TOLLS),
}


@pytest.mark.parametrize("kind", KINDS)
def test_no_stage_takes_a_problem_with_a_feature_that_it_does_not_know(kind):
    problem = KINDS[kind]()
    job = Job(problem, Settings(), Devices())
    stages, judge = programs.BY_TASK[problem.task](Survey(job), None)
    assert any(problem.features <= stage.handles for stage in stages)
    list(problem.members.values())[-1].gravity = 9.81
    with pytest.raises(mfgtf.InputError, match="No stage takes .*gravity"):
        loop.solve(job, stages, judge)


@pytest.mark.parametrize("kind", ["game", "floor", "clouds"])
def test_no_specialist_lends_the_judge_its_optimum_of_another_problem(kind):
    problem = KINDS[kind]().changed(gravity=9.81)
    survey = Survey(Job(problem, Settings(), Devices()))
    assert not any((problem.relaxed, problem.arrival, survey.blocks, survey.shortest, survey.grid, survey.closed_form))
    assert riccati._is_linear(plain := problems.chain(1)) and not riccati._is_linear(plain.changed(gravity=9.81))
    with pytest.raises(mfgtf.InputError, match="grid solver takes no"):
        require_solvable(problem)
