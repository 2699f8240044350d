"""Fit a `SplinePotential` to a plan by least squares, with one sparse solve for each time.

Where the crowd is absent, the fit follows the shortest way to the goal. No vertex may lead into a wall.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from mfgtf.backend import Array
from mfgtf.geometry import quadtree
from mfgtf.geometry.geodesics import Geodesics, jutting_corners
from mfgtf.geometry.triangles import GRADING, Sizes, Triangles, areas_of, graded, side
from mfgtf.layers.spline import TO_THIRD, TURNS, Cubic, SplinePotential

POINTS = np.linalg.solve(TO_THIRD, np.eye(3) / 2 + 1 / 6)  # three in each third, as shares of the corners
COARSENESS = 2  # of its triangles, beside the plan's
CORNER = 0.003  # of the crowd's way: the side of a triangle at a corner that juts in
SMOOTHING = 0.2  # of a triangle's side, over which the slope is to be smooth
ABSENT = 1e-4  # the say of a place where nobody is, beside the crowd's
WALL_WEIGHT, WALL_TURNS = 1e4, 4


class Flow(NamedTuple):
    """A plan's `density [steps, n]` and −∇Φ, `heading [2, steps, n]`, in the triangles with these `corners`."""

    corners: Array
    density: Array
    heading: Array


def fitted(floor: Any, plan: Flow, goal: Any, weight: float, limit: float) -> SplinePotential:
    """`weight` is that on the squared distance from the `goal` at the end, and `limit` the top speed."""
    centers, own_areas = plan.corners.mean(1), areas_of(plan.corners)
    speeds = np.minimum(np.linalg.norm(plan.heading, axis=0), limit)
    way, slack = max(np.mean(speeds * plan.density @ own_areas), 0.1 * floor.area**0.5), 1 / weight
    triangles = Triangles(floor, _sizes(floor, graded(centers, COARSENESS * side(own_areas)), CORNER * way))
    points, values, slopes, bends = _design(triangles)
    holders, areas = _holders(plan.corners, points), np.tile(triangles.areas, 9) / 9
    density, heading = plan.density[:, holders], plan.heading[..., holders]
    lengths, ahead = Geodesics(floor, goal, CORNER * way / 2).ways(points)
    absent = ABSENT * np.mean(density**2 @ areas) * np.where(np.isfinite(lengths), 1, 1e-3)
    lengths, into_walls = np.nan_to_num(lengths, posinf=0), _into_walls(triangles)
    found, held = [], np.zeros(into_walls.shape[0])
    for step, (crowd, own) in enumerate(zip(density, heading.swapaxes(0, 1), strict=True)):
        left = 1 - (step + 0.5) / len(density)
        pace = np.minimum(lengths / (left + slack), limit)
        pull, level = weight * (lengths - left * pace), (left * pace**2 + weight * (lengths - left * pace) ** 2) / 2
        say, faint = areas * (crowd + absent), 1e-2 * areas * absent / way**2
        normal = _gram(slopes, np.tile(say, 2)) + _gram(bends, np.tile(say * (SMOOTHING * side(9 * areas)) ** 2, 3))
        wanted = values.T @ (faint * level) - slopes.T @ (areas * (crowd * own + absent * pull * ahead.T)).ravel()
        normal += _gram(values, faint)
        stiffness = WALL_WEIGHT * (abs(into_walls) @ normal.diagonal())
        for _ in range(WALL_TURNS):  # each holds the slope at those walls that it led into
            solution = _solved(normal + _gram(into_walls, held * stiffness), wanted)
            held, before = 1.0 * (into_walls @ solution > 0), held
            if (held == before).all():
                break
        found.append(solution.reshape(3, -1).T * (left + slack))
    tree = quadtree.of_triangles(floor, triangles.corners)
    return SplinePotential.of(triangles.vertices, triangles.cells, tree, np.array(found), slack)


def _sizes(floor: Any, planned: Sizes, at_corners: float) -> Sizes:
    corners, onward, backward = jutting_corners(floor)
    cosines = -(onward * backward).sum(1) / np.linalg.norm(onward, axis=1) / np.linalg.norm(backward, axis=1)
    sharp = KDTree(corners[cosines < 0.9])
    return lambda x: np.minimum(planned(x), at_corners + GRADING * sharp.query(x)[0])


def _holders(corners: Array, points: Array) -> Array:
    import shapely

    return shapely.STRtree(shapely.polygons(corners)).nearest(shapely.points(points))


def _design(triangles: Triangles) -> tuple[Array, Any, Any, Any]:
    """Return nine points in each triangle, and the maps from the vertices' values to Φ, ∇Φ and ∇²Φ there."""
    numbers = np.concatenate([triangles.cells[:, turn] for turn in TURNS for _ in range(3)]).T
    corners, count = triangles.vertices.T[:, numbers], numbers.shape[1]
    shares, entries = np.repeat(np.tile(POINTS, 3), len(triangles.cells), 1), []
    for unit in np.eye(9):
        jet = Cubic(tf.constant(corners), tf.constant(shares), tf.constant(np.tile(unit.reshape(3, 3, 1), count)))
        entries.append(
            np.vstack([jet.phi, jet.gradient, jet.hessian[0, 0], jet.hessian[1, 1], 2**0.5 * jet.hessian[0, 1]])
        )
    columns = (np.arange(3)[:, None, None] * len(triangles.vertices) + numbers).reshape(9, 1, count)
    places = np.broadcast_arrays(np.arange(6 * count).reshape(6, count), columns)
    whole = sparse.csr_array((np.ravel(entries), tuple(part.ravel() for part in places)))
    return (corners * shares).sum(1).T, whole[:count], whole[count : 3 * count], whole[3 * count :]


def _into_walls(triangles: Triangles) -> Any:
    """Return the map from the vertices' values to the speed into each wall at its two ends."""
    ends, count = triangles.walls, len(triangles.vertices)
    along = np.diff(triangles.vertices[ends], axis=1)[:, 0]
    inward = np.repeat(along[:, ::-1] * [-1, 1] / np.linalg.norm(along, axis=1, keepdims=True), 2, 0)
    # At a corner that juts in, two such conditions would stop the flow, so their mean stands for both.
    ends, mean, wedge = ends.ravel(), np.zeros((count, 2)), np.zeros((count, 2))
    np.add.at(mean, ends, inward / 2)
    np.add.at(wedge, ends, np.stack([along, -along], 1).reshape(-1, 2))
    inward = np.where((mean * wedge).sum(1, keepdims=True)[ends] < 0, mean[ends], inward)
    columns = ends.reshape(-1, 1) + [count, 2 * count]
    return sparse.csr_array(
        (inward.ravel(), (np.repeat(np.arange(len(inward)), 2), columns.ravel())), (len(inward), 3 * count)
    )


def _gram(rows: Any, weights: Array) -> Any:
    return rows.T @ (sparse.diags_array(weights) @ rows)


def _solved(matrix: Any, wanted: Array) -> Array:
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve(wanted)
