"""The ways out of a floor: stretches of its outline."""

from typing import Any

import numpy as np

from mfgtf.errors import InputError
from mfgtf.problem.geometry import features, plans

NEAR = 2 * plans.TOUCHING  # of the plan's size: how far off the outline an exit may be drawn


def on_outline(floor: Any, given: Any) -> list[Any]:
    """Return each exit as a line of the outline. One that is drawn as an area is the outline within it."""
    import shapely

    size, found = features.extent(floor), list[Any]()
    outline, slack = floor.boundary, NEAR * size
    for feature in features.valid("exits", features.read("exits", given)):
        shape = shapely.force_2d(feature.shape)
        spot = features.place(shape.centroid.coords[0], size)
        if not shape.length:
            raise InputError(f"exits has a point at {spot}, and a door needs a width. Give a line along the outline.")
        around = shape.buffer(slack, cap_style="flat", join_style="mitre")
        pieces = shapely.get_parts(outline.intersection(around))
        pieces = [own for own in pieces if own.length > 3 * slack or own.length > shape.length / 2]
        along = shapely.line_merge(shapely.MultiLineString(pieces))
        if along.is_empty or (not shape.area and along.length < 0.95 * shape.length):
            furthest = shapely.distance(
                shapely.points(shapely.get_coordinates(shape.segmentize(shape.length / 16))), outline
            )
            raise InputError(
                f"The exit at {spot} is not on the floor's outline: it lies up to {furthest.max():.2g} from it. "
                "Draw it along the edge of the floor."
            )
        if any(along.intersection(other.buffer(slack / 4)).length > 3 * slack for other in found):
            raise InputError(f"Two exits overlap at {spot}. Give each door once.")
        found += list(shapely.get_parts(along))
    if not found:
        raise InputError("exits is empty. Give a line for each door.")
    return found


def with_corners_at(floor: Any, exits: list[Any]) -> Any:
    """Return the floor with a corner at each end of each exit."""
    import shapely

    ends = np.concatenate([shapely.get_coordinates(own) for own in exits])
    return shapely.snap(floor, shapely.multipoints(ends), NEAR * features.extent(floor) / 4)
