"""One order for a space's values, however its mesh is shared among ranks."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem, la
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover_fem.dolfinx.elements import cell_maps, elements_of, first_order_cells


class Dofs:
    """Moves values and matrices between DOLFINx's numbering and that of a snapshot.

    A snapshot's nodes are sorted by z, then y, then x, with each node's components side by side.
    In DOLFINx's numbering, this rank owns the values `rows`; an "owned" vector or matrix has only
    those rows. Every method is collective.
    """

    def __init__(self, space: Any) -> None:
        _require_lagrange(space)
        self.space, self.comm = space, space.mesh.comm
        nodes, self.components = space.dofmap.index_map, space.dofmap.index_map_bs
        self.size = nodes.size_global * self.components
        self.rows = slice(*(self.components * end for end in nodes.local_range))
        self.owned = self.rows.stop - self.rows.start
        self.points = space.tabulate_dof_coordinates()[
            : nodes.size_local, : space.mesh.geometry.dim
        ]
        self._counts = self.comm.allgather(self.owned)
        self._local = self._global_numbers(nodes)

        topology = space.mesh.topology
        cells = space.dofmap.list[: topology.index_map(topology.dim).size_local]
        numbers = self._local[:: self.components] // self.components
        parts = self.comm.gather((self.points, numbers[cells]))
        self._maps = cell_maps(space)
        order = None
        if parts is not None:
            points, cells = (np.concatenate(part) for part in zip(*parts, strict=True))
            order = _node_order(points, cells)
            self._nodes = points[order], np.argsort(order)[cells]
        self._order = self._with_components(self.comm.bcast(order))

    def layout(self, name: str) -> Layout | None:
        """The nodes, first-order cells on them and, where those are not exact, the elements."""
        if self.comm.rank:
            return None
        points, cells = self._nodes
        elements = None if self._maps is None else elements_of(self.space, cells, self._maps)
        mesh = Mesh(points, first_order_cells(self.space, cells), elements=elements)
        return Layout((Field(name, len(points), self.components),), mesh)

    def whole(self, owned: Array) -> Array:
        """All n values in DOLFINx's numbering, on every rank."""
        values = np.empty(self.size)
        self.comm.Allgatherv(np.ascontiguousarray(owned, dtype=float), (values, self._counts))
        return values

    def field(self, owned: Array) -> Array:
        """All n values in a snapshot's order, on every rank."""
        return self.whole(owned)[self._order]

    def local(self, field: Array) -> Array:
        """This rank's owned values and then its ghosts, from a snapshot."""
        values = np.empty(self.size)
        values[self._order] = field
        return values[self._local]

    def gathered(self, owned: Any) -> sparse.csr_array | None:
        """The whole matrix in a snapshot's order, on the first rank."""
        parts = self.comm.gather(owned)
        if parts is None:
            return None
        return sparse.vstack(parts, format="csr")[self._order][:, self._order].sorted_indices()

    def vector(self, form: Any) -> Array:
        """The owned rows of a compiled linear form."""
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self.owned].copy()

    def matrix(self, form: Any) -> sparse.csr_array:
        """The owned rows of a compiled bilinear form."""
        assembled = fem.assemble_matrix(form)
        assembled.scatter_reverse()
        local = sparse.csr_array(assembled.to_scipy(), copy=True)
        local.eliminate_zeros()
        columns = self._global_numbers(assembled.index_map(1))[local.indices]
        shape = (self.owned, self.size)
        return sparse.csr_array((local.data, columns, local.indptr), shape=shape).sorted_indices()

    def _global_numbers(self, nodes: Any) -> Array:
        return self._with_components(np.append(np.arange(*nodes.local_range), nodes.ghosts))

    def _with_components(self, nodes: Array) -> Array:
        return (nodes[:, None] * self.components + np.arange(self.components)).ravel()


def _require_lagrange(space: Any) -> None:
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


def _node_order(points: Array, cells: Array) -> Array:
    """Nodes at one place, as on a crack or in a discontinuous space, go by their cells."""
    nodes, centres = cells.ravel(), points[cells].mean(axis=1)
    uses = np.maximum(np.bincount(nodes, minlength=len(points)), 1)
    around = [
        np.bincount(nodes, np.repeat(x, cells.shape[1]), len(points)) / uses for x in centres.T
    ]
    return np.lexsort([_levels(x, 1e-12 * np.abs(points).max()) for x in (*around, *points.T)])


def _levels(values: Array, tolerance: float) -> Array:
    """Each value's rank. Values that differ by rounding, which varies with the partition, tie."""
    order = np.argsort(values)
    levels = np.zeros(len(values), dtype=int)
    levels[order[1:]] = np.cumsum(np.diff(values[order]) > tolerance)
    return levels
