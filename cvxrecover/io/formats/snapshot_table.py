"""Snapshots in a table: one a row, or one a column beside the coordinates of the points."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.grid import role_of
from cvxrecover.io.contents import Contents, Hints, Variable
from cvxrecover.io.formats.arrays import array_contents
from cvxrecover.io.readings import read_readings
from cvxrecover.io.tables.cells import keyword
from cvxrecover.io.tables.columns import time_columns
from cvxrecover.io.tables.table import open_table

_COUNTERS = (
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
_AXES = ("x", "longitude", "y", "latitude", "z")


@dataclass(frozen=True)
class _Sheet:
    values: Array
    names: list[str] | None
    times: Array | None
    coordinates: dict[str, Array]


def _read(file: Path) -> _Sheet:
    with open_table(file) as table:
        header, timed = table.header, time_columns(table)
    found = read_readings(file, missing=None if header and timed else ())
    width = found.values.shape[1]
    if header is None and width > 1 and (found.values[0] == np.arange(width)).all():
        warn(f"{file}: its first row counts from 0 and is taken as data; remove it if a header")
    roles = [_role(name) if header else "" for name in found.names]
    coordinates = {axis: found.values[:, roles.index(axis)] for axis in _AXES if axis in roles}
    stepping = found.times is not None and len(np.unique(found.times)) == len(found.times)
    if stepping or not {"x", "longitude"} & coordinates.keys() or len(coordinates) == len(roles):
        roles, coordinates = [""] * len(roles), {}
    counted = bool(header) and keyword(found.names[0]) in _COUNTERS
    data = [c for c, role in enumerate(roles) if not role and (c or not counted)]
    names = [found.names[c] for c in data] if header else None
    return _Sheet(found.values[:, data], names, found.times, coordinates)


def _role(name: str) -> str:
    word = keyword(name)
    return role_of({"points:0": "x", "points:1": "y", "points:2": "z"}.get(word, word))


def _by_time(sheet: _Sheet) -> dict[str, _Sheet]:
    """A table with a row for each time and point, as one table for each time."""
    times = np.asarray(sheet.times)
    _, firsts, labels = np.unique(times, return_index=True, return_inverse=True)
    groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    return {
        f"time {times[rows[0]]}": _Sheet(
            sheet.values[rows],
            sheet.names,
            times[rows],
            {axis: line[rows] for axis, line in sheet.coordinates.items()},
        )
        for rows in (groups[i] for i in np.argsort(firsts))
    }


def table_contents(files: list[Path]) -> Contents:
    """One table holds all snapshots; of several, each holds one, with a column for each field."""
    sheets = {str(file): _read(file) for file in files}
    label, first = next(iter(sheets.items()))
    if len(files) == 1 and first.coordinates and first.times is not None:
        sheets = _by_time(first)
        label, first = next(iter(sheets.items()))
    steps, arrays = list(sheets.values()), {}
    if first.coordinates:
        arrays["points"] = np.column_stack(list(first.coordinates.values()))
    if len(steps) > 1:
        for other, step in sheets.items():
            alike = (step.names, step.values.shape) == (first.names, first.values.shape)
            places = first.coordinates.items()
            if not alike or not all(
                np.allclose(step.coordinates.get(k, np.nan), v) for k, v in places
            ):
                raise InputError(f"{other} has other points or columns than {label}")
        if first.coordinates and first.times is not None:
            arrays["time"] = np.array([step.times[0] for step in steps if step.times is not None])
        stack = np.stack([step.values for step in steps])
        if first.names and len(first.values) > 1:
            arrays |= {name: stack[:, :, c] for c, name in enumerate(first.names)}
        else:
            arrays["u"] = stack
        side: str | None = "rows"
    else:
        arrays["u"] = first.values
        side = "columns" if first.coordinates else None if first.times is None else "rows"
    contents = array_contents(arrays, "table")

    def open_variable(name: str, hints: Hints) -> Variable:
        variable = contents.open(name, replace(hints, snapshots_in=hints.snapshots_in or side))
        if len(steps) > 1 or variable.settled["snapshots_in"] == "columns":
            return variable
        return replace(variable, times=first.times, labels=tuple(first.names or ()))

    return replace(contents, open=open_variable)
