"""The geometry in a file of any format."""

from pathlib import Path

from cvxrecover.errors import InputError
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.files import PathLike, reading
from cvxrecover.io.matrices import read_matrix
from cvxrecover.io.registry import files_of, find_mesh_format, open_contents


def is_mesh_file(file: Path) -> bool:
    """Whether the file is of a format that holds a mesh and no snapshots."""
    format = find_mesh_format(file)
    return format.read_mesh is not None and not format.holds_snapshots


def read_mesh(path: PathLike) -> Mesh | Grid:
    """The mesh, grid or points in a file. A bare (P, d) array or table is taken as points."""
    with reading(path):
        file = files_of(path)[0]
        format = find_mesh_format(file)
        if format.read_mesh is not None:
            return format.read_mesh(file)
        contents = open_contents(path)
        if contents.geometry is not None:
            return contents.geometry
        if contents.bare_arrays and len(contents.shapes) == 1:
            return Mesh(read_matrix(path))
        raise InputError("holds no mesh; it needs arrays called points and cells, or x, y and z")
