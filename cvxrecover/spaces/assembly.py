"""Integrals and point values on blocks of cells.

Cells are mapped through the metric JᵀJ rather than by scikit-fem's meshes, which hold one kind of
cell and fill their space: here kinds may be mixed, clockwise, or lie on a curve or a surface.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from cvxrecover._checks import Array
from cvxrecover.spaces.blocks import Basis, CellBlock
from cvxrecover.spaces.lagrange import clamped, lattice

_VALUES_AT_ONCE = 2**19  # cells × quadrature points × shape functions


def _integration(block: CellBlock) -> Iterator[tuple[Array, Array, Array]]:
    """For each batch of cells: their nodes (c, k), metric (c, q, r, r) and weights (c, q)."""
    places, weights = block.rule
    gradients = block.map_basis(places)[1]
    count = max(1, _VALUES_AT_ONCE // (len(places) * block.nodes.shape[1]))
    for start in range(0, len(block.nodes), count):
        batch = slice(start, start + count)
        points = block.map_points[block.map_nodes[batch]]
        points = points - points[:, :1]  # keeps the digits of a small cell far from the origin
        jacobian = points.transpose(0, 2, 1)[:, None] @ gradients
        metric = jacobian.swapaxes(2, 3) @ jacobian
        yield block.nodes[batch], metric, weights * np.sqrt(np.linalg.det(metric).clip(0))


def measures(block: CellBlock) -> Array:
    """Each cell's length, area or volume."""
    return np.concatenate([weights.sum(1) for _, _, weights in _integration(block)])


def assemble(blocks: Iterable[CellBlock], size: int, derivatives: bool) -> sparse.csr_array:
    """The matrix of ∫ u v, or with `derivatives` of ∫ ∇u·∇v, on `size` nodal values."""
    parts = []
    for block in blocks:
        shapes, gradients = block.basis(block.rule[0])
        for nodes, metric, weights in _integration(block):
            if derivatives:
                metric[weights == 0] = np.eye(metric.shape[-1])  # flat cells add nothing
                scaled = gradients @ (np.linalg.inv(metric) * weights[..., None, None])
                local = np.einsum("cqir,qjr->cij", scaled, gradients, optimize=True)
            else:
                local = (weights[:, None, :] * shapes.T) @ shapes
            rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
            part = sparse.coo_array((local.ravel(), (rows.ravel(), columns.ravel())))
            part.sum_duplicates()
            parts.append((part.data, part.row, part.col))
    entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    matrix = sparse.csr_array((entries, (rows, columns)), shape=(size, size))
    return sparse.csr_array((matrix + matrix.T) / 2)


def nearest_in_cells(block: CellBlock, targets: Array) -> tuple[Array, Array, Array, Array]:
    """Pair `targets` (m, d) with the cells near them.

    For each pair: the target, the cell, the weights of the cell's nodes at its place nearest to
    the target, and how far that place is from the target, as a fraction of the cell's diameter.
    """
    points = block.map_points[block.map_nodes]
    targets = np.pad(targets, [(0, 0), (0, points.shape[2] - targets.shape[1])])
    centres = points.mean(axis=1)
    points = points - centres[:, None]
    radii = np.linalg.norm(points, axis=2).max(axis=1)
    near = cKDTree(targets).query_ball_point(centres, 1.1 * radii)
    cell = np.repeat(np.arange(len(centres)), [len(found) for found in near])
    target = np.array([i for found in near for i in found], int)

    goals = targets[target] - centres[cell]
    places = clamped(block.shape, pull_back(block.shape, block.map_basis, points[cell], goals))
    reached = np.einsum("pk,pkd->pd", block.map_basis(places)[0], points[cell])
    distances = np.linalg.norm(goals - reached, axis=1)
    return target, cell, block.basis(places)[0], distances / (2 * radii[cell]).clip(1e-300)


def pull_back(shape: str, basis: Basis, points: Array, goals: Array) -> Array:
    """The reference places (p, r) that cells with nodes at `points` (p, g, d) map to `goals`."""
    centre = lattice(shape, 1).mean(axis=0)
    places = np.tile(centre, (len(goals), 1))
    for _ in range(30):  # Gauss-Newton, kept near the cell because a curved map folds far from it
        shapes, gradients = basis(places)
        miss = goals - np.einsum("pk,pkd->pd", shapes, points)
        step = np.linalg.pinv(points.transpose(0, 2, 1) @ gradients) @ miss[..., None]
        before = places
        places = (places + step[..., 0]).clip(-0.5, 1.5)
        if np.abs(places - before).max(initial=0) < 1e-13:
            break
    return places
