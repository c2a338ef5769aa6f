"""XDMF's names and codes for cells, and its mixed and structured topologies."""

import math
from typing import NamedTuple

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.geometry.axis import Axis
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.mesh import CELL_KINDS, Mesh
from cvxrecover.io.files import require_memory
from cvxrecover.io.formats.series import from_connectivity


class Topology(NamedTuple):
    """A kind of cell's name in XDMF, and its code in a mixed topology."""

    name: str
    code: int


TOPOLOGIES = {
    "vertex": Topology("Polyvertex", 1),
    "line": Topology("Polyline", 2),
    "triangle": Topology("Triangle", 4),
    "quad": Topology("Quadrilateral", 5),
    "tetra": Topology("Tetrahedron", 6),
    "pyramid": Topology("Pyramid", 7),
    "wedge": Topology("Wedge", 8),
    "hexahedron": Topology("Hexahedron", 9),
    "line3": Topology("Edge_3", 34),
    "quad9": Topology("Quadrilateral_9", 35),
    "triangle6": Topology("Triangle_6", 36),
    "quad8": Topology("Quadrilateral_8", 37),
    "tetra10": Topology("Tetrahedron_10", 38),
    "wedge15": Topology("Wedge_15", 40),
    "wedge18": Topology("Wedge_18", 41),
    "hexahedron20": Topology("Hexahedron_20", 48),
    "hexahedron27": Topology("Hexahedron_27", 50),
}
# In a mixed topology, the code of these kinds is followed by their number of nodes.
_KINDS_WITH_COUNT = ("vertex", "line")
_VALUES_PER_GRID_POINT = 3 + 8  # its coordinates, and the nodes of one hexahedron


def nodes_per_cell(kind: str) -> int:
    _, nodes = CELL_KINDS[kind]
    return nodes


def kind_called(name: str) -> str:
    """The kind of cell for a TopologyType in lower case, such as "tetrahedron_10" or "tet_10"."""
    for kind, topology in TOPOLOGIES.items():
        full_name = topology.name.casefold()
        shape, _, nodes = full_name.partition("_")
        short_names = (f"{shape[:3]}_{nodes}", f"{shape[:4]}_{nodes}") if nodes else ()
        if name == full_name or name in short_names:
            return kind
    raise InputError(f"cells of type {name} are not read; write first- or second-order cells")


def mixed_mesh(points: Array, topology: Array) -> Mesh:
    """A mesh whose cells are each given as a code, for some kinds a count, and then the nodes."""
    kind_by_code = {known.code: kind for kind, known in TOPOLOGIES.items()}
    counts = {kind: nodes_per_cell(kind) for kind in TOPOLOGIES}
    entries = topology.tolist()
    kinds = []
    starts = [0]
    nodes = []
    position = 0
    while position < len(entries):
        code = entries[position]
        position += 1
        kind = kind_by_code.get(code)
        has_count = kind in _KINDS_WITH_COUNT
        if kind is None or (has_count and entries[position] != counts[kind]):
            raise InputError(f"mixed cells of code {code} are not read")
        if has_count:
            position += 1
        nodes += entries[position : position + counts[kind]]
        position += counts[kind]
        kinds.append(kind)
        starts.append(len(nodes))
    return from_connectivity(points, np.array(kinds), np.array(starts), np.array(nodes))


def mixed_topology(mesh: Mesh) -> Array:
    """The array from which `mixed_mesh` gives these cells."""
    parts = []
    for kind, cells in mesh.cells.items():
        prefix = [TOPOLOGIES[kind].code]
        if kind in _KINDS_WITH_COUNT:
            prefix.append(cells.shape[1])
        prefixes = np.tile(prefix, (len(cells), 1))
        parts.append(np.hstack([prefixes, cells]).ravel())
    return np.concatenate(parts)


def points_from(geometry_type: str, arrays: list[Array]) -> Array:
    """(P, d) from one array for the type "xyz", or from one for each coordinate for "x_y_z"."""
    if "_" in geometry_type:
        return np.column_stack([array.ravel() for array in arrays])
    return arrays[0].reshape(-1, len(geometry_type))


def structured_mesh(shape: tuple[int, ...], geometry_type: str, arrays: list[Array]) -> Mesh:
    """The points and cells of a structured grid.

    Args:
        shape: The number of points along each axis, slowest axis first.
        geometry_type: In lower case. It says what `arrays` are.
        arrays: For "origin_dxdydz", the origin and the spacing, slowest axis first. For "vxvyvz",
            the values along each axis, x first. For other types, the coordinates of all points.
    """
    require_memory(_VALUES_PER_GRID_POINT * math.prod(shape), "the grid")
    indices = [np.arange(length) for length in shape]
    if geometry_type.startswith("origin"):
        origin, spacing = (array.ravel()[-len(shape) :] for array in arrays)
        axes = zip(origin, spacing, indices, strict=True)
        return _rectilinear_mesh([start + step * index for start, step, index in axes])
    if geometry_type.startswith("v"):
        return _rectilinear_mesh([array.ravel() for array in reversed(arrays)])
    return Mesh(points_from(geometry_type, arrays), _rectilinear_mesh(indices).cells)


def _rectilinear_mesh(lines: list[Array]) -> Mesh:
    axes = tuple(Axis(f"axis {number}", line) for number, line in enumerate(lines))
    return Grid(axes).as_mesh()
