"""The triangles, segments or single points that show a field on a mesh."""

import string

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.mesh import CELL_KINDS
from cvxrecover.report.scene import TO_VIEWER, Scene

# The segments or triangles that cover a cell, by VTK's node numbers.
_SIMPLICES = {
    "line": [(0, 1)],
    "line3": [(0, 2), (2, 1)],
    "triangle": [(0, 1, 2)],
    "triangle6": [(0, 3, 5), (1, 4, 3), (2, 5, 4), (3, 4, 5)],
    "quad": [(0, 1, 2), (0, 2, 3)],
    "quad8": [(0, 4, 7), (1, 5, 4), (2, 6, 5), (3, 7, 6), (4, 5, 6), (4, 6, 7)],
    "quad9": [
        (0, 4, 8),
        (0, 8, 7),
        (1, 5, 8),
        (1, 8, 4),
        (2, 6, 8),
        (2, 8, 5),
        (3, 7, 8),
        (3, 8, 6),
    ],
}
# The faces of a solid cell, by its corners. A triangle repeats its last corner, so all have four.
_FACES = {
    "tetra": [(0, 1, 2, 2), (0, 1, 3, 3), (0, 2, 3, 3), (1, 2, 3, 3)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4, 4), (1, 2, 4, 4), (2, 3, 4, 4), (3, 0, 4, 4)],
    "wedge": [(0, 1, 2, 2), (3, 4, 5, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 5, 6, 7),
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (3, 0, 4, 7),
    ],
}
# A cell whose centre is on a cutting plane, to this fraction of the extent, is not cut away.
_ON_THE_PLANE = 1e-9


def visible_simplices(scene: Scene, values: Array, location: str, cut: bool) -> tuple[Array, Array]:
    """The k simplices, of c corners each, to draw. Of a solid, those of its surface.

    Where no cell has values, each site that has one is drawn as a point, and c is 1.

    Args:
        scene: The geometry.
        values: One for each site, NaN where it is masked.
        location: Whether the sites are each "point" or "cell".
        cut: Whether to leave out the eighth of a solid that faces the viewer.

    Returns:
        The corners' coordinates (k, c, dimension), and the values there (k, c).
    """
    geometry = scene.geometry
    mesh = geometry.as_mesh() if isinstance(geometry, Grid) else geometry
    on_cells = location == "cell" and not isinstance(geometry, Grid)
    points = scene.site_coordinates()

    node_blocks = []
    cell_blocks = []
    first_cell = 0
    for kind, connectivity in mesh.cells.items():
        numbers = first_cell + np.arange(len(connectivity))
        first_cell += len(connectivity)
        if kind not in mesh.body:
            continue
        if mesh.cell_numbers is not None:
            numbers = mesh.cell_numbers[numbers]
        # The sum over a cell's nodes is NaN if any of them is masked.
        cell_values = values[numbers] if on_cells else values[connectivity].sum(axis=1)
        shown = ~np.isnan(cell_values)
        if cut and _is_solid(kind) and scene.dimension == 3:
            shown &= ~_in_nearest_octant(scene, points[connectivity].mean(axis=1))
        local_nodes = _local_nodes(kind)
        parts_per_cell, corner_count = local_nodes.shape
        node_blocks.append(connectivity[shown][:, local_nodes].reshape(-1, corner_count))
        cell_blocks.append(np.repeat(numbers[shown], parts_per_cell))

    if not any(len(block) for block in node_blocks):
        known = ~np.isnan(values)
        return scene.site_coordinates(location)[known, None], values[known, None]
    nodes = np.concatenate(node_blocks)
    cells = np.concatenate(cell_blocks)
    if nodes.shape[1] == 4:
        nodes, cells = _surface_triangles(nodes, cells)
    if on_cells:
        return points[nodes], np.repeat(values[cells, None], nodes.shape[1], axis=1)
    return points[nodes], values[nodes]


def _is_solid(kind: str) -> bool:
    dimension = CELL_KINDS[kind][0]
    return dimension == 3


def _local_nodes(kind: str) -> Array:
    """One row of node numbers for each face of a solid cell, or each simplex of another."""
    if _is_solid(kind):
        # A cell of higher order, such as "tetra10", lists its corners first.
        return np.array(_FACES[kind.rstrip(string.digits)])
    return np.array(_SIMPLICES[kind])


def _in_nearest_octant(scene: Scene, centres: Array) -> Array:
    """Which of `centres` (k, 3) lie in the eighth of the bounding box that faces the viewer."""
    offsets = centres - (scene.low + scene.high) / 2
    towards_viewer = offsets * TO_VIEWER > _ON_THE_PLANE * (scene.high - scene.low)
    return towards_viewer.all(axis=1)


def _surface_triangles(faces: Array, cells: Array) -> tuple[Array, Array]:
    """The triangles of those `faces` (k, 4) that only one of the `cells` (k,) has, and its cell."""
    is_triangle = faces[:, 2] == faces[:, 3]
    # Two cells may list a shared face differently. Its sorted nodes, without the repeat, agree.
    keys = faces.copy()
    keys[is_triangle, 3] = -1
    keys.sort(axis=1)

    # In sorted order, a face on the surface differs from both of its neighbours.
    order = np.lexsort(keys.T)
    sorted_keys = keys[order]
    differs = (sorted_keys[1:] != sorted_keys[:-1]).any(axis=1)
    differs_from_previous = np.concatenate([[True], differs])
    differs_from_next = np.concatenate([differs, [True]])
    surface = order[differs_from_previous & differs_from_next]

    # The first three corners of any face are a triangle. A quadrilateral needs a second one.
    quadrilaterals = surface[~is_triangle[surface]]
    triangles = np.vstack([faces[surface, :3], faces[quadrilaterals][:, [0, 2, 3]]])
    return triangles, np.concatenate([cells[surface], cells[quadrilaterals]])
