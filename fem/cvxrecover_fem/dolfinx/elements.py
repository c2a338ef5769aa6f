"""A DOLFINx space in plain arrays, so that a layout can be used without DOLFINx."""

import basix
import numpy as np
from dolfinx import fem

from cvxrecover._checks import Array
from cvxrecover.geometry.elements import Elements, first_order_tiles
from cvxrecover.geometry.lagrange import LagrangeBasis

# DOLFINx's reference cells are the same as ours. Pyramids are missing: their basis is rational.
_SHAPES = {
    "interval": "line",
    "triangle": "triangle",
    "tetrahedron": "tetra",
    "quadrilateral": "quad",
    "hexahedron": "hexahedron",
    "prism": "wedge",
}


def first_order_cells(space: fem.FunctionSpace, cells: Array) -> dict[str, Array]:
    """Cells on the nodes `cells` (C, k) of the elements, each cut up by its degree."""
    element = space.element.basix_element
    if not _can_be_tiled(space):
        return {}
    # The element's own nodes need not be evenly spaced. Those of this one are, in the same order,
    # so they tell each node's place on the integer lattice.
    equispaced = basix.create_element(
        element.family, element.cell_type, element.degree, basix.LagrangeVariant.equispaced
    )
    shape = _SHAPES[space.mesh.topology.cell_name()]
    lattice = np.rint(np.asarray(equispaced.points) * element.degree).astype(int)
    tiles = first_order_tiles(shape, lattice)
    pieces = cells[:, tiles].reshape(-1, tiles.shape[1])
    return {shape: pieces[_cell_order(pieces)]}


def cell_maps(space: fem.FunctionSpace) -> Array | None:
    """On the first rank, the points (C, g, d) that give each cell its shape. Collective.

    None if the layout needs no elements, because its first-order cells are the space itself.
    """
    mesh = space.mesh
    element = space.element.basix_element
    nodes_are_corners = element.degree == 1 and np.isin(element.points, (0, 1)).all()
    cells_are_straight = mesh.geometry.cmaps[0].degree == 1
    is_first_order = nodes_are_corners and cells_are_straight and _can_be_tiled(space)
    if is_first_order or mesh.topology.cell_name() not in _SHAPES:
        return None
    owned_count = mesh.topology.index_map(mesh.topology.dim).size_local
    owned_cells = mesh.geometry.dofmaps[0][:owned_count]
    points = mesh.geometry.x[owned_cells, : mesh.geometry.dim]
    by_rank = mesh.comm.gather(points)
    return None if by_rank is None else np.concatenate(by_rank)


def elements_of(space: fem.FunctionSpace, cells: Array, maps: Array) -> Elements:
    """The elements with nodes `cells` (C, k) and the `maps` of `cell_maps`."""
    shape = _SHAPES[space.mesh.topology.cell_name()]
    element = space.element.basix_element
    coordinates = space.mesh.geometry.cmaps[0]
    variant = basix.LagrangeVariant(coordinates.variant)
    map_element = basix.create_element(
        element.family, element.cell_type, coordinates.degree, variant
    )
    order = _cell_order(cells)
    # Neighbouring cells have points in common, and each is kept once.
    repeated_points = maps[order].reshape(-1, maps.shape[2])
    points, numbers = np.unique(repeated_points, axis=0, return_inverse=True)
    return Elements(
        basis=LagrangeBasis(shape, element.degree, np.array(element.points)),
        nodes=cells[order],
        map_basis=LagrangeBasis(shape, map_element.degree, np.array(map_element.points)),
        map_nodes=numbers.reshape(maps.shape[:2]),
        map_points=points,
    )


def _can_be_tiled(space: fem.FunctionSpace) -> bool:
    simplex_or_box = space.mesh.topology.cell_name() not in ("prism", "pyramid")
    return simplex_or_box and space.element.basix_element.degree > 0


def _cell_order(cells: Array) -> Array:
    """An order of the cells that does not depend on how the mesh is distributed over ranks."""
    sorted_nodes = np.sort(cells, axis=1)
    return np.lexsort(sorted_nodes.T[::-1])  # by the lowest node first: the last key counts most
