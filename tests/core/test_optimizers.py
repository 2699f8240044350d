import copy

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from mfgtf.core.optimize.armijo import DenseBfgs, LimitedBfgs
from mfgtf.core.optimize.optimizers import Adam, Tfp

QUASI_NEWTON = {
    "paper": DenseBfgs,
    "default": LimitedBfgs,
    "tfp bfgs": lambda: Tfp(1e-2, dense=True),
    "tfp lbfgs": lambda: Tfp(1e-2, dense=False),
}
START = np.array([-1.2, 1.0, 0.5])


def walled(x, value_only=False):
    """Rosenbrock's valley, which is not finite outside a box."""
    gradient = None if value_only else rosen_der(x)
    return (rosen(x), gradient) if np.abs(x).max() < 1.5 else (np.inf, np.zeros_like(x))


@pytest.mark.parametrize("name", QUASI_NEWTON)
def test_quasi_newton_finds_the_minimum_beside_a_region_that_is_not_finite(name):
    optimizer, x = QUASI_NEWTON[name](), START
    for _ in range(4):
        x = optimizer.advance(walled, x, 20)
    np.testing.assert_allclose(x, 1, atol=1e-3)


@pytest.mark.parametrize("build", [*QUASI_NEWTON.values(), lambda: Adam(0.01, 0)])
def test_an_optimizer_resumes_from_its_state_alone(build):
    first, second = build(), build()
    x = first.advance(walled, START, 5)
    second.state = copy.deepcopy(first.state)
    resumed = second.advance(walled, x, 5)
    np.testing.assert_array_equal(first.advance(walled, x, 5), resumed)
    assert rosen(resumed) < rosen(x)


@pytest.mark.parametrize("name", QUASI_NEWTON)
def test_a_failed_line_search_leaves_the_weights_no_worse(name):
    uphill = QUASI_NEWTON[name]().advance(lambda x, _=False: (rosen(x), -rosen_der(x)), START, 3)
    assert rosen(uphill) <= rosen(START)


@pytest.mark.parametrize("build", [DenseBfgs, LimitedBfgs])
def test_steps_that_are_lost_in_rounding_do_not_freeze_training(build):
    def single(x, value_only=False):
        return walled(x.astype("float32").astype(float))

    optimizer = build()
    optimizer.state |= {"inverse": 1e-20 * np.eye(3, order="F"), "scale": np.array(1e-20)}
    assert rosen(optimizer.advance(single, START, 5)) < rosen(START) / 2
