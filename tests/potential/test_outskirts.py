"""Φ and the velocity far from the crowd, against closed forms."""

import copy

import numpy as np
import pytest
import tensorflow as tf

import mfgtf
from mfgtf import Solution
from mfgtf.grid.backward import costs_to_go
from mfgtf.potential.fitting.start import default_start
from mfgtf.potential.served import extension, trust
from mfgtf.potential.served.model import SolutionModel
from mfgtf.settings import Settings
from mfgtf.solver import product_of
from tests import truth


def test_the_sweep_meets_riccati():
    line, times = np.linspace(-3, 3, 61), np.linspace(0, 1, 41)
    square = (line[:, None] ** 2 + line**2) / 2
    *_, first = costs_to_go(square, lambda _: square, times, np.full(2, 0.1), 1.0)  # where the gain stays at one
    np.testing.assert_allclose(first, square, rtol=2e-3, atol=1e-3)


def with_and_without(terminal):
    """Return a Gaussian flow, which is its own closed form, and the same with outskirts."""
    problem = mfgtf.Problem(mfgtf.Gaussian([0, 2], [0.3, 0.2]), terminal=[terminal], transport_weight=2, horizon=1.5)
    flow = default_start(problem, Settings())
    exact = Solution(SolutionModel.of(problem, flow.units, flow.potential), Settings(), {}, [], product_of)
    extended = copy.deepcopy(exact)
    assert extension.extend(extended.model) < 0.01
    trust.cover(extended.model, explore=False)
    return exact, copy.deepcopy(extended)


@pytest.fixture(scope="module")
def bridge():
    return with_and_without(mfgtf.KL(mfgtf.Gaussian([1, -2], [0.2, 0.4]), 5))


def test_the_whole_box_is_right_and_trusted_under_a_goal():
    (exact, extended), rng = with_and_without(mfgtf.Quadratic(8, [1, -2])), np.random.default_rng(0)
    x, t = rng.uniform([-2, -1], [2.3, 3], (2000, 2)), rng.uniform(0, 1.5, 2000)
    assert 0 < np.abs(extended.phi(x, t) - exact.phi(x, t)).mean() < 0.01 * np.ptp(exact.phi(x, t))
    assert truth.relative_rms(extended.velocity(x, t), exact.velocity(x, t)) < 0.02
    assert extended.trusted(x, t).all() and not extended.trusted(x + 20, t).any()


def test_the_far_tails_are_solved_for_and_the_crowd_is_left_alone(bridge):
    (exact, extended), rng = bridge, np.random.default_rng(0)
    x, t = rng.uniform([-3, -3.5], [4, 3.5], (2000, 2)), rng.uniform(0, 1.5, 2000)
    wanted = exact.phi(x, t)
    assert 0 < np.abs(extended.phi(x, t) - wanted).mean() < 0.02 * np.abs(wanted).mean()
    assert truth.relative_rms(extended.velocity(x, t), exact.velocity(x, t)) < 0.05
    assert extended.trusted(x, t).mean() < 0.5
    crowd = exact.transport(exact.problem.initial.sample(500, rng), 0, t[:500]).position
    np.testing.assert_allclose(extended.velocity(crowd, t[:500]), exact.velocity(crowd, t[:500]), atol=1e-3)
    np.testing.assert_allclose(extended.log_density(x, t), exact.log_density(x, t))
    ours, plain = (own.transport([[0.2, 2], [-3, -3]]).position for own in (extended, exact))
    assert np.abs(ours - plain)[0].max() < 1e-9 < np.abs(ours - plain)[1].max()


def test_the_blended_flow_has_its_exact_divergence(bridge):
    extended, rng = bridge[1], np.random.default_rng(1)
    x, t = tf.constant(rng.uniform(-3, 3, (200, 2))), tf.constant(rng.uniform(0, 1.4, 200))
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(x)
        parts = tf.unstack(extended.model.signature("velocity")(x, t)["velocity"], axis=1)
    divergence = sum(tape.gradient(part, x)[:, axis] for axis, part in enumerate(parts))
    np.testing.assert_allclose(extended.transport(x, t, t + 1e-6).log_det / 1e-6, divergence, atol=1e-3)
