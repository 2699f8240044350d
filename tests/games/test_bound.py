from types import SimpleNamespace

import numpy as np
import pytest

import mfgtf
from mfgtf.core.devices import Devices
from mfgtf.games.deep.landscape import Landscape
from mfgtf.games.duality import bound, responses
from mfgtf.games.linear.riccati import Regulator
from mfgtf.problem.system import System
from mfgtf.units import Units
from tests.problems import shake
from tests.test_solve import CROWD_OPTIMUM


def test_a_trained_crowds_bound_is_under_the_optimum_and_close(trained):
    report = trained("crowd")[0].report
    assert report["lower_bound"] <= CROWD_OPTIMUM + 3 * report["lower_bound_error"]
    assert 0 < report["gap"] < 0.01 * report["objective"]
    assert report["gap"] == pytest.approx(report["objective"] - report["lower_bound"])


@pytest.mark.parametrize(("damage", "given"), [(0.004, True), (0.3, False)])
def test_a_spoiled_models_bound_holds_or_is_withheld(trained, damage, given):
    solution = mfgtf.load(trained("crowd")[1])
    shake(solution.model.potential, 0, damage)
    figures = solution.evaluate(agents=8192, steps=16)
    assert figures["objective"] > CROWD_OPTIMUM + 5 * figures["standard_error"]
    assert (figures["bound_withheld"] is None) == given
    assert not given or figures["lower_bound"] <= CROWD_OPTIMUM + 3 * figures["lower_bound_error"]


@pytest.mark.slow
def test_an_exact_solution_has_no_gap_and_a_concave_cost_no_bound():
    start = mfgtf.Gaussian(np.zeros(30), 1)
    solution = mfgtf.solve(mfgtf.Problem(start, terminal=[mfgtf.KL(mfgtf.Gaussian(np.ones(30), 0.3), 5)]))
    assert solution.report["gap"] < 1e-3 * solution.report["objective"]
    solution.model.system.problem.terminal.append(mfgtf.Cost(lambda x, t, log_density: -6 * log_density).settled(start))
    system = type(solution.model.system)(solution.problem, solution.model.system.units)
    assert "not convex" in bound.Bound.of(system, solution.model.potential, solution.report, 0).withheld


@pytest.mark.long
def test_a_target_gap_widens_the_network_until_it_is_met():
    problem = mfgtf.Problem(mfgtf.Mixture([-2, 2], 0.4), terminal=[mfgtf.KL(mfgtf.Gaussian(0, 1), 3)])
    solution = mfgtf.solve(problem, width=1, agents=256, iterations=75, target_gap=0.01)
    assert solution.model.potential.width > 1 and solution.report["target_gap_met"]
    assert solution.report["gap"] <= 0.01 * solution.report["objective"]


class Pull:
    """The feedback −rate · x, as much of a potential as a search reads."""

    def __init__(self, rate):
        self.rate = rate

    tensors = prepare = schedule = lambda *_: None

    def jet(self, prepared, schedule, x):
        return SimpleNamespace(gradient=self.rate * x)


@pytest.mark.parametrize(("rate", "followed"), [(60, True), (600, False)])
def test_a_feedback_too_sharp_for_a_searchs_legs_is_retraced_in_parts_or_shows_nothing(rate, followed):
    problem = mfgtf.Problem(mfgtf.Gaussian([0, 0], 1), terminal=[mfgtf.Quadratic()])
    landscape, paid = Landscape(Regulator.of(System(problem, Units.identity(2))), Devices()), rate / 2
    (saved,) = responses.gains(landscape, landscape.own_search, Pull(rate), np.random.default_rng(0), paid)
    assert 0 < saved.mean() < paid if followed else np.isinf(saved).all()
