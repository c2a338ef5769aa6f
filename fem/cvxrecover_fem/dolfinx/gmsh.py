"""Gmsh's .msh files as DOLFINx meshes, without the gmsh package."""

import os
from dataclasses import dataclass, replace
from typing import Any, cast

import basix.ufl
import meshio
import numpy as np
import ufl
from dolfinx import graph, io
from dolfinx.cpp.io import perm_vtk
from dolfinx.cpp.mesh import cell_entity_type
from dolfinx.mesh import (
    GhostMode,
    Mesh,
    MeshTags,
    create_cell_partitioner,
    create_mesh,
    meshtags_from_entities,
    to_type,
)
from mpi4py import MPI

from cvxrecover._checks import Array
from cvxrecover._mpi import Communicator
from cvxrecover.errors import InputError
from cvxrecover.io.files import existing, reading

# The shape and degree of each kind of cell, by meshio's name.
_ELEMENTS = {
    "line": ("interval", 1),
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
}
_MOST_CELLS_PER_FACET = 2
_OVERLAP = "an element is in two physical groups; give each just one tag"


@dataclass(frozen=True)
class TaggedMesh:
    """A mesh with its physical groups. `read_gmsh` returns one, and has an example.

    Attributes:
        mesh: The DOLFINx mesh.
        dx, ds: UFL measures over the tagged cells and the tagged boundary facets.
        cell_tags, facet_tags: The tag of each cell, and of each facet in the file.
        tags: The tag of each named group, as in `ds(tags["top"])`.
    """

    mesh: Mesh
    dx: ufl.Measure
    ds: ufl.Measure
    cell_tags: MeshTags
    facet_tags: MeshTags
    tags: dict[str, int]


def read_gmsh(path: str | os.PathLike[str], comm: MPI.Comm) -> TaggedMesh:
    """Read a Gmsh mesh and its physical groups. The gmsh package is not needed.

    Args:
        path: A .msh file of format 2 or 4, with one kind of cell.
        comm: The ranks over which the mesh is distributed. All must make this call.

    Returns:
        The mesh, its tags, and measures over them. A mesh in the plane z = 0 has two coordinates.

    Raises:
        InputError: If the file cannot be read, has several kinds of cell or an unknown one, or has
            an element that is in two physical groups.

    Example:
        >>> import meshio
        >>> from mpi4py import MPI
        >>> meshio.Mesh(
        ...     points=[[0.0, 0, 0], [1, 0, 0], [0, 1, 0]],
        ...     cells={"line": [[0, 1]], "triangle": [[0, 1, 2]]},
        ...     cell_data={"gmsh:physical": [[4], [9]], "gmsh:geometrical": [[1], [1]]},
        ...     field_data={"bottom": [4, 1]},
        ... ).write("part.msh", "gmsh22")
        >>> part = cf.read_gmsh("part.msh", MPI.COMM_SELF)
        >>> part.mesh.geometry.dim, part.tags, part.cell_tags.values.tolist()
        (2, {'bottom': 4}, [9])
    """
    contents = _read_on_first_rank(path, comm)
    dimension = contents.points.shape[1]
    element = basix.ufl.element("Lagrange", contents.shape, contents.degree, shape=(dimension,))
    # Integrals over interior facets need the cells on both sides. The function's stub is wrong.
    partitioner = cast(Any, create_cell_partitioner)(GhostMode.shared_facet, _MOST_CELLS_PER_FACET)
    mesh = create_mesh(comm, contents.cells.nodes, ufl.Mesh(element), contents.points, partitioner)
    cell_tags = _distributed_tags(mesh, mesh.topology.dim, contents.cells)
    facet_tags = _distributed_tags(mesh, mesh.topology.dim - 1, contents.facets)
    dx = ufl.Measure("dx", mesh, subdomain_data=cell_tags)
    ds = ufl.Measure("ds", mesh, subdomain_data=facet_tags)
    return TaggedMesh(mesh, dx, ds, cell_tags, facet_tags, contents.tags_by_name)


@dataclass(frozen=True, eq=False)
class _Entities:
    """Cells or facets: their `nodes` (E, k) in DOLFINx's order, and their `tags` (E,)."""

    nodes: Array
    tags: Array

    def emptied(self) -> "_Entities":
        return _Entities(self.nodes[:0], self.tags[:0])


@dataclass(frozen=True, eq=False)
class _Contents:
    """What a file holds. `shape` and `degree` are those of its cells."""

    points: Array
    shape: str
    degree: int
    cells: _Entities
    facets: _Entities
    tags_by_name: dict[str, int]

    def emptied(self) -> "_Contents":
        """The same with arrays that have no rows."""
        return replace(
            self, points=self.points[:0], cells=self.cells.emptied(), facets=self.facets.emptied()
        )


def _read_on_first_rank(path: str | os.PathLike[str], comm: MPI.Comm) -> _Contents:
    """The other ranks get empty arrays of the right width and type, as DOLFINx expects."""
    contents: _Contents | None = None

    def read() -> _Contents:
        nonlocal contents
        contents = _read(path)
        return contents.emptied()

    empty = Communicator(comm).lead(read)
    return empty if contents is None else contents


def _distributed_tags(mesh: Mesh, dimension: int, entities: _Entities) -> MeshTags:
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    nodes, tags = io.distribute_entity_data(mesh, dimension, entities.nodes, entities.tags)
    return meshtags_from_entities(mesh, dimension, graph.adjacencylist(nodes), tags)


def _read(path: str | os.PathLike[str]) -> _Contents:
    file = existing(path)
    with reading(file, "a Gmsh mesh"):
        data = meshio.gmsh.read(file)

    dimension = max((block.dim for block in data.cells), default=0)
    kinds = sorted({block.type for block in data.cells if block.dim == dimension})
    if len(kinds) != 1 or kinds[0] not in _ELEMENTS:
        found = " and ".join(kinds) or "none"
        reason = f"has cells of kind {found}; mesh it with just one of {', '.join(_ELEMENTS)}"
        raise InputError(reason, path=path)
    shape, degree = _ELEMENTS[kinds[0]]

    tags_by_name = {name: int(value[0]) for name, value in data.field_data.items()}
    if _named_groups_overlap(data, tags_by_name):
        raise InputError(_OVERLAP, path=path)
    cells = _entities(data, dimension, shape, degree)
    facets = _entities(data, dimension - 1, shape, degree)
    if _has_repeats(cells) or _has_repeats(facets):
        raise InputError(_OVERLAP, path=path)
    points = _without_zero_axes(data.points, dimension)
    return _Contents(points, shape, degree, cells, facets, tags_by_name)


def _tags_by_block(data: meshio.Mesh) -> list[Array]:
    """The physical tags of each of meshio's blocks of elements; 0 in a file without groups."""
    return data.cell_data.get("gmsh:physical") or [np.zeros(len(block)) for block in data.cells]


def _named_groups_overlap(data: meshio.Mesh, tags_by_name: dict[str, int]) -> bool:
    """In format 4, an element of several groups has only the tag of the first."""
    for name in tags_by_name.keys() & data.cell_sets.keys():
        for tags, members in zip(_tags_by_block(data), data.cell_sets[name], strict=True):
            if len(members) > 0 and (tags[members] != tags_by_name[name]).any():
                return True
    return False


def _has_repeats(entities: _Entities) -> bool:
    """Format 2 repeats an element for each of its groups."""
    distinct = np.unique(np.sort(entities.nodes, axis=1), axis=0)
    return len(distinct) < len(entities.nodes)


def _entities(data: meshio.Mesh, dimension: int, cell_shape: str, degree: int) -> _Entities:
    """The file's elements of one dimension, in a mesh of cells of this shape and degree."""
    kind = cell_entity_type(to_type(cell_shape), dimension, 0)
    node_count = 1 if dimension == 0 else basix.ufl.element("Lagrange", kind.name, degree).dim
    # The lists start with empty arrays, since a file may have no facets.
    nodes = [np.empty((0, node_count))]
    tags = [np.empty(0)]
    for block, block_tags in zip(data.cells, _tags_by_block(data), strict=True):
        if block.dim == dimension:
            nodes.append(block.data)
            tags.append(block_tags)
    from_vtk_order = perm_vtk(kind, node_count)  # meshio orders an element's nodes as VTK does
    ordered_nodes = np.vstack(nodes)[:, from_vtk_order]
    return _Entities(ordered_nodes.astype(np.int64, "C"), np.concatenate(tags).astype(np.int32))


def _without_zero_axes(points: Array, least: int) -> Array:
    """Gmsh always writes x, y and z. Drop the last of them if zero, but keep `least` or more."""
    kept = points.shape[1]
    while kept > least and not points[:, kept - 1].any():
        kept -= 1
    return np.ascontiguousarray(points[:, :kept], dtype=float)
