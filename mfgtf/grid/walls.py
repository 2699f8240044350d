"""A floor plan on a mesh."""

import numpy as np
from scipy import ndimage

from mfgtf.backend import Array
from mfgtf.grid.mesh import Mesh
from mfgtf.problem.domain import Domain
from mfgtf.problem.geometry.region import Region

WIDENING = 0.3  # of a cell: a crowd can hug a wall, but a cell's centre cannot


def open_cells(domain: Domain, mesh: Mesh) -> Array:
    """Say which cells agents may be in: those with their centre inside. A wall thinner than a cell gets one too."""
    region = _widened(domain.region, WIDENING * mesh.spacing.min())
    centers = mesh.points.reshape(*mesh.shape, 2)[..., domain.axes]
    inside = region.contains(centers)
    result = inside.copy()
    for own, next_ in ((np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])):
        both = inside[own] & inside[next_]
        result[own][both] &= region.covers(np.stack([centers[own][both], centers[next_][both]], 1))
    return result


def keeps_doors(domain: Domain, mesh: Mesh) -> bool:
    """Say whether every connected part of the floor is still connected on the mesh, but for scraps."""
    import shapely

    cells, box = open_cells(domain, mesh), shapely.box(*mesh.low[domain.axes], *mesh.high[domain.axes])
    floor = Region("domain", shapely.intersection(domain.region.shape, box).buffer(0))
    pieces, rooms = ndimage.label(cells)[0][cells], floor.room(mesh.points[cells.ravel()][:, domain.axes])
    return all(np.bincount(pieces[rooms == room]).max() > 0.98 * np.sum(rooms == room) for room in set(rooms))


def _widened(region: Region, by: float) -> Region:
    """Move the walls back, except those so thin that they would vanish."""
    walls = region.shape.envelope.buffer(4 * by).difference(region.shape)
    thin = walls.difference(walls.buffer(-by, join_style="mitre").buffer(1.01 * by, join_style="mitre"))
    return Region("domain", region.shape.buffer(by, join_style="mitre").difference(thin))
