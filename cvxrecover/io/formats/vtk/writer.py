"""Results as VTU files, one for each row, with a PVD file that lists them."""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._output import atomic_path
from cvxrecover.geometry.layout import Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.contents import Block
from cvxrecover.io.files import import_meshio, xml_text
from cvxrecover.io.formats.series import mesh_to_write, padded_points, values_to_write
from cvxrecover.io.times import joined_axis

if TYPE_CHECKING:
    import meshio

_FLIPPED_WEDGE = [0, 2, 1, 3, 5, 4]


def vtu_files(path: Path) -> list[Path]:
    """The files that `write_vtu` may replace."""
    if not path.parent.is_dir():
        return [path]
    return [path, path.with_suffix(".pvd"), *_earlier_steps(path)]


def _earlier_steps(path: Path) -> list[Path]:
    """The files of an earlier series that was written to `path`."""
    pattern = re.compile(rf"{re.escape(path.stem)}_\d{{6,}}\.vtu")
    return [file for file in path.parent.iterdir() if pattern.fullmatch(file.name)]


def write_vtu(path: Path, layout: Layout, blocks: Iterable[Block]) -> Path:
    """NAME.pvd beside NAME_000000.vtu and so on; or a single row, if asked, as NAME.vtu."""
    meshio = import_meshio()
    mesh = mesh_to_write(layout, "VTU")
    names: list[str] = []
    stamps = []
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as scratch:
        for block in blocks:
            stamps.append(block.times)
            for step in _steps(mesh, layout, block):
                name = f"{path.stem}_{len(names):06}.vtu"
                meshio.vtu.write(Path(scratch, name), step)
                names.append(name)
        if len(names) == 1 and path.suffix.lower() == ".vtu":
            os.replace(Path(scratch, names[0]), path)
            return path

        times, _, stamp_texts = joined_axis(stamps, len(names))
        collection = path.with_suffix(".pvd")
        with atomic_path(collection) as index:
            _write_collection(index, names, times, stamp_texts)
            for old in _earlier_steps(path):
                old.unlink()
            for name in names:
                os.replace(Path(scratch, name), path.with_name(name))
    return collection


def _steps(mesh: Mesh, layout: Layout, block: Block) -> "Iterator[meshio.Mesh]":
    """Each row of the block as a mesh with its data."""
    meshio = import_meshio()
    points = padded_points(mesh, 3)
    cells = dict(mesh.cells)
    if "wedge" in cells:  # meshio flips wedges as it writes, but ours are in VTK's order already
        cells["wedge"] = cells["wedge"][:, _FLIPPED_WEDGE]
    ends_of_kinds = np.cumsum([len(part) for part in cells.values()])
    point_data = {}
    cell_data = {}
    for name, field, values in block.named(layout):
        # meshio writes names as they are, in the locale's encoding.
        escaped_name = xml_text(name)
        if field.location == "point":
            point_data[escaped_name] = values_to_write(mesh, field, values)
        else:
            cell_data[escaped_name] = values_to_write(mesh, field, values)

    for row in range(len(block.fields)):
        step = meshio.Mesh(points, cells)
        for name, values in point_data.items():
            step.point_data[name] = values[row]
        for name, values in cell_data.items():
            step.cell_data[name] = np.split(values[row], ends_of_kinds[:-1])
        yield step


def _write_collection(path: Path, names: list[str], times: Array, stamps: Array | None) -> None:
    with open(path, "w", encoding="ascii") as file:
        file.write('<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n')
        file.write("<Collection>\n")
        for row, name in enumerate(names):
            attributes = f'timestep="{times[row]}" file="{xml_text(name)}"'
            if stamps is not None:
                attributes += f' stamp="{xml_text(stamps[row])}"'
            file.write(f"<DataSet {attributes}/>\n")
        file.write("</Collection>\n</VTKFile>\n")
