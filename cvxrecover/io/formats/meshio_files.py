"""Files that hold only a mesh, which meshio reads: Gmsh, Abaqus, Medit, MED, OBJ and OFF."""

import contextlib
import io
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.files import import_meshio, reading
from cvxrecover.io.formats.base import Format

if TYPE_CHECKING:
    import meshio

_MESHIO_MODULES = {".inp": "abaqus", ".mesh": "medit", ".med": "med", ".obj": "obj", ".off": "off"}
# For each node of VTK's 18-node wedge, its number in Gmsh.
_WEDGE18_FROM_GMSH = [0, 1, 2, 3, 4, 5, 6, 9, 7, 12, 14, 13, 8, 10, 11, 15, 17, 16]


def _read_gmsh(file: Path) -> Mesh:
    points, cells = _points_and_cells(file, "gmsh")
    if "wedge18" in cells:
        cells["wedge18"] = _wedges_in_vtk_order(points, cells["wedge18"])
    return Mesh(points, cells)


def _read_other_mesh(file: Path) -> Mesh:
    points, cells = _points_and_cells(file, _MESHIO_MODULES[file.suffix.lower()])
    return Mesh(points, cells)


def _points_and_cells(file: Path, module_name: str) -> tuple[Array, dict[str, Array]]:
    # The format's own module is called, because meshio.read exits the process when it fails.
    module = getattr(import_meshio(), module_name)
    with reading(file, f"a {module_name} mesh"), contextlib.redirect_stderr(io.StringIO()):
        found = module.read(str(file))
    return found.points, _cells_by_kind(found.cells)


def _cells_by_kind(blocks: "list[meshio.CellBlock]") -> dict[str, Array]:
    """The cells of the highest dimension. The others only mark boundaries in these formats."""
    dimension = max((block.dim for block in blocks), default=0)
    parts: dict[str, list[Array]] = {}
    for block in blocks:
        if block.dim == dimension:
            parts.setdefault(block.type, []).append(block.data)
    return {kind: _without_repeats(np.concatenate(cells)) for kind, cells in parts.items()}


def _without_repeats(cells: Array) -> Array:
    """A cell in two physical groups is listed twice, and counts once."""
    _, first_places = np.unique(cells, axis=0, return_index=True)
    return cells[np.sort(first_places)]


def _wedges_in_vtk_order(points: Array, cells: Array) -> Array:
    """meshio 5.3 leaves 18-node wedges in Gmsh's order. That may change, so the points decide."""
    # In VTK's order, node 7 lies in the middle of the edge from node 1 to node 2.
    middles = points[cells[:, [1, 2]]].mean(axis=1)

    def distance_from_middles(nodes: Array) -> float:
        return np.abs(points[nodes[:, 7]] - middles).sum()

    return min(cells, cells[:, _WEDGE18_FROM_GMSH], key=distance_from_middles)


GMSH = Format(name="Gmsh", suffixes=(".msh",), signatures=(b"$MeshFormat",), read_mesh=_read_gmsh)
OTHER_MESHES = Format(
    name="meshio", mesh_suffixes=tuple(_MESHIO_MODULES), read_mesh=_read_other_mesh
)
