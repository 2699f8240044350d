"""Shapes as people save them: shapely, WKT or GeoJSON."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfgtf.errors import InputError

CURVED = re.compile(r"\b(circularstring|compoundcurve|curvepolygon|multicurve|multisurface)\b", re.IGNORECASE)
DRAWINGS = (".dxf", ".dwg", ".dgn", ".shp", ".gpkg", ".kml", ".gml")  # which GDAL converts
DEEPEST = 32  # brackets in WKT, whose parser has no limit of its own
SLIVER = 1e-5  # of a ring's area: what rounding may add to it or take from it


class Feature(NamedTuple):
    """One point, line or polygon, with the properties of the GeoJSON feature that held it, and that one's number.

    A shape that could not be read is empty, and has a `fault`. It matters only if the feature is used.
    """

    shape: Any
    properties: Mapping[str, Any]
    number: int = 0
    fault: str = ""


def require_readable(path: Path) -> None:
    if path.suffix.lower() in DRAWINGS:
        raise InputError(
            f"file is {path.name}, and {path.suffix[1:].upper()} cannot be read. Convert it with GDAL, as in "
            f"ogr2ogr -f GeoJSON plan.geojson plan{path.suffix.lower()}, and pick its layers with floor and walls."
        )


def read(name: str, value: Any) -> list[Feature]:
    """Return every simple shape that `value` holds, as it stands. `name` is the field that errors blame."""
    import shapely

    found = []
    for feature in _parsed(name, value):
        parts = np.array([feature.shape])
        while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
            parts = shapely.get_parts(parts)
        found += [feature._replace(shape=part) for part in parts if feature.fault or not part.is_empty]
    return found


def valid(name: str, found: list[Feature]) -> list[Feature]:
    """Return the features with valid shapes, or say where one is beyond repair."""
    import shapely

    for feature in found:
        if feature.fault:
            raise InputError(feature.fault)
    return [
        feature._replace(shape=part) for feature in found for part in shapely.get_parts(_repaired(name, feature.shape))
    ]


def digits(value: float, size: float) -> str:
    """Return a coordinate with the digits that tell it from others in a plan of this size."""
    decimals = max(3 - int(np.floor(np.log10(size))), 0) if size > 0 else 6
    return np.format_float_positional(round(value, decimals) + 0.0, trim="-")


def place(point: Any, size: float) -> str:
    return f"({digits(point[0], size)}, {digits(point[1], size)})"


def extent(shapes: Any) -> float:
    """Return the longer side of the box round some shapes."""
    import shapely

    return float(np.ptp(np.reshape(shapely.total_bounds(shapes), (2, 2)), axis=0).max())


def _parsed(name: str, value: Any) -> list[Feature]:
    import shapely

    if isinstance(value, shapely.Geometry):
        return [Feature(value, {})]
    stated = getattr(value, "__geo_interface__", value)
    if not isinstance(stated, str | dict):
        raise InputError(f"{name} is a {type(value).__name__}. Give a shapely polygon, or its WKT or GeoJSON.")
    if isinstance(stated, str) and not stated.lstrip().startswith("{"):
        return [Feature(_from_wkt(name, stated.strip()), {})]
    try:
        whole = json.loads(stated) if isinstance(stated, str) else stated
        entries = whole["features"] if whole.get("type") == "FeatureCollection" else [whole]
        pairs = [(e.get("geometry"), e.get("properties")) if e["type"] == "Feature" else (e, None) for e in entries]
        return [_from_geojson(name, shape, dict(own or {}), i) for i, (shape, own) in enumerate(pairs) if shape]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(_unreadable(name, error)) from None


def _from_geojson(name: str, geometry: Any, properties: dict[str, Any], number: int) -> Feature:
    import shapely.geometry

    try:
        return Feature(shapely.geometry.shape(geometry), properties, number)
    except (shapely.errors.ShapelyError, ValueError, LookupError, TypeError, AttributeError) as error:
        return Feature(shapely.Polygon(), properties, number, _unreadable(name, error))


def _from_wkt(name: str, text: str) -> Any:
    import shapely

    if curve := CURVED.search(text):
        raise InputError(
            f"{name} holds a {curve[0]}, and curves cannot be read. Save it with straight sides, as "
            "ogr2ogr -nlt CONVERT_TO_LINEAR does."
        )
    if re.search(r"\b0\s+SECTION\s+2\s", text[:4096]):
        require_readable(Path("a drawing.dxf"))
    if np.cumsum([1 if mark == "(" else -1 for mark in re.findall(r"[()]", text)]).max(initial=0) > DEEPEST:
        raise InputError(f"{name} has brackets nested over {DEEPEST} deep. Give POLYGON ((x y, x y, ...)).")
    text = re.sub(r"(?i)^srid=-?\d+\s*;", "", text)
    try:
        return shapely.from_wkt(text, on_invalid="fix") or shapely.from_wkt(text)  # the first closes rings
    except shapely.errors.ShapelyError as error:
        raise InputError(_unreadable(name, error)) from None


def _unreadable(name: str, error: Exception) -> str:
    reason = " ".join((str(error).partition(": ")[2] or repr(error)).split())[:200]
    return f"{name} cannot be read as WKT or GeoJSON ({reason}). Give POLYGON ((x y, x y, ...))."


def _repaired(name: str, shape: Any) -> Any:
    """Rings count from the outermost. One that cuts into what is there already is a hole, and any other an outline."""
    import shapely

    if not np.isfinite(shapely.get_coordinates(shape)).all():
        raise InputError(f"{name} has a coordinate that is not finite. Correct it.")
    if shape.is_valid or shape.geom_type != "Polygon":
        return shape
    rings = []
    for ring in {shapely.Polygon(own).normalize(): 0 for own in shapely.get_rings(shape)}:
        loops = shapely.get_parts(shapely.make_valid(ring, method="structure", keep_collapsed=False))
        areas = shapely.area(loops)
        if not areas.any() or areas.sum() - areas.max() > SLIVER * areas.max():
            raise InputError(f"{name} is not a valid polygon: {shapely.is_valid_reason(ring)}. Correct it there.")
        rings.append(loops[areas.argmax()])
    inner, outer = shapely.STRtree(rings).query(rings, "covered_by")
    depths, whole = np.bincount(inner[inner != outer], minlength=len(rings)), shapely.Polygon()
    for index in np.argsort(depths, kind="stable"):
        hole = depths[index] % 2 or whole.intersection(rings[index]).area > SLIVER * rings[index].area
        whole = whole.difference(rings[index]) if hole else whole.union(rings[index])
    return whole
