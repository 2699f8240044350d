"""Floor plans as people save them."""

import json
import warnings

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from shapely import affinity, box

import mfgtf
from mfgtf.errors import admitted
from mfgtf.grid.triangles import Triangles
from mfgtf.problem.geometry.region import Region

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


def test_rooms_that_a_door_joins_are_one_floor():
    plan = collection((shapely.box(0, 0, 5, 6), {}), (shapely.box(5.2, 0, 10, 6), {}), (shapely.box(4, 2, 6, 3), {}))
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


def test_longitude_and_latitude_are_refused_with_the_advice_to_project():
    with pytest.raises(mfgtf.InputError, match="longitude and latitude.*Project"):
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


def test_a_stored_problem_opens_although_a_new_one_would_be_refused():
    with admitted():
        assert walk(box(10, 60, 10.00036, 60.00018), (10.0001, 60.0001), (10.0003, 60.0001), 1e-11).domain


def storeys(key="level", levels=(0, 1), both=None):
    rooms = [(box(0, 0, 10, 4), {"type": "room", key: level}) for level in ([both] if both else levels)]
    walls = zip((box(2, 0, 2.5, 3), box(7, 1, 7.5, 4)), levels, strict=True)
    return collection(*rooms, *((wall, {"type": "wall", key: level}) for wall, level in walls))


@pytest.mark.parametrize("both", [None, "0;1", "0-1", [0, 1]], ids=str)
@pytest.mark.parametrize(
    ("floor", "walls"),
    [
        ({"type": "room", "level": 0}, {"type": "wall"}),
        ({"level": "0"}, {"type": "wall"}),
        (None, {"type": "wall", "level": 0}),
    ],
)
def test_a_storey_has_its_own_walls_alone(floor, walls, both):
    plan = mfgtf.floor_plan(storeys(both=both), floor, walls)
    assert plan.symmetric_difference(box(0, 0, 10, 4) - box(2, 0, 2.5, 3)).area < 1e-9


def test_walls_at_another_height_are_another_storeys():
    rooms = [(shapely.force_3d(box(0, 0, 10, 4), z), {"name": name}) for z, name in ((0, "down"), (3, "up"))]
    walls = [(shapely.force_3d(box(x, 0, x + 0.5, 3), z), {"type": "wall"}) for x, z in ((2, 0), (7, 3))]
    plan = mfgtf.floor_plan(collection(*rooms, *walls), {"name": "up"}, {"type": "wall"})
    assert plan.area == 38.5 and plan.contains(shapely.Point(2.2, 1))


@pytest.mark.parametrize(
    ("plan", "keys", "question"),
    [
        (storeys(), {"floor": {"level": 0}}, "Which features are walls"),
        (storeys(), {"floor": {"level": 0, "type": "room"}}, "Which features are walls"),
        (storeys("etage"), {"floor": {"etage": 0}}, "Which features are walls"),
        (storeys("etage"), {"floor": {"etage": 0}, "walls": {"type": "wall"}}, "Add etage to walls"),
        (storeys(), {"walls": {"type": "wall"}}, "storeys above each other"),
    ],
    ids=range(5),
)
def test_a_choice_that_would_lose_or_add_a_wall_is_asked_about(plan, keys, question):
    with pytest.raises(mfgtf.InputError, match=question):
        mfgtf.floor_plan(plan, **keys)


@pytest.mark.parametrize("door", [shapely.LineString([(5, 1), (5, 2)]), box(4.8, 1, 5.2, 2)], ids=["line", "polygon"])
def test_the_user_says_whether_a_shared_edge_is_a_wall_and_where_its_openings_are(tmp_path, door):
    rooms = [(box(0, 0, 5, 4), {"category": "room"}), (box(5, 0, 10, 4), {"category": "room"})]
    with pytest.raises(mfgtf.InputError, match=r"share an edge, as at \(5, 2\).*shared_edges"):
        walk(collection(*rooms))
    assert mfgtf.floor_plan(collection(*rooms), shared_edges="open").equals(box(0, 0, 10, 4))
    (tmp_path / "plan.geojson").write_text(collection(*rooms, (door, {"category": "pedestrian"})))
    keys = 'shared_edges = "walls"\nwall_thickness = 0.2\nopenings = { category = "pedestrian" }'
    start = '[initial]\ntype = "uniform"\nfile = "plan.geojson"\n[[terminal]]\ntype = "quadratic"\ncenter = [8, 1]'
    (tmp_path / "floor.toml").write_text(f'[domain]\nfile = "plan.geojson"\n{keys}\n{start}')
    wanted = box(0, 0, 10, 4) - box(4.9, 0, 5.1, 1) - box(4.9, 2, 5.1, 4)
    assert mfgtf.read_problem(tmp_path / "floor.toml").domain.region.shape.symmetric_difference(wanted).area < 1e-6


@pytest.mark.parametrize("end", [(6, 1e-6), (6 + 1e-6, 1e-6), (6 - 1e-6, 1e-6), (6, -1e-6)], ids=str)
def test_an_outline_that_all_but_closes_is_closed(end):
    corners = [(6, 0), (9, 0), (9, 4), (6, 4), end]
    plan = collection((shapely.LineString(box(0, 0, 5, 4).exterior), {"a": 1}), (shapely.LineString(corners), {"a": 1}))
    assert mfgtf.floor_plan(plan, floor={"a": 1}).area == pytest.approx(32, abs=1e-3)
    assert mfgtf.floor_plan(f"POLYGON (({', '.join(f'{x} {y}' for x, y in corners)}))").area == pytest.approx(
        12, abs=1e-3
    )


def test_a_wider_gap_is_named():
    closed, ajar = (
        shapely.LineString(box(0, 0, 5, 4).exterior),
        shapely.LineString([(6, 0), (9, 0), (9, 4), (6, 4), (6, 0.3)]),
    )
    with pytest.raises(mfgtf.InputError, match=r"ends at \(6, 0(.3)?\)"):
        mfgtf.floor_plan(plan := collection((closed, {"a": 1}), (ajar, {"a": 1})), floor={"a": 1})
    with pytest.raises(mfgtf.InputError, match=r"gap in the walls round \(7.\d+, "):
        mfgtf.floor_plan(plan, walls={"a": 1}, wall_thickness=0.1)


@pytest.mark.parametrize(
    ("rings", "area"),
    [
        ([(0, 0, 5, 4), (6, 0, 9, 4)], 32),
        ([(0, 0, 5, 4), (5, 0, 9, 4)], 36),
        ([(1, 1, 2, 2), (0, 0, 5, 4), (6, 0, 9, 4), (7, 1, 8, 3)], 29),
    ],
)
def test_every_outer_ring_of_a_polygon_counts(rings, area):
    plan = {"type": "Polygon", "coordinates": [list(box(*ring).exterior.coords) for ring in rings]}
    assert mfgtf.floor_plan(plan).area == area


@pytest.mark.parametrize("ring", [[[0, 0], [6, 4], [6, 0], [0, 4], [0, 0]], [[0, 0], [1, 1]]], ids=["crossed", "short"])
def test_a_broken_polygon_matters_only_on_the_storey_that_is_picked(ring):
    plan = json.loads(collection((ROOM, {"level": 0}), (ROOM, {"level": 1})))
    plan["features"][1]["geometry"]["coordinates"] = [ring]
    assert mfgtf.floor_plan(plan, floor={"level": 0}).area == 60
    with pytest.raises(mfgtf.InputError, match="not a valid polygon|cannot be read"):
        mfgtf.floor_plan(plan, floor={"level": 1})


@pytest.mark.parametrize("angle", [17, 33, 58])
@pytest.mark.parametrize(("offset", "decimals"), [(0, 17), (0, 6), (5.6e6, 17), (5.6e6, 3)])
def test_turned_rooms_that_touch_have_no_cracks(angle, offset, decimals):
    rooms = [box(0, 0, 10, 2), box(0, 2, 3.3, 6), box(3.3, 2, 7.1, 5), box(7.1, 2, 10, 6)]
    turned = [
        shapely.transform(affinity.rotate(r, angle, (0, 0)), lambda p: np.round(p + offset, decimals)) for r in rooms
    ]
    plans = [mfgtf.floor_plan(collection(*((room, {}) for room in turned)), shared_edges="open")]
    plans += [mfgtf.floor_plan(shapely.MultiPolygon(turned)), mfgtf.floor_plan(shapely.union_all(turned))] * (
        decimals > 3
    )
    for plan in plans:
        assert plan.geom_type == "Polygon" and plan.length == pytest.approx(34, abs=0.02)
        mesh = Triangles(affinity.translate(plan, -offset, -offset), lambda points: np.full(len(points), 0.5))
        assert mesh.areas.sum() == pytest.approx(56.2, abs=0.02)


def test_rows_off_the_floor_are_counted_and_refused():
    rows = np.random.default_rng(0).uniform([1, 1], [4, 5], (200, 2))
    rows[:60, 0] -= 5
    with pytest.raises(mfgtf.InputError, match="60 of the 200 rows of initial lie off the floor"):
        mfgtf.Problem(mfgtf.Points(rows), terminal=[mfgtf.Quadratic(5, [8, 1])], domain=ROOM)


@pytest.mark.parametrize("file", ["plan.DXF", "plan.txt"])
def test_a_dxf_file_is_refused_with_the_way_to_convert_it(tmp_path, file):
    (tmp_path / file).write_text("  0\nSECTION\n  2\nHEADER\n  0\nENDSEC\n")
    (tmp_path / "p.toml").write_text(f'[domain]\nfile = "{file}"\n[initial]\ntype = "gaussian"')
    with pytest.raises(mfgtf.InputError, match="DXF cannot be read.*ogr2ogr"):
        mfgtf.read_problem(tmp_path / "p.toml")


@pytest.mark.parametrize(
    ("opening", "closing"), [("GEOMETRYCOLLECTION (", ")"), ('{"type": "GeometryCollection", "geometries": [', "]}")]
)
def test_a_plan_that_is_nested_without_end_is_refused(opening, closing):
    with pytest.raises(mfgtf.InputError, match="nested over|cannot be read"):
        mfgtf.floor_plan(opening * 100_000 + closing * 100_000)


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
