"""Cells of one kind with their shape functions: what assembly and point location work on.

The shape functions of VTK's cells come from scikit-fem, which has no wedges of second order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import skfem
from scipy.spatial import cKDTree
from skfem.quadrature import get_quadrature

from cvxrecover._checks import Array
from cvxrecover.geometry.elements import Elements
from cvxrecover.geometry.lagrange import SIMPLICES, LagrangeBasis, dimension_of, quadrature

# From reference places (q, r) to the values (q, k) and gradients (q, k, r) of k shape functions.
Basis = Callable[[Array], tuple[Array, Array]]

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_TRIANGLE = [(0, 0), (1, 0), (0, 1)]
_CORNERS: dict[str, list[tuple[int, ...]]] = {
    "line": [(0,), (1,)],
    "triangle": [*_TRIANGLE],
    "quad": [*_SQUARE],
    "tetra": [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "wedge": [(x, y, z) for z in (0, 1) for x, y in _TRIANGLE],
    "hexahedron": [(x, y, z) for z in (0, 1) for x, y in _SQUARE],
}
# VTK's further nodes, each the centre of the corners listed.
_CUBE_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
_WEDGE_EDGES = "01 12 20 34 45 53 03 14 25"
_WEDGE_FACES = "0143 1254 2035"
# For each kind, its element in scikit-fem and its further nodes.
_ELEMENTS = {
    "line": (skfem.ElementLineP1, ""),
    "line3": (skfem.ElementLineP2, "01"),
    "triangle": (skfem.ElementTriP1, ""),
    "triangle6": (skfem.ElementTriP2, "01 12 20"),
    "quad": (skfem.ElementQuad1, ""),
    "quad8": (skfem.ElementQuadS2, "01 12 23 30"),
    "quad9": (skfem.ElementQuad2, "01 12 23 30 0123"),
    "tetra": (skfem.ElementTetP1, ""),
    "tetra10": (skfem.ElementTetP2, "01 12 20 03 13 23"),
    "hexahedron": (skfem.ElementHex1, ""),
    "hexahedron20": (skfem.ElementHexS2, _CUBE_EDGES),
    "hexahedron27": (skfem.ElementHex2, f"{_CUBE_EDGES} 0374 1265 0154 3267 0123 4567 01234567"),
}
# These kinds are treated as hexahedra in which some corners coincide.
_COLLAPSED_CUBES = {"wedge": [0, 1, 2, 2, 3, 4, 5, 5], "pyramid": [0, 1, 2, 3, 4, 4, 4, 4]}


@dataclass(frozen=True, eq=False)
class CellBlock:
    """Cells of one reference `shape`, with a quadrature `rule`: places (q, r) and weights (q,).

    The other fields are those of `Elements`.
    """

    shape: str
    rule: tuple[Array, Array]
    basis: Basis
    nodes: Array
    map_basis: Basis
    map_nodes: Array
    map_points: Array


def block_of_cells(points: Array, kind: str, cells: Array) -> CellBlock:
    """VTK's cells, in which the field and the map have the same shape functions."""
    if kind in _COLLAPSED_CUBES:
        cells = cells[:, _COLLAPSED_CUBES[kind]]
        kind = "hexahedron"
    basis, rule = _reference_cell(kind)
    return CellBlock(_shape_of(kind), rule, basis, cells, basis, cells, points)


def block_of_elements(elements: Elements) -> CellBlock:
    """Lagrange elements, with a rule that makes the mass matrix exact, on curved cells too."""
    shape = elements.basis.shape
    # Each column of the Jacobian has the map's degree, less one on the simplex it belongs to.
    jacobian_degree = dimension_of(shape) * elements.map_basis.degree
    jacobian_degree -= min(len(axes) for axes in SIMPLICES[shape])
    return CellBlock(
        shape,
        quadrature(shape, 2 * elements.basis.degree + jacobian_degree),
        elements.basis,
        elements.nodes,
        elements.map_basis,
        elements.map_nodes,
        elements.map_points,
    )


@cache
def _reference_cell(kind: str) -> tuple[Basis, tuple[Array, Array]]:
    """The shape functions in VTK's order, and a quadrature rule."""
    if kind in ("wedge15", "wedge18"):
        full = LagrangeBasis("wedge", 2, _nodes("wedge", f"{_WEDGE_EDGES} {_WEDGE_FACES}"))
        wedge_basis = full if kind == "wedge18" else partial(_wedge15, full)
        return wedge_basis, quadrature("wedge", _quadrature_degree(kind))
    element_class, centres = _ELEMENTS[kind]
    element = element_class()
    # scikit-fem has another order of the nodes, so match them by their places.
    _, numbers = cKDTree(element.doflocs).query(_nodes(_shape_of(kind), centres))

    def basis(places: Array) -> tuple[Array, Array]:
        functions = [element.lbasis(places.T, number) for number in numbers]
        values = np.array([value for value, _ in functions])
        gradients = np.array([gradient for _, gradient in functions])
        return values.T, gradients.transpose(2, 0, 1)

    places, weights = get_quadrature(element.refdom, _quadrature_degree(kind))
    return basis, (places.T, weights)


def _shape_of(kind: str) -> str:
    """A kind's name without its number of nodes, which only kinds of second order have."""
    return kind.rstrip("0123456789")


def _quadrature_degree(kind: str) -> int:
    """The degree of the rule: enough for the mass matrix of a cell with an affine map."""
    if kind != _shape_of(kind):
        return 5
    return 4 if kind == "hexahedron" else 2


def _nodes(shape: str, centres: str) -> Array:
    """The reference corners, and then the centre of each group of corners in `centres`."""
    corners = np.array(_CORNERS[shape], float)
    further = [corners[_corner_numbers(group)].mean(axis=0) for group in centres.split()]
    return np.array([*corners, *further])


def _corner_numbers(group: str) -> list[int]:
    return [int(digit) for digit in group]


def _wedge15(full: LagrangeBasis, places: Array) -> tuple[Array, Array]:
    """The 18-node wedge with each four-sided face reduced to an 8-node quad.

    At the centre of such a quad, the value is half the sum over the middles of its edges minus a
    quarter of the sum over its corners.
    """
    # Nodes 0 to 5 are the corners, 6 to 14 the middles of the edges, and 15 to 17 the centres.
    from_15 = np.eye(18, 15)
    for centre, face in enumerate(_WEDGE_FACES.split(), 15):
        from_15[centre, _corner_numbers(face)] = -1 / 4
        for middle, edge in enumerate(_WEDGE_EDGES.split(), 6):
            if set(edge) <= set(face):
                from_15[centre, middle] = 1 / 2
    values, gradients = full(places)
    return values @ from_15, from_15.T @ gradients
