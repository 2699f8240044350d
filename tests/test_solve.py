"""Whole solves against independent truth."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.stats import multivariate_normal

import mfgtf
from tests import problems, truth

CROWD_OPTIMUM = 19.690 - 0.008185 * 2  # in four dimensions; docs/accuracy.md gives the source


@pytest.mark.slow
def test_gaussian_to_gaussian_meets_its_closed_form_far_from_the_origin():
    rng = np.random.default_rng(0)
    ends = [part for _ in range(2) for part in (1e4 + rng.normal(size=2), truth.random_cov(2, 100, rng))]
    target = mfgtf.KL(mfgtf.Gaussian(*ends[2:]), 5)
    problem = mfgtf.Problem(mfgtf.Gaussian(*ends[:2]), terminal=[target], transport_weight=2, horizon=40)
    solution, exact = mfgtf.solve(problem, iterations=25, width=8), truth.GaussianBridge(*ends, 2, 5, 40)
    x, t, velocity, phi = exact.along_paths(500, rng)
    assert solution.report["objective"] == pytest.approx(exact.objective, rel=2e-3)
    assert truth.relative_rms(solution.velocity(x, t), velocity) < 0.02
    assert np.abs(solution.phi(x, t) - phi).mean() < 0.01 * phi.std()
    assert solution.report["export"]["dtype"] == "float64"


@pytest.mark.long
def test_a_numpy_cost_and_a_weight_matrix_meet_the_linear_quadratic_closed_form():
    """The solver is told nothing of the running cost's form, so training has to find the answer."""

    def running(x, t, log_density):
        return tf.numpy_function(lambda x: (2 * x**2).sum(1), [x], x.dtype)

    mean, variance, weights = np.array([1.0, -2.0]), np.array([0.5, 0.2]), [1.0, 3.0]
    problem = mfgtf.Problem(mfgtf.Gaussian(mean, variance), [running], [mfgtf.Quadratic(0.5)], transport_weight=weights)
    with pytest.warns(UserWarning, match="XLA cannot compile"):
        solution = mfgtf.solve(problem, iterations=50, width=2, agents=128, steps=4)
    exact = [truth.riccati(4, 0.5, weight, 1) for weight in weights]
    assert solution.report["objective"] == pytest.approx([p(0)[0] / 2 for p in exact] @ (mean**2 + variance), rel=2e-3)
    rng = np.random.default_rng(0)
    t = rng.uniform(size=300)
    x = solution.transport(rng.normal(mean, np.sqrt(variance), (300, 2)), 0, t).position
    gain = np.stack([p(t)[0] for p in exact], 1)
    assert truth.relative_rms(solution.velocity(x, t), -gain * x / weights) < 0.02
    assert truth.relative_rms(solution.phi(x, t), (gain * x**2).sum(1) / 2) < 0.02


def test_the_crowd_comes_within_a_thousandth_of_its_optimum(trained):
    report = trained("crowd")[0].report
    assert -3 * report["standard_error"] - 1e-3 < report["objective"] - CROWD_OPTIMUM < 1e-3 * CROWD_OPTIMUM
    assert report["objective"] == pytest.approx(report["transport"] + report["running"] + report["terminal"])


def test_phi_at_the_start_is_what_an_agent_goes_on_to_pay(trained):
    solution, steps = trained("crowd")[0], 64
    starts = solution.problem.initial.sample(32, np.random.default_rng(0))
    t = np.tile((np.arange(steps) + 0.5) / steps, len(starts))
    x = solution.transport(np.repeat(starts, steps, 0), 0, t).position
    rate = (solution.velocity(x, t) ** 2).sum(1) / 2 + 0.01 * (solution.log_density(x, t) + 1)
    rate += 50 * multivariate_normal([0, 0], [1, 0.5]).pdf(x[:, :2])
    ends = solution.transport(starts).position
    terminal = 5 * (1 + solution.log_density(ends, 1) - multivariate_normal([0, -3, 0, 0], 0.3).logpdf(ends))
    assert np.abs(solution.phi(starts, 0) - rate.reshape(-1, steps).mean(1) - terminal).mean() < 0.15


@pytest.mark.parametrize("time", [0.0, 0.4, 1.0])
def test_the_density_integrates_to_one(trained, time):
    east, north = np.linspace(-3, 6, 90), np.linspace(-3, 3, 100)
    grid = np.stack(np.meshgrid(east, north), -1).reshape(-1, 2)
    cell = (east[1] - east[0]) * (north[1] - north[0])
    assert trained("clouds")[0].density(grid, time).sum() * cell == pytest.approx(1, abs=2e-3)


def test_new_points_land_on_new_target_points(trained):
    solution = trained("clouds")[0]
    moved = solution.transport(problems.cloud_rows(1000, 7, 0)).position
    assert truth.energy_distance(moved, problems.cloud_rows(1000, 8, 1)) < 0.02
    match = solution.report["match"]
    assert match["held_out_rows"] == 300 and match["energy_distance"] < 0.02 * match["energy_distance_before"]


@pytest.mark.long
def test_a_warm_start_begins_near_the_new_optimum(trained):
    earlier, base = trained("crowd")[0], mfgtf.crowd(4)
    stiffer = mfgtf.Problem(base.initial, base.running, base.terminal, transport_weight=1.05)
    warm = mfgtf.solve(stiffer, warm_start=earlier, iterations=0).report["objective"]
    # The earlier flow is one candidate, and by the envelope theorem nearly the best.
    assert warm == pytest.approx(earlier.report["objective"] + 0.05 * earlier.report["transport"], rel=1e-3)


@pytest.mark.long
def test_a_saved_run_moves_and_scores_again_without_the_users_code(trained, tmp_path):
    solution = trained("custom")[0]
    solution.save(tmp_path / "first")
    loaded = mfgtf.load((tmp_path / "first").rename(tmp_path / "moved"))
    x = [[2.0, 1.5], [1.0, 1.0]]
    for query in ("phi", "velocity", "log_density"):
        np.testing.assert_allclose(getattr(loaded, query)(x, 0.7), getattr(solution, query)(x, 0.7), rtol=1e-6)
    again = loaded.evaluate(agents=8192)
    assert again["objective"] == pytest.approx(solution.report["objective"], abs=5 * again["standard_error"])
    assert loaded.density([[-1.0, 1.0]], 0) == 0  # off the start's support


def test_a_cost_that_is_not_finite_on_the_way_fails_and_leaves_no_model(tmp_path):
    def wall(x, t, log_density):
        return tf.sqrt(5 - x[:, 0])

    problem = mfgtf.Problem(mfgtf.Gaussian([0], 0.1), [wall], [mfgtf.Quadratic(50, [10])])
    with pytest.raises(mfgtf.InputError, match="not finite"):
        mfgtf.solve(problem, tmp_path)
    assert [path.name for path in tmp_path.iterdir() if path.name != ".lock"] == []


@pytest.mark.parametrize(
    ("x", "t", "message"),
    [
        ([[0, 0, 0]], 0, r"x has shape \[1, 3\]"),
        ([[0, np.nan]], 0, r"x\[0\]\[1\] is not finite"),
        ([[0, 0], [1, 1]], [0, 1.5], r"t\[1\] is 1.5"),
        ([[0, 0], [1, 1]], [0, 1, 1], "t has 3 entries for 2 points"),
    ],
)
def test_a_bad_query_is_named(trained, x, t, message):
    with pytest.raises(mfgtf.InputError, match=message):
        trained("clouds")[0].phi(x, t)
