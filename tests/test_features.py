"""A feature that nothing knows of is never ignored."""

import numpy as np
import pytest

import mfgtf
from mfgtf import solver
from mfgtf.core import loop
from mfgtf.core.devices import Devices
from mfgtf.core.job import Job
from mfgtf.games.linear import riccati
from mfgtf.games.survey import Survey
from mfgtf.grid.options import require_solvable
from mfgtf.settings import Settings
from tests import problems, textbook

KINDS = {
    "game": mfgtf.ot,
    "regulator": lambda: problems.chain(1),
    "floor": problems.building,
    "clouds": lambda: mfgtf.snapshots([np.arange(20.0), np.arange(20.0) + 1]),
    "populations": lambda: problems.chase(*problems.PURSUIT),
    "evacuation": problems.two_doors,
    "formulas": textbook.herd,
    "family": lambda: problems.tolled(parameters=problems.TOLLS),
}


@pytest.mark.parametrize("kind", KINDS)
def test_no_stage_takes_a_problem_with_a_feature_that_it_does_not_know(kind):
    problem = KINDS[kind]()
    job = Job(problem, Settings(), Devices())
    list(problem.members.values())[-1].gravity = 9.81
    with pytest.raises(mfgtf.InputError, match="No stage takes .*gravity"):
        loop.best_of(job, solver.products(job))


@pytest.mark.parametrize("kind", ["game", "floor", "clouds"])
def test_no_specialist_lends_the_judge_its_optimum_of_another_problem(kind):
    problem = KINDS[kind]().changed(gravity=9.81)
    survey = Survey(Job(problem, Settings(), Devices()))
    assert not any((problem.relaxed, problem.arrival, survey.blocks, survey.grid, survey.closed_form))
    assert riccati._is_linear(plain := problems.chain(1)) and not riccati._is_linear(plain.changed(gravity=9.81))
    with pytest.raises(mfgtf.InputError, match="grid solver takes no"):
        require_solvable(problem)
