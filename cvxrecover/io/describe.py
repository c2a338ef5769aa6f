"""What a file holds and how it would be read, as plain data."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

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
from cvxrecover.io.tables.table import open_table
from cvxrecover.io.tables.text import DELIMITERS, is_workbook

Description = dict[str, Any]


def describe_geometry(geometry: Mesh | Grid | None) -> Description:
    if geometry is None:
        return {}
    names = [axis.name for axis in geometry.directions] if isinstance(geometry, Grid) else "xyz"
    ranges = {
        name: {"from": line.min(), "to": line.max()}
        for name, line in zip(names, geometry.sites().T, strict=False)
    }
    found = {"geometry": repr(geometry), "points": geometry.count()}
    if isinstance(geometry, Mesh):
        found["cells"] = {kind: len(cells) for kind, cells in geometry.cells.items()}
    return found | {"coordinates": ranges}


def describe_layout(layout: Layout) -> Description:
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
    """With each field's range and gaps, which takes one pass over the values."""
    layout, (count, size) = snapshots.layout, snapshots.values.shape
    found = {"snapshots": count, "values": size}
    if side := layout.origin.get("snapshots_in"):
        found["snapshots_in"] = side
    found |= _time_range(snapshots.times) | describe_layout(layout)
    for start, stop in spans(count, size):
        for name, part in layout.split(snapshots.values[start:stop]).items():
            _tally(found["fields"][name], part)
    return found


def _time_range(times: Any) -> Description:
    if times is None:
        return {}
    ends = times[[0, -1]]
    ends = ends.astype("datetime64[s]").astype(str) if ends.dtype.kind == "M" else ends
    return {"first_time": ends[0].item(), "last_time": ends[1].item()}


def _tally(entry: Description, values: Any) -> None:
    entry["min"] = np.fmin.reduce(values, None, initial=entry.get("min", np.nan))
    entry["max"] = np.fmax.reduce(values, None, initial=entry.get("max", np.nan))
    entry["gaps"] = entry.get("gaps", 0) + int(np.isnan(values).sum())


def describe_mesh(path: PathLike) -> Description:
    mesh = read_mesh(path)
    return {"kind": "mesh", **describe_geometry(mesh), "measure": mesh.mass().sum()}


def is_matrix_file(file: Path) -> bool:
    format = format_of(file)
    if format not in ARRAY_FORMATS:
        return format == "Matrix Market"
    arrays = ARRAY_FORMATS[format](file)
    return is_sparse_archive(arrays) or (len(arrays) == 1 and sparse.issparse(*arrays.values()))


def describe_matrix(path: PathLike) -> Description:
    found = read_matrix(path)
    matrix = sparse.csr_array(found if sparse.issparse(found) else np.atleast_2d(found))
    square = matrix.shape[0] == matrix.shape[1] > 0
    symmetric = square and bool(abs(matrix - matrix.T).max() <= 1e-10 * abs(matrix).max())
    return {"kind": "matrix", "shape": matrix.shape, "nonzeros": matrix.nnz, "symmetric": symmetric}


def describe_variables(path: PathLike) -> Description:
    with reading(path):
        contents = open_contents(path)
    variables = {name: shape for name, shape in contents.shapes.items() if shape}
    found = {"kind": "snapshots", "format": contents.format, "variables": variables}
    return found | describe_geometry(contents.geometry)


def describe_table(path: PathLike, missing: Any = None, decimal: str | None = None) -> Description:
    """A table as `read_readings` takes it."""
    with open_table(path) as table:
        header, timed = table.header, time_columns(table)
        found: Description = {"kind": "table", "header_line": table.header_line or None}
        if not is_workbook(split_member(path)[0]):
            found["separated_by"] = DELIMITERS.get(table.delimiter, table.delimiter or None)
    found["time_column"] = " ".join(header[c] if header else str(c + 1) for c in timed) or None
    rows = 0
    ends: list[Any] = []
    columns: list[Description] = []
    for block in reading_blocks(path, missing=missing, decimal=decimal):
        columns = columns or [{"first": first} for first in block.values[0]]
        rows += len(block.values)
        for entry, values in zip(columns, block.values.T, strict=True):
            _tally(entry, values)
        ends = ends if block.times is None else [[*ends, block.times[0]][0], block.times[-1]]
    found |= {"rows": rows} | _time_range(np.array(ends) if ends else None)
    used = {*block.names, *(header[c] for c in timed if header)}
    found["text_columns"] = [name for name in header or () if name and name not in used]
    return found | {"columns": dict(zip(block.names, columns, strict=True))}
