"""VTK files: single, partitioned, or in a series. pyvista reads them and meshio writes them."""

import json
import locale
import math
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._output import atomic_path
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Layout
from cvxrecover.geometry.mesh import CELL_KINDS, Mesh
from cvxrecover.io.contents import Block, Contents
from cvxrecover.io.files import existing, extra, import_meshio, reading, require_stored, xml_text
from cvxrecover.io.formats.series import (
    Piece,
    field_names,
    from_connectivity,
    merge,
    series_variable,
)
from cvxrecover.io.times import joined_axis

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
_BOOKKEEPING = re.compile(r"vtk[A-Z]|(Material|bulk_\w+_)I[Dd]s$|bulk_\w+_ids$|(cell|patch)ID$")
Step = tuple[float | None, list[Path]]


def vtk_contents(files: list[Path]) -> Contents:
    extra("pyvista", "vtk")
    listed = [step for file in files for step in _steps(file)]
    load = lru_cache(1)(lambda step: [p for file in listed[step][1] for p in _pieces(file)])
    steps = [partial(load, step) for step in range(len(listed))]
    if not steps:
        raise InputError("lists no files")
    timed = all(time is not None for time, _ in listed)
    times = np.array([time for time, _ in listed]) if timed else None
    labels = [step[1][0].name for step in listed]
    # The first step is often the bare mesh, or an initial state with fewer fields.
    pieces = [*steps[-1](), *steps[0]()]
    keys = field_names(list(dict.fromkeys(key for piece in pieces for key in piece.data)))
    if not pieces:
        raise InputError("holds no points")
    shapes = {}
    for name, key in keys.items():
        sample = next(piece.data[key] for piece in pieces if key in piece.data)()
        parts = f", {sample.shape[1]} components" if sample.ndim > 1 else ""
        shapes[name] = f"{len(steps)} steps, {key[0]} data{parts}"
    return Contents(
        "VTK",
        shapes,
        lambda name, hints: series_variable(name, keys[name], steps, times, labels),
        tuple(
            name for name, key in keys.items() if name == key[1] and not _BOOKKEEPING.match(name)
        ),
        merge(steps[0]() or pieces)[0],
    )


def _beside(index: Path, name: str) -> Path:
    file = index.parent / name.replace("\\", "/")
    if not file.is_file():
        raise InputError(f"{index}: lists {name}, which is not there")
    return existing(file)


def _steps(file: Path) -> list[Step]:
    suffix = file.suffix.lower()
    if suffix == ".series":
        with reading(file, "a file series"):
            entries = json.loads(file.read_text("utf-8-sig"))["files"]
            steps = [(entry.get("time"), [_beside(file, entry["name"])]) for entry in entries]
    elif suffix == ".pvd":
        steps = _collection(file)
    else:
        return [(None, [file])]
    timed = all(time is not None for time, _ in steps)
    return sorted(steps, key=lambda step: step[0] or 0) if timed else steps


def _collection(file: Path) -> list[Step]:
    """Entries of one time are one step if they are different parts, or hold different fields."""
    with reading(file, "a PVD collection"):
        entries = [entry.attrib for entry in ElementTree.parse(file).iter("DataSet")]
        times = [float(e["timestep"]) if e.get("timestep") else None for e in entries]
        files = [_beside(file, entry["file"]) for entry in entries]

    def fields(files: list[Path]) -> set[str]:
        names = {name for f in files for piece in _pieces(f) for _, name in piece.data}
        return {name for name in names if not _BOOKKEEPING.match(name)}

    steps: list[Step] = []
    latest: dict[float | None, tuple[list[Path], set[tuple[str | None, ...]]]] = {}
    for entry, time, member in zip(entries, times, files, strict=True):
        part = tuple(map(entry.get, ("part", "group", "name")))
        members, parts = latest.get(time, ([], set()))
        if not members or (part in parts and fields(members) & fields([member])):
            members, parts = latest[time] = [], set()
            steps.append((time, members))
        members.append(member)
        parts.add(part)
    return steps


def _pieces(file: Path) -> list[Piece]:
    import pyvista
    from vtkmodules.vtkCommonCore import vtkLogger
    from vtkmodules.vtkIOXML import vtkXMLPStructuredGridReader

    with reading(file, "a VTK file"):
        if file.suffix.lower() in (".pvtu", ".pvtp"):
            sources = [piece.attrib["Source"] for piece in ElementTree.parse(file).iter("Piece")]
            return [piece for source in sources for piece in _pieces(_beside(file, source))]
        _check_declared_size(file)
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
            if event.kind == "ERROR" or re.search("Error reading|Unexpected EOF", event.alert):
                raise ValueError(event.alert.strip().splitlines()[0][:100])
        parts = _leaves(pyvista.wrap(reader.GetOutputDataObject(0)))
        return [_piece(part) for part in parts if part is not None and part.n_points]


@contextmanager
def _same_locale() -> Iterator[None]:
    """The legacy reader of VTK 9.4 leaves the locale "C", in which text files open as ASCII."""
    before = locale.setlocale(locale.LC_ALL)
    try:
        yield
    finally:
        locale.setlocale(locale.LC_ALL, before)


def _leaves(dataset: Any) -> list[Any]:
    import pyvista

    if not isinstance(dataset, pyvista.MultiBlock | pyvista.PartitionedDataSet):
        return [dataset]
    return [leaf for block in dataset for leaf in _leaves(block)]


def _check_declared_size(file: Path) -> None:
    with open(file, "rb") as stream:
        start = stream.read(2**14).decode("latin-1")
    counts = [
        int(n) for n in re.findall(r'(?:NumberOf(?:Points|Cells)="\s*|\nPOINTS )(\d+)', start)
    ]
    for extent in re.findall(r'WholeExtent="([-\d ]+)"', start):
        ends = list(map(int, extent.split()))
        counts.append(math.prod(b - a + 1 for a, b in zip(ends[::2], ends[1::2], strict=True)))
    counts += [math.prod(map(int, n.split())) for n in re.findall(r"\nDIMENSIONS ([\d ]+)", start)]
    require_stored(3 * max(counts, default=0), file, "the mesh")


def _piece(dataset: Any) -> Piece:
    data = {}
    ghosts: dict[str, Array] = {}
    for location, arrays in (("point", dataset.point_data), ("cell", dataset.cell_data)):
        for name in arrays.keys():  # noqa: SIM118 (not a dict)
            values = np.asarray(arrays[name])
            if name == "vtkGhostType":
                ghosts |= {location: values.ravel() & 1 > 0} if (values & 1).any() else {}
            elif values.dtype.kind in "fiubc":
                data[location, name] = partial(np.asarray, values)
    return Piece(partial(_mesh, dataset), data, ghosts)


def _mesh(dataset: Any) -> Mesh:
    grid = dataset.cast_to_unstructured_grid()
    points: Array = np.array(grid.points, float)
    if not grid.n_cells:
        return Mesh(points)
    starts = np.asarray(grid.GetCells().GetOffsetsArray())
    types, counts, nodes = grid.celltypes, np.diff(starts), np.array(grid.cell_connectivity)
    kinds = np.empty(len(types), object)
    for code in np.unique(types + 256 * counts).tolist():
        count, type = divmod(code, 256)
        kind = {CELL_KINDS[kind][1]: kind for kind in _KINDS.get(type, [])}.get(count)
        if kind is None:
            warn(f"VTK cells of type {type} with {count} nodes are not read; the points are kept")
            return Mesh(points)
        members = (types == type) & (counts == count)
        kinds[members] = kind
        if type in (_PIXEL, _VOXEL):
            places = starts[:-1][members, None] + np.arange(count)
            nodes[places] = nodes[places[:, [0, 1, 3, 2, 4, 5, 7, 6][:count]]]
    return from_connectivity(points, kinds, starts, nodes)


def as_mesh(layout: Layout, format: str) -> Mesh:
    """The layout's geometry as cells that a viewer draws."""
    if layout.geometry is None:
        raise InputError(
            f"{format} needs a mesh, and the model was trained without one; "
            "write .npy, .npz or .csv, or fit again with --mesh"
        )
    mesh = layout.geometry.as_mesh() if isinstance(layout.geometry, Grid) else layout.geometry
    return mesh if mesh.cells else Mesh(mesh.points, {"vertex": np.arange(mesh.count())[:, None]})


def step_files(path: Path) -> list[Path]:
    """The files of an earlier series that was written to `path`."""
    pattern = re.compile(rf"{re.escape(path.stem)}_\d{{6,}}\.vtu")
    return [file for file in path.parent.iterdir() if pattern.fullmatch(file.name)]


def write_vtu(path: Path, layout: Layout, blocks: Iterable[Block]) -> Path:
    """NAME.pvd beside NAME_000000.vtu and so on; or a single row, if asked, as NAME.vtu."""
    meshio = import_meshio()
    mesh = as_mesh(layout, "VTU")
    points = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.points.shape[1])])
    order = slice(None) if mesh.cell_numbers is None else mesh.cell_numbers
    cuts = np.cumsum([len(part) for part in mesh.cells.values()])[:-1]
    # meshio turns wedges over as it writes, but ours are in VTK's order already.
    cells = [(k, c[:, [0, 2, 1, 3, 5, 4]] if k == "wedge" else c) for k, c in mesh.cells.items()]
    names: list[str] = []
    stamps = []
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as scratch:
        for block in blocks:
            stamps.append(block.times)
            named = list(block.named(layout))
            for row in range(len(block.fields)):
                step = meshio.Mesh(points, cells)
                for name, field, values in named:
                    one = values[row, :, 0] if field.components == 1 else values[row]
                    # meshio writes names as they are, in the locale's encoding.
                    if field.location == "point":
                        step.point_data[xml_text(name)] = one
                    else:
                        step.cell_data[xml_text(name)] = np.split(one[order], cuts)
                names.append(f"{path.stem}_{len(names):06}.vtu")
                meshio.vtu.write(Path(scratch, names[-1]), step)
        if len(names) == 1 and path.suffix.lower() == ".vtu":
            os.replace(Path(scratch, names[0]), path)
            return path
        times, _, written = joined_axis(stamps, len(names))
        with atomic_path(path.with_suffix(".pvd")) as index:
            with open(index, "w", encoding="ascii") as file:
                file.write('<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n')
                file.write("<Collection>\n")
                for row, name in enumerate(names):
                    stamp = "" if written is None else f' stamp="{xml_text(written[row])}"'
                    file.write(
                        f'<DataSet timestep="{times[row]}" file="{xml_text(name)}"{stamp}/>\n'
                    )
                file.write("</Collection>\n</VTKFile>\n")
            for old in step_files(path):
                old.unlink()
            for name in names:
                os.replace(Path(scratch, name), path.with_name(name))
    return path.with_suffix(".pvd")
