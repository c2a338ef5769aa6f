"""Results as an XDMF time series, with the numbers in an HDF5 file beside it."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from cvxrecover._output import atomic_path
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.contents import Block
from cvxrecover.io.files import xml_text
from cvxrecover.io.formats.vtk import as_mesh
from cvxrecover.io.formats.xdmf import TOPOLOGIES
from cvxrecover.io.times import joined_axis

_ATTRIBUTE_TYPES = {1: "Scalar", 2: "Vector", 3: "Vector", 6: "Tensor6", 9: "Tensor"}


def write_xdmf(path: Path, layout: Layout, blocks: Iterable[Block]) -> Path:
    import h5py

    mesh, heavy = as_mesh(layout, "XDMF"), path.with_suffix(".h5")
    if ":" in heavy.name:
        raise InputError(f"{path}: XDMF cannot refer to a file with a colon in its name")
    order = slice(None) if mesh.cell_numbers is None else mesh.cell_numbers
    rows, stamps = 0, []
    columns: list[tuple[str, Field, tuple[int, ...]]] = []

    def item(name: str, shape: tuple[int, ...], number: str = "Float") -> str:
        return (
            f'<DataItem Dimensions="{" ".join(map(str, shape))}" NumberType="{number}" '
            f'Precision="8" Format="HDF">{xml_text(heavy.name)}:/{name}</DataItem>'
        )

    with atomic_path(path) as index, atomic_path(heavy) as numbers:
        with h5py.File(numbers, "w") as file:
            points = np.pad(mesh.points, [(0, 0), (0, max(0, 2 - mesh.points.shape[1]))])
            description, nodes = _topology(mesh)
            file["points"], file["cells"] = points, nodes
            for block in blocks:
                stamps.append(block.times)
                columns = []
                for k, (name, field, values) in enumerate(block.named(layout)):
                    values = values[:, order] if field.location == "cell" else values
                    values = values[..., 0] if field.components == 1 else values
                    columns.append((name, field, values.shape[1:]))
                    for row, one in enumerate(values, rows):
                        file[f"field{k}/{row}"] = one
                rows += len(block.fields)
            times, _, written = joined_axis(stamps, rows)
            if written is not None:
                file["time_stamps"] = written.astype(object)
        with open(index, "w", encoding="ascii") as text:
            text.write('<?xml version="1.0"?>\n<Xdmf Version="3.0"><Domain>\n')
            text.write('<Grid Name="fields" GridType="Collection" CollectionType="Temporal">\n')
            for row in range(rows):
                text.write(f'<Grid Name="fields" GridType="Uniform"><Time Value="{times[row]}"/>\n')
                text.write(
                    f"<Topology {description}>{item('cells', nodes.shape, 'Int')}</Topology>\n"
                )
                text.write(f'<Geometry GeometryType="{"XYZ"[: points.shape[1]]}">')
                text.write(f"{item('points', points.shape)}</Geometry>\n")
                for k, (name, field, shape) in enumerate(columns):
                    text.write(
                        f'<Attribute Name="{xml_text(name)}" '
                        f'AttributeType="{_ATTRIBUTE_TYPES.get(field.components, "Matrix")}" '
                        f'Center="{"Node" if field.location == "point" else "Cell"}">'
                        f"{item(f'field{k}/{row}', shape)}</Attribute>\n"
                    )
                text.write("</Grid>\n")
            text.write("</Grid>\n</Domain></Xdmf>\n")
    return path


def _topology(mesh: Mesh) -> tuple[str, Any]:
    """The attributes of the Topology element, and its array."""
    count = f'NumberOfElements="{mesh.count("cell")}"'
    if len(mesh.cells) == 1:
        ((kind, cells),) = mesh.cells.items()
        return (
            f'TopologyType="{TOPOLOGIES[kind][0]}" {count} NodesPerElement="{cells.shape[1]}"',
            cells,
        )
    parts = []
    for kind, cells in mesh.cells.items():
        head = [TOPOLOGIES[kind][1], cells.shape[1]][: 2 if kind in ("vertex", "line") else 1]
        parts.append(np.hstack([np.tile(head, (len(cells), 1)), cells]).ravel())
    return f'TopologyType="Mixed" {count}', np.concatenate(parts)
