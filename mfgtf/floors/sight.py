"""What can be seen of a floor from a point or from a straight side, as convex pieces with four corners each."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfgtf.backend import Array
from mfgtf.problem.geometry.region import cross, segments

THIN = 1e-10  # of a sweep: a piece too narrow to keep
Rays = Callable[[Array], tuple[Array, Array]]  # from places along a sweep to its rays' origins and directions


class Sight:
    """Pieces are `[n, 4, 2]`, anticlockwise, and reach to the first wall."""

    def __init__(self, floor: Any) -> None:
        import shapely

        self.first, self.steps = segments(shapely.orient_polygons(floor))
        self.tiny = 1e-12 * floor.length**2 / len(self.first)

    def fan(self, origin: Array, angle: float, width: float) -> Array:
        """Return what `origin` sees between `angle` and `width` further anticlockwise."""
        if width > np.pi / 2:
            return np.concatenate([self.fan(origin, angle + part * width / 2, width / 2) for part in (0, 1)])

        def rays(turns: Array) -> tuple[Array, Array]:
            return np.tile(origin, (len(turns), 1)), np.c_[np.cos(angle + turns), np.sin(angle + turns)]

        ends, (low, high) = self._ends - origin, rays(np.array([0, width]))[1]
        facing = cross(self.steps, origin - self.first) > self.tiny
        near = facing & (cross(low, ends) > 0).any(0) & (cross(ends, high) > 0).any(0)
        return self._sweep(rays, np.arctan2(cross(low, ends), ends @ low), width, near)

    def strip(self, start: Array, step: Array) -> Array:
        """Return what lies squarely to the right of the side from `start` by `step`."""
        normal = np.array([step[1], -step[0]]) / np.linalg.norm(step)

        def rays(shares: Array) -> tuple[Array, Array]:
            return start + shares[:, None] * step, np.tile(normal, (len(shares), 1))

        return self._sweep(rays, (self._ends - start) @ step / (step @ step), 1.0, cross(normal, self.steps) > 0)

    @property
    def _ends(self) -> Array:
        return np.array([self.first, self.first + self.steps])

    def _sweep(self, rays: Rays, places: Array, last: float, walls: Array) -> Array:
        """Between the `places` of two neighbouring wall ends, every ray meets the same wall first."""
        first, steps, places = self.first[walls], self.steps[walls], places[:, walls]
        marks = np.unique(np.r_[0, last, places[(places > 0) & (places < last)]])
        marks = marks[np.r_[True, np.diff(marks) > THIN]]
        if len(marks) < 2 or not len(first):
            return np.zeros((0, 4, 2))
        origins, directions = (part[:, None] for part in rays((marks[1:] + marks[:-1]) / 2))
        with np.errstate(all="ignore"):
            depth, along = (cross(first - origins, other) / cross(directions, steps) for other in (steps, directions))
        depth = np.where((depth > 0) & (along >= 0) & (along <= 1), depth, np.inf)
        met = np.where(np.isfinite(depth.min(1)), depth.argmin(1), -1)
        begins = np.flatnonzero(np.diff(met, prepend=-2))
        met, sides, corners = met[begins], (marks[begins], marks[np.r_[begins[1:], -1]]), []
        for origins, directions in map(rays, sides):
            with np.errstate(all="ignore"):
                depth = cross(first[met] - origins, steps[met]) / cross(directions, steps[met])
                corners.append((origins, origins + np.maximum(depth, 0)[:, None] * directions))
        pieces = np.stack([*corners[0], *corners[1][::-1]], 1)
        return pieces[(met >= 0) & np.isfinite(pieces).all((1, 2))]
