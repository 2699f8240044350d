import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ortho_group

import mfgtf
from mfgtf.core import devices
from mfgtf.potential.fitting.inert import inert_costs
from mfgtf.potential.fitting.start import default_start
from mfgtf.potential.flow import agents
from mfgtf.potential.flow.scoring import Scorer
from mfgtf.problem.system import System
from mfgtf.settings import Settings
from tests import truth


def crowd(length=1.0, time=1.0, shift=0.0):
    """The paper's crowd in four dimensions, in other units."""
    cov, far = 0.3 * length**2, np.array([0, 3.0, 0, 0]) * length
    obstacle = mfgtf.Obstacle(50 * length**2 / time, center=[shift] * 2, cov=[length**2, length**2 / 2], axes=[0, 1])
    return mfgtf.Problem(
        mfgtf.Gaussian(shift + far, cov),
        [obstacle, mfgtf.Entropy(0.01 / time)],
        [mfgtf.KL(mfgtf.Gaussian(shift - far, cov), 5)],
        transport_weight=time / length**2,
        horizon=time,
    )


@settings(max_examples=4)
@given(length=st.floats(1e-3, 1e3), time=st.floats(0.01, 100), shift=st.floats(-1e4, 1e4))
def test_the_solver_sees_the_same_problem_in_any_units(length, time, shift):
    plain, other = (default_start(problem, Settings()) for problem in (crowd(), crowd(length, time, shift)))
    assert other.units.cost == pytest.approx(plain.units.cost, rel=1e-4)
    for name in ("spread", "growth", "path", "swell"):
        np.testing.assert_allclose(other.potential.arrays()[name], plain.potential.arrays()[name], atol=1e-4)


def test_a_problem_in_a_hidden_plane_is_trained_in_that_plane():
    axes = ortho_group.rvs(12, random_state=0)
    cov = axes * np.r_[0.3, 0.3, np.linspace(0.1, 2, 10)] @ axes.T
    ring = mfgtf.ot(12).initial.means @ axes.T
    problem = mfgtf.Problem(mfgtf.Mixture(ring, cov), terminal=[mfgtf.KL(mfgtf.Gaussian(np.ones(12), 0.3), 5)])
    start = default_start(problem, Settings())
    assert start.potential.active == 2
    np.testing.assert_allclose(start.units.basis[:2] @ axes[:, 2:], 0, atol=1e-8)
    assert default_start(problem, Settings(reduce=False)).potential.active == 12


def test_coupled_directions_and_unknown_costs_are_not_taken_for_inert():
    cov = np.eye(5)
    cov[1, 3] = cov[3, 1] = 0.4
    obstacle = mfgtf.Obstacle(center=[0, 0], cov=1, axes=[0, 1])
    for running, active in (
        ([obstacle], 3),
        ([obstacle, mfgtf.Congestion()], 5),
        ([lambda x, t, _: tf.cos(x[:, 0])], 1),
        ([lambda x, t, _: tf.cos(x[:, 0]) + tf.cast(x[:, 4] > 3, x.dtype)], 5),  # a step has no gradient to show
    ):
        problem = mfgtf.Problem(mfgtf.Gaussian(np.zeros(5), cov), running, [mfgtf.Quadratic()])
        assert default_start(problem, Settings()).potential.active == active


def test_the_start_is_optimal_between_gaussians_with_unrelated_covariances():
    rng = np.random.default_rng(0)
    ends = [part for _ in range(2) for part in (rng.normal(size=20), truth.random_cov(20, 100, rng))]
    problem = mfgtf.Problem(mfgtf.Gaussian(*ends[:2]), terminal=[mfgtf.KL(mfgtf.Gaussian(*ends[2:]), 5)], horizon=3)
    start, hardware = default_start(problem, Settings()), devices.Devices()
    scorer = Scorer(System(problem, start.units), start.potential, hardware, "float64")
    chunks = hardware.place(agents.draw(scorer.system, 256, 256, rng, "matched", "float64"))
    score = scorer(scorer.layout.flatten(start.potential.arrays()), 4, chunks)
    assert score.objective == pytest.approx(truth.GaussianBridge(*ends, 1, 5, 3).objective, rel=1e-6)
    assert score.means()["hjb"] < 1e-5 * score.objective


def test_the_inert_costs_are_what_the_other_axes_add_to_a_score():
    running = [mfgtf.Obstacle(5, center=[0], cov=1, axes=[0]), mfgtf.Entropy(0.3), mfgtf.Quadratic(0.5)]
    target = mfgtf.KL(mfgtf.Gaussian([-2, 1, 3], [0.3, 0.1, 2]), 5)
    problem = mfgtf.Problem(mfgtf.Gaussian([2, 0, 0], [0.3, 1, 0.5]), running, [target], diffusion=0.3)
    start, hardware, rng = default_start(problem, Settings(width=4)), devices.Devices(), np.random.default_rng(0)
    points = np.random.default_rng(1).normal(size=(3, 64))
    points = (points - points.mean(1, keepdims=True)) / points.std(1, keepdims=True)
    mean, cov = System(problem, start.units).initial.moments()
    position, paid = mean[:, None] + np.sqrt(np.diag(cov))[:, None] * points, []
    share = np.full((1, 64), 1 / 64)
    for each in (start, start.reduced()):
        scorer = Scorer(System(problem, each.units), each.potential, hardware, "float64")
        own = position[: each.units.dim]
        placed = hardware.place([agents.Chunk(own, scorer.system.initial.log_density(tf.constant(own)), share)])
        paid.append(scorer(scorer.layout.flatten(each.potential.arrays()), 32, placed).parts[0, :3])
    assert start.reduced().units.dim == 1
    np.testing.assert_allclose(inert_costs(problem, start, rng), paid[0] - paid[1], rtol=5e-3)
