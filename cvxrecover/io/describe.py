"""What a file holds and how it would be read, as plain data."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.contents import spans
from cvxrecover.io.files import PathLike, reading, split_member
from cvxrecover.io.formats.arrays import ARRAY_FORMATS
from cvxrecover.io.matrices import is_sparse_archive, read_matrix
from cvxrecover.io.meshes import read_mesh
from cvxrecover.io.readings import reading_blocks
from cvxrecover.io.registry import format_of, open_contents
from cvxrecover.io.snapshots import Snapshots
from cvxrecover.io.tables.columns import time_columns
from cvxrecover.io.tables.delimiters import DELIMITERS
from cvxrecover.io.tables.table import open_table
from cvxrecover.io.tables.workbooks import is_workbook

# Facts by name: numbers, text, lists, or further descriptions. `info --json` prints these keys.
Description = dict[str, Any]

_SYMMETRY_TOLERANCE = 1e-10  # relative to a matrix's largest entry


def describe_geometry(geometry: Mesh | Grid | None) -> Description:
    """The numbers of points and cells, and the range of each coordinate."""
    if geometry is None:
        return {}
    description: Description = {"geometry": repr(geometry), "points": geometry.count()}
    if isinstance(geometry, Grid):
        names = [axis.name for axis in geometry.directions]
    else:
        names = ["x", "y", "z"]
        description["cells"] = {kind: len(cells) for kind, cells in geometry.cells.items()}
    description["coordinates"] = {
        name: {"from": values.min(), "to": values.max()}
        for name, values in zip(names, geometry.sites().T, strict=False)
    }
    return description


def describe_layout(layout: Layout) -> Description:
    """The geometry and each field."""
    fields = {
        field.name: {
            "location": field.location,
            "sites": field.sites,
            "components": field.components,
            "masked": 0 if field.mask is None else int(field.mask.sum()),
            "units": field.units,
            "scale": field.scale,
        }
        for field in layout.fields
    }
    return describe_geometry(layout.geometry) | {"fields": fields}


def describe_snapshots(snapshots: Snapshots) -> Description:
    """The layout, with each field's range and gaps. This takes one pass over the values."""
    layout = snapshots.layout
    count, size = snapshots.values.shape
    description: Description = {"snapshots": count, "values": size}
    if layout.origin.get("snapshots_in"):
        description["snapshots_in"] = layout.origin["snapshots_in"]
    description |= _time_range(snapshots.times)
    description |= describe_layout(layout)
    for start, stop in spans(count, size):
        fields = layout.split(snapshots.values[start:stop])
        for name, values in fields.items():
            _update_statistics(description["fields"][name], values)
    return description


def describe_mesh(path: PathLike) -> Description:
    """The geometry in a mesh file, and its measure: its length, area or volume."""
    mesh = read_mesh(path)
    return {"kind": "mesh", **describe_geometry(mesh), "measure": mesh.mass().sum()}


def is_matrix_file(file: Path) -> bool:
    """Whether a file holds just one matrix that is stored as such, and so holds no snapshots."""
    file_format = format_of(file)
    if file_format not in ARRAY_FORMATS:
        return file_format == "Matrix Market"
    arrays = ARRAY_FORMATS[file_format](file)
    if is_sparse_archive(arrays):
        return True
    return len(arrays) == 1 and all(sparse.issparse(array) for array in arrays.values())


def describe_matrix(path: PathLike) -> Description:
    """A matrix's shape, its number of nonzero entries, and whether it is symmetric."""
    stored = read_matrix(path)
    matrix = sparse.csr_array(stored if sparse.issparse(stored) else np.atleast_2d(stored))
    return {
        "kind": "matrix",
        "shape": matrix.shape,
        "nonzeros": matrix.nnz,
        "symmetric": _is_symmetric(matrix),
    }


def describe_variables(path: PathLike) -> Description:
    """The variables and the geometry in a file of snapshots, before any field is chosen."""
    with reading(path):
        contents = open_contents(path)
    variables = {name: shape for name, shape in contents.shapes.items() if shape}
    description = {"kind": "snapshots", "format": contents.format, "variables": variables}
    return description | describe_geometry(contents.geometry)


def describe_table(
    path: PathLike, missing: Sequence[float] | None = None, decimal: str | None = None
) -> Description:
    """A table as `read_readings` takes it, with the same `missing` and `decimal`."""
    file, _ = split_member(path)
    with open_table(path) as table:
        header = table.header or []
        time_names = [header[c] if header else str(c + 1) for c in time_columns(table)]
    description: Description = {"kind": "table", "header_line": table.header_line or None}
    if not is_workbook(file):
        description["separated_by"] = DELIMITERS.get(table.delimiter, table.delimiter or None)
    description["time_column"] = " ".join(time_names) or None

    rows = 0
    names: tuple[str, ...] = ()
    columns: list[Description] = []
    block_ends: list[Array] = []  # the first and last time stamp of each block
    for block in reading_blocks(path, missing=missing, decimal=decimal):
        if rows == 0:
            names = block.names
            columns = [{"first": value} for value in block.values[0]]
        rows += len(block.values)
        for column, values in zip(columns, block.values.T, strict=True):
            _update_statistics(column, values)
        if block.times is not None:
            block_ends.append(block.times[[0, -1]])

    description["rows"] = rows
    description |= _time_range(np.concatenate(block_ends) if block_ends else None)
    used = {*names, *time_names}
    description["text_columns"] = [name for name in header if name and name not in used]
    description["columns"] = dict(zip(names, columns, strict=True))
    return description


def _time_range(times: Array | None) -> Description:
    if times is None:
        return {}
    ends = times[[0, -1]]
    if ends.dtype.kind == "M":
        ends = ends.astype("datetime64[s]").astype(str)
    return {"first_time": ends[0].item(), "last_time": ends[1].item()}


def _update_statistics(entry: Description, values: Array) -> None:
    """Take one more block of `values` into the range and the count of gaps in `entry`."""
    # Unlike nanmin and nanmax, these pass over NaN without a warning where all values are NaN.
    entry["min"] = np.fmin.reduce(values, axis=None, initial=entry.get("min", np.nan))
    entry["max"] = np.fmax.reduce(values, axis=None, initial=entry.get("max", np.nan))
    entry["gaps"] = entry.get("gaps", 0) + int(np.isnan(values).sum())


def _is_symmetric(matrix: sparse.csr_array) -> bool:
    rows, columns = matrix.shape
    if rows != columns or rows == 0:
        return False
    asymmetry = abs(matrix - matrix.T).max()
    return bool(asymmetry <= _SYMMETRY_TOLERANCE * abs(matrix).max())
