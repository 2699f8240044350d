import numpy as np
import pytest
import tensorflow as tf
from scipy.spatial.distance import cdist

import mfgtf
from mfgtf.problem.system import System
from mfgtf.problem.terms import Crowd
from mfgtf.units import Units

UNITS = Units(np.ones(3), 2 * np.eye(3), np.eye(3) / 2)


def charge(term, points, kind="game"):
    system = System(mfgtf.Problem(mfgtf.Gaussian(np.zeros(3), 1), [term], kind=kind), UNITS)
    position = tf.constant(UNITS.points(points).T)
    return system.running(Crowd(position, position[:1, :1], position[:1], tf.ones_like(position[:1])))


@pytest.mark.parametrize(("kind", "share"), [("game", 0.5), ("control", 1)])
@pytest.mark.parametrize(
    ("term", "kernel"),
    [
        (lambda: mfgtf.Interaction("gaussian", 3, length=0.8), lambda r: np.exp(-(r**2) / 1.28)),
        (lambda: mfgtf.Interaction(lambda x, y: tf.norm(x - y, axis=1), 3), lambda r: r),
    ],
)
def test_a_small_crowd_pays_the_direct_double_sum(term, kernel, kind, share):
    points = np.random.default_rng(0).normal(size=(13, 3))
    felt = (kernel(cdist(points, points)) * (1 - np.eye(13))).sum(1) / 12
    found = charge(term(), points, kind)
    np.testing.assert_allclose(found.cost[0], 3 * share * felt, rtol=1e-9)
    np.testing.assert_allclose(found.marginal[0], 6 * share * felt, rtol=1e-9)


def test_groups_estimate_a_large_crowds_double_sum_and_their_own_noise():
    points = np.random.default_rng(0).normal(size=(3001, 3))
    felt = (np.exp(-cdist(points, points, "sqeuclidean") / 2).sum(1) - 1) / 3000
    found = charge(mfgtf.Interaction("gaussian", length=1), points)
    assert np.mean(found.marginal) == pytest.approx(felt.mean(), rel=0.01)
    assert np.mean(found.noise) == pytest.approx(np.mean((found.marginal[0] - felt) ** 2), rel=0.2)


def test_a_kernel_must_be_symmetric():
    with pytest.raises(mfgtf.InputError, match="not symmetric"):
        charge(mfgtf.Interaction(lambda x, y: x[:, 0] - y[:, 0]), np.zeros((2, 3)))
