"""Geometry as people save it: shapely, WKT or GeoJSON. Nothing is dropped or merged without a word."""

import json
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mfgtf import checks
from mfgtf.errors import InputError

WALL_WORDS = re.compile(r"\b(wall|obstacle|pillar|column|barrier|fence)s?\b", re.IGNORECASE)
STOREY_KEYS = ("level", "storey", "story", "floor")
CURVED = re.compile(r"\b(circularstring|compoundcurve|curvepolygon|multicurve|multisurface)\b", re.IGNORECASE)
COVERED = 0.5  # of a polygon's area: with more inside the others, it may be a wall drawn on the floor
ASK = "Say which with the keys floor and walls of [domain], or in Python with mfgtf.floor_plan"


class Feature(NamedTuple):
    """One point, line or polygon, with the properties of the GeoJSON feature that held it."""

    shape: Any
    properties: Mapping[str, Any]


def floor_plan(plan: Any, floor: Any = None, walls: Any = None, wall_thickness: float | None = None) -> Any:
    """Return the floor of a plan as a shapely polygon, with its walls taken out.

    Args:
        plan: GeoJSON (a dict or its text), WKT, or anything with a `__geo_interface__`.
        floor: the features that are floor, by their properties: `{"type": ["room", "door"], "level": 0}`. By default
            all but the walls, or else all that the walls enclose. Lines count by what they enclose.
        walls: likewise, the features that are walls.
        wall_thickness: of those that are lines.
    """
    return walkable("plan", plan, floor, walls, wall_thickness)


def walkable(name: str, plan: Any, floor: Any = None, walls: Any = None, wall_thickness: float | None = None) -> Any:
    """See `floor_plan`. `name` is the field that errors blame."""
    import shapely

    found = features(name, plan)
    blocking = _chosen("walls", found, walls) if walls is not None else []
    rest = [feature for feature in found if not any(feature is wall for wall in blocking)]
    ground = rest if floor is None else _chosen("floor", rest, floor)
    _require_one_storey(name, ground)
    if floor is None:
        _require_only_floor(name, ground)
    if walls is None and floor is None and len({id(feature.properties) for feature in ground}) > 1:
        warnings.warn(f"{name}: all its features count as floor. If some are walls: {ASK}.", stacklevel=1)
    elif unused := len(rest) - len(ground):
        warnings.warn(f"{name}: {unused} of its shapes are neither floor nor walls, and were left out.", stacklevel=1)
    solid = [_solid(feature.shape, wall_thickness) for feature in blocking]
    lines = [feature.shape for feature in ground if not feature.shape.area]
    areas = [feature.shape for feature in ground if feature.shape.area]
    areas += list(shapely.polygonize([shapely.union_all(lines)]).geoms) if lines else []
    if not ground:
        areas = [shapely.Polygon(part.exterior) for part in shapely.get_parts(shapely.union_all(solid))]
    shape = areas[0] if len(areas) == 1 else shapely.union_all(areas)
    return shape.difference(shapely.union_all(solid)) if solid else shape


def features(name: str, value: Any) -> list[Feature]:
    """Return every simple shape that `value` holds."""
    import shapely

    found = []
    for shape, properties in _parsed(name, value):
        parts = np.array([shape])
        while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
            parts = shapely.get_parts(parts)
        found += [Feature(_valid(name, part), properties) for part in parts if not part.is_empty]
    return found


def warn_of_degrees(name: str, shape: Any) -> None:
    """A small plan far from the origin, within the globe's range, is most likely in longitude and latitude."""
    (low, high), far = np.reshape(shape.bounds, (2, 2)), np.abs(shape.bounds).max()
    if (high - low).max() < min(0.1, far / 50) and far <= 180 and np.abs([low, high]).max(0).min() <= 90:
        warnings.warn(
            f"{name} looks like longitude and latitude, and degrees are not lengths. Project it to metres first, "
            "as GeoPandas does with to_crs(estimate_utm_crs()).",
            stacklevel=1,
        )


def _parsed(name: str, value: Any) -> list[Feature]:
    import shapely

    if isinstance(value, shapely.Geometry):
        return [Feature(value, {})]
    stated = getattr(value, "__geo_interface__", value)
    if not isinstance(stated, str | dict):
        raise InputError(f"{name} is a {type(value).__name__}. Give a shapely polygon, or its WKT or GeoJSON.")
    text = stated.strip() if isinstance(stated, str) else json.dumps(stated, default=str)
    if not text.startswith("{") and (curve := CURVED.search(text)):
        raise InputError(
            f"{name} holds a {curve[0]}, and curves cannot be read. Save it with straight sides, as "
            "ogr2ogr -nlt CONVERT_TO_LINEAR does."
        )
    try:
        if not text.startswith("{"):
            return [Feature(shapely.from_wkt(re.sub(r"(?i)^srid=-?\d+\s*;", "", text)), {})]
        whole = json.loads(text)
        entries = whole["features"] if whole.get("type") == "FeatureCollection" else [whole]
        pairs = [(e.get("geometry"), e.get("properties")) if e["type"] == "Feature" else (e, None) for e in entries]
        return [Feature(shapely.from_geojson(json.dumps(shape)), dict(own or {})) for shape, own in pairs if shape]
    except (shapely.errors.ShapelyError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        reason = " ".join((str(error).partition(": ")[2] or repr(error)).split())[:200]
        raise InputError(
            f"{name} cannot be read as WKT or GeoJSON ({reason}). Give POLYGON ((x y, x y, ...))."
        ) from None


def _valid(name: str, shape: Any) -> Any:
    """Holes that meet each other or the outline are still walls, so they are merged."""
    import shapely

    if shape.is_valid or shape.geom_type != "Polygon":
        return shape
    outline, *holes = map(shapely.Polygon, shapely.get_rings(shape))
    if outline.is_valid and all(hole.is_valid and hole.intersects(outline) for hole in holes):
        return outline.difference(shapely.union_all(holes))
    raise InputError(f"{name} is not a valid polygon: {shapely.is_valid_reason(shape)}. Correct it there.")


def _chosen(role: str, found: list[Feature], wanted: Any) -> list[Feature]:
    """`geometry` stands for a shape's own type, unless the features have such a property."""
    if not isinstance(wanted, Mapping) or not wanted:
        raise InputError(f'{role} is {wanted!r}. Give a property and its values, such as {{ type = "{role}" }}.')

    def own(feature: Feature, key: str) -> str:
        return str(feature.properties.get(key, feature.shape.geom_type if key == "geometry" else None))

    def same(value: Any) -> str:
        return str(value).casefold().removesuffix(".0")

    for key, values in wanted.items():
        allowed = set(map(same, values if isinstance(values, list | tuple | set) else [values]))
        if missing := allowed - {same(own(feature, key)) for feature in found}:
            seen = ", ".join(sorted({own(feature, key) for feature in found})[:8])
            raise InputError(f"{role}: no feature has {key} = {min(missing)!r}. Its values include {seen}.")
        found = [feature for feature in found if same(own(feature, key)) in allowed]
    return found


def _solid(wall: Any, thickness: float | None) -> Any:
    if wall.area:
        return wall
    if thickness is None:
        raise InputError("wall_thickness is missing, and some walls are lines. Give it, in the plan's lengths.")
    return wall.buffer(checks.positive("wall_thickness", thickness) / 2, cap_style="square", join_style="mitre")


def _require_one_storey(name: str, ground: list[Feature]) -> None:
    """Shapes may lie at several heights, as along a ramp, but not one above another."""
    import shapely

    def storey(feature: Feature) -> tuple[str, ...]:
        heights = np.nan_to_num(shapely.get_coordinates(feature.shape, include_z=True)[:, 2])
        stated = [f"{key} {value}" for key, value in feature.properties.items() if key.casefold() in STOREY_KEYS]
        return (*stated, *[f"height {np.median(heights):g}"] * feature.shape.has_z)

    storeys, shapes = list(map(storey, ground)), [feature.shape for feature in ground]
    for one, other in shapely.STRtree(shapes).query(shapes, "intersects").T if len(set(storeys)) > 1 else ():
        shared = shapes[one].intersection(shapes[other]).area
        if storeys[one] != storeys[other] and shared > 0.05 * min(shapes[one].area, shapes[other].area):
            listed = "; ".join(sorted({", ".join(each) for each in storeys})[:8])
            raise InputError(
                f"{name} has storeys above each other ({listed}). Give one, or pick it with the key floor."
            )


def _require_only_floor(name: str, ground: list[Feature]) -> None:
    """Refuse what would vanish into the floor. A door lies mostly inside its rooms too, but it joins them."""
    import shapely

    for shape, properties in ground:
        if shape.geom_type != "Polygon" and not shape.area:
            advice = (
                f"Which features are walls? {ASK}" if properties else "Give polygons of the floor, with walls as holes"
            )
            raise InputError(f"{name} holds a {shape.geom_type}. {advice}.")
        for key, value in properties.items():
            if value is True and WALL_WORDS.search(key) or WALL_WORDS.search(str(value).replace("_", " ")):
                raise InputError(f"{name} has a feature with {key} = {value!r}. Which features are walls? {ASK}.")
    shapes = list({feature.shape.normalize().wkb: feature.shape for feature in ground}.values())
    tree = shapely.STRtree(shapes)
    for index, shape in enumerate(shapes):
        others = shapely.union_all([shapes[other] for other in tree.query(shape, "intersects") if other != index])
        inside = shape.intersection(others)
        thin = shape.area < 0.25 * others.area
        if (
            inside.area > COVERED * shape.area
            and thin
            and (shape.area - inside.area < 1e-9 or inside.geom_type == "Polygon")
        ):
            x, y = shape.representative_point().coords[0][:2]
            raise InputError(
                f"{name} has a polygon at ({x:g}, {y:g}) that lies on another. Which features are walls? {ASK}; or "
                "make the walls holes."
            )
