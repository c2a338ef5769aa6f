"""Integrals over blocks of cells.

Cells are mapped through the metric JᵀJ rather than by scikit-fem's meshes, which hold one kind of
cell and fill their space: here kinds may be mixed, clockwise, or lie on a curve or a surface.

In shapes, c counts cells, k their nodes, q the quadrature points and r the reference coordinates.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from cvxrecover._blocks import blocks as batches
from cvxrecover._checks import Array
from cvxrecover.geometry.cell_blocks import CellBlock

_VALUES_AT_ONCE = 2**19  # cells × quadrature points × shape functions


def measures(block: CellBlock) -> Array:
    """Each cell's length, area or volume."""
    return np.concatenate([weights.sum(axis=1) for _, _, weights in _integration(block)])


def assemble(blocks: Iterable[CellBlock], size: int, derivatives: bool) -> sparse.csr_array:
    """The matrix of ∫ u v, or with `derivatives` of ∫ ∇u·∇v, on `size` nodal values."""
    parts = []
    for block in blocks:
        places, _ = block.rule
        values, gradients = block.basis(places)
        for nodes, metric, weights in _integration(block):
            if derivatives:
                local = _local_stiffness(gradients, metric, weights)
            else:
                local = (weights[:, None, :] * values.T) @ values
            rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
            part = sparse.coo_array((local.ravel(), (rows.ravel(), columns.ravel())))
            part.sum_duplicates()  # now, so that the parts take less memory
            parts.append(part)
    entries = np.concatenate([part.data for part in parts])
    rows = np.concatenate([part.row for part in parts])
    columns = np.concatenate([part.col for part in parts])
    matrix = sparse.csr_array((entries, (rows, columns)), shape=(size, size))
    return sparse.csr_array((matrix + matrix.T) / 2)  # exactly symmetric, despite rounding


def _integration(block: CellBlock) -> Iterator[tuple[Array, Array, Array]]:
    """For each batch of cells: their nodes (c, k), metric (c, q, r, r) and weights (c, q)."""
    places, weights = block.rule
    _, gradients = block.map_basis(places)
    values_per_cell = len(places) * block.nodes.shape[1]
    for batch in batches(len(block.nodes), max(1, _VALUES_AT_ONCE // values_per_cell)):
        points = block.map_points[block.map_nodes[batch]]
        points = points - points[:, :1]  # keeps the digits of a small cell far from the origin
        jacobian = points.transpose(0, 2, 1)[:, None] @ gradients
        metric = jacobian.swapaxes(2, 3) @ jacobian
        volume_ratio = np.sqrt(np.linalg.det(metric).clip(0))
        yield block.nodes[batch], metric, weights * volume_ratio


def _local_stiffness(gradients: Array, metric: Array, weights: Array) -> Array:
    """Each cell's matrix (c, k, k) of ∫ ∇φᵢ G⁻¹ ∇φⱼ, for reference `gradients` (q, k, r).

    The `metric` G is overwritten where a cell is flat. It has no inverse there, and adds nothing.
    """
    metric[weights == 0] = np.eye(metric.shape[-1])
    scaled = gradients @ (np.linalg.inv(metric) * weights[..., None, None])
    return np.einsum("cqir,qjr->cij", scaled, gradients, optimize=True)
