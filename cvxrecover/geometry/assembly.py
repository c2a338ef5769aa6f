"""Integrals and point values on blocks of cells.

Cells are mapped through the metric JᵀJ rather than by scikit-fem's meshes, which hold one kind of
cell and fill their space: here kinds may be mixed, clockwise, or lie on a curve or a surface.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from cvxrecover._checks import Array
from cvxrecover.geometry.cell_blocks import Basis, CellBlock
from cvxrecover.geometry.lagrange import barycentric, clamped, lattice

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

    points = points[cell]
    goals = targets[target] - centres[cell]
    places = np.zeros((len(cell), block.rule[0].shape[1]))
    distances = np.full(len(cell), np.inf)
    pending = np.arange(len(cell))
    for start, reach in _attempts(block):
        found = pull_back(block.map_basis, points[pending], goals[pending], start, reach)
        inside = barycentric(block.shape, found).min(axis=1) > -1e-9
        found = clamped(block.shape, found)
        reached = np.einsum("pk,pkd->pd", block.map_basis(found)[0], points[pending])
        misses = np.linalg.norm(goals[pending] - reached, axis=1)
        better = misses < distances[pending]
        places[pending[better]] = found[better]
        distances[pending[better]] = misses[better]
        # A target is settled once some cell holds it. On a surface it may lie above the cell.
        above = places.shape[1] < points.shape[2]
        holds = inside & (above | (misses < 1e-10 * radii[cell[pending]]))
        pending = pending[~np.isin(target[pending], target[pending[holds]])]
        if not len(pending):
            break
    return target, cell, block.basis(places)[0], distances / (2 * radii[cell]).clip(1e-300)


def _attempts(block: CellBlock) -> Iterator[tuple[Array, float]]:
    """The starts of `pull_back` to try in turn, each with its reach."""
    corners = lattice(block.shape, 1)
    centre = corners.mean(axis=0)
    yield centre, 0.5  # stay near the cell, since its map may fold farther out
    if block.map_nodes.shape[1] > len(corners):
        # In a thin curved cell, as in a boundary layer, the first step must overshoot by far.
        for start in (centre, *(centre + 0.75 * (lattice(block.shape, 2) / 2 - centre))):
            yield start, 1e4


def pull_back(basis: Basis, points: Array, goals: Array, start: Array, reach: float) -> Array:
    """The reference places (p, r) that cells with nodes at `points` (p, g, d) map to `goals`.

    Gauss-Newton from `start` (r,), kept within `reach` of the unit box. It need not converge.
    """
    places = np.tile(start, (len(goals), 1))
    moving = np.arange(len(goals))
    for _ in range(30):
        before = places[moving]
        shapes, gradients = basis(before)
        miss = goals[moving] - np.einsum("pk,pkd->pd", shapes, points[moving])
        step = np.linalg.pinv(points[moving].transpose(0, 2, 1) @ gradients) @ miss[..., None]
        places[moving] = (before + step[..., 0]).clip(-reach, 1 + reach)
        moving = moving[np.abs(places[moving] - before).max(axis=1) > 1e-13]
        if not len(moving):
            break
    return places
