"""Results as an XDMF time series, with the numbers in an HDF5 file beside it."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from cvxrecover._checks import Array
from cvxrecover._output import atomic_path
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.contents import Block
from cvxrecover.io.files import xml_text
from cvxrecover.io.formats.series import mesh_to_write, padded_points, values_to_write
from cvxrecover.io.formats.xdmf.topology import TOPOLOGIES, mixed_topology
from cvxrecover.io.times import joined_axis

if TYPE_CHECKING:
    import h5py

_TYPE_BY_COMPONENTS = {1: "Scalar", 2: "Vector", 3: "Vector", 6: "Tensor6", 9: "Tensor"}
_CENTER_BY_LOCATION = {"point": "Node", "cell": "Cell"}


@dataclass(frozen=True)
class _Attribute:
    """A field or its bound. Each row is a dataset of this `shape` in the HDF5 `group`."""

    name: str
    field: Field
    group: str
    shape: tuple[int, ...]


def xdmf_files(path: Path) -> list[Path]:
    """The XML file and the HDF5 file."""
    return [path, path.with_suffix(".h5")]


def write_xdmf(path: Path, layout: Layout, blocks: Iterable[Block]) -> Path:
    import h5py

    mesh = mesh_to_write(layout, "XDMF")
    _, data_path = xdmf_files(path)
    if ":" in data_path.name:
        reason = "XDMF cannot refer to a file with a colon in its name"
        raise InputError(reason, path=path, code="output")
    data_name = xml_text(data_path.name)
    with atomic_path(path) as xml_scratch, atomic_path(data_path) as data_scratch:
        with h5py.File(data_scratch, "w") as file:
            mesh_xml = _write_mesh(file, data_name, mesh)
            attributes, times = _write_values(file, mesh, layout, blocks)
        _write_xml(xml_scratch, data_name, mesh_xml, attributes, times)
    return path


def _write_mesh(file: "h5py.File", data_name: str, mesh: Mesh) -> str:
    """Store the points and cells, and return the XML that refers to them."""
    points = padded_points(mesh, 2)  # XDMF has no geometry of one dimension
    count = f'NumberOfElements="{mesh.count("cell")}"'
    if len(mesh.cells) == 1:
        kind, cells = next(iter(mesh.cells.items()))
        name = TOPOLOGIES[kind].name
        topology = f'TopologyType="{name}" {count} NodesPerElement="{cells.shape[1]}"'
    else:
        cells = mixed_topology(mesh)
        topology = f'TopologyType="Mixed" {count}'
    file["points"] = points
    file["cells"] = cells

    geometry_type = "XY" if points.shape[1] == 2 else "XYZ"
    cells_item = _data_item(data_name, "cells", cells.shape, "Int")
    points_item = _data_item(data_name, "points", points.shape)
    return (
        f"<Topology {topology}>{cells_item}</Topology>\n"
        f'<Geometry GeometryType="{geometry_type}">{points_item}</Geometry>\n'
    )


def _write_values(
    file: "h5py.File", mesh: Mesh, layout: Layout, blocks: Iterable[Block]
) -> tuple[list[_Attribute], Array]:
    """Store all rows. Returns what was stored for each row, and the time of each."""
    attributes: list[_Attribute] = []
    stamps = []
    rows = 0
    for block in blocks:
        attributes = []
        for number, (name, field, values) in enumerate(block.named(layout)):
            group = f"field{number}"
            stored = values_to_write(mesh, field, values)
            for row, row_values in enumerate(stored, start=rows):
                file[f"{group}/{row}"] = row_values
            attributes.append(_Attribute(name, field, group, stored.shape[1:]))
        stamps.append(block.times)
        rows += len(block.fields)
    times, _, stamp_texts = joined_axis(stamps, rows)
    if stamp_texts is not None:
        file["time_stamps"] = stamp_texts.astype(object)
    return attributes, times


def _write_xml(
    path: Path, data_name: str, mesh_xml: str, attributes: list[_Attribute], times: Array
) -> None:
    with open(path, "w", encoding="ascii") as file:
        file.write('<?xml version="1.0"?>\n<Xdmf Version="3.0"><Domain>\n')
        file.write('<Grid Name="fields" GridType="Collection" CollectionType="Temporal">\n')
        for row, time in enumerate(times):
            file.write(f'<Grid Name="fields" GridType="Uniform"><Time Value="{time}"/>\n')
            file.write(mesh_xml)
            for attribute in attributes:
                file.write(_attribute_xml(data_name, attribute, row))
            file.write("</Grid>\n")
        file.write("</Grid>\n</Domain></Xdmf>\n")


def _attribute_xml(data_name: str, attribute: _Attribute, row: int) -> str:
    attribute_type = _TYPE_BY_COMPONENTS.get(attribute.field.components, "Matrix")
    center = _CENTER_BY_LOCATION[attribute.field.location]
    item = _data_item(data_name, f"{attribute.group}/{row}", attribute.shape)
    return (
        f'<Attribute Name="{xml_text(attribute.name)}" AttributeType="{attribute_type}" '
        f'Center="{center}">{item}</Attribute>\n'
    )


def _data_item(
    data_name: str, dataset: str, shape: tuple[int, ...], number_type: str = "Float"
) -> str:
    """XML that refers to a dataset in the HDF5 file, whose escaped name is `data_name`."""
    dimensions = " ".join(str(length) for length in shape)
    return (
        f'<DataItem Dimensions="{dimensions}" NumberType="{number_type}" '
        f'Precision="8" Format="HDF">{data_name}:/{dataset}</DataItem>'
    )
