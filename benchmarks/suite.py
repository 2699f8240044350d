"""Problems with known optima."""

from collections.abc import Callable

import numpy as np
from scipy.stats import ortho_group

import mfgtf
from tests.truth import GaussianBridge, random_cov

OT, CROWD, CROWD_PER_AXIS = 10.685, 19.690, -0.008185  # docs/accuracy.md gives their sources
Case = tuple[mfgtf.Problem, float]


def rotated_ot(dim: int) -> Case:
    """`ot` in a random plane, in lengths 1,000 times and a time 100 times larger, far from the origin."""
    means = 1e3 * mfgtf.ot(dim).initial.means @ ortho_group.rvs(dim, random_state=0) + 1e4
    target = mfgtf.KL(mfgtf.Gaussian(np.full(dim, 1e4), 0.3e6), 5)
    return mfgtf.Problem(mfgtf.Mixture(means, 0.3e6), terminal=[target], transport_weight=2e-4, horizon=100), OT


def ot_squared() -> Case:
    """Two independent copies of `ot`: 64 modes in four dimensions, none of them Gaussian."""
    ring = mfgtf.ot().initial.means
    means = [[*first, *second] for first in ring for second in ring]
    target = mfgtf.KL(mfgtf.Gaussian(np.zeros(4), 0.3), 5)
    return mfgtf.Problem(mfgtf.Mixture(means, 0.3), terminal=[target], transport_weight=2), 2 * OT


def gaussians(dim: int) -> Case:
    rng = np.random.default_rng(0)
    m0, c0, m1, c1 = (part for _ in range(2) for part in (rng.normal(size=dim), random_cov(dim, 100, rng)))
    problem = mfgtf.Problem(mfgtf.Gaussian(m0, c0), terminal=[mfgtf.KL(mfgtf.Gaussian(m1, c1), 5)])
    return problem, GaussianBridge(m0, c0, m1, c1, 1, 5, 1).objective


CASES: dict[str, Callable[[], Case]] = {
    "ot-2": lambda: (mfgtf.ot(2), OT),
    "ot-50": lambda: (mfgtf.ot(50), OT),
    "ot-1000": lambda: (mfgtf.ot(1000), OT),
    "crowd-2": lambda: (mfgtf.crowd(2), CROWD),
    "crowd-50": lambda: (mfgtf.crowd(50), CROWD + 48 * CROWD_PER_AXIS),
    "rotated-20": lambda: rotated_ot(20),
    "product-4": ot_squared,
    "gaussians-20": lambda: gaussians(20),
}
