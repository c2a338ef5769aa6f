"""Gmsh's .msh files as DOLFINx meshes, without the gmsh package."""

import os
from dataclasses import dataclass
from typing import Any, cast

import basix.ufl
import meshio
import numpy as np
import ufl
from dolfinx import graph, io, mesh
from dolfinx.cpp.io import perm_vtk
from dolfinx.cpp.mesh import cell_entity_type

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


@dataclass(frozen=True)
class TaggedMesh:
    """A mesh, measures over its physical groups, and each named group's tag: `ds(tags["top"])`."""

    mesh: Any
    dx: Any
    ds: Any
    cell_tags: Any
    facet_tags: Any
    tags: dict[str, int]


def read_gmsh(path: str | os.PathLike[str], comm: Any) -> TaggedMesh:
    """Read a mesh with one kind of cell, and spread it over `comm`."""
    held: list[Any] = []

    def read() -> Any:
        held.extend(_contents(path))
        points, kind, cells, groups, names = held
        return points[:0], kind, cells[:0], [(e[:0], t[:0]) for e, t in groups], names

    empty = Communicator(comm).lead(read)
    points, kind, cells, groups, names = held or empty
    shape, degree = _ELEMENTS[kind]
    element = basix.ufl.element("Lagrange", shape, degree, shape=(points.shape[1],))
    ghosts = cast(Any, mesh.create_cell_partitioner)(mesh.GhostMode.shared_facet, 2)
    domain = mesh.create_mesh(comm, cells, ufl.Mesh(element), points, ghosts)
    tags, top = [], domain.topology.dim
    for dim, (entities, values) in zip((top, top - 1), groups, strict=True):
        domain.topology.create_connectivity(dim, top)
        local, values = io.distribute_entity_data(domain, dim, entities, values)
        tags.append(mesh.meshtags_from_entities(domain, dim, graph.adjacencylist(local), values))
    dx = ufl.Measure("dx", domain, subdomain_data=tags[0])
    ds = ufl.Measure("ds", domain, subdomain_data=tags[1])
    return TaggedMesh(domain, dx, ds, tags[0], tags[1], names)


def _contents(path: str | os.PathLike[str]) -> tuple[Any, ...]:
    """Points, the kind of cell, cells, the tagged cells and facets, and the groups' names."""
    file = existing(path)
    with reading(file, "a Gmsh mesh"):
        data = meshio.gmsh.read(file)
    top = max((block.dim for block in data.cells), default=0)
    kinds = sorted({block.type for block in data.cells if block.dim == top})
    if len(kinds) != 1 or kinds[0] not in _ELEMENTS:
        raise InputError(
            f"{path}: has cells of kind {' and '.join(kinds) or 'none'}; "
            f"mesh it with just one of {', '.join(_ELEMENTS)}"
        )
    shape, degree = _ELEMENTS[kinds[0]]
    physical = data.cell_data.get("gmsh:physical") or [np.zeros(len(b)) for b in data.cells]
    names = {name: int(value[0]) for name, value in data.field_data.items()}
    overlap = InputError(f"{path}: an element is in two physical groups; give each just one tag")
    for name in names.keys() & data.cell_sets.keys():  # format 4 keeps only the first tag
        members = zip(physical, data.cell_sets[name], strict=True)
        if any((tags[rows] != names[name]).any() for tags, rows in members if len(rows)):
            raise overlap
    groups = []
    for dim in (top, top - 1):
        kind = cell_entity_type(mesh.to_type(shape), dim, 0)
        width = basix.ufl.element("Lagrange", kind.name, degree).dim if dim else 1
        blocks = [(b.data, t) for b, t in zip(data.cells, physical, strict=True) if b.dim == dim]
        entities = np.vstack([np.empty((0, width)), *(block for block, _ in blocks)])
        values = np.concatenate([[], *(tags for _, tags in blocks)])
        if len(np.unique(np.sort(entities, axis=1), axis=0)) < len(entities):
            raise overlap  # format 2 repeats an element for each of its groups
        order = perm_vtk(kind, width)
        groups.append((entities[:, order].astype(np.int64, "C"), values.astype(np.int32)))
    return _without_zero_axes(data.points, top), kinds[0], groups[0][0], groups, names


def _without_zero_axes(points: Array, least: int) -> Array:
    used = max(least, *(np.flatnonzero(points.any(axis=0)) + 1))
    return np.ascontiguousarray(points[:, :used], dtype=float)
