"""Points without cells: reading the nearest one, and joining them to integrate over them."""

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.errors import InputError, warn

# A position within this fraction of the sites' spacing counts as being on its site.
_ON_SITE = 0.02
# A cloud is flat in a direction whose singular value is below this fraction of the largest.
_FLAT = 1e-9


def nearest_sites(sites: Array, positions: Array, quietly: bool = False) -> sparse.csr_array:
    """The matrix (m, P) that reads the nearest of `sites` (P, d) for each of `positions` (m, d).

    A row is empty if the position is farther away than the spacing of the sites there. A position
    that is near a site but not on it gives a warning, unless `quietly` is set.
    """
    from scipy.spatial import cKDTree

    tree = cKDTree(sites)
    distances, nearest = tree.query(positions)
    # The spacing is the distance to the second neighbour. The tree counts the site itself too.
    neighbour_distances, _ = tree.query(sites[nearest], k=[min(3, len(sites))])
    spacing = neighbour_distances[:, 0]
    rows = np.flatnonzero(distances <= spacing)
    moved = rows[distances[rows] > _ON_SITE * spacing[rows]]
    if len(moved) and not quietly:
        warn(
            f"there are no cells to interpolate in, so {len(moved)} sensors read the nearest "
            f"point instead, up to {distances[moved].max():.3g} away"
        )
    shape = (len(positions), len(sites))
    return sparse.csr_array((np.ones(len(rows)), (rows, nearest[rows])), shape=shape)


def triangulate(points: Array) -> dict[str, Array]:
    """Lines, triangles or tetrahedra that fill the convex hull of `points` (P, d), by kind."""
    from scipy.spatial import Delaunay, QhullError

    # The points may lie on a line or in a plane, so take coordinates along their principal axes.
    centred = points - points.mean(axis=0)
    _, singular_values, axes = np.linalg.svd(centred, full_matrices=False)
    spanned = singular_values > _FLAT * singular_values[0]
    coordinates = centred @ axes[spanned].T
    dimension = coordinates.shape[1]
    if dimension == 1:
        order = np.argsort(coordinates[:, 0])
        return {"line": np.column_stack([order[:-1], order[1:]])}
    try:
        simplices = Delaunay(coordinates).simplices
    except (QhullError, ValueError):
        raise InputError("the points span no region to integrate over; give a mesh") from None
    kind = "triangle" if dimension == 2 else "tetra"
    return {kind: simplices}
