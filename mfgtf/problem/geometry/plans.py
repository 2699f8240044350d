"""The floor of a plan: its rooms joined, and its walls taken out. No room is lost, and no wall, without a question."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfgtf import checks
from mfgtf.errors import InputError, refuse, suggestion
from mfgtf.problem.geometry import features, picking
from mfgtf.problem.geometry.features import Feature, extent, place
from mfgtf.problem.geometry.picking import DOOR_WORDS, STOREY_KEYS, WALL_WORDS

COVERED = 0.5  # of a polygon's area: with more inside the others, it may be a wall drawn on the floor
HAIRLINE = 2e-6  # of a plan's size: a crack or a sliver that only rounding can have made
TOUCHING = 2e-4  # of its size: rooms that are nearer share an edge, as those drawn to the millimetre do
SHARED_EDGES = ("walls", "open")
ASK = "Say which with the keys floor and walls of [domain], or in Python with mfgtf.floor_plan"
SQUARE: Any = {"cap_style": "square", "join_style": "mitre"}


def floor_plan(
    plan: Any,
    floor: Any = None,
    walls: Any = None,
    wall_thickness: float | None = None,
    shared_edges: str | None = None,
    openings: Any = None,
) -> Any:
    """Return the floor of a plan as a shapely polygon, with its walls taken out.

    Args:
        plan: GeoJSON (a dict or its text), WKT, or anything with a `__geo_interface__`.
        floor: the features that are floor, by their properties: `{"type": ["room", "door"], "level": 0}`. By default
            all but the walls, or else all that the walls enclose. Lines count by what they enclose.
        walls: likewise, the features that are walls.
        wall_thickness: of those that are lines, and of shared edges.
        shared_edges: whether an edge that two rooms share is one of the `"walls"`, or `"open"`.
        openings: the features that are ways through walls: polygons, or lines along the wall.
    """
    return walkable("plan", plan, floor, walls, wall_thickness, shared_edges, openings)


def walkable(
    name: str,
    plan: Any,
    floor: Any = None,
    walls: Any = None,
    wall_thickness: float | None = None,
    shared_edges: str | None = None,
    openings: Any = None,
    apart: Any = None,
) -> Any:
    """See `floor_plan`. `name` is the field that errors blame, and `apart` picks features that are exits."""
    import shapely

    if shared_edges not in (None, *SHARED_EDGES):
        raise InputError(f"shared_edges is {shared_edges!r}. {suggestion(str(shared_edges), SHARED_EDGES)}")
    found = features.read(name, plan)
    exits = picking.exits(found, apart, None) if apart else []
    picked = picking.pick(
        name, [own for own in found if not any(own is door for door in exits)], floor, walls, openings
    )
    if not (picked.floor or picked.walls):
        return shapely.Polygon()
    size = extent([feature.shape for feature in picked.floor + picked.walls])
    _require_only_floor(name, picked.floor, floor or {}, size)
    solid = [_thick(feature.shape, wall_thickness) for feature in picked.walls]
    rooms = [room for room in picked.floor if room.shape.area] + _outlined(name, picked.floor, size)
    rooms = rooms or _enclosed(name, shapely.union_all(solid), size)
    _require_no_walls_among(name, picked.left_out, rooms, size)
    if edges := _shared(rooms, size):
        if not shared_edges:
            raise InputError(
                f"{name} has rooms that share an edge, as at {place(edges[0].centroid.coords[0], size)}. Is such an "
                'edge a wall? Set shared_edges to "open"; or to "walls", with wall_thickness and the doors as '
                "openings. These are keys of [domain], and arguments of mfgtf.floor_plan."
            )
        solid += [_thick(edge, wall_thickness) for edge in edges if shared_edges == "walls"]
    doors = [_doorway(feature.shape, wall_thickness) for feature in picked.openings]
    areas = [room.shape for room in rooms]
    shape = _mended(areas[0] if len(areas) == 1 else shapely.union_all(areas), size * (TOUCHING if edges else HAIRLINE))
    if doors:  # one that is drawn in an outer wall leads nowhere
        shape = shape.union(shapely.union_all(doors).intersection(shape.convex_hull))
    if solid:
        shape = shape.difference(shapely.union_all(solid).difference(shapely.union_all(doors)))
    return _mended(shape, HAIRLINE * size) if solid or doors else shape


def exits_of(name: str, plan: Any, wanted: Mapping[str, Any], floor: Any) -> Any:
    """Return the features of a plan that have the `wanted` properties, on any storey that `floor` names."""
    import shapely

    return shapely.GeometryCollection([own.shape for own in picking.exits(features.read(name, plan), wanted, floor)])


def require_lengths(name: str, shape: Any) -> None:
    """A small plan far from the origin, within the globe's range, is in longitude and latitude."""
    corners = np.abs(np.reshape(shape.bounds, (2, 2)))
    if extent(shape) < min(0.5, corners.max() / 50) and corners.max() <= 180 and corners.max(0).min() <= 90:
        refuse(
            f"{name} looks like longitude and latitude, and degrees are not lengths. Project it to metres first, as "
            "GeoPandas does with to_crs(estimate_utm_crs()). If these are lengths, move the plan to the origin."
        )


def _thick(wall: Any, thickness: float | None) -> Any:
    if wall.area:
        return wall
    if thickness is None:
        raise InputError("wall_thickness is missing, and some walls are lines. Give it, in the plan's lengths.")
    return wall.buffer(checks.positive("wall_thickness", thickness) / 2, **SQUARE)


def _doorway(opening: Any, thickness: float | None) -> Any:
    """Return an opening as an area that goes right through its wall."""
    if opening.area:
        return opening
    if not opening.length or thickness is None:
        raise InputError("openings must be polygons, or else lines along a wall of a stated wall_thickness.")
    return opening.buffer(0.55 * checks.positive("wall_thickness", thickness), cap_style="flat", join_style="mitre")


def _mended(shape: Any, width: float) -> Any:
    """Return a shape without cracks and slivers that are narrower than `width`. One that has none stays as it is."""
    import shapely

    if shape.is_empty:
        return shape
    corner = np.array(shape.bounds[:2])  # buffers lose digits far from the origin
    near = shapely.transform(shape, lambda points: points - corner)
    whole = near.buffer(width / 2, **SQUARE).buffer(-width, **SQUARE).buffer(width / 2, **SQUARE).simplify(width)
    if abs(whole.length - near.length) < 1e-3 * extent(shape):
        return shape
    return shapely.make_valid(shapely.transform(whole, lambda points: points + corner), method="structure")


def _outlined(name: str, ground: list[Feature], size: float) -> list[Feature]:
    """Return the rooms that the floor's lines enclose. Ends that all but meet are joined."""
    import shapely

    lines = shapely.force_2d([feature.shape for feature in ground if feature.shape.geom_type.startswith("Line")])
    if not len(lines):
        return []
    ends = np.concatenate([shapely.get_point(lines, at) for at in (0, -1)])
    pairs = shapely.STRtree([*ends, *lines]).query(ends, "dwithin", TOUCHING * size)
    gaps = shapely.shortest_line(ends[pairs[0]], np.array([*ends, *lines])[pairs[1]])
    # A bridge overshoots a little, since rounding could leave it short of the line that it is to meet.
    steps = shapely.get_coordinates(gaps[shapely.length(gaps) > 0]).reshape(-1, 2, 2)
    bridges = [shapely.LineString([end, met, met + (met - end) / 2]) for end, met in steps]
    cells, cuts, dangles, _ = shapely.polygonize_full([shapely.union_all([*lines, *bridges])])
    for loose in (part for part in (*dangles.geoms, *cuts.geoms) if part.length > 2 * TOUCHING * size):
        free = min(
            shapely.get_point(loose, [0, -1]), key=lambda end: shapely.dwithin(lines, end, TOUCHING * size).sum()
        )
        raise InputError(
            f"{name} has a line of the floor that encloses nothing: it ends at {place(free.coords[0], size)}. Close "
            "the gap there, or pick the line with the key walls."
        )
    rooms = [cell for cell in cells.geoms if cell.area > TOUCHING * size * cell.length / 2]
    return [Feature(room, {}, -1 - index) for index, room in enumerate(rooms)]


def _enclosed(name: str, solid: Any, size: float) -> list[Feature]:
    """Return all that walls enclose, unless a gap in them leaves a room outside."""
    import shapely

    def filled(shape: Any) -> Any:
        return shapely.union_all(shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(shape))))

    inside = filled(_mended(solid, TOUCHING * size))
    for gap in (size / 200, size / 20):
        wider = solid.buffer(gap / 2, **SQUARE)
        for room in shapely.get_parts(filled(wider).difference(wider)):
            if room.area > gap**2 and not inside.contains(room.representative_point()):
                spot = place(room.representative_point().coords[0], size)
                raise InputError(f"{name} has a gap in the walls round {spot}. Close it, or draw the floor too.")
    return [Feature(inside, {})]


def _shared(rooms: list[Feature], size: float) -> list[Any]:
    """Return the lines along which one feature ends and another begins. A door's own edges are no walls."""
    import shapely.ops

    rooms, near = [room for room in rooms if not picking.saying(DOOR_WORDS, room)], TOUCHING * size
    shapes, edges = [room.shape for room in rooms], []
    for one, other in shapely.STRtree(shapes).query(shapes, "dwithin", near).T:
        if rooms[one].number < rooms[other].number:
            along = shapes[one].boundary.intersection(shapes[other].boundary.buffer(near, **SQUARE))
            along = [part for part in shapely.get_parts(shapely.line_merge(along)) if part.length > 10 * near]
            both = shapes[one].intersection(shapes[other]).buffer(-near).buffer(3 * near)  # overlapping, they are one
            edges += [part for part in along if not both.covers(part)]
    hook = near * (1 + 1e-6)  # by which a line turns the corner at each end
    return [edge if edge.is_closed else shapely.ops.substring(edge, hook, edge.length - hook) for edge in edges]


def _require_no_walls_among(name: str, left_out: list[Feature], rooms: list[Feature], size: float) -> None:
    import shapely

    if left_out:
        floor = shapely.union_all([room.shape for room in rooms]).buffer(TOUCHING * size).buffer(-2 * TOUCHING * size)
        for feature in left_out:
            if (said := picking.saying(WALL_WORDS, feature)) and floor.intersects(shapely.make_valid(feature.shape)):
                raise InputError(_wall_question(name, *said))
        warnings.warn(f"{name}: {len(left_out)} shapes are neither floor nor walls, and were left out.", stacklevel=1)


def _wall_question(name: str, key: str, value: Any) -> str:
    return f"{name} has a feature with {key} = {value!r}. Which features are walls? {ASK}."


def _require_only_floor(name: str, ground: list[Feature], wanted: Mapping[str, Any], size: float) -> None:
    """Refuse what would vanish into the floor. A door lies mostly inside its rooms too, but it joins them."""
    import shapely

    if not all(map(STOREY_KEYS.fullmatch, wanted)):  # the user has said what is floor, unless that was only a storey
        for said in filter(None, (picking.saying(WALL_WORDS, feature) for feature in ground)):
            if said[0] not in wanted and str(said[0]).lower() != "name":
                raise InputError(_wall_question(name, *said))
        return
    for feature in ground:
        if not feature.shape.area:
            advice = f"Which features are walls? {ASK}" if feature.properties else "Give polygons, with walls as holes"
            raise InputError(f"{name} holds a {feature.shape.geom_type}. {advice}.")
        if wall := picking.saying(WALL_WORDS, feature):
            raise InputError(_wall_question(name, *wall))
    shapes = list({feature.shape.normalize().wkb: feature.shape for feature in ground}.values())
    tree = shapely.STRtree(shapes)
    for index, shape in enumerate(shapes):
        others = shapely.union_all([shapes[other] for other in tree.query(shape, "intersects") if other != index])
        inside = shape.intersection(others)
        lone = shape.area - inside.area < 1e-9 * shape.area or inside.geom_type == "Polygon"
        if inside.area > COVERED * shape.area and shape.area < 0.25 * others.area and lone:
            raise InputError(
                f"{name} has a polygon at {place(shape.representative_point().coords[0], size)} that lies on another. "
                f"Which features are walls? {ASK}; or make the walls holes."
            )
