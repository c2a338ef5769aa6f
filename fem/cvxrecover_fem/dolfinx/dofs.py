"""One order for a space's values, however its mesh is distributed over ranks."""

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.common import IndexMap
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover_fem.dolfinx.elements import cell_maps, elements_of, first_order_cells

# Coordinates count as equal if they differ by less than this, relative to the largest one.
_SAME_COORDINATE = 1e-12


class Dofs:
    """Moves values and matrices between DOLFINx's numbering and that of a snapshot.

    A snapshot's nodes are sorted by z, then y, then x, with each node's components side by side.
    DOLFINx's numbering depends on the ranks. An "owned" vector or matrix has only this rank's rows
    in that numbering. All ranks of the mesh must call each method, except `layout` and `local`.

    Attributes:
        space, comm: The function space, and the communicator of its mesh.
        components: The number of values on each node.
        size: n, the number of values on all ranks together.
        rows: The values that this rank owns, in DOLFINx's numbering.
        owned_size: Their number.
        points: The coordinates (owned nodes, d) of their nodes.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        _require_lagrange(space)
        self.space = space
        self.comm = space.mesh.comm
        nodes = space.dofmap.index_map
        self.components = space.dofmap.index_map_bs
        self.size = nodes.size_global * self.components
        first_node, end_node = nodes.local_range
        self.rows = slice(first_node * self.components, end_node * self.components)
        self.owned_size = self.rows.stop - self.rows.start
        with_ghosts = space.tabulate_dof_coordinates()
        self.points = with_ghosts[: nodes.size_local, : space.mesh.geometry.dim]
        self._owned_sizes = self.comm.allgather(self.owned_size)
        self._local_values = self._values_of(_global_numbers(nodes))

        whole_mesh = self._gathered_mesh()
        self._cell_maps = cell_maps(space)
        node_order = None
        if whole_mesh is not None:
            points, cells = whole_mesh
            node_order = _node_order(points, cells)
            new_numbers = np.argsort(node_order)
            self._sorted_points = points[node_order]
            self._sorted_cells = new_numbers[cells]
        # Value i of a snapshot is value `_order[i]` in DOLFINx's numbering.
        self._order = self._values_of(self.comm.bcast(node_order))

    def layout(self, name: str) -> Layout | None:
        """On the first rank: the nodes, first-order cells on them, and any elements they need."""
        if self.comm.rank != 0:
            return None
        points = self._sorted_points
        cells = self._sorted_cells
        elements = None
        if self._cell_maps is not None:
            elements = elements_of(self.space, cells, self._cell_maps)
        mesh = Mesh(points, first_order_cells(self.space, cells), elements=elements)
        return Layout((Field(name, len(points), self.components),), mesh)

    def whole(self, owned: Array) -> Array:
        """All n values in DOLFINx's numbering, on every rank."""
        values = np.empty(self.size)
        self.comm.Allgatherv(np.ascontiguousarray(owned, dtype=float), (values, self._owned_sizes))
        return values

    def field(self, owned: Array) -> Array:
        """All n values in a snapshot's order, on every rank."""
        return self.whole(owned)[self._order]

    def local(self, field: Array) -> Array:
        """This rank's owned values and then its ghosts, from a snapshot."""
        values = np.empty(self.size)
        values[self._order] = field
        return values[self._local_values]

    def gathered(self, owned: sparse.csr_array) -> sparse.csr_array | None:
        """The whole matrix in a snapshot's order, on the first rank."""
        by_rank = self.comm.gather(owned)
        if by_rank is None:
            return None
        matrix = sparse.vstack(by_rank, format="csr")
        return matrix[self._order][:, self._order].sorted_indices()

    def vector(self, form: fem.Form) -> Array:
        """The owned rows of a compiled linear form."""
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)  # each ghost's sum goes to its owner
        return vector.array[: self.owned_size].copy()

    def matrix(self, form: fem.Form) -> sparse.csr_array:
        """The owned rows of a compiled bilinear form, with all n columns."""
        assembled = fem.assemble_matrix(form)
        assembled.scatter_reverse()
        local = sparse.csr_array(assembled.to_scipy(), copy=True)
        local.eliminate_zeros()
        # The matrix numbers its columns locally, and may have more ghosts than the space.
        global_columns = self._values_of(_global_numbers(assembled.index_map(1)))
        columns = global_columns[local.indices]
        shape = (self.owned_size, self.size)
        return sparse.csr_array((local.data, columns, local.indptr), shape=shape).sorted_indices()

    def _gathered_mesh(self) -> tuple[Array, Array] | None:
        """On the first rank, the points and each cell's nodes, in DOLFINx's numbering."""
        topology = self.space.mesh.topology
        dofmap = self.space.dofmap
        owned_cells = dofmap.list[: topology.index_map(topology.dim).size_local]
        global_nodes = _global_numbers(dofmap.index_map)
        by_rank = self.comm.gather((self.points, global_nodes[owned_cells]))
        if by_rank is None:
            return None
        all_points = np.concatenate([points for points, _ in by_rank])
        all_cells = np.concatenate([cells for _, cells in by_rank])
        return all_points, all_cells

    def _values_of(self, nodes: Array) -> Array:
        """The numbers of the values on these nodes."""
        return (nodes[:, None] * self.components + np.arange(self.components)).ravel()


def _require_lagrange(space: object) -> None:
    if not isinstance(space, fem.FunctionSpace):
        raise InputError(f"space must be a dolfinx.fem.FunctionSpace, not {type(space).__name__}")
    element = space.ufl_element()
    if element.is_mixed or element.element_family != basix.ElementFamily.P or space.component():
        raise InputError(
            "the space must be a whole Lagrange space, scalar or vector; for other elements, "
            "pass solve= and interpolate the field to recover into such a space"
        )
    if space.mesh.geometry.x.dtype != np.float64:
        raise InputError("the mesh must have float64 coordinates")


def _global_numbers(nodes: IndexMap) -> Array:
    """DOLFINx's global numbers of this rank's owned nodes, and then of its ghosts."""
    return np.append(np.arange(*nodes.local_range), nodes.ghosts)


def _node_order(points: Array, cells: Array) -> Array:
    """The order that sorts the nodes `points` (N, d) by z, then y, then x.

    Several nodes may lie at one place, as on a crack or in a discontinuous space. Those are sorted
    by the mean centre of the `cells` (C, k) that they belong to.
    """
    nodes = cells.ravel()
    nodes_per_cell = cells.shape[1]
    cell_centres = points[cells].mean(axis=1)
    cells_per_node = np.maximum(np.bincount(nodes, minlength=len(points)), 1)
    mean_centres = []
    for coordinate in cell_centres.T:
        weights = np.repeat(coordinate, nodes_per_cell)
        sums = np.bincount(nodes, weights, minlength=len(points))
        mean_centres.append(sums / cells_per_node)

    tolerance = _SAME_COORDINATE * np.abs(points).max()
    keys = [*mean_centres, *points.T]  # the last key counts most
    return np.lexsort([_levels(key, tolerance) for key in keys])


def _levels(values: Array, tolerance: float) -> Array:
    """For each value, the number of distinct values below it.

    Values that differ only by rounding get one level, since rounding varies with the partition.
    """
    order = np.argsort(values)
    is_step_up = np.diff(values[order]) > tolerance
    levels = np.zeros(len(values), dtype=int)
    levels[order[1:]] = np.cumsum(is_step_up)
    return levels
