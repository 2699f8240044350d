import numpy as np
import pytest
import shapely
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import mfgtf
from mfgtf.problem.geometry.region import Region

ROOM = "POLYGON ((0 0, 6 0, 6 4, 0 4, 0 0), (2 1, 3 1, 3 3, 2 3, 2 1))"
TWO_ROOMS = "MULTIPOLYGON (((0 0, 2 0, 2 4, 0 4, 0 0)), ((3 0, 6 0, 6 4, 3 4, 3 0)))"


@given(st.integers(0, 1000))
def test_the_clearance_is_shapelys_distance_with_the_sign_of_the_inside(seed):
    points, shape = np.random.default_rng(seed).uniform(-1, 7, (50, 2)), shapely.from_wkt(ROOM)
    wanted = shapely.distance(shape.boundary, shapely.points(points)) * (2 * shapely.contains_xy(shape, *points.T) - 1)
    np.testing.assert_allclose(Region("domain", ROOM).clearance(tf.constant(points.T))[0], wanted, atol=1e-5)


def test_a_uniform_start_and_a_confined_one_have_mass_one():
    cells = np.stack(np.meshgrid(np.arange(-0.99, 7, 0.02), np.arange(-0.99, 5, 0.02)), 0).reshape(2, -1)
    confined = mfgtf.Problem(mfgtf.Gaussian([1, 2], 0.5), terminal=[mfgtf.Quadratic(1, [5, 2])], domain=ROOM).initial
    for start in (mfgtf.Uniform(ROOM), confined):
        assert np.exp(start.log_density(tf.constant(cells))).sum() * 0.02**2 == pytest.approx(1, abs=5e-3)
        np.testing.assert_allclose(start.log_density_at(cells.T), start.log_density(tf.constant(cells))[0])
        assert Region("domain", ROOM).contains(start.sample(500, np.random.default_rng(0))).all()


@pytest.mark.parametrize(
    ("plan", "start", "goal", "message"),
    [
        ("POLYGON ((0 0, 6 4, 6 0, 0 4, 0 0))", [1, 2], [5, 2], "Self-intersection"),
        (ROOM, [-2, 2], [5, 2], "outside the domain"),
        (ROOM, [1, 2], [2.5, 2], "goal .* lies outside"),
        (TWO_ROOMS, [1, 2], [5, 2], "cannot be reached"),
    ],
)
def test_a_plan_that_cannot_be_walked_is_refused_with_the_cause(plan, start, goal, message):
    with pytest.raises(mfgtf.InputError, match=message):
        mfgtf.Problem(mfgtf.Gaussian(start, 0.1), terminal=[mfgtf.Quadratic(1, goal)], domain=plan)
