"""Meshes from Gmsh, from the snapshot formats, and from whatever else meshio reads."""

import contextlib
import io
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.files import PathLike, import_meshio, reading
from cvxrecover.io.registry import files_of, format_of, open_contents

_BY_MESHIO = {".inp": "abaqus", ".mesh": "medit", ".med": "med", ".obj": "obj", ".off": "off"}


def is_mesh_file(file: Path) -> bool:
    return format_of(file) == "Gmsh" or file.suffix.lower() in _BY_MESHIO


def read_mesh(path: PathLike) -> Mesh | Grid:
    """The mesh, grid or points in a file. A bare (P, d) array or table is taken as points."""
    with reading(path):
        file = files_of(path)[0]
        if is_mesh_file(file):
            return _by_meshio(file)
        contents = open_contents(path)
        if contents.geometry is not None:
            return contents.geometry
        if contents.format in ("NumPy", "table") and len(contents.shapes) == 1:
            from cvxrecover.io.matrices import read_matrix

            return Mesh(read_matrix(path))
        raise InputError("holds no mesh; it needs arrays called points and cells, or x, y and z")


def _by_meshio(file: Path) -> Mesh:
    meshio = import_meshio()
    format = _BY_MESHIO.get(file.suffix.lower(), "gmsh")
    # The format's own module, because meshio.read exits the process when it fails.
    with reading(file, f"a {format} mesh"), contextlib.redirect_stderr(io.StringIO()):
        found = getattr(meshio, format).read(str(file))
    top = max((block.dim for block in found.cells), default=0)
    # Cells of lower dimension only mark boundaries here.
    cells = _by_kind((b.type, b.data) for b in found.cells if b.dim == top)
    if format == "gmsh" and "wedge18" in cells:
        cells["wedge18"] = _wedges_in_vtk_order(found.points, cells["wedge18"])
    return Mesh(found.points, cells)


def _wedges_in_vtk_order(points: Array, cells: Array) -> Array:
    """meshio 5.3 leaves 18-node wedges in Gmsh's order. That may change, so the points decide."""
    reordered = cells[:, [0, 1, 2, 3, 4, 5, 6, 9, 7, 12, 14, 13, 8, 10, 11, 15, 17, 16]]
    middles = points[cells[:, [1, 2]]].mean(axis=1)  # where VTK has its node 7
    return min(cells, reordered, key=lambda nodes: np.abs(points[nodes[:, 7]] - middles).sum())


def _by_kind(blocks: Iterable[tuple[str, Array]]) -> dict[str, Array]:
    """Join blocks of one kind. A cell in two physical groups is listed twice, and counts once."""
    kinds: dict[str, list[Array]] = {}
    for kind, cells in blocks:
        kinds.setdefault(kind, []).append(cells)
    joined = {kind: np.concatenate(parts) for kind, parts in kinds.items()}
    return {
        kind: cells[np.sort(np.unique(cells, axis=0, return_index=True)[1])]
        for kind, cells in joined.items()
    }
