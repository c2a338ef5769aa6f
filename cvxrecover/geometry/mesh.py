"""Unstructured meshes, and clouds of points.

Assembly is imported only where it is used, because it loads scikit-fem.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxrecover._checks import Array, real_array, require_finite
from cvxrecover._records import OMITTED_IF_NONE, record
from cvxrecover.errors import InputError
from cvxrecover.geometry.clouds import nearest_sites, triangulate
from cvxrecover.geometry.elements import Elements

if TYPE_CHECKING:
    from cvxrecover.geometry.cell_blocks import CellBlock


class CellKind(NamedTuple):
    """The dimension of a kind of cell, and the number of its nodes."""

    dimension: int
    nodes: int


CELL_KINDS = {
    "vertex": CellKind(0, 1),
    "line": CellKind(1, 2),
    "line3": CellKind(1, 3),
    "triangle": CellKind(2, 3),
    "triangle6": CellKind(2, 6),
    "quad": CellKind(2, 4),
    "quad8": CellKind(2, 8),
    "quad9": CellKind(2, 9),
    "tetra": CellKind(3, 4),
    "tetra10": CellKind(3, 10),
    "pyramid": CellKind(3, 5),
    "wedge": CellKind(3, 6),
    "wedge15": CellKind(3, 15),
    "wedge18": CellKind(3, 18),
    "hexahedron": CellKind(3, 8),
    "hexahedron20": CellKind(3, 20),
    "hexahedron27": CellKind(3, 27),
}

_NO_CELLS: Mapping[str, ArrayLike] = MappingProxyType({})
# Smaller interpolation weights are dropped, so that a sensor on a node reads exactly that node.
_NEGLIGIBLE_WEIGHT = 1e-12
# How many cells are looked at to guess their kind.
_CELLS_SAMPLED = 100
# A cell is flat in a direction whose singular value is below this fraction of the largest.
_FLAT = 1e-6


@record("mesh")
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Mesh:
    """An unstructured mesh or, without cells, a cloud of points.

    Data lies on the points or on the cells. The methods take that as their `location`, "point" or
    "cell", and call those points or cells the S sites.

    Args:
        points: The coordinates (P, d) with d from 1 to 3, or (P,) on a line. Trailing coordinates
            that are zero everywhere are dropped.
        cells: For each of meshio's cell names, such as "triangle", the point numbers of its cells.
            Each cell is a row, in VTK's node order. Cells of one kind may be given as one array.
        cell_numbers: Cell data follows `cells` kind by kind, unless this gives, in that order, each
            cell's place in the data.
        elements: The layout of a finite element problem sets these where `cells` only approximate
            its space, as at degree 2 and above. Point data is then interpolated and integrated in
            those elements, and `cells` serve to draw it.

    Attributes:
        points: The coordinates (P, d), as float64.
        cells: A dictionary of integer arrays, by kind.
        cell_numbers, elements: As given.

    Raises:
        InputError: If the points are not finite, or the cells are of an unknown kind or use points
            that do not exist.

    Example:
        >>> square = cr.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
        >>> square
        Mesh(4 points in 2-D, 2 triangle)
        >>> square.mass("cell").diagonal().round(6)
        array([0.5, 0.5])
    """

    points: Array
    cells: dict[str, Array] = field(default_factory=dict)
    cell_numbers: Array | None = None
    elements: Elements | None = field(default=None, kw_only=True, metadata=OMITTED_IF_NONE)

    def __init__(
        self,
        points: ArrayLike,
        cells: Mapping[str, ArrayLike] | ArrayLike = _NO_CELLS,
        cell_numbers: Array | None = None,
        *,
        elements: Elements | None = None,
    ) -> None:
        points = _checked_points(points)
        object.__setattr__(self, "points", points)
        object.__setattr__(self, "cells", _checked_cells(cells, points))
        if elements is not None:
            _point_numbers(elements.nodes, len(points))
        object.__setattr__(self, "cell_numbers", cell_numbers)
        object.__setattr__(self, "elements", elements)

    @property
    def body(self) -> dict[str, Array]:
        """The cells of the highest dimension, which are integrated over. Never vertices."""
        dimensions = {kind: CELL_KINDS[kind].dimension for kind in self.cells}
        highest = max([1, *dimensions.values()])
        return {kind: cells for kind, cells in self.cells.items() if dimensions[kind] == highest}

    def count(self, location: str = "point") -> int:
        """S, the number of points or of cells."""
        if location == "point":
            return len(self.points)
        return sum(len(cells) for cells in self.cells.values())

    def sites(self, location: str = "point") -> Array:
        """The positions (S, d) of the points, or of the centres of the cells."""
        if location == "point":
            return self.points
        centres = [self.points[cells].mean(axis=1) for cells in self.cells.values()]
        return self._in_data_order(centres)

    def mass(self, location: str = "point") -> sparse.csr_array:
        """The mass matrix M, with `u @ M @ v` = ∫ u v.

        A cloud of points gets the lumped mass matrix of its Delaunay triangulation. Sites that
        cover nothing get the smallest weight of the others, so that M is positive definite.

        Args:
            location: "point" or "cell".

        Returns:
            The matrix (S, S).

        Raises:
            InputError: If the mesh has no length, area or volume.

        Example:
            The integral of x² from 0 to 3 is 9.

            >>> x = np.array([0.0, 1.0, 3.0])
            >>> print(round(x @ cr.Mesh(x, [[0, 1], [1, 2]]).mass() @ x, 6))
            9.0
        """
        matrix = sparse.diags_array(self._cell_sizes()) if location == "cell" else self._node_mass()
        diagonal = matrix.diagonal()
        if not diagonal.any():
            raise InputError("every cell of the mesh is flat; check its points and cells")
        covers_something = diagonal > 0
        added = np.where(covers_something, 0, diagonal[covers_something].min())
        return sparse.csr_array(matrix + sparse.diags_array(added))

    def stiffness(self, location: str = "point") -> sparse.csr_array:
        """The stiffness matrix A, with `u @ A @ v` = ∫ ∇u·∇v.

        Args:
            location: It must be "point".

        Returns:
            The matrix (P, P).

        Raises:
            InputError: For cell data or a cloud of points, which have no gradient.

        Example:
            A slope of 2 over a length of 3 gives 2² · 3.

            >>> rod = cr.Mesh([0.0, 1.0, 3.0], [[0, 1], [1, 2]])
            >>> u = np.array([0.0, 2.0, 6.0])
            >>> print(round(u @ rod.stiffness() @ u, 6))
            12.0
        """
        from cvxrecover.geometry.assembly import assemble

        constant_in_cells = self.elements is not None and self.elements.basis.degree == 0
        if location == "cell" or constant_in_cells:
            raise InputError("cell data has no gradient, so no h1 product; use l2")
        blocks = self._blocks(location)
        if not blocks:
            raise InputError(
                "a cloud of points without cells has no gradient, so no h1 product; use l2"
            )
        return assemble(blocks.values(), len(self.points), derivatives=True)

    def within(self, kept: Array) -> "Mesh":
        """A part of the mesh.

        Args:
            kept: The numbers of some points.

        Returns:
            The same points, with only those cells of `body` and those elements whose nodes are all
            in `kept`.

        Example:
            >>> cr.Mesh([0.0, 1.0, 3.0], [[0, 1], [1, 2]]).within(np.array([1, 2])).cells
            {'line': array([[1, 2]])}
        """
        kept_cells = {}
        for kind, cells in self.body.items():
            kept_cells[kind] = cells[np.isin(cells, kept).all(axis=1)]
        kept_elements = None
        if self.elements is not None:
            whole = np.isin(self.elements.nodes, kept).all(axis=1)
            if whole.any():
                nodes = self.elements.nodes[whole]
                map_nodes = self.elements.map_nodes[whole]
                kept_elements = replace(self.elements, nodes=nodes, map_nodes=map_nodes)
        return Mesh(self.points, kept_cells, elements=kept_elements)

    def distances(self, position: Array, location: str = "point") -> Array:
        """The distance (S,) of each site from `position` (d,)."""
        return np.linalg.norm(self.sites(location) - position, axis=1)

    def probes(self, positions: Array, location: str = "point") -> sparse.csr_array:
        """The matrix that takes a field to its values at some positions.

        In a cloud of points it reads the nearest point, with a warning if that is not close.

        Args:
            positions: The positions (m, d).
            location: "point" or "cell".

        Returns:
            The matrix (m, S). The row of a position outside the mesh is empty.

        Example:
            >>> rod = cr.Mesh([0.0, 1.0, 3.0], [[0, 1], [1, 2]])
            >>> rod.probes(np.array([[1.5], [7.0]])).toarray().round(6)
            array([[0.  , 0.75, 0.25],
                   [0.  , 0.  , 0.  ]])
        """
        from cvxrecover.geometry.locate import locate

        blocks = self._blocks(location)
        if not blocks:
            return nearest_sites(self.points, positions)
        matrix = sparse.lil_array((len(positions), self.count(location)))
        for row, (cell, nodes, weights) in locate(blocks, positions).items():
            if location == "cell":
                column = cell if self.cell_numbers is None else self.cell_numbers[cell]
                matrix[row, column] = 1
                continue
            weights = np.where(np.abs(weights) < _NEGLIGIBLE_WEIGHT, 0, weights)
            # Add them one by one, since a wedge or a pyramid has some nodes more than once.
            for node, weight in zip(nodes, weights / weights.sum(), strict=True):
                matrix[row, node] += weight
        return sparse.csr_array(matrix)

    def __repr__(self) -> str:
        count, dimension = self.points.shape
        kinds = ", ".join(f"{len(cells)} {kind}" for kind, cells in self.cells.items())
        return f"Mesh({count} points in {dimension}-D, {kinds or 'no cells'})"

    def _blocks(self, location: str) -> dict[int, "CellBlock"]:
        """What data at `location` is integrated over, by the number of each block's first cell."""
        from cvxrecover.geometry.cell_blocks import block_of_cells, block_of_elements

        if location == "point" and self.elements is not None:
            return {0: block_of_elements(self.elements)}
        body = self.body
        blocks = {}
        first = 0
        for kind, cells in self.cells.items():
            if kind in body:
                blocks[first] = block_of_cells(self.points, kind, cells)
            first += len(cells)
        return blocks

    def _node_mass(self) -> sparse.sparray:
        """The mass matrix of point data, with zeros for the points that are in no cell."""
        from cvxrecover.geometry.assembly import assemble

        blocks = self._blocks("point")
        if blocks:
            return assemble(blocks.values(), len(self.points), derivatives=False)
        triangulated = Mesh(self.points, triangulate(self.points))
        return sparse.diags_array(triangulated.mass().sum(axis=1))

    def _cell_sizes(self) -> Array:
        """Each cell's length, area or volume, in the order of cell data."""
        from cvxrecover.geometry.assembly import measures
        from cvxrecover.geometry.cell_blocks import block_of_cells

        sizes = []
        for kind, cells in self.cells.items():
            if kind == "vertex":
                sizes.append(np.zeros(len(cells)))
            else:
                sizes.append(measures(block_of_cells(self.points, kind, cells)))
        return self._in_data_order(sizes)

    def _in_data_order(self, by_kind: list[Array]) -> Array:
        """One array for each kind of cell, joined in the order of cell data."""
        values = np.concatenate(by_kind)
        if self.cell_numbers is None:
            return values
        return values[np.argsort(self.cell_numbers)]


def _checked_points(given: ArrayLike) -> Array:
    points = real_array(given, "mesh points")
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or not len(points) or not 1 <= points.shape[1] <= 3:
        raise InputError(f"mesh points must have shape (P, 1 to 3), not {points.shape}")
    require_finite(points, "mesh points")
    while points.shape[1] > 1 and not points[:, -1].any():
        points = points[:, :-1]
    return np.ascontiguousarray(points)


def _checked_cells(given: Mapping[str, ArrayLike] | ArrayLike, points: Array) -> dict[str, Array]:
    """The cells by kind, without the kinds that have none."""
    if not isinstance(given, Mapping):
        cells = _point_numbers(given, len(points))
        given = {_guessed_kind(points, cells): cells}
    by_kind = {}
    for kind, rows in given.items():
        cells = np.asarray(rows)
        if cells.ndim and not len(cells):
            continue
        cells = _point_numbers(cells, len(points))
        if kind not in CELL_KINDS or cells.shape[1] != CELL_KINDS[kind].nodes:
            raise InputError(
                f"mesh cells: {kind!r} with {cells.shape[1]} nodes is not supported; "
                f"the kinds are {', '.join(CELL_KINDS)}"
            )
        by_kind[kind] = cells
    return by_kind


def _point_numbers(given: ArrayLike, point_count: int) -> Array:
    """Cells (C, k) as integers from 0 to `point_count` - 1."""
    cells = np.asarray(given)
    if cells.ndim != 2 or cells.dtype.kind not in "iuf" or (cells != np.round(cells)).any():
        raise InputError("mesh cells must be a 2-D array of point numbers, one row per cell")
    if cells.size and (cells.min() < 0 or cells.max() >= point_count):
        raise InputError(
            f"mesh cells use points {cells.min()} to {cells.max()}, "
            f"but the points are numbered 0 to {point_count - 1}"
        )
    return cells.astype(np.int64, copy=False)


def _guessed_kind(points: Array, cells: Array) -> str:
    """The kind that has this many nodes. The cells' dimension tells a quad from a tetrahedron."""
    node_count = cells.shape[1]
    kinds = [kind for kind in CELL_KINDS if CELL_KINDS[kind].nodes == node_count]
    if not kinds:
        raise InputError(f"mesh cells: no kind of cell has {node_count} nodes")
    if not len(cells):
        return kinds[0]
    # A cell's dimension is the rank of the vectors from its first node to the others.
    nodes = points[cells[:_CELLS_SAMPLED]]
    singular_values = np.linalg.svd(nodes - nodes[:, :1], compute_uv=False)
    ranks = (singular_values > _FLAT * singular_values[:, :1]).sum(axis=1)
    dimension = np.median(ranks)
    return min(kinds, key=lambda kind: abs(CELL_KINDS[kind].dimension - dimension))
