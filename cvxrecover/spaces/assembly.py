"""Integrals and point values on a mesh, from scikit-fem's reference elements and quadrature.

Cells are mapped through the metric JᵀJ rather than by scikit-fem's meshes, which hold one kind of
cell and fill their space: here kinds may be mixed, clockwise, or lie on a curve or a surface.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.spatial import cKDTree
from skfem.quadrature import get_quadrature

from cvxrecover._checks import Array

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_CORNERS: dict[str, list[tuple[int, ...]]] = {
    "line": [(0,), (1,)],
    "triangle": [(0, 0), (1, 0), (0, 1)],
    "quad": [*_SQUARE],
    "tetra": [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "hexahedron": [(x, y, z) for z in (0, 1) for x, y in _SQUARE],
}
# VTK's further nodes, each the centre of the corners listed.
_CUBE_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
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
_COLLAPSED_CUBES = {"wedge": [0, 1, 2, 2, 3, 4, 5, 5], "pyramid": [0, 1, 2, 3, 4, 4, 4, 4]}
_CELLS_AT_ONCE = 4096


@cache
def _element(kind: str) -> tuple[Any, Array]:
    """The reference element, and its number for each of VTK's nodes."""
    make, centres = _ELEMENTS[kind]
    element, corners = make(), np.array(_CORNERS[kind.rstrip("0123456789")], float)
    nodes = [*corners, *(corners[list(map(int, group))].mean(0) for group in centres.split())]
    return element, cKDTree(element.doflocs).query(nodes)[1]


def _shapes(kind: str, places: Array) -> tuple[Array, Array]:
    """Shape functions (q, k) and their gradients (q, k, r) at reference `places` (q, r)."""
    element, order = _element(kind)
    values, gradients = zip(*(element.lbasis(places.T, i) for i in order), strict=True)
    return np.array(values).T, np.array(gradients).transpose(2, 0, 1)


def _standard(kind: str, cells: Array) -> tuple[str, Array]:
    if kind in _COLLAPSED_CUBES:
        return "hexahedron", cells[:, _COLLAPSED_CUBES[kind]]
    return kind, cells


def _integration(points: Array, kind: str, cells: Array) -> Iterator[tuple[Array, ...]]:
    """For each batch: cells (c, k), shapes, gradients, metric (c, q, r, r), weights (c, q)."""
    kind, cells = _standard(kind, cells)
    order = 5 if kind[-1].isdigit() else 4 if kind == "hexahedron" else 2
    places, weights = get_quadrature(_element(kind)[0].refdom, order)
    shapes, gradients = _shapes(kind, places.T)
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        batch = cells[start : start + _CELLS_AT_ONCE]
        nodes = points[batch] - points[batch[:, :1]]
        jacobian = nodes.transpose(0, 2, 1)[:, None] @ gradients
        metric = jacobian.swapaxes(2, 3) @ jacobian
        yield batch, shapes, gradients, metric, weights * np.sqrt(np.linalg.det(metric).clip(0))


def measures(points: Array, kind: str, cells: Array) -> Array:
    """Each cell's length, area or volume."""
    return np.concatenate([part[-1].sum(1) for part in _integration(points, kind, cells)])


def assemble(points: Array, blocks: dict[str, Array], derivatives: bool) -> sparse.csr_array:
    """The matrix of ∫ u v, or with `derivatives` of ∫ ∇u·∇v, on nodal values."""
    parts = []
    for kind, cells in blocks.items():
        for batch, shapes, gradients, metric, weights in _integration(points, kind, cells):
            if derivatives:
                metric[weights == 0] = np.eye(metric.shape[-1])  # flat cells add nothing
                scaled = gradients @ (np.linalg.inv(metric) * weights[..., None, None])
                local = np.einsum("cqir,qjr->cij", scaled, gradients, optimize=True)
            else:
                local = np.einsum("cq,qi,qj->cij", weights, shapes, shapes, optimize=True)
            rows, columns = np.broadcast_arrays(batch[:, :, None], batch[:, None, :])
            part = sparse.coo_array((local.ravel(), (rows.ravel(), columns.ravel())))
            part.sum_duplicates()
            parts.append((part.data, part.row, part.col))
    entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    matrix = sparse.csr_array((entries, (rows, columns)), shape=(len(points),) * 2)
    return sparse.csr_array((matrix + matrix.T) / 2)


def nearest_in_cells(
    points: Array, kind: str, cells: Array, targets: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Pair `targets` with the cells near them.

    For each pair: the target, the cell, the cell's nodes and their weights at its place nearest to
    the target, and how far that place is from the target, as a share of the cell's diameter.
    """
    kind, cells = _standard(kind, cells)
    centres = points[cells].mean(1)
    radii = np.linalg.norm(points[cells] - centres[:, None], axis=2).max(1)
    near = cKDTree(targets).query_ball_point(centres, 1.1 * radii)
    cell = np.repeat(np.arange(len(cells)), [len(found) for found in near])
    target = np.array([i for found in near for i in found], int)
    nodes, goal = points[cells[cell]] - centres[cell, None], targets[target] - centres[cell]
    corners = np.array(_CORNERS[kind.rstrip("0123456789")], float)
    places = np.tile(corners.mean(0), (len(cell), 1))
    for _ in range(30):  # Gauss-Newton on the map from the reference cell
        shapes, gradients = _shapes(kind, places)
        miss = goal - np.einsum("pk,pkd->pd", shapes, nodes)
        step = np.linalg.pinv(nodes.transpose(0, 2, 1) @ gradients) @ miss[..., None]
        before, places = places, (places + step[..., 0]).clip(-0.5, 1.5)
        if np.abs(places - before).max(initial=0) < 1e-13:
            break
    places = places.clip(0, 1)
    if len(corners) == corners.shape[1] + 1:
        places /= np.maximum(places.sum(1, keepdims=True), 1)
    shapes = _shapes(kind, places)[0]
    distance = np.linalg.norm(goal - np.einsum("pk,pkd->pd", shapes, nodes), axis=1)
    return target, cell, cells[cell], shapes, distance / (2 * radii[cell]).clip(1e-300)
