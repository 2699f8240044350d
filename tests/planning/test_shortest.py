import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import mfgtf
from mfgtf.geometry.geodesics import Geodesics
from mfgtf.planning import blocks
from mfgtf.planning.shortest import ShortestPathPlanner
from mfgtf.settings import Settings
from mfgtf.simulation.devices import Devices
from mfgtf.simulation.job import Job

FLOOR = shapely.box(0, 0, 8, 6).difference(shapely.box(4, 0, 4.2, 4))  # a wall with a gap to its north
GOAL = np.array([7.0, 1])


def round_the_wall(x):
    return np.linalg.norm(x - [4, 4], axis=1) + 0.2 + np.linalg.norm(GOAL - [4.2, 4])


def walk(weight=50, goal=GOAL, **options):
    return mfgtf.Problem(
        mfgtf.Gaussian([1.5, 2], 0.1), terminal=[mfgtf.Quadratic(weight, goal)], domain=FLOOR, **options
    )


def planner(problem):
    return ShortestPathPlanner.solving(Job(problem, Settings(), Devices()), blocks.split(problem, True))


@given(st.integers(0, 1000))
def test_going_part_of_a_shortest_way_leaves_the_rest_of_it(seed):
    rng = np.random.default_rng(seed)
    pillars = shapely.buffer(shapely.points(rng.uniform(1, 5, (5, 2))), 0.6, quad_segs=1)
    ways, x = Geodesics(FLOOR.difference(shapely.union_all(pillars)), GOAL), rng.uniform(0, 6, (40, 2))
    whole, share = ways.first_leg(x)[1], rng.random(40)
    np.testing.assert_allclose(ways.first_leg(ways.along(x, share))[1], (1 - share) * whole, atol=1e-6)
    np.testing.assert_allclose(ways.between(GOAL[None], x)[0], whole, atol=1e-6)


def test_the_optimum_is_the_closed_form_in_any_units():
    problem = walk(horizon=30, transport_weight=7)
    lengths = round_the_wall(problem.initial.sample(1 << 14, np.random.default_rng(1), "sobol"))
    assert planner(problem).cost[0] == pytest.approx(np.mean(lengths**2) / 2 / (30 / 7 + 1 / 50), rel=3e-4)


@pytest.mark.parametrize(
    "problem", [walk(3, [4.6, 1]), walk(running=[mfgtf.Congestion(1)])], ids=["best to stop at the wall", "congested"]
)
def test_it_declines_where_shortest_paths_are_not_the_optimum(problem):
    assert planner(problem) is None


@pytest.mark.long
def test_the_solved_crowd_goes_round_the_wall_at_the_least_cost():
    solution = mfgtf.solve(walk(), width=32)
    x = solution.problem.initial.sample(256, np.random.default_rng(1), "sobol")
    paths = [x]
    for step in range(200):
        paths.append(solution.transport(paths[-1], step / 200, (step + 1) / 200).position)
    paths = np.stack(paths, 1)
    cost = 100 * np.square(np.diff(paths, axis=1)).sum((1, 2)) + 25 * np.square(paths[:, -1] - GOAL).sum(1)
    assert cost.mean() == pytest.approx(np.mean(round_the_wall(x) ** 2) / 2 * 50 / 51, rel=0.02)
    assert shapely.covers(FLOOR.buffer(0.01), shapely.linestrings(paths)).mean() > 0.99
    assert (solution.report["planner"], solution.report["verdict"]) == ("shortest", "good")
