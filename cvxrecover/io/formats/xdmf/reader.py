"""The steps, meshes and fields of XDMF files."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.contents import Contents, Hints, Variable
from cvxrecover.io.files import reading
from cvxrecover.io.formats.series import (
    FieldKey,
    Piece,
    field_names,
    keys_of,
    merge,
    series_variable,
)
from cvxrecover.io.formats.xdmf.document import Document, parse_shape, type_of
from cvxrecover.io.formats.xdmf.topology import (
    kind_called,
    mixed_mesh,
    nodes_per_cell,
    points_from,
    structured_mesh,
)

_LOCATION_BY_CENTER = {"node": "point", "cell": "cell"}


class _Step(NamedTuple):
    time: float | None
    pieces: list[Piece]


def xdmf_contents(files: list[Path]) -> Contents:
    all_steps = [step for file in files for step in _steps_of_file(file)]
    if not all_steps:
        raise InputError("holds no grid")
    # Each field may have steps of its own, as in the files of DOLFINx.
    steps_by_field: dict[FieldKey, list[_Step]] = {}
    for step in all_steps:
        for key in keys_of(step.pieces):
            steps_by_field.setdefault(key, []).append(step)
    keys = field_names(list(steps_by_field))

    def open_variable(name: str, hints: Hints) -> Variable:
        return _variable(name, keys[name], steps_by_field[keys[name]])

    shapes = {}
    likely = []
    has_series = any(len(steps) > 1 for steps in steps_by_field.values())
    for name, key in keys.items():
        step_count = len(steps_by_field[key])
        shapes[name] = f"{step_count} steps, {key.location} data"
        # Beside a series, a field that is written only once is not the snapshots.
        if name == key.name and (step_count > 1 or not has_series):
            likely.append(name)
    mesh, _ = merge(all_steps[0].pieces)
    return Contents("XDMF", shapes, open_variable, tuple(likely), mesh)


def _variable(name: str, key: FieldKey, steps: list[_Step]) -> Variable:
    loaders = [partial(_fresh_copies, step.pieces) for step in steps]
    labels = [f"step {number}" for number in range(len(steps))]
    times = [step.time for step in steps]
    return series_variable(name, key, loaders, None if None in times else np.array(times), labels)


def _fresh_copies(pieces: list[Piece]) -> list[Piece]:
    """A piece keeps its mesh once it is read. With copies, those of all steps are not kept."""
    return [replace(piece) for piece in pieces]


def _steps_of_file(file: Path) -> list[_Step]:
    with reading(file, "XDMF"):
        document = Document(file)
        return _steps_of_grids(document, document.root.findall("Domain/Grid"))


def _steps_of_grids(document: Document, grids: list[Element]) -> list[_Step]:
    return [step for grid in grids for step in _steps_of_grid(document, grid)]


def _steps_of_grid(document: Document, grid: Element) -> list[_Step]:
    """A plain grid is one step. A collection holds steps in time, or pieces in space."""
    time_element = grid.find("Time")
    time = None
    if time_element is not None and "Value" in time_element.attrib:
        time = float(time_element.attrib["Value"])
    if type_of(grid, "uniform") not in ("collection", "tree"):
        return [_Step(time, [_piece(document, grid)])]
    inner_steps = _steps_of_grids(document, document.children(grid, "Grid"))
    if grid.get("CollectionType", "").casefold() != "temporal":
        return _join_by_time(inner_steps, time)
    if time_element is None:
        return inner_steps
    return _with_listed_times(document, time_element, inner_steps)


def _join_by_time(steps: list[_Step], default_time: float | None) -> list[_Step]:
    pieces_by_time: dict[float | None, list[Piece]] = {}
    for step in steps:
        pieces_by_time.setdefault(step.time, []).extend(step.pieces)
    return [
        _Step(default_time if time is None else time, pieces)
        for time, pieces in pieces_by_time.items()
    ]


def _with_listed_times(
    document: Document, time_element: Element, steps: list[_Step]
) -> list[_Step]:
    """The steps at the times that their collection lists, if it lists any."""
    item = time_element.find("DataItem")
    if item is None:
        return steps
    times = document.array(item).ravel()
    if type_of(time_element) == "hyperslab":
        start = times[0]
        interval = times[1]
        times = start + interval * np.arange(len(steps))
    return [_Step(time, step.pieces) for time, step in zip(times.tolist(), steps, strict=False)]


def _piece(document: Document, grid: Element) -> Piece:
    topologies = document.children(grid, "Topology")
    geometries = document.children(grid, "Geometry")
    if not topologies or not geometries:
        raise InputError(f"the grid {grid.get('Name', '')!r} has no topology or no geometry")
    topology = topologies[0]
    geometry = geometries[0]

    data = {}
    for attribute in document.children(grid, "Attribute"):
        name = attribute.get("Name", "u")
        center = attribute.get("Center", "Node").casefold()
        items = document.children(attribute, "DataItem")
        if attribute.get("ItemType") == "FiniteElementFunction":
            location = "cell" if attribute.get("ElementDegree") == "0" else "point"
            data[FieldKey(location, name)] = partial(_checkpoint, document, attribute, topology)
        elif center in _LOCATION_BY_CENTER and items:
            data[FieldKey(_LOCATION_BY_CENTER[center], name)] = partial(document.array, items[0])
    source = (document.path, _text_in(topology), _text_in(geometry))
    return Piece(partial(_mesh, document, topology, geometry), data, {}, source)


def _text_in(element: Element) -> str:
    return "".join(element.itertext()).strip()


def _mesh(document: Document, topology: Element, geometry: Element) -> Mesh:
    with reading(document.path, "XDMF"):
        coordinates = [document.array(item) for item in document.children(geometry, "DataItem")]
        geometry_type = type_of(geometry, "xyz")
        topology_type = type_of(topology)
        if topology_type.endswith("mesh"):  # such as 3DCoRectMesh
            dimensions = topology.get("Dimensions", topology.get("NumberOfElements", ""))
            return structured_mesh(parse_shape(dimensions), geometry_type, coordinates)

        points = points_from(geometry_type, coordinates)
        items = document.children(topology, "DataItem")
        if not items:
            return Mesh(points)
        nodes = document.array(items[0]).astype(np.int64).ravel()
        if topology_type == "mixed":
            return mixed_mesh(points, nodes)
        kind = kind_called(topology_type)
        width = int(topology.get("NodesPerElement", nodes_per_cell(kind)))
        first_point_number = int(topology.get("BaseOffset", 0))
        return Mesh(points, {kind: nodes.reshape(-1, width) - first_point_number})


def _checkpoint(document: Document, attribute: Element, topology: Element) -> Array:
    """(sites, components) from a checkpoint of legacy DOLFIN.

    It holds each cell's degrees of freedom, and a vector with the value of each of those.
    """
    family = attribute.get("ElementFamily")
    degree = attribute.get("ElementDegree")
    if (family, degree) not in (("CG", "1"), ("DG", "0")):
        raise InputError(
            f"{attribute.get('Name')} is a DOLFIN checkpoint of {family} elements of "
            f"degree {degree}; only CG 1 and DG 0 are read, so write it with XDMFFile.write"
        )
    cells = document.array(document.children(topology, "DataItem")[0]).astype(np.int64)
    dofs_item, vector_item, *_ = document.children(attribute, "DataItem")
    cell_dofs = document.array(dofs_item).astype(np.int64).ravel()
    vector = document.array(vector_item).ravel()
    by_cell = vector[cell_dofs].reshape(len(cells), -1)
    if degree == "0":
        return by_cell
    # Each cell lists one component at all its nodes, and then the next component.
    by_component = by_cell.reshape(len(cells), -1, cells.shape[1])
    values = np.empty((cells.max() + 1, by_component.shape[1]))
    values[cells] = by_component.swapaxes(1, 2)
    return values
