"""The finite elements behind a mesh's point values, and the first-order cells that draw them."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._records import record
from cvxrecover.geometry.lagrange import SIMPLICES, LagrangeBasis, dimension_of

# The corners of the unit cube in VTK's order. Those of a square and of a line come first.
VTK_CORNERS = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)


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
    is_box = len(SIMPLICES[shape]) > 1
    if is_box:
        patterns = [VTK_CORNERS[: 2**dimension, :dimension]]
    else:  # Freudenthal's tiling: in summed coordinates, paths along the edges of unit cubes
        nodes = np.cumsum(nodes[:, ::-1], axis=1)
        steps = np.vstack([np.zeros(dimension, dtype=int), np.tri(dimension, dtype=int)])
        patterns = [steps[:, axes] for axes in permutations(range(dimension))]
    node_at = {tuple(place): node for node, place in enumerate(nodes)}
    tiles = []
    for origin in np.ndindex((degree,) * dimension):
        for pattern in patterns:
            corners = [tuple(place) for place in pattern + origin]
            if all(corner in node_at for corner in corners):  # else it is outside the simplex
                tiles.append([node_at[corner] for corner in corners])
    return np.array(tiles)
