"""Diffusion and interactions against closed forms."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.stats import kstest

import mfgtf
from tests import truth

pytestmark = pytest.mark.slow


def test_a_noisy_linear_quadratic_game_with_cohesion_meets_its_closed_form():
    """Under control, cohesion adds twice its weight to the running weight of the spread, and none to the mean's."""
    dim, rng = 10, np.random.default_rng(0)
    mean, cov = rng.normal(size=dim), truth.random_cov(dim, 10, rng)
    running, terminal = [mfgtf.Quadratic(1), mfgtf.Interaction("quadratic", 1.5)], [mfgtf.Quadratic(2)]
    options = {"transport_weight": 2, "horizon": 1.5, "diffusion": 0.3, "kind": "control"}
    solution = mfgtf.solve(mfgtf.Problem(mfgtf.Gaussian(mean, cov), running, terminal, **options))
    of_mean, of_spread = truth.riccati(1, 2, 2, 1.5), truth.riccati(4, 2, 2, 1.5)
    exact = of_mean(0)[0] / 2 * mean @ mean + of_spread(0)[0] / 2 * np.trace(cov) + 0.3 * dim * of_spread(0)[1]
    assert solution.report["objective"] == pytest.approx(exact, rel=3e-3)
    t = rng.uniform(0, 1.5, 300)
    x = solution.transport(rng.multivariate_normal(mean, cov, 300), 0, t).position
    center = mean * np.exp((of_mean(t)[1] - of_mean(0)[1]) / 2)[:, None]
    wanted = -(of_mean(t)[0][:, None] * center + of_spread(t)[0][:, None] * (x - center)) / 2
    assert truth.relative_rms(solution.velocity(x, t), wanted) < 0.02
    assert solution.report["lower_bound"] is None and "diffusion" in solution.report["bound_withheld"]


@pytest.fixture(scope="module")
def merging(tmp_path_factory):
    """Two modes under noise. The costs depend on position alone, so Φ is the linear-quadratic one, yet Ψ is not."""
    run = tmp_path_factory.mktemp("noisy")
    problem = mfgtf.Problem(mfgtf.Mixture([-1, 1.5], 0.3), [mfgtf.Quadratic(1)], [mfgtf.Quadratic(2)], diffusion=0.25)
    return mfgtf.solve(problem, run, width=16, iterations=200), run


@pytest.mark.xdist_group("noisy")
def test_phi_stays_the_value_function_and_the_served_velocity_the_noisy_agents_control(merging):
    (solution, run), gain, rng = merging, truth.riccati(1, 2, 1, 1), np.random.default_rng(0)
    assert solution.report["objective"] == pytest.approx(gain(0)[0] / 2 * 1.925 + 0.25 * gain(0)[1], rel=3e-3)
    t = rng.uniform(size=300)
    x = solution.transport(solution.problem.initial.sample(300, rng), 0, t).position
    model = tf.saved_model.load(str(run / "saved_model" / "1"))
    served = model.signatures["serving_default"](x=tf.constant(x, "float32"), t=tf.constant(t, "float32"))
    assert truth.relative_rms(served["velocity"].numpy()[:, 0], -gain(t)[0] * x[:, 0]) < 0.02
    assert truth.relative_rms(served["phi"].numpy(), gain(t)[0] / 2 * x[:, 0] ** 2 + 0.25 * gain(t)[1]) < 0.02


@pytest.mark.xdist_group("noisy")
def test_simulated_agents_land_on_the_density(merging):
    solution, line = merging[0], np.linspace(-5, 5, 1001)
    paths = solution.simulate(solution.problem.initial.sample(2000, np.random.default_rng(1))).positions
    for index in (8, 32):
        mass = np.cumsum(solution.density(line, index / 32)) * 0.01
        assert kstest(paths[:, index, 0], lambda x, mass=mass: np.interp(x - 0.005, line, mass)).pvalue > 0.01
