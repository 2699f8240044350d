"""Global plans for games, and the verdict on them."""

from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf

import mfgtf
from benchmarks import coupled, hard
from mfgtf.core.devices import Devices
from mfgtf.core.job import Job
from mfgtf.games.deep import stages
from mfgtf.games.survey import Survey
from mfgtf.grid import box
from mfgtf.grid.options import GridSettings
from mfgtf.grid.solver import solve_on_grid
from mfgtf.potential.fitting import blocks
from mfgtf.potential.fitting.candidate import Candidate
from mfgtf.settings import Settings
from tests import truth
from tests.problems import shake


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
def test_the_papers_crowd_goes_round_its_obstacle_at_the_grids_cost():
    report = mfgtf.solve(mfgtf.crowd(), seed=5).report
    assert report["objective"] == pytest.approx(19.690, rel=2e-3) and report["verdict"] == "good"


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


def fenced(noise):
    """A soft fence with a gap to one side, under congestion."""

    def fence(x, t, log_density):
        return 80 * tf.sigmoid((0.3 - tf.abs(x[:, 1])) / 0.1) * tf.sigmoid((tf.abs(x[:, 0] - 1.2) - 0.6) / 0.1)

    start, target = mfgtf.Gaussian([0, 2], 0.2), mfgtf.Gaussian([0, -2], 0.2)
    return mfgtf.Problem(start, [fence, mfgtf.Congestion(1)], [mfgtf.KL(target, 5)], diffusion=noise)


@pytest.mark.long
@pytest.mark.parametrize("noise", [0, 0.2])
def test_the_grids_own_flow_is_served_where_the_fit_to_it_fails(noise, monkeypatch, tmp_path):
    def unfitted(survey, effort):
        start = survey.grid.start(survey.job.aside(), effort)
        return Candidate(replace(start, potential=shake(start.potential, 0, 0.05)), "grid")

    monkeypatch.setattr(stages, "planned", unfitted)
    monkeypatch.setattr(stages, "descended", lambda *_: None)
    optimum = solve_on_grid(fenced(noise), GridSettings(128)).report["objective"]
    report = mfgtf.solve(fenced(noise), tmp_path).report
    assert report["objective"] == pytest.approx(optimum, rel=0.02) and report["export"]["density"] == "table"
    assert report["verdict"] == "good" or (noise and report["verdict"] == "unchecked")
    assert mfgtf.load(tmp_path).evaluate()["objective"] == pytest.approx(optimum, rel=0.02)


def test_a_rough_grid_that_hops_over_a_wall_does_not_displace_the_fine_one(monkeypatch):
    def wall(x, t, log_density):
        return 200 * tf.exp(-((x[:, 0] / 0.15) ** 2))

    problem = mfgtf.Problem(mfgtf.Gaussian([-3], 0.1), [wall], [mfgtf.Quadratic(30, [3])], diffusion=0.1)
    monkeypatch.setattr(box, "within_reach", lambda _, fields, __: replace(fields.mesh, low=1.2 * fields.mesh.low))
    assert solve_on_grid(problem, GridSettings(160)).fields.mesh.cells == 160
