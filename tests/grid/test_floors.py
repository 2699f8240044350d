"""Triangles and the solvers on them, against areas, closed forms and shortest paths."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import mfgtf
from mfgtf.floors.crowded import hjb
from mfgtf.floors.mesh import Mesh
from mfgtf.grid.options import GridSettings
from mfgtf.grid.refinement import solve_on_floor
from mfgtf.grid.solver import solve_on_grid
from mfgtf.grid.triangles import Triangles
from tests import truth
from tests.floors.test_shortest import FLOOR, GOAL, cluttered


@given(st.integers(0, 1000), st.floats(0.3, 2))
def test_the_triangles_cover_the_floor_and_nothing_else(seed, size):
    floor = cluttered(np.random.default_rng(seed))[0]
    triangles = Triangles(floor, lambda x: size * (0.3 + x[:, 0] / 8))
    assert triangles.areas.sum() == pytest.approx(floor.area, rel=1e-9)
    assert shapely.covers(floor.buffer(1e-8), shapely.polygons(triangles.corners)).all()
    mesh = Mesh(np.zeros(2), triangles.vertices, triangles.cells.reshape(-1, 3), [])
    assert np.linalg.norm(mesh.normals[mesh.neighbours < 0], axis=1).sum() == pytest.approx(floor.length)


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


def test_the_way_round_a_wall_is_the_shortest_within_the_stated_error():
    start = mfgtf.Uniform(low=[1, 1], high=[3, 3])
    found = solve_on_floor(mfgtf.Problem(start, terminal=[mfgtf.Quadratic(5, GOAL)], domain=FLOOR), tolerance=0.02)
    ways = truth.shortest_ways(FLOOR, GOAL[None], start.sample(512, np.random.default_rng(0), "sobol"))
    assert abs(found.objective - np.mean(ways**2) / 2 * 5 / 6) < found.error < 0.03 * found.objective


def programme(floor, size, goal, diffusion=0.0, **options):
    problem = mfgtf.Problem(mfgtf.Uniform(floor), terminal=[mfgtf.Quadratic(5, goal)], domain=floor, **options)
    triangles = Triangles(floor, lambda x: size + 0 * x[:, 0])
    mesh = Mesh(np.zeros(2), triangles.vertices, triangles.cells.reshape(-1, 3), [])
    own = hjb.Programme(hjb.Floor(problem, diffusion * np.eye(2), np.inf), mesh, np.sin(np.linspace(0, np.pi / 2, 33)))
    return own, own.costs_to_go(*own.marginals(np.ones((33, len(mesh.vertices)))))


def test_the_sweep_tends_to_the_cost_of_the_shortest_way_from_anywhere():
    """A few do better by stopping behind the wall, so the median counts."""
    x, errors = mfgtf.Uniform(FLOOR).sample(200, np.random.default_rng(0)), []
    wanted = truth.shortest_ways(FLOOR, GOAL[None], x) ** 2 / 2 * 5 / 6
    for size in (0.4, 0.1):
        own, phi = programme(FLOOR, size, GOAL)
        errors.append(np.median(np.abs(own.mesh.interpolation(x) @ phi[0] / wanted - 1)))
    assert errors[1] < min(0.04, errors[0] / 3)


def test_far_from_the_walls_a_noisy_sweep_in_a_wind_is_riccatis():
    """Φ = 5|x + (1 − t)f|²/2(1 + 5(1 − t)) + 2ν log(1 + 5(1 − t)), and the crowd's mean goes straight."""
    wind = np.array([0.5, -0.2])
    own, phi = programme(shapely.box(-3, -3, 3, 3), 0.12, [0, 0], 0.1, drift=lambda x, t: wind + 0 * x)
    x, inner = own.mesh.vertices, np.abs(own.mesh.vertices).max(1) < 1.5
    wanted = 5 / 12 * np.square(x + wind).sum(1) + 0.2 * np.log(6)
    np.testing.assert_allclose(phi[0][inner], wanted[inner], atol=0.02)
    first = np.exp(-np.square(x - [1, 1]).sum(1) / 0.2)
    last = own.densities(phi, first / (first @ own.volume))[-1] * own.volume
    np.testing.assert_allclose(last @ x, ([1, 1] + wind) / 6, atol=0.02)


@pytest.mark.parametrize("angle", [25, 70])
def test_a_turned_corridor_has_no_slivers_along_its_walls(angle):
    floor = shapely.affinity.rotate(shapely.box(0, 0, 3.5, 0.23), angle)
    triangles = Triangles(floor, lambda x: np.full(len(x), 0.06))
    assert triangles.areas.min() > 1e-5 and triangles.areas.sum() == pytest.approx(floor.area, rel=1e-6)


@pytest.mark.long
def test_a_noisy_corridor_costs_the_same_when_it_is_turned():
    def cost(angle):
        floor, goal = (
            shapely.affinity.rotate(own, angle, (0, 0)) for own in (shapely.box(0, 0, 30, 2), shapely.Point(29, 1))
        )
        pull = mfgtf.Quadratic(0.5, goal.coords[0])
        report = mfgtf.solve(mfgtf.Problem(mfgtf.Uniform(floor), terminal=[pull], diffusion=1, domain=floor)).report
        assert report["verdict"] == "good"
        return report["objective"]

    assert cost(25) == pytest.approx(cost(0), rel=0.01)
