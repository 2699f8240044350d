import numpy as np
import pytest
import tensorflow as tf
from scipy.integrate import solve_ivp

import mfgtf
from tests.problems import shake


def start(dim):
    return np.random.default_rng(0).normal(size=(4, dim))


def carry(problem, steps):
    potential = shake(mfgtf.Potential(problem.dim, 5, 2, seed=0, dtype="float64"), 1)
    return potential, tf.function(mfgtf.Characteristics(potential, problem, steps))


def test_every_quantity_converges_at_order_four():
    results = [carry(mfgtf.crowd(), steps)[1](start(2)) for steps in (8, 16, 32)]
    for name in ("position", "log_det", "transport", "running"):
        coarse, fine = (np.abs(a[name] - b[name]).max() for a, b in zip(results, results[1:], strict=False))
        assert np.log2(coarse / fine) == pytest.approx(4, abs=0.35), name


def test_paths_and_costs_equal_an_adaptive_solvers():
    problem = mfgtf.Problem(mfgtf.Gaussian([0, 0], 1), running=[mfgtf.Quadratic(3)], transport_weight=2, horizon=0.7)
    potential, layer = carry(problem, 32)
    jet = tf.function(potential)

    def rates(t, y):
        at = {
            name: value.numpy()[0] for name, value in jet(tf.constant(y[None, :2]), tf.constant([t], "float64")).items()
        }
        steering, running = at["gradient"] @ at["gradient"] / 4, 1.5 * y[:2] @ y[:2]
        residual = abs(at["time_derivative"] - steering + running)
        return [*-at["gradient"] / 2, -at["laplacian"] / 2, steering, running, residual]

    wanted = solve_ivp(rates, (0, 0.7), [*start(2)[0], 0, 0, 0, 0], rtol=1e-9, atol=1e-10).y[:, -1]
    found = layer(start(2))
    flat = np.hstack([found[name][0] for name in ("position", "log_det", "transport", "running", "hjb")])
    np.testing.assert_allclose(flat, wanted, atol=1e-5)


def test_forward_then_backward_returns_to_the_start_with_a_time_for_each_agent():
    layer, t0, t1 = (
        carry(mfgtf.ot(3), 32)[1],
        tf.constant([0, 0.2, 0.9, 0.5], "float64"),
        tf.constant([1, 0.7, 0.1, 0.5], "float64"),
    )
    there = layer(start(3), t0, t1)
    back = layer(there["position"], t1, t0)
    np.testing.assert_allclose(back["position"], start(3), atol=1e-7)
    np.testing.assert_allclose(back["log_det"], -there["log_det"], atol=1e-7)
    np.testing.assert_allclose(back["transport"], there["transport"], atol=1e-6)


@pytest.mark.parametrize("dim", [2, 6])
def test_log_det_is_that_of_the_maps_jacobian_under_a_drift(dim):
    def drift(x, t):
        return tf.sin(x * tf.roll(x, 1, 1) / 2) * (1 + t[:, None]) / 2

    layer = carry(mfgtf.Problem(mfgtf.Gaussian(np.zeros(dim), 1), terminal=[mfgtf.Quadratic()], drift=drift), 24)[1]
    x, step = start(dim)[0], 1e-5 * np.eye(dim)
    found = layer(np.vstack([x, x + step, x - step]))
    jacobian = (found["position"][1 : dim + 1] - found["position"][dim + 1 :]) / 2e-5
    assert float(found["log_det"][0]) == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)
