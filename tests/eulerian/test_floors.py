"""Triangles, the solver on them and the splines that follow it, against areas, closed forms and autodiff."""

import numpy as np
import pytest
import shapely
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import mfgtf
from mfgtf.eulerian.options import GridSettings
from mfgtf.eulerian.refinement import solve_on_floor
from mfgtf.eulerian.solver import solve_on_grid
from mfgtf.geometry import quadtree
from mfgtf.geometry.triangles import Triangles
from mfgtf.layers.spline import SplinePotential
from mfgtf.planning import spline_fit
from tests import truth
from tests.planning.test_shortest import FLOOR, GOAL, assert_derivatives_of_autodiff, cluttered


@given(st.integers(0, 1000), st.floats(0.3, 2))
def test_the_triangles_cover_the_floor_and_nothing_else(seed, size):
    floor = cluttered(np.random.default_rng(seed))[0]
    triangles = Triangles(floor, lambda x: size * (0.3 + x[:, 0] / 8))
    assert triangles.areas.sum() == pytest.approx(floor.area, rel=1e-9)
    assert shapely.covers(floor.buffer(1e-8), shapely.polygons(triangles.corners)).all()
    assert np.linalg.norm(np.diff(triangles.vertices[triangles.walls], axis=1), axis=2).sum() == pytest.approx(
        floor.length
    )


@pytest.mark.parametrize("limit", [np.inf, 2.0])
def test_a_crowded_corridor_costs_what_its_line_does(limit):
    """With a limit that all feel, the crowd moves as one block."""
    start, floor = mfgtf.Uniform(low=[3, 0], high=[4, 0.5]), shapely.box(-1, 0, 5, 0.5)
    weight = 3 if limit > 2 else 40
    goal = mfgtf.Quadratic(weight, [0, 0.25], matrix=[1, 0])
    found = solve_on_floor(mfgtf.Problem(start, [mfgtf.Congestion(0.5)], [goal], domain=floor), limit, 0.01)
    if limit > 2:
        line = mfgtf.Problem(mfgtf.Uniform(low=[3], high=[4]), [mfgtf.Congestion(1)], [mfgtf.Quadratic(weight)])
        wanted = solve_on_grid(line, GridSettings(256)).report["objective"]
    else:
        wanted = 2 + 0.5 + weight / 2 * (1.5**2 + 1 / 12)
    assert found.objective == pytest.approx(wanted, rel=0.01) and found.error < 0.02 * wanted


@pytest.fixture(scope="module")
def planned():
    start = mfgtf.Uniform(low=[1, 1], high=[3, 3])
    return start, solve_on_floor(
        mfgtf.Problem(start, terminal=[mfgtf.Quadratic(5, GOAL)], domain=FLOOR), tolerance=0.02
    )


def test_the_way_round_a_wall_is_the_shortest_within_the_stated_error(planned):
    start, found = planned
    ways = truth.shortest_ways(FLOOR, GOAL[None], start.sample(512, np.random.default_rng(0), "sobol"))
    assert abs(found.objective - np.mean(ways**2) / 2 * 5 / 6) < found.error < 0.03 * found.objective


def test_splines_lead_everyone_round_the_wall(planned):
    found, x = planned[1], mfgtf.Uniform(FLOOR.buffer(-0.05)).sample(200, np.random.default_rng(0))
    flow = spline_fit.Flow(found.triangles.corners, found.mass / found.triangles.areas, found.heading)
    potential, path = spline_fit.fitted(FLOOR, flow, shapely.Point(GOAL), 5.0, np.inf), [x]
    gradient = tf.function(lambda x, t: potential(x, t)["gradient"], autograph=False)
    for time in (np.arange(400) + 0.5) / 400:
        path.append(path[-1] - gradient(tf.constant(path[-1]), tf.constant(time)).numpy() / 400)
    paid = 200 * np.square(np.diff(path, axis=0)).sum((0, 2)) + 2.5 * np.square(path[-1] - GOAL).sum(1)
    assert shapely.covers(FLOOR.buffer(0.02), shapely.linestrings(np.stack(path, 1))).all()
    assert paid.mean() == pytest.approx(np.mean(truth.shortest_ways(FLOOR, GOAL[None], x) ** 2) / 2 * 5 / 6, rel=0.05)


def test_a_spline_has_a_continuous_slope_and_the_derivatives_of_autodiff():
    triangles, rng = Triangles(FLOOR, lambda x: 1.5 + 0 * x[:, 0]), np.random.default_rng(0)
    tree, values = quadtree.of_triangles(FLOOR, triangles.corners), rng.normal(size=(3, len(triangles.vertices), 3))
    potential = SplinePotential.of(triangles.vertices, triangles.cells, tree, values, 0.5).copy()
    x, t = tf.constant(mfgtf.Uniform(FLOOR).sample(100, rng)), tf.constant(rng.random(100))
    assert_derivatives_of_autodiff(potential, x, t)
    sides = (
        triangles.corners[:, 0] * 0.3 + triangles.corners[:, 1] * 0.7,
        (triangles.corners[:, 0] + triangles.centers) / 2,
    )
    seams = np.concatenate(sides)[shapely.contains_xy(FLOOR.buffer(-1e-3), *np.concatenate(sides).T)]
    np.testing.assert_allclose(
        *(potential(seams + shift, 0.4)["gradient"] for shift in ([1e-8, 2e-8], [-1e-8, -2e-8])), atol=1e-4
    )
