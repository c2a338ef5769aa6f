"""Unstructured meshes, and clouds of points."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array, real_array, require_finite
from cvxrecover._records import record
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.elements import Elements
from cvxrecover.geometry.lagrange import dimension_of

if TYPE_CHECKING:
    from cvxrecover.geometry.cell_blocks import CellBlock

# The dimension and the number of nodes of each kind of cell.
CELL_KINDS = {
    "vertex": (0, 1),
    "line": (1, 2),
    "line3": (1, 3),
    "triangle": (2, 3),
    "triangle6": (2, 6),
    "quad": (2, 4),
    "quad8": (2, 8),
    "quad9": (2, 9),
    "tetra": (3, 4),
    "tetra10": (3, 10),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "wedge15": (3, 15),
    "wedge18": (3, 18),
    "hexahedron": (3, 8),
    "hexahedron20": (3, 20),
    "hexahedron27": (3, 27),
}


@record("mesh")
@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """`points` (P, d) and, by meshio's cell names and in VTK's node order, `cells` of them.

    `cells` may be given as one array where its width tells the kind. Without cells it is a cloud
    of points. Cell data follows `cells` kind by kind, unless `cell_numbers` gives, in that order,
    each cell's place in the data. Trailing coordinates that are zero everywhere are dropped.

    The layout of a finite element problem sets `elements` where `cells` only approximate its
    space, as at degree 2 and above. Point data is then interpolated and integrated in those
    elements, and `cells` serve to draw it.
    """

    points: Array
    cells: dict[str, Array] = field(default_factory=dict)
    cell_numbers: Array | None = None
    elements: Elements | None = field(default=None, kw_only=True, metadata={"omit_none": True})

    def __post_init__(self) -> None:
        points = real_array(self.points, "mesh points")
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not len(points) or not 1 <= points.shape[1] <= 3:
            raise InputError(f"mesh points must have shape (P, 1 to 3), not {points.shape}")
        require_finite(points, "mesh points")
        while points.shape[1] > 1 and not points[:, -1].any():
            points = points[:, :-1]
        given: Any = self.cells
        if not isinstance(given, Mapping):
            given = {_kind_of(points, _checked(given, len(points))): given}
        cells = {kind: _checked(block, len(points)) for kind, block in given.items() if len(block)}
        for kind, block in cells.items():
            if kind not in CELL_KINDS or block.shape[1] != CELL_KINDS[kind][1]:
                raise InputError(
                    f"mesh cells: {kind!r} with {block.shape[1]} nodes is not supported; "
                    f"the kinds are {', '.join(CELL_KINDS)}"
                )
        if self.elements is not None:
            _checked(self.elements.nodes, len(points))
        object.__setattr__(self, "points", np.ascontiguousarray(points))
        object.__setattr__(self, "cells", cells)

    @property
    def body(self) -> dict[str, Array]:
        """The cells of the highest dimension: those that are integrated over."""
        top = max([1, *(CELL_KINDS[kind][0] for kind in self.cells)])
        return {kind: block for kind, block in self.cells.items() if CELL_KINDS[kind][0] == top}

    def count(self, location: str = "point") -> int:
        return len(self.points) if location == "point" else sum(map(len, self.cells.values()))

    def sites(self, location: str = "point") -> Array:
        """The points, or the centres of the cells."""
        if location == "point":
            return self.points
        return self._in_data_order([self.points[block].mean(1) for block in self.cells.values()])

    def mass(self, location: str = "point") -> sparse.csr_array:
        """The matrix of ∫ u v. Sites that cover nothing get the smallest weight of the others."""
        from cvxrecover.geometry.assembly import assemble, measures
        from cvxrecover.geometry.cell_blocks import block_of_cells

        if location == "cell":
            sizes = [
                np.zeros(len(block))
                if kind == "vertex"
                else measures(block_of_cells(self.points, kind, block))
                for kind, block in self.cells.items()
            ]
            matrix = sparse.diags_array(self._in_data_order(sizes))
        elif blocks := self._blocks(location):
            matrix = assemble(blocks.values(), len(self.points), derivatives=False)
        else:
            matrix = sparse.diags_array(self._triangulated().mass().sum(axis=1))
        diagonal = matrix.diagonal()
        if not diagonal.any():
            raise InputError("every cell of the mesh is flat; check its points and cells")
        spare = (diagonal <= 0) * diagonal[diagonal > 0].min()
        return sparse.csr_array(matrix + sparse.diags_array(spare))

    def stiffness(self, location: str = "point") -> sparse.csr_array:
        """The matrix of ∫ ∇u·∇v."""
        from cvxrecover.geometry.assembly import assemble

        blocks = self._blocks(location)
        constant = self.elements is not None and self.elements.basis.degree == 0
        if location == "cell" or constant:
            raise InputError("cell data has no gradient, so no h1 product; use l2")
        if not blocks:
            raise InputError(
                "a cloud of points without cells has no gradient, so no h1 product; use l2"
            )
        return assemble(blocks.values(), len(self.points), derivatives=True)

    def within(self, kept: Array) -> "Mesh":
        """The same points, with only the cells and elements whose nodes are all in `kept`."""
        cells = {kind: block[np.isin(block, kept).all(1)] for kind, block in self.body.items()}
        elements = self.elements
        if elements is not None:
            whole = np.isin(elements.nodes, kept).all(1)
            elements = replace(
                elements, nodes=elements.nodes[whole], map_nodes=elements.map_nodes[whole]
            )
            elements = elements if whole.any() else None
        return Mesh(self.points, cells, elements=elements)

    def distances(self, position: Array, location: str = "point") -> Array:
        return np.linalg.norm(self.sites(location) - position, axis=1)

    def probes(self, positions: Array, location: str = "point") -> sparse.csr_array:
        """Rows that give a field's value at `positions` (m, d); a row is empty outside the mesh."""
        from cvxrecover.geometry.assembly import nearest_in_cells

        blocks = self._blocks(location)
        if not blocks:
            return nearest_sites(self.points, positions)
        rows = sparse.lil_array((len(positions), self.count(location)))
        # A place on a curved line or surface lies a little off the flat cells that stand for it.
        sample = next(iter(blocks.values()))
        embedded = dimension_of(sample.shape) < np.count_nonzero(np.ptp(sample.map_points, axis=0))
        closest = np.full(len(positions), 0.05 if embedded else 1e-3)
        best = {}
        for first, block in blocks.items():
            pairs = nearest_in_cells(block, positions)
            for target, cell, weights, miss in zip(*pairs, strict=True):
                if miss < closest[target]:
                    closest[target] = miss
                    best[target] = (first + cell, block.nodes[cell], weights)
        for target, (cell, nodes, weights) in best.items():
            if location == "cell":
                rows[target, cell if self.cell_numbers is None else self.cell_numbers[cell]] = 1
                continue
            weights = np.where(np.abs(weights) < 1e-12, 0, weights)  # so a node is read exactly
            for node, weight in zip(nodes, weights / weights.sum(), strict=True):
                rows[target, node] += weight
        return sparse.csr_array(rows)

    def _blocks(self, location: str) -> dict[int, "CellBlock"]:
        """What data at `location` is integrated over, by the number of each block's first cell."""
        from cvxrecover.geometry.cell_blocks import block_of_cells, block_of_elements

        if location == "point" and self.elements is not None:
            return {0: block_of_elements(self.elements)}
        blocks = {}
        first = 0
        for kind, cells in self.cells.items():
            if kind in self.body:
                blocks[first] = block_of_cells(self.points, kind, cells)
            first += len(cells)
        return blocks

    def _in_data_order(self, blocks: list[Array]) -> Array:
        values = np.concatenate(blocks)
        return values if self.cell_numbers is None else values[np.argsort(self.cell_numbers)]

    def _triangulated(self) -> "Mesh":
        from scipy.spatial import Delaunay, QhullError

        spread = self.points - self.points.mean(0)
        _, extents, directions = np.linalg.svd(spread, full_matrices=False)
        flat = spread @ directions[extents > 1e-9 * extents[0]].T
        if flat.shape[1] == 1:
            order = np.argsort(flat[:, 0])
            return Mesh(self.points, {"line": np.column_stack([order[:-1], order[1:]])})
        try:
            simplices = Delaunay(flat).simplices
        except (QhullError, ValueError):
            raise InputError("the points span no region to integrate over; give a mesh") from None
        return Mesh(self.points, {"triangle" if flat.shape[1] == 2 else "tetra": simplices})

    def __repr__(self) -> str:
        cells = ", ".join(f"{len(block)} {kind}" for kind, block in self.cells.items())
        return f"Mesh({len(self.points)} points in {self.points.shape[1]}-D, {cells or 'no cells'})"


def nearest_sites(sites: Array, positions: Array, quietly: bool = False) -> sparse.csr_array:
    """Rows that read the site nearest to each position; empty beyond the sites' spacing."""
    from scipy.spatial import cKDTree

    tree = cKDTree(sites)
    distance, site = tree.query(positions)
    spacing = tree.query(sites[site], k=[min(3, len(sites))])[0][:, 0]
    rows = np.flatnonzero(distance <= spacing)
    moved = rows[distance[rows] > 0.02 * spacing[rows]]
    if len(moved) and not quietly:
        warn(
            f"there are no cells to interpolate in, so {len(moved)} sensors read the nearest "
            f"point instead, up to {distance[moved].max():.3g} away"
        )
    shape = (len(positions), len(sites))
    return sparse.csr_array((np.ones(len(rows)), (rows, site[rows])), shape=shape)


def _checked(block: Any, points: int) -> Array:
    cells = np.asarray(block)
    if cells.ndim != 2 or cells.dtype.kind not in "iuf" or (cells != np.round(cells)).any():
        raise InputError("mesh cells must be a 2-D array of point numbers, one row per cell")
    if cells.size and not 0 <= cells.min() <= cells.max() < points:
        raise InputError(
            f"mesh cells use points {cells.min()} to {cells.max()}, "
            f"but the points are numbered 0 to {points - 1}"
        )
    return cells.astype(np.int64, copy=False)


def _kind_of(points: Array, cells: Array) -> str:
    """The kind that has this many nodes; a solid one if the cells are not flat."""
    corners = points[cells[:100]]
    spans = np.linalg.svd(corners - corners[:, :1], compute_uv=False)
    dimension = np.median((spans > 1e-6 * spans[:, :1]).sum(1)) if len(cells) else 0
    kinds = [kind for kind, (_, nodes) in CELL_KINDS.items() if nodes == cells.shape[1]]
    if not kinds:
        raise InputError(f"mesh cells: no kind of cell has {cells.shape[1]} nodes")
    return min(kinds, key=lambda kind: abs(CELL_KINDS[kind][0] - dimension))
