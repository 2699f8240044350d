"""Global plans for games, and the verdict on them."""

import numpy as np
import pytest
import tensorflow as tf

import mfgtf
from benchmarks import coupled, hard
from mfgtf.planning import blocks, gridded
from mfgtf.planning.survey import Survey
from mfgtf.problem.system import System
from mfgtf.settings import Settings
from mfgtf.simulate.devices import Devices
from mfgtf.simulate.job import Job
from mfgtf.special.grid.options import GridSettings
from mfgtf.special.grid.solver import solve_on_grid
from tests import truth


def test_a_python_costs_independent_planes_are_found_by_probing():
    def two_fences(x, t, log_density):
        return hard.fence(x[:, :2], t, log_density) + hard.fence(x[:, 3:5], t, log_density)

    def one_room(x, t, log_density):
        return hard.fence(x[:, :2], t, log_density) * (2 + tf.sin(x[:, 3] / 9))

    found = blocks.split(hard.walk(two_fences, 7), reduce=True)
    assert [len(axes) for axes in found.axes] == [2, 2] and len(found.inert) == 3
    assert blocks.split(hard.walk(one_room, 7), reduce=True) is None


def test_the_grid_meets_a_closed_form_with_diffusion():
    problem = mfgtf.Problem(mfgtf.Mixture([-1, 1.5], 0.3), [mfgtf.Quadratic(1)], [mfgtf.Quadratic(2)], diffusion=0.25)
    gain, level = truth.riccati(1, 2, 1, 1)(0)
    found = solve_on_grid(problem, GridSettings()).report["objective"]
    assert found == pytest.approx(gain / 2 * 1.925 + 0.25 * level, rel=3e-3)


def test_only_a_game_whose_optimum_is_a_gaussian_flow_has_a_closed_form_to_be_judged_by():
    def closed_form(start):
        problem = mfgtf.Problem(start, [mfgtf.Quadratic(1)], [mfgtf.Quadratic(2)], diffusion=0.25)
        return Survey(Job(problem, Settings(reduce=False), Devices())).closed_form

    gain, level = truth.riccati(1, 2, 1, 1)(0)
    assert closed_form(mfgtf.Gaussian([1, 0, 2], 0.3)).cost == pytest.approx(gain / 2 * 5.9 + 0.75 * level, rel=1e-3)
    assert closed_form(mfgtf.Mixture([-1, 1.5], 0.3)) is None


@pytest.mark.slow
def test_a_noisy_game_planned_with_more_effort_keeps_further_from_its_wall():
    def cliff(x, t, log_density):
        return 500 * tf.nn.softplus(50 * (x[:, 0] - 1))

    problem = mfgtf.Problem(mfgtf.Gaussian(-1, 0.1), [cliff], [mfgtf.Quadratic(5, 2)], diffusion=0.1)
    system = System(problem, blocks.split(problem, True).units)
    plain, cautious = (gridded._solved(Job(problem, Settings(), Devices()), system, margin) for margin in (0, 0.3))
    ends = [
        np.average(np.linspace(*(grid[side][0] for side in ("low", "high")), 160), 0, grid["mass"][-1])
        for grid in (plain, cautious)
    ]
    assert ends[0] - ends[1] == pytest.approx(0.3, abs=0.1)


def test_a_run_cut_short_is_poor_and_says_so_wherever_it_goes(trained, tmp_path):
    solution = trained("custom")[0]
    assert solution.report["verdict"] == "poor" and solution.report["warnings"][0].startswith("The answer is poor")
    with pytest.warns(UserWarning, match="The answer is poor"):
        mfgtf.solve(solution.problem, trained("custom")[1], iterations=25, width=8, agents=512)
    assert trained("crowd")[0].report["verdict"] == "good"


@pytest.mark.slow
def test_the_grid_finds_a_gate_outside_the_box_that_the_crowd_would_fill():
    report = solve_on_grid(hard.walk(hard.far_fence), GridSettings(64, 1e-3, 400)).report
    assert report["objective"] < 47.5 and report["domain"][1][1] > 55 and report["global"]


@pytest.mark.parametrize("options", [{}, {"max_speed": 50.0}], ids=str)
def test_a_fence_has_a_global_check_with_or_without_a_limit_that_never_binds(options):
    survey = Survey(Job(hard.walk(hard.fence, **options), Settings(), Devices()))
    assert survey.blocks.axes == [[0, 1]] and not survey.limit_binds


@pytest.mark.long
def test_a_fence_whose_time_has_run_out_is_not_good():
    assert mfgtf.solve(hard.walk(hard.far_fence), max_minutes=0).report["verdict"] != "good"


@pytest.mark.long
def test_the_crowd_finds_the_gate():
    problem, error = hard.GAMES["gates"]()
    solution = mfgtf.solve(problem)
    assert error(solution) < 1 and solution.report["verdict"] == "good"


def windowed():
    start, target = mfgtf.Gaussian([3.5, 0, 0], 0.15), mfgtf.Gaussian([-3.5, 0, 0], 0.15)
    return mfgtf.Problem(start, [lambda x, t, log_density: coupled.window(x)], [mfgtf.KL(target, 5)])


def share_through_the_window(paths):
    crossing = paths[range(len(paths)), np.abs(paths[:, :, 0]).argmin(1), 1:]
    return np.mean(np.linalg.norm(crossing - [2, -1], axis=1) < 0.8)


@pytest.mark.slow
def test_a_way_that_few_scouts_find_spreads_to_the_rest():
    routes = Survey(Job(windowed(), Settings(), Devices())).routes
    paths = np.stack([routes.landscape.system.units.user_points(leg.T) for leg in routes.paths.middles], 1)
    assert share_through_the_window(paths) > 0.9


@pytest.mark.long
def test_the_crowd_finds_a_window_that_no_grid_can_hold():
    problem = windowed()
    paths = mfgtf.solve(problem).trajectory(problem.initial.sample(200, np.random.default_rng(0))).positions
    assert share_through_the_window(paths) > 0.95
