"""Floor plans as people save them."""

import json
import warnings

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import mfgtf
from mfgtf.geometry.region import Region

ROOM, WALL = shapely.box(0, 0, 10, 6), shapely.box(5, 0, 5.2, 5)


def collection(*features):
    entries = [
        {"type": "Feature", "geometry": shape and shape.__geo_interface__, "properties": own} for shape, own in features
    ]
    return json.dumps({"type": "FeatureCollection", "features": entries})


def walk(domain, start=(2, 2), goal=(8, 1), spread=0.1):
    return mfgtf.Problem(mfgtf.Gaussian(start, spread), terminal=[mfgtf.Quadratic(5, goal)], domain=domain)


@pytest.mark.parametrize(
    "plan",
    [
        collection((ROOM, None), (WALL, None)),
        collection((ROOM, {}), (shapely.box(5, -0.2, 5.2, 5), {})),
        collection((shapely.box(0, 0, 5, 6), {"kind": "room"}), (WALL, {"kind": "inner_wall"})),
        collection((ROOM, {"id": 1}), (shapely.LineString([(5, 0), (5, 5)]), {"id": 2})),
        shapely.GeometryCollection([ROOM, WALL]).wkt,
    ],
    ids=["on the floor", "sticking out", "beside the floor", "a line", "WKT"],
)
def test_a_wall_never_becomes_floor(plan):
    with pytest.raises(mfgtf.InputError, match="Which features are walls.*keys floor and walls"):
        walk(plan)


def test_rooms_that_a_door_joins_are_one_floor_and_the_user_is_told():
    plan = collection((shapely.box(0, 0, 5, 6), {}), (shapely.box(5.2, 0, 10, 6), {}), (shapely.box(4, 2, 6, 3), {}))
    with pytest.warns(UserWarning, match="all its features count as floor"):
        assert walk(plan).domain.region.shape.area == pytest.approx(59)


@pytest.mark.parametrize(
    ("wall", "keys"),
    [
        (WALL, 'walls = { kind = "wall" }'),
        (WALL, 'floor = { kind = ["Room"] }\nwalls = { kind = "wall" }'),
        (shapely.LineString([(5.1, 0), (5.1, 4.9)]), 'walls = { geometry = "LineString" }\nwall_thickness = 0.2'),
    ],
)
def test_a_key_says_which_features_are_walls(tmp_path, wall, keys):
    (tmp_path / "plan.geojson").write_text(collection((ROOM, {"kind": "room"}), (wall, {"kind": "wall"})))
    start = '[initial]\ntype = "uniform"\nfile = "plan.geojson"\n[[terminal]]\ntype = "quadratic"\ncenter = [8, 1]'
    (tmp_path / "floor.toml").write_text(f'[domain]\nfile = "plan.geojson"\n{keys}\n{start}')
    problem = mfgtf.read_problem(tmp_path / "floor.toml")
    for shape in (problem.domain.region.shape, problem.initial.whole.region.shape):
        assert shape.symmetric_difference(ROOM.difference(WALL)).area < 1e-9


def test_walls_alone_enclose_the_floor_and_a_wrong_choice_lists_the_values():
    plan = collection((ROOM.exterior.normalize().union(shapely.Point(0, 0)), {"kind": "wall"}))
    plan = plan.replace("LinearRing", "LineString")
    assert mfgtf.floor_plan(plan, walls={"kind": "wall"}, wall_thickness=0.2).area == pytest.approx(9.8 * 5.8)
    with pytest.raises(mfgtf.InputError, match="no feature has kind = 'walls'. Its values include wall"):
        mfgtf.floor_plan(plan, walls={"kind": "walls"})
    with pytest.raises(mfgtf.InputError, match="wall_thickness is missing"):
        mfgtf.floor_plan(plan, walls={"kind": "wall"})


def test_longitude_and_latitude_get_the_advice_to_project():
    with pytest.warns(UserWarning, match="longitude and latitude.*Project"):
        walk(shapely.box(10, 60, 10.00036, 60.00018), (10.0001, 60.0001), (10.0003, 60.0001), 1e-11)


@pytest.mark.parametrize(
    ("plan", "named"),
    [
        (shapely.multipolygons([shapely.force_3d(ROOM - WALL, 0), shapely.force_3d(ROOM, 3.5)]).wkt, "height 3.5"),
        (collection((ROOM - WALL, {"level": 0}), (ROOM, {"level": 1})), "level 0; level 1"),
    ],
    ids=["heights", "levels"],
)
def test_storeys_are_named_and_not_merged(plan, named):
    with pytest.raises(mfgtf.InputError, match=named):
        walk(plan)


def test_a_closed_room_with_a_few_of_the_crowd_is_named():
    floor = ROOM.union(shapely.box(11, 0, 12.54, 1.54))
    with pytest.warns(UserWarning, match=r"3.\d% of the crowd starts in the closed room at \(11.\d+, 0.\d+\)"):
        problem = mfgtf.Problem(mfgtf.Uniform(floor), terminal=[mfgtf.Quadratic(5, [8, 1])], domain=floor)
    assert "closed room" in problem.domain.cautions[0]


@pytest.mark.parametrize(
    ("plan", "area"),
    [
        ("POLYGON ((0 0, 10 0, 10 6, 0 6, 0 0), (4 2, 5 2, 5 3, 4 3, 4 2), (5 2, 6 2, 6 3, 5 3, 5 2))", 58),
        ("POLYGON ((0 0, 10 0, 10 6, 0 6, 0 0), (4 0, 5 0, 5 3, 4 3, 4 0))", 57),
        (collection((ROOM, {}), (None, {"note": "surveyed in May"})), 60),
        (f"SRID=25832;{ROOM.wkt}", 60),
    ],
    ids=["holes that meet", "a hole at the edge", "no geometry", "SRID"],
)
def test_what_other_tools_write_is_read(plan, area):
    with warnings.catch_warnings(action="error"):
        assert walk(plan).domain.region.shape.area == area


@pytest.mark.parametrize("plan", ["CurvePolygon (CircularString (0 0, 9 0, 0 0))", f"MultiSurface ({ROOM.wkt})"])
def test_curves_are_refused_with_the_remedy(plan):
    with pytest.raises(mfgtf.InputError, match="straight sides"):
        walk(plan)


@given(st.integers(0, 1000))
def test_a_reflected_step_stays_on_the_floor_and_is_no_longer(seed):
    floor, rng = Region("floor", ROOM - WALL), np.random.default_rng(seed)
    starts = mfgtf.Uniform(floor).sample(200, rng)
    steps = rng.normal(size=starts.shape)
    ends = floor.reflected(starts, starts + steps)
    assert (
        floor.contains(ends).all()
        and (np.linalg.norm(ends - starts, axis=1) <= np.linalg.norm(steps, axis=1) + 1e-9).all()
    )
    np.testing.assert_allclose(floor.reflected(np.array([[4.5, 1]]), np.array([[5.5, 2]])), [[4.5, 2]])
