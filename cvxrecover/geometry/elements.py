"""The finite elements behind a mesh's point values, and the first-order cells that draw them."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._records import record
from cvxrecover.geometry.lagrange import SIMPLICES, LagrangeBasis, dimension_of

_VTK_CORNERS = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


@record("elements")
@dataclass(frozen=True, eq=False)
class Elements:
    """C Lagrange elements of one shape and degree.

    In element c, the field is the sum over i of `basis` function i times the value at the mesh's
    point `nodes[c, i]`. In the same way `map_basis`, `map_nodes` (C, g) and `map_points` give the
    map from the reference cell, whose degree may be lower or higher than the field's.
    """

    basis: LagrangeBasis
    nodes: Array
    map_basis: LagrangeBasis
    map_nodes: Array
    map_points: Array


def first_order_tiles(shape: str, nodes: Array) -> Array:
    """The cells of `shape` that tile one element, as rows of numbers into `nodes`.

    `nodes` (k, r) is the element's `lattice`, in any order. The shape is a simplex or a box.
    Stored layouts hold these tiles, and `untile` relies on the order of the nodes in each.
    """
    dimension = dimension_of(shape)
    degree = int(nodes.max())
    if len(SIMPLICES[shape]) > 1:
        patterns = [_VTK_CORNERS[: 2**dimension, :dimension]]
    else:  # Freudenthal's tiling: in summed coordinates, paths along the edges of unit cubes
        nodes = np.cumsum(nodes[:, ::-1], axis=1)
        steps = np.vstack([np.zeros(dimension, dtype=int), np.tri(dimension, dtype=int)])
        patterns = [steps[:, axes] for axes in permutations(range(dimension))]
    node_at = {tuple(place): node for node, place in enumerate(nodes)}
    tiles = [
        [node_at.get(tuple(place), -1) for place in pattern + origin]
        for origin in np.ndindex((degree,) * dimension)
        for pattern in patterns
    ]
    return np.array([tile for tile in tiles if -1 not in tile])
