"""The mesh and the arrays of one VTK file, through pyvista."""

import locale
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, cast
from xml.etree import ElementTree

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.mesh import CELL_KINDS, Mesh
from cvxrecover.io.files import existing, reading, require_stored
from cvxrecover.io.formats.series import FieldKey, Piece, from_connectivity

if TYPE_CHECKING:
    import pyvista

# The kinds that each of VTK's cell types can be; the number of nodes then tells which.
_KINDS = {
    1: ["vertex"],
    3: ["line"],
    4: ["line"],  # a polyline
    5: ["triangle"],
    7: ["triangle", "quad"],  # a polygon
    8: ["quad"],  # a pixel
    9: ["quad"],
    10: ["tetra"],
    11: ["hexahedron"],  # a voxel
    12: ["hexahedron"],
    13: ["wedge"],
    14: ["pyramid"],
    21: ["line3"],
    22: ["triangle6"],
    23: ["quad8"],
    24: ["tetra10"],
    25: ["hexahedron20"],
    26: ["wedge15"],
    28: ["quad9"],
    29: ["hexahedron27"],
    32: ["wedge18"],
    # Lagrange cells, which may have any degree.
    68: ["line", "line3"],
    69: ["triangle", "triangle6"],
    70: ["quad", "quad9"],
    71: ["tetra", "tetra10"],
    72: ["hexahedron", "hexahedron27"],
    73: ["wedge", "wedge18"],
}
_PIXEL = 8
_VOXEL = 11
# Pixels and voxels number their corners row by row; quads and hexahedra go round each face.
_CORNERS_FROM_VOXEL = [0, 1, 3, 2, 4, 5, 7, 6]
_CELL_TYPE_COUNT = 256  # a cell type is one byte
_DUPLICATE_BIT = 1  # in the array vtkGhostType: another piece owns this point or cell

_HEADER_BYTES = 2**14  # the sizes that a file declares are looked for in so many bytes
_DECLARED_COUNT = re.compile(r'(?:NumberOf(?:Points|Cells)="\s*|\nPOINTS )(\d+)')
_DECLARED_EXTENT = re.compile(r'WholeExtent="([-\d ]+)"')
_DECLARED_DIMENSIONS = re.compile(r"\nDIMENSIONS ([\d ]+)")
# VTK reports these failures only as warnings.
_FAILURE = re.compile("Error reading|Unexpected EOF")
_LONGEST_QUOTE = 100  # characters of a message of VTK


def listed_file(index: Path, name: str) -> Path:
    """The file that the file `index` lists under this name."""
    file = index.parent / name.replace("\\", "/")
    if not file.is_file():
        raise InputError(f"lists {name}, which is not there", path=index, code="not-found")
    return existing(file)


def read_pieces(file: Path) -> list[Piece]:
    """One piece for each dataset of the file that has points."""
    with reading(file, "a VTK file"):
        if file.suffix.lower() in (".pvtu", ".pvtp"):
            sources = [piece.attrib["Source"] for piece in ElementTree.parse(file).iter("Piece")]
            return [piece for source in sources for piece in read_pieces(listed_file(file, source))]
        _check_declared_size(file)
        datasets = _datasets_in(_read_with_vtk(file))
        return [_piece(dataset) for dataset in datasets if dataset.n_points]


def _check_declared_size(file: Path) -> None:
    """Refuse a file that declares a huge mesh, before VTK allocates it."""
    with open(file, "rb") as stream:
        header = stream.read(_HEADER_BYTES).decode("latin-1")
    counts = [int(count) for count in _DECLARED_COUNT.findall(header)]
    for extent in _DECLARED_EXTENT.findall(header):
        ends = [int(end) for end in extent.split()]  # the first and last index along each axis
        lengths = [last - first + 1 for first, last in zip(ends[::2], ends[1::2], strict=True)]
        counts.append(math.prod(lengths))
    for dimensions in _DECLARED_DIMENSIONS.findall(header):
        counts.append(math.prod(int(length) for length in dimensions.split()))
    coordinates = 3 * max(counts, default=0)
    require_stored(coordinates, file, "the mesh")


def _read_with_vtk(file: Path) -> "pyvista.DataObject | None":
    import pyvista
    from vtkmodules.vtkCommonCore import vtkLogger
    from vtkmodules.vtkIOXML import vtkXMLPStructuredGridReader

    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)  # its errors are raised below
    caught = pyvista.VtkErrorCatcher(send_to_logging=False)
    with caught, _same_locale():
        if file.suffix.lower() == ".pvts":
            reader = vtkXMLPStructuredGridReader()
            reader.SetFileName(str(file))
        else:
            reader = pyvista.get_reader(file).reader
        reader.Update()
    for event in caught.events:
        if event.kind == "ERROR" or _FAILURE.search(event.alert):
            first_line = event.alert.strip().splitlines()[0]
            raise ValueError(first_line[:_LONGEST_QUOTE])
    return pyvista.wrap(reader.GetOutputDataObject(0))


@contextmanager
def _same_locale() -> Iterator[None]:
    """The legacy reader of VTK 9.4 leaves the locale "C", in which text files open as ASCII."""
    before = locale.setlocale(locale.LC_ALL)
    try:
        yield
    finally:
        locale.setlocale(locale.LC_ALL, before)


def _datasets_in(data: "pyvista.DataObject | None") -> "list[pyvista.DataSet]":
    """The dataset itself, or all datasets in a tree of blocks."""
    import pyvista

    if data is None:
        return []
    if isinstance(data, pyvista.MultiBlock | pyvista.PartitionedDataSet):
        return [dataset for block in data for dataset in _datasets_in(block)]
    return [cast("pyvista.DataSet", data)]


def _piece(dataset: "pyvista.DataSet") -> Piece:
    data = {}
    ghosts = {}
    for location, arrays in (("point", dataset.point_data), ("cell", dataset.cell_data)):
        for name in arrays.keys():  # noqa: SIM118 (not a dict)
            values = np.asarray(arrays[name])
            if name == "vtkGhostType":
                is_ghost = (values.ravel() & _DUPLICATE_BIT) > 0
                if is_ghost.any():
                    ghosts[location] = is_ghost
            elif values.dtype.kind in "fiubc":
                data[FieldKey(location, name)] = partial(np.asarray, values)
    return Piece(partial(_mesh, dataset), data, ghosts)


def _mesh(dataset: "pyvista.DataSet") -> Mesh:
    grid = dataset.cast_to_unstructured_grid()
    points: Array = np.array(grid.points, float)
    if not grid.n_cells:
        return Mesh(points)
    types = grid.celltypes
    nodes = np.array(grid.cell_connectivity)
    starts = np.asarray(grid.GetCells().GetOffsetsArray())
    # One number for each pair of a type and a node count, since numbers sort faster than pairs.
    codes = types + _CELL_TYPE_COUNT * np.diff(starts)
    kinds = np.empty(len(types), object)
    for code in np.unique(codes).tolist():
        node_count, cell_type = divmod(code, _CELL_TYPE_COUNT)
        kind = _kind_of(cell_type, node_count)
        if kind is None:
            warn(
                f"VTK cells of type {cell_type} with {node_count} nodes are not read; "
                "the points are kept"
            )
            return Mesh(points)
        members = np.flatnonzero(codes == code)
        kinds[members] = kind
        if cell_type in (_PIXEL, _VOXEL):
            places = starts[members, None] + np.arange(node_count)
            nodes[places] = nodes[places[:, _CORNERS_FROM_VOXEL[:node_count]]]
    return from_connectivity(points, kinds, starts, nodes)


def _kind_of(cell_type: int, node_count: int) -> str | None:
    for kind in _KINDS.get(cell_type, []):
        _, nodes_of_kind = CELL_KINDS[kind]
        if nodes_of_kind == node_count:
            return kind
    return None
