import json
from unittest.mock import Mock

import numpy as np
import pytest
import shapely
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from numba.core import caching

import mfgtf
from mfgtf import InputError, Uniform
from mfgtf.floors.buckets import Buckets
from mfgtf.floors.evacuation import emptying, equilibrium
from mfgtf.floors.mesh import Mesh
from mfgtf.floors.native import native
from tests.problems import ROOT, evacuation

ROOM, DOOR, FLOW = shapely.box(0, 0, 6, 6), [(6, 2.5), (6, 3.5)], 1.4 * 3.76 / 4


def emptied(problem):
    mesh = Mesh.of(problem.domain.region.shape, problem.exits, problem.jam_density**-0.5)
    return equilibrium.solved(problem, mesh, lambda _: None, lambda: False)


def test_a_corridor_empties_as_the_fan_of_lighthill_and_whitham_has_it():
    """Until the back of the crowd catches up, the density at the far end is that of a fan from the front."""
    run = emptied(evacuation(shapely.box(0, 0, 30, 2), [[(30, 0), (30, 2)]], 48, Uniform(low=[0, 0], high=[8, 2])))
    times = np.array([run.time_of(share) for share in (0.2, 0.5, 0.9)])
    gone = 2 * FLOW * (times - 22 / 1.4) ** 2 / times
    np.testing.assert_allclose(gone / 48, [0.2, 0.5, 0.9], atol=0.025)


@given(st.floats(0, 2 * np.pi), st.sampled_from([0, 5e5]), st.floats(0.6, 3))
def test_the_time_to_an_exit_across_an_empty_floor_is_the_distance_over_the_speed(angle, offset, width):
    def placed(shape):
        return shapely.affinity.translate(shapely.affinity.rotate(shape, angle, (0, 0), True), offset, 11 * offset)

    door = placed(shapely.LineString([(6, 1), (6, 1 + width)]))
    mesh = Mesh.of(placed(ROOM), [door], 0.5)
    opening = np.linalg.norm(mesh.normals[mesh.neighbours == -2], axis=1).sum()
    assert opening == pytest.approx(width, rel=1e-3)
    phi = equilibrium.Sweeper(mesh, 2.0)(np.ones(len(mesh.cells)))
    np.testing.assert_allclose(2 * phi, shapely.distance(door, shapely.points(mesh.vertices + mesh.origin)), atol=0.15)


def test_a_step_past_a_jamb_is_through_the_door_and_not_into_the_wall():
    mesh = Mesh.of(ROOM, [shapely.LineString(DOOR)], 0.5)
    x = np.c_[np.linspace(6.01, 6.1, 20), np.tile([2.501, 3.499], 10)] - mesh.origin
    cells, depths = Buckets(mesh.vertices[mesh.cells], mesh.neighbours).found(tf.constant(x))
    assert ((mesh.neighbours[cells] < -1) & (depths.numpy() < 0)).any(1).all()


def test_the_foreseen_time_through_a_thickening_crowd_converges_as_the_steps_shorten():
    """At a speed of 1 / (1 + t/4), a way of length d takes 4·(exp(d/4) − 1)."""
    mesh = Mesh.of(ROOM, [shapely.LineString([(6, 0), (6, 6)])], 0.5)
    sweeper, truth = equilibrium.Sweeper(mesh, 1.0), 4 * np.expm1((6 - mesh.vertices[:, 0]) / 4)
    rough, close = (
        np.abs(sweeper.foreseen(times, np.outer(1 + times / 4, np.ones(len(mesh.cells))))[0] - truth).mean()
        for times in (np.linspace(0, 40, 41), np.linspace(0, 40, 321))
    )
    assert close < rough / 3 and close < 0.05 * truth.mean()  # the rest is the triangles' error


@pytest.mark.slow
@pytest.mark.xdist_group("serving")
def test_two_doors_run_full_and_share_the_people_by_their_widths(trained):
    exits = (report := trained("evacuation")[0].report)["exits"]
    assert report["verdict"] != "poor" and exits["all_arrived"] - 90 / (1.8 * FLOW) < exits["all_arrived_error"] < 4
    assert all(abs(own["share"] - own["width"] / 1.8) < own["share_error"] < 0.04 for own in exits["goals"])
    assert 0 < exits["all_arrived"] - 90 / (1.8 * FLOW) < 3  # the doors take a moment to fill, and to clear
    assert [own["share"] for own in exits["goals"]] == pytest.approx([1 / 3, 2 / 3], abs=0.03)
    assert [own["peak_flow"] / FLOW for own in exits["goals"]] == pytest.approx([0.6, 1.2], rel=0.005)


@pytest.mark.slow
@pytest.mark.xdist_group("serving")
def test_people_who_follow_the_velocity_keep_to_the_floor_and_leave_as_the_density_and_phi_say(trained):
    solution, step = trained("evacuation")[0], 0.04
    problem, region = solution.problem, solution.problem.domain.region
    x = problem.initial.sample(1024, np.random.default_rng(1), "sobol")
    told, left, inside, strayed = solution.phi(x, 0), np.zeros(len(x)), np.ones(len(x), bool), np.zeros(len(x), bool)
    for t in np.arange(0, 50, step):
        x[inside] += step * solution.velocity(x[inside], t)
        inside &= ~shapely.dwithin(shapely.MultiLineString(problem.exits), shapely.points(x), 0.03)
        strayed |= inside & ~shapely.dwithin(region.shape, shapely.points(x), 0.02)
        left += step * inside
    assert not inside.any() and strayed.mean() <= 0.002
    assert left.mean() == pytest.approx(told.mean(), rel=0.03)
    everywhere = Uniform(region=region.shape).sample(1 << 15, np.random.default_rng(0), "sobol")
    for t in (0, 10, 25):
        assert solution.density(everywhere, t).mean() * region.shape.area == pytest.approx(
            90 * np.mean(left > t), abs=2.5
        )
    ends = solution.transport(problem.initial.sample(50, np.random.default_rng(2))).position
    assert shapely.dwithin(shapely.MultiLineString(problem.exits), shapely.points(ends), 1e-6).all()
    assert not solution.density([[4, 3], [-1, 3]], 1).any() and not solution.trusted([[4, 3]], 1).any()


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: evacuation(ROOM.union(shapely.box(7, 0, 9, 2)), [DOOR], 30), r"room at \(8.*no way out"),
        (lambda: evacuation(ROOM, [[(5.8, 2), (5.8, 3)]], 30), "not on the floor's outline: it lies up to 0.2 from it"),
        (lambda: evacuation(ROOM, [[(6, 5), (6, 7)]], 30), "not on the floor's outline"),
        (lambda: evacuation(ROOM, [DOOR, [(6, 3), (6, 4)]], 30), "Two exits overlap"),
        (lambda: evacuation(ROOM, [DOOR], 150), "denser than a jam: 4.17"),
        (lambda: evacuation(ROOM, [DOOR], 100, horizon=60), "too short for everyone.*that takes 76"),
        (
            lambda: emptied(evacuation(shapely.box(-10, 2, 6, 8) - shapely.box(-8, 4, 6, 6), [DOOR], 5, horizon=15)),
            "too short for everyone.*about 2",
        ),
        (lambda: evacuation(ROOM, [DOOR], 30, diffusion=0.1), "An evacuation takes no diffusion"),
        (lambda: evacuation(ROOM, [DOOR], 30, jam_density=None), "jam_density is missing"),
    ],
)
def test_a_building_that_cannot_empty_says_why(state, message):
    with pytest.raises(InputError, match=message):
        state()


def test_exits_are_picked_among_a_plans_features(tmp_path):
    shapes = {"room": ROOM, "exit": shapely.LineString(DOOR)}
    features = [
        {"type": "Feature", "properties": {"type": kind}, "geometry": own.__geo_interface__}
        for kind, own in shapes.items()
    ]
    (tmp_path / "plan.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    (tmp_path / "room.toml").write_text("""
people = 30
horizon = 100
initial = { type = "uniform", low = [0, 0], high = [6, 6] }
domain = { file = "plan.geojson", exits = { type = "exit" } }
transport = { max_speed = 1.4, jam_density = 3.76 }
""")
    problem = mfgtf.read_problem(tmp_path / "room.toml")
    assert problem.domain.region.shape.equals(ROOM) and problem.exits[0].equals(shapes["exit"])


@pytest.mark.long
def test_the_school_empties_no_sooner_than_its_doors_allow():
    report = mfgtf.solve(mfgtf.read_problem(ROOT / "examples" / "school.toml")).report
    assert report["verdict"] != "poor" and 1 < report["exits"]["all_arrived"] / (330 / (2.6 * FLOW)) < 1.2


def small_room(metre=1):
    floor, door = shapely.box(0, 0, 6 * metre, 4 * metre), metre * np.array([(6, 1.5), (6, 2.5)])
    keys = {"people": 40, "horizon": 300, "max_speed": 1.4, "jam_density": 3.76}
    return mfgtf.Problem(Uniform(floor), domain=floor, exits=shapely.LineString(door), **keys)


def test_a_room_in_millimetres_is_refused_before_any_triangle_is_cut():
    with pytest.raises(InputError, match="too short .* from every exit.* millimetres"):
        small_room(1000)


@pytest.mark.long
def test_a_run_that_is_stopped_while_it_is_judged_resumes_and_goes_to_tflite(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(emptying, "assess", Mock(side_effect=KeyboardInterrupt))
        mfgtf.solve(small_room(), tmp_path / "run")
    monkeypatch.setattr(equilibrium, "solved", None)
    solution = mfgtf.solve(small_room(), tmp_path / "run")
    from ai_edge_litert.interpreter import Interpreter

    lite = Interpreter(str(solution.export_tflite(tmp_path / "room.tflite"))).get_signature_runner("velocity")
    x, t = np.float32([[2, 1], [5, 2]]), np.float32([1, 4])
    np.testing.assert_allclose(lite(x=x, t=t)["velocity"], solution.velocity(x, t), atol=1e-3)


def test_the_loops_compile_where_numba_has_no_folder_to_keep_them_in(monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    assert native(lambda x: 2 * x)(2) == 4


@pytest.mark.long
def test_a_room_whose_one_door_runs_full_is_good_though_people_queue():
    report = mfgtf.solve(evacuation(ROOM, [DOOR], 70)).report
    assert report["verdict"] == "good" and report["exits"]["all_arrived"] == pytest.approx(70 / FLOW, rel=0.015)
