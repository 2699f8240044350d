"""Which features of a plan are floor, walls and openings, by their properties, and all of one storey."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mfgtf.errors import InputError
from mfgtf.problem.geometry import features
from mfgtf.problem.geometry.features import Feature

STOREY_KEYS = re.compile(r"(level|storey|story|floor)([ _]?(id|no|number))?|ordinal", re.IGNORECASE)
WALL_WORDS = re.compile(r"\b(wall|obstacle|pillar|column|barrier|fence)s?\b", re.IGNORECASE)
DOOR_WORDS = re.compile(r"\b(door|doorway|opening|entrance|gate)s?\b", re.IGNORECASE)
STACKED = 0.05  # of the smaller shape's area: an overlap that puts one storey above another


class Picked(NamedTuple):
    """The features of one storey, with valid shapes. Those `left_out` are as they came."""

    floor: list[Feature]
    walls: list[Feature]
    openings: list[Feature]
    left_out: list[Feature]


def pick(name: str, found: list[Feature], floor: Any, walls: Any, openings: Any) -> Picked:
    """A storey that any of the three choices names holds for all. A feature that states none is on every storey."""
    choices = {"floor": floor, "walls": walls, "openings": openings}
    for role, wanted in choices.items():
        if wanted is not None and (not isinstance(wanted, Mapping) or not wanted):
            raise InputError(f'{role} is {wanted!r}. Give a property and its values, such as {{ type = "{role}" }}.')
    blocking, open_ = (
        [] if wanted is None else _chosen(role, found, wanted) for role, wanted in [*choices.items()][1:]
    )
    rest = _without(found, blocking + open_)
    ground = rest if floor is None else _chosen("floor", rest, floor)
    named = {
        key: _wanted(values)
        for wanted in (openings, walls, floor)
        for key, values in (wanted or {}).items()
        if STOREY_KEYS.fullmatch(key)
    }
    ground = features.valid(name, _on(named, ground))
    _require_one_storey(name, [one for one in ground or _on(named, blocking) if not one.fault], named)
    _require_walls_of_the_floor(blocking, floor or {}, walls or {})
    stated = [_storeys(feature) for feature in ground]
    storeys = {key: set().union(*(own.get(key, ()) for own in stated)) for own in stated for key in own} | named
    heights = np.unique([_height(feature) for feature in rest if feature.shape.has_z and feature.shape.area])

    def beside(others: list[Feature]) -> list[Feature]:
        levels = {_height(feature) for feature in ground if feature.shape.has_z}
        return [one for one in _on(storeys, others) if not levels or _stands_on(one, heights) in {None, *levels}]

    left_out = beside([] if floor is None else _without(rest, _chosen("floor", rest, floor)))
    return Picked(
        ground, features.valid(name, beside(_without(blocking, open_))), features.valid(name, beside(open_)), left_out
    )


def exits(found: list[Feature], wanted: Mapping[str, Any], floor: Any) -> list[Feature]:
    storeys = {key: _wanted(values) for key, values in (floor or {}).items() if STOREY_KEYS.fullmatch(key)}
    return _on(storeys, _chosen("exits", found, wanted))


def saying(words: re.Pattern[str], feature: Feature) -> tuple[str, Any] | None:
    """Return the first property of a feature that holds one of these words."""
    for key, value in feature.properties.items():
        flag = value is True or str(value).lower() == "yes"
        if words.search((str(key) if flag else str(value)).replace("_", " ")):
            return key, value
    return None


def _without(found: list[Feature], others: list[Feature]) -> list[Feature]:
    taken = set(map(id, others))
    return [feature for feature in found if id(feature) not in taken]


def _plain(value: Any) -> str:
    return str(value).strip().casefold().removesuffix(".0")


def _wanted(values: Any) -> set[str]:
    return set(map(_plain, values if isinstance(values, list | tuple | set) else [values]))


def _values(feature: Feature, key: str) -> set[str]:
    """A property may list several, as OpenStreetMap's level = "0;1" or "0-2" does. `geometry` is the shape's type."""
    value = feature.properties.get(key, feature.shape.geom_type if key == "geometry" else None)
    found = _wanted(value) | _wanted(str(value).split(";"))
    for span in filter(None, (re.fullmatch(r"(-?\d{1,3})-(-?\d{1,3})", own) for own in list(found))):
        found |= set(map(str, range(int(span[1]), int(span[2]) + 1))) if STOREY_KEYS.fullmatch(key) else set()
    if STOREY_KEYS.fullmatch(key) and "repeat_on" in feature.properties:
        found |= _values(feature._replace(properties={key: feature.properties["repeat_on"]}), key)
    return found


def _chosen(role: str, found: list[Feature], wanted: Mapping[str, Any]) -> list[Feature]:
    for key, values in wanted.items():
        seen = set().union(*(_values(feature, key) for feature in found))
        if missing := _wanted(values) - seen:
            listed = ", ".join(sorted(seen)[:8])
            raise InputError(f"{role}: no feature has {key} = {min(missing)!r}. Its values include {listed}.")
        found = [feature for feature in found if _values(feature, key) & _wanted(values)]
    return found


def _storeys(feature: Feature) -> dict[str, set[str]]:
    stated = (key for key, value in feature.properties.items() if value is not None and not isinstance(value, bool))
    return {key: _values(feature, key) for key in stated if STOREY_KEYS.fullmatch(key)}


def _on(storeys: Mapping[str, set[str]], found: list[Feature]) -> list[Feature]:
    return [one for one in found if all(own & storeys.get(key, own) for key, own in _storeys(one).items())]


def _height(feature: Feature) -> float:
    import shapely

    return float(np.median(np.nan_to_num(shapely.get_coordinates(feature.shape, include_z=True)[:, 2])))


def _stands_on(wall: Feature, heights: Any) -> float | None:
    """Return the greatest of the floors' heights that is not above a wall's."""
    if not wall.shape.has_z or len(heights) < 2:
        return None
    return float(heights[max(np.searchsorted(heights, _height(wall) + 0.1 * np.ptp(heights) / len(heights)) - 1, 0)])


def _require_one_storey(name: str, ground: list[Feature], named: Mapping[str, set[str]]) -> None:
    """Shapes may lie at several heights, as along a ramp, but not one above another."""
    import shapely

    def storey(feature: Feature) -> tuple[str, ...]:
        own = _storeys(feature)
        stated = [f"{key} {';'.join(sorted(own[key] & named.get(key, own[key])))}" for key in own]
        return (*stated, *([f"height {_height(feature):g}"] if feature.shape.has_z else []))

    storeys = list(map(storey, ground))
    if len(set(storeys)) < 2:
        return
    shapes = [one.shape.convex_hull if not one.shape.area else shapely.make_valid(one.shape) for one in ground]
    for one, other in shapely.STRtree(shapes).query(shapes, "intersects").T:
        shared = shapes[one].intersection(shapes[other]).area
        apart = storeys[one] != storeys[other] and storeys[one] and storeys[other]
        if apart and shared > STACKED * min(shapes[one].area, shapes[other].area):
            listed = "; ".join(sorted({", ".join(each) for each in storeys if each})[:8])
            raise InputError(
                f"{name} has storeys above each other ({listed}). Give one, or pick it with the key floor."
            )


def _require_walls_of_the_floor(blocking: list[Feature], floor: Mapping[str, Any], walls: Mapping[str, Any]) -> None:
    """Ask about a property that picks the floor and only some walls: it may be a storey under another name."""
    for key in sorted(floor.keys() - {*walls, "geometry"}):
        alike = {bool(_values(wall, key) & _wanted(floor[key])) for wall in blocking if key in wall.properties}
        if len(alike) > 1 and not STOREY_KEYS.fullmatch(key):
            raise InputError(f"floor picks by {key}, in which the walls differ too. Add {key} to walls, to say which.")
