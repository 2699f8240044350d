"""The map of shortest paths, against a graph of all the corners that see each other."""

import numpy as np
import pytest
import shapely
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import mfgtf
from mfgtf.core import display
from mfgtf.core.devices import Devices
from mfgtf.core.job import Job
from mfgtf.floors.geodesics import Geodesics
from mfgtf.floors.shortest.planner import ShortestPathPlanner
from mfgtf.floors.shortest.wayfinding import WayfindingPotential
from mfgtf.potential.fitting import blocks
from mfgtf.settings import Settings
from tests import truth

pytestmark = pytest.mark.xdist_group("beside serving")
FLOOR = shapely.box(0, 0, 8, 6).difference(shapely.box(4, 0, 4.2, 4))  # a wall with a gap to its north
GOAL = np.array([7.0, 1])


def round_the_wall(x):
    return np.linalg.norm(x - [4, 4], axis=1) + 0.2 + np.linalg.norm(GOAL - [4.2, 4])


def walk(weight=50, goal=GOAL, floor=FLOOR, **options):
    return mfgtf.Problem(
        mfgtf.Gaussian([1.5, 2], 0.1), terminal=[mfgtf.Quadratic(weight, goal)], domain=floor, **options
    )


def planner(problem):
    return ShortestPathPlanner.solving(Job(problem, Settings(), Devices()), blocks.split(problem.relaxed, True))


def cluttered(rng):
    """Round pillars, and boxes on whole numbers, whose corners line up but never touch: no path fits between those."""
    pillars, corners = shapely.buffer(shapely.points(rng.uniform(1, 5, (3, 2))), 0.4, 2), rng.integers(0, 6, (3, 2))
    floor = FLOOR.difference(shapely.union_all([*pillars, *shapely.box(*corners.T, *(corners + [1.01, 0.5]).T)]))
    return floor, mfgtf.Uniform(floor).sample(60, rng)


@given(
    st.integers(0, 1000),
    st.sampled_from(
        ["POINT (7 1)", "MULTIPOINT (8 6, 7.5 0.5)", "LINESTRING (8 1, 8 3)", "POLYGON ((7 1, 9 1, 7.2 3, 7 1))"]
    ),
)
def test_the_map_gives_the_lengths_of_a_graph_of_corners(seed, goal):
    (floor, x), goal = cluttered(np.random.default_rng(seed)), shapely.from_wkt(goal)
    ends = shapely.get_coordinates(shapely.segmentize(goal.intersection(floor), 0.02))
    wanted = truth.shortest_ways(floor, ends, x) * ~shapely.contains_xy(goal, *x.T)
    np.testing.assert_allclose(Geodesics(floor, goal).lengths(x), wanted, atol=0.01)


@given(st.integers(0, 1000), st.sampled_from([None, 3.0]))
def test_the_potential_reads_the_map_and_its_flow_spends_what_it_says(seed, limit):
    floor = cluttered(rng := np.random.default_rng(seed))[0]
    ways, x = Geodesics(floor, shapely.MultiPoint([GOAL, (0, 5.9)]), 0.01), mfgtf.Uniform(floor).sample(3000, rng)
    potential, x = WayfindingPotential.of(ways, 20.0, limit, x), x[np.isfinite(ways.lengths(x))]
    pace = np.minimum(ways.lengths(x) * 20 / 21, limit or np.inf)
    np.testing.assert_allclose(
        potential(x, 0.0)["phi"], pace**2 / 2 + 10 * (ways.lengths(x) - pace) ** 2, rtol=0.02, atol=0.01
    )
    start, end = tf.constant([[[0.0]], [[0.6]]], tf.float64)
    there = potential.displace(potential.tensors(), tf.constant(x.T), start, end)[0].numpy().T
    np.testing.assert_allclose(ways.lengths(there), ways.lengths(x) - 0.6 * pace, atol=0.02)


def assert_derivatives_of_autodiff(potential, x, t):
    with tf.GradientTape(persistent=True) as tape:
        tape.watch([x, t])
        own = potential(x, t)
        slopes = tf.unstack(own["gradient"], axis=1)
    np.testing.assert_allclose(own["gradient"], tape.gradient(own["phi"], x), atol=1e-7)
    np.testing.assert_allclose(own["time_derivative"], tape.gradient(own["phi"], t), atol=1e-7)
    np.testing.assert_allclose(
        own["laplacian"], sum(tape.gradient(s, x)[:, i] for i, s in enumerate(slopes)), atol=1e-7
    )


@pytest.mark.parametrize("limit", [None, 3.0])
def test_its_derivatives_are_those_of_autodiff(limit):
    potential = WayfindingPotential.of(
        Geodesics(FLOOR, shapely.LineString([(8, 1), (8, 3)]), 0.01), 20.0, limit, np.ones((1, 2))
    )
    x, t = tf.constant(mfgtf.Uniform(FLOOR).sample(50, np.random.default_rng(0))), tf.fill([50], np.float64(0.3))
    assert_derivatives_of_autodiff(potential, x, t)


def test_the_optimum_is_the_closed_form_in_any_units():
    problem = walk(horizon=30, transport_weight=7)
    lengths = round_the_wall(problem.initial.sample(1 << 14, np.random.default_rng(1), "sobol"))
    assert planner(problem).cost[0] == pytest.approx(np.mean(lengths**2) / 2 / (30 / 7 + 1 / 50), rel=3e-4)


def test_a_hall_with_round_pillars_is_planned():
    pillars = shapely.buffer(shapely.points([(15 + 18 * i, 10 + 3 * (-1) ** i) for i in range(10)]), 1.5, 16)
    hall = shapely.box(0, 0, 200, 20).difference(shapely.union_all(pillars))
    assert planner(walk(goal=[199, 10], floor=hall)).cost[0] == pytest.approx(197.7**2 / 2 * 50 / 51, rel=2e-3)


@pytest.mark.parametrize(
    "problem",
    [walk(3, [4.6, 1]), walk(running=[mfgtf.Congestion(1)]), walk(diffusion=0.1), walk(max_speed=[9, 5])],
    ids=["best to stop at the wall", "congested", "noisy", "a limit for each axis"],
)
def test_it_declines_where_shortest_paths_are_not_the_optimum(problem):
    assert planner(problem) is None


@pytest.mark.slow
def test_a_crowd_leaves_by_its_nearest_exits_within_a_speed_limit(trained):
    solution = mfgtf.load(trained("building")[1])
    problem, report, exits = solution.problem, solution.report, solution.report["exits"]
    x = problem.initial.sample(256, np.random.default_rng(1), "sobol")
    each = np.array(
        [truth.shortest_ways(problem.domain.region.shape, np.array([goal["place"]]), x) for goal in exits["goals"]]
    )
    speed = np.minimum(each.min(0) * 50 / 201, 1.2)
    least = 4 * speed**2 / 2 + 25 * (each.min(0) - 4 * speed) ** 2
    assert (report["planner"], report["verdict"], report["through_walls"]) == ("shortest", "good", 0)
    assert np.abs(solution.phi(x, 0) - least).mean() < 0.015 * least.mean()
    assert np.linalg.norm(solution.velocity(x, 0), axis=1).max() == pytest.approx(1.2, rel=1e-5)
    assert exits["goals"][1]["share"] == pytest.approx(each.argmin(0).mean(), abs=0.03)
    assert 0 < exits["half_arrived"] < exits["nine_tenths_arrived"] <= 4 and solution.trusted(x, 0).mean() > 0.98
    assert solution.trusted(x, 0.5).mean() > 0.98  # the crowd has left the far corners by then
    assert report["export"]["density"] == "blurred" and not report["warnings"]


def test_a_long_mapping_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(display, "LINE_SECONDS", 0)
    problem = mfgtf.Problem(mfgtf.Uniform(FLOOR), terminal=[mfgtf.Quadratic(20, GOAL)], domain=FLOOR)
    job = Job(problem, Settings(), Devices(), display.Display(True))
    ShortestPathPlanner.solving(job, blocks.split(problem, True)).start()
    shown = capsys.readouterr().err
    assert "Shortest paths: 100%" in shown and shown.count("Indexing: ") > 2
