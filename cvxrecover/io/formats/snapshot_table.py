"""Snapshots in a table: one a row, or one a column beside the coordinates of the points."""

import csv
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._output import atomic_path
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.axis import role_of
from cvxrecover.geometry.layout import Layout
from cvxrecover.io.contents import Block, Contents, Hints, NamedArrays, Variable
from cvxrecover.io.formats.array_geometry import COORDINATE_ROLES
from cvxrecover.io.formats.array_snapshots import array_contents
from cvxrecover.io.formats.base import Format, Writer
from cvxrecover.io.tables.cells import as_text, keyword
from cvxrecover.io.tables.columns import time_columns
from cvxrecover.io.tables.readings import read_table
from cvxrecover.io.tables.table import open_table

# A first column with one of these names only counts the rows.
_COUNTER_NAMES = (
    "step",
    "timestep",
    "index",
    "id",
    "sample",
    "snapshot",
    "record",
    "node",
    "nodenumber",
)
_PARAVIEW_COORDINATES = {"points:0": "x", "points:1": "y", "points:2": "z"}


@dataclass(frozen=True)
class _Sheet:
    """A table's `values`, apart from its time and coordinates. `names` come from its header."""

    values: Array
    names: list[str] | None
    times: Array | None
    coordinates: dict[str, Array]


def table_contents(files: list[Path]) -> Contents:
    """One table holds all snapshots; of several, each holds one, with a column for each field."""
    sheets = {str(file): _read_sheet(file) for file in files}
    first = sheets[str(files[0])]
    if len(files) == 1 and first.coordinates and first.times is not None:
        sheets = _split_by_time(first, first.times)
    if len(sheets) == 1:
        return _contents_of_one_sheet(next(iter(sheets.values())))
    return _contents_of_steps(sheets)


def _read_sheet(file: Path) -> _Sheet:
    with open_table(file) as table:
        header = table.header
        has_time = bool(time_columns(table))
    # Only a log of measurements has codes such as -9999 for its gaps.
    is_log = bool(header) and has_time
    found = read_table(file, missing=None if is_log else ())
    width = found.values.shape[1]
    if header is None and width > 1 and (found.values[0] == np.arange(width)).all():
        warn(f"{file}: its first row counts from 0 and is taken as data; remove it if a header")

    roles = [_coordinate_role(name) if header else "" for name in found.names]
    if not _rows_are_points(roles, found.times):
        roles = [""] * width
    coordinates = {
        role: found.values[:, roles.index(role)] for role in COORDINATE_ROLES if role in roles
    }
    has_counter = bool(header) and keyword(found.names[0]) in _COUNTER_NAMES
    first_column = 1 if has_counter else 0
    data_columns = [column for column in range(first_column, width) if not roles[column]]
    names = [found.names[column] for column in data_columns] if header else None
    return _Sheet(found.values[:, data_columns], names, found.times, coordinates)


def _coordinate_role(name: str) -> str:
    word = keyword(name)
    return role_of(_PARAVIEW_COORDINATES.get(word, word))


def _rows_are_points(roles: list[str], times: Array | None) -> bool:
    """Whether columns called x, y and so on are coordinates. They may also be plain values."""
    each_row_has_its_own_time = times is not None and len(np.unique(times)) == len(times)
    coordinates = {role for role in roles if role}
    has_first_coordinate = "x" in coordinates or "longitude" in coordinates
    has_other_columns = len(coordinates) < len(roles)
    return has_first_coordinate and has_other_columns and not each_row_has_its_own_time


def _split_by_time(sheet: _Sheet, times: Array) -> dict[str, _Sheet]:
    """A table with a row for each time and point, as one table for each time."""
    _, first_rows, time_numbers = np.unique(times, return_index=True, return_inverse=True)
    sorted_rows = np.argsort(time_numbers, kind="stable")
    ends = np.cumsum(np.bincount(time_numbers))
    rows_by_time = np.split(sorted_rows, ends[:-1])
    steps = {}
    for number in np.argsort(first_rows):  # the times keep the order of the file
        rows = rows_by_time[number]
        coordinates = {role: values[rows] for role, values in sheet.coordinates.items()}
        label = f"time {times[rows[0]]}"
        steps[label] = _Sheet(sheet.values[rows], sheet.names, times[rows], coordinates)
    return steps


def _points_of(sheet: _Sheet) -> NamedArrays:
    if not sheet.coordinates:
        return {}
    return {"points": np.column_stack(list(sheet.coordinates.values()))}


def _contents_of_one_sheet(sheet: _Sheet) -> Contents:
    arrays = _points_of(sheet)
    arrays["u"] = sheet.values
    contents = array_contents(arrays, TABLE)
    side = None
    if sheet.coordinates:
        side = "columns"
    elif sheet.times is not None:
        side = "rows"

    def open_variable(name: str, hints: Hints) -> Variable:
        variable = contents.open(name, replace(hints, snapshots_in=hints.snapshots_in or side))
        if variable.choices["snapshots_in"] == "columns":
            return variable
        return replace(variable, times=sheet.times, labels=tuple(sheet.names or ()))

    return replace(contents, open=open_variable)


def _contents_of_steps(steps: dict[str, _Sheet]) -> Contents:
    """One sheet for each snapshot, by the name that messages give it."""
    first_label, first = next(iter(steps.items()))
    for label, step in steps.items():
        if not _same_points_and_columns(step, first):
            reason = f"{label} has other points or columns than {first_label}"
            raise InputError(reason, code="snapshots")
    arrays = _points_of(first)
    if first.coordinates and first.times is not None:
        times = [step.times[0] for step in steps.values() if step.times is not None]
        arrays["time"] = np.array(times)
    values = np.stack([step.values for step in steps.values()])  # (steps, rows, columns)
    if first.names and len(first.values) > 1:
        for column, name in enumerate(first.names):
            arrays[name] = values[:, :, column]
    else:
        arrays["u"] = values
    contents = array_contents(arrays, TABLE)

    def open_variable(name: str, hints: Hints) -> Variable:
        return contents.open(name, replace(hints, snapshots_in=hints.snapshots_in or "rows"))

    return replace(contents, open=open_variable)


def _same_points_and_columns(sheet: _Sheet, first: _Sheet) -> bool:
    if sheet.names != first.names or sheet.values.shape != first.values.shape:
        return False
    for role, values in first.coordinates.items():
        if role not in sheet.coordinates or not np.allclose(sheet.coordinates[role], values):
            return False
    return True


def _read_matrix(file: Path, sheet_name: str | None) -> Array:
    path = file if sheet_name is None else f"{file}:{sheet_name}"
    return read_table(path, missing=()).values


def write_rows(file: IO[str], block: Block, delimiter: str = ",") -> None:
    """A line for each row: its time if it has one, its values, and its bounds if it has them."""
    parts = [block.fields, block.pointwise_bound, block.norm_bound]
    rows = np.column_stack([part for part in parts if part is not None]).tolist()
    if block.times is not None:
        stamps = block.times.astype(str).tolist()
        rows = [[as_text(stamp), *row] for stamp, row in zip(stamps, rows, strict=True)]
    csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(rows)


def _write_table(path: Path, layout: Layout, blocks: Iterable[Block]) -> Path:
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    with atomic_path(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        for number, block in enumerate(blocks):
            if number == 0:
                header = _header(layout, block)
                csv.writer(file, delimiter=delimiter, lineterminator="\n").writerow(header)
            write_rows(file, block, delimiter)
    return path


def _header(layout: Layout, block: Block) -> list[str]:
    names = _value_names(layout)
    header = [] if block.times is None else ["time"]
    header += names
    if block.norm_bound is not None:
        header += [f"{name}_bound" for name in names]
        header.append("norm_bound")
    return [as_text(name) for name in header]


def _value_names(layout: Layout) -> list[str]:
    """The training table's names, else FIELD_SITE or FIELD_SITE_COMPONENT."""
    if layout.labels:
        return list(layout.labels)
    names = []
    for field in layout.fields:
        for site in field.kept.tolist():
            if field.components == 1:
                names.append(f"{field.name}_{site}")
            else:
                names += [f"{field.name}_{site}_{part}" for part in range(field.components)]
    return names


TABLE = Format(
    name="table",
    suffixes=(".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm"),
    read_snapshots=table_contents,
    read_matrix=_read_matrix,
    writers=(Writer((".csv", ".tsv"), _write_table, bounds="on-request"),),
    bare_arrays=True,
)
