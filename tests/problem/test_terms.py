"""Each term against its integral on a line, and its marginal cost against the integral's variation."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import mfgtf
from mfgtf.problem.system import System
from mfgtf.problem.terms import Crowd
from mfgtf.units import Units

X = np.linspace(-9, 9, 1024)
DX, TARGET = X[1] - X[0], norm(0.5, 0.8).pdf(X)
UNITS = Units(np.array([0.3]), np.array([[2.0]]), np.array([[0.5]]), time=3.0, cost=7.0)


def own(x, t, log_density):
    return tf.sin(x[:, 0]) * tf.exp(2 * log_density) + t


CASES = {
    "quadratic": (lambda: mfgtf.Quadratic(3, [1]), "game", lambda rho: 1.5 * (X - 1) ** 2 * rho),
    "obstacle": (lambda: mfgtf.Obstacle(3, center=0.5, cov=0.64), "game", lambda rho: 3 * TARGET * rho),
    "entropy": (lambda: mfgtf.Entropy(3), "control", lambda rho: 3 * rho * np.log(rho)),
    "kl": (lambda: mfgtf.KL(mfgtf.Gaussian(0.5, 0.64), 3), "game", lambda rho: 3 * rho * np.log(rho / TARGET)),
    "squares": (
        lambda: mfgtf.LeastSquares(mfgtf.Gaussian(0.5, 0.64), 3),
        "game",
        lambda rho: 1.5 * (rho - TARGET) ** 2,
    ),
    "congestion in a game": (lambda: mfgtf.Congestion(3, 2), "game", lambda rho: rho**3),
    "congestion under control": (lambda: mfgtf.Congestion(3, 2), "control", lambda rho: 3 * rho**3),
    "own": (lambda: own, "game", lambda rho: np.sin(X) * rho**3 + 1.5 * rho),
}


@pytest.mark.parametrize("case", CASES)
def test_a_term_adds_its_integral_and_its_marginal_cost_is_the_variation(case):
    term, kind, integrand = CASES[case]
    system = System(mfgtf.Problem(mfgtf.Gaussian(0, 1), [term()], horizon=3, kind=kind), UNITS)
    rho, change = norm.pdf(X), norm(0.2, 0.5).pdf(X)
    parts = (UNITS.points(X[:, None]).T, [[0.5]], np.log(rho)[None] - UNITS.log_det, rho[None] * DX)
    cost, marginal = (
        v.numpy()[0] * 7 / 3 for v in system.running(Crowd(*(tf.constant(p, "float64") for p in parts)))[:2]
    )
    assert cost @ rho * DX == pytest.approx(integrand(rho).sum() * DX, rel=1e-4)
    variation = (integrand(rho + 1e-6 * change) - integrand(rho - 1e-6 * change)).sum() * DX / 2e-6
    assert marginal @ change * DX == pytest.approx(variation, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"running": [lambda x, t, _: x]}, r"running\[0\].function returned shape \[16, 2\]"),
        ({"running": [lambda x: x[:, 0]]}, r"running\[0\].function failed"),
        ({"running": [mfgtf.Entropy]}, r"running\[0\] is not a cost"),
        ({"running": [mfgtf.KL(mfgtf.Gaussian([0, 0], 1))]}, "Only a terminal kl"),
        ({"terminal": [mfgtf.KL(mfgtf.Gaussian(0, 1))]}, "target has 1 dimensions but dim is 2"),
        (
            {"terminal": [mfgtf.Entropy()], "drift": lambda x, t: tf.numpy_function(np.sin, [x], x.dtype)},
            "calls Python",
        ),
        ({}, "no running or terminal term"),
    ],
)
def test_a_problem_that_cannot_work_is_refused_at_once(options, message):
    with pytest.raises(mfgtf.InputError, match=message):
        mfgtf.Problem(mfgtf.Gaussian([0, 0], 1), **options)


@given(st.integers(0, 999), st.integers(2, 40))
def test_a_singular_matrix_that_float32_has_rounded_is_accepted_and_an_indefinite_one_is_not(seed, dim):
    rng = np.random.default_rng(seed)
    for rows in (np.float32([[0.3, 0.7]]), (rng.normal(size=(dim // 2, dim)) * rng.lognormal(size=dim)).astype("f4")):
        matrix = mfgtf.Quadratic(matrix=rows.T @ rows).matrix
        np.testing.assert_allclose(matrix, rows.T @ rows, atol=1e-5 * matrix.max())
        assert np.linalg.eigvalsh(matrix).min() > -1e-8 * matrix.max()
    with pytest.raises(mfgtf.InputError, match="negative eigenvalue"):
        mfgtf.Quadratic(matrix=[[1e6, 1100], [1100, 1]])
