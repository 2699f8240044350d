import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from mfgtf.clouds import exact_coupling
from mfgtf.problem.cloud import Cloud


def test_a_warm_started_coupling_is_the_optimal_assignment():
    x, y = np.random.default_rng(0).normal(size=(2, 500, 3)) ** 3
    pairs, costs = exact_coupling.couple(Cloud.of(x), Cloud.of(y + 1e6), 1), cdist(x, y, "sqeuclidean")
    assert pairs.mass @ costs[pairs.source, pairs.target] == pytest.approx(costs[linear_sum_assignment(costs)].mean())


@given(rows=st.integers(20, 200), others=st.integers(20, 200), seed=st.integers(0, 99))
def test_blocks_give_every_row_its_mass(rows, others, seed):
    rng = np.random.default_rng(seed)
    clouds = [Cloud.of(rng.normal(size=(count, 2)), rng.random(count) ** 4) for count in (rows, others)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exact_coupling, "BLOCK", 50)
        pairs = exact_coupling.couple(*clouds, 100)
    for cloud, picked in zip(clouds, pairs[:2], strict=True):
        assert np.abs(np.bincount(picked, pairs.mass, len(cloud)) - cloud.weights).max() <= 1 / max(rows, others)
