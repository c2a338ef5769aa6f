"""Sensor files: a table of names and places, an array of indices, or a matrix."""

import csv
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover._output import atomic_path
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.files import PathLike, reading, split_member
from cvxrecover.io.formats.arrays import is_vector, whole
from cvxrecover.io.matrices import read_matrix
from cvxrecover.io.registry import format_of
from cvxrecover.io.tables.cells import as_text
from cvxrecover.io.tables.encodings import encoding_of
from cvxrecover.io.tables.sensor_rows import (
    AXES,
    SensorRow,
    column_meanings,
    is_sensor_header,
    sensor_rows,
)
from cvxrecover.io.tables.table import open_table
from cvxrecover.io.tables.workbooks import is_workbook
from cvxrecover.sensors.functionals import Sensors, as_sensors
from cvxrecover.sensors.located import sensors_at, target_of

# Some cells of one sensor's row, by the name of their column. None is an empty cell.
Entry = dict[str, float | str | None]
# One value for all sensors, or one for each.
PerSensor = ArrayLike | Sequence[float | str | None] | None

_WRITTEN_COLUMNS = ("name", "index", *AXES, "width", "field", "component", "noise")
_COLUMNS_LISTED = 12
# Coordinates beside an index may be rounded: by this fraction of the geometry's extent, and by
# this fraction of their own size, as single precision does far from the origin.
_EXTENT_TOLERANCE = 1e-3
_MAGNITUDE_TOLERANCE = 1e-6
_WEIGHT_TOLERANCE = 1e-9  # between the sensors written and those read back


def read_sensors(path: PathLike, layout: Layout | Mesh | Grid) -> Sensors:
    """Read sensors on the values of `layout`.

    Args:
        path: A table with `name`, then `index` (from 0, among the n values) or `x[,y[,z]]`. It may
            also have `width`, `field`, `component` and `noise`. A file of bare numbers holds
            indices (m,), positions (m, d) or a matrix (m, n).
        layout: What the n values of a snapshot are.

    Raises:
        InputError: If the file cannot be read, or a sensor does not fit `layout`.
    """
    layout = Layout.of(layout)
    file, _ = split_member(path)
    with reading(file):
        file_format = format_of(file)
        if file_format == "table":
            meanings = column_meanings(layout)
            with open_table(path, partial(is_sensor_header, meanings)) as table:
                header = table.header or []
                if is_sensor_header(meanings, header):
                    sensors = _from_rows(sensor_rows(table, meanings, str(path)), layout)
                    _warn_of_guessed_encoding(file, sensors.names)
                    return sensors
                if header and len(header) != layout.size:  # a matrix may name its n columns
                    raise InputError(
                        "a table of sensors needs the columns name and index, or name, x, y, z; "
                        f"this one has {', '.join(header[:_COLUMNS_LISTED])}"
                    )
        return _from_array(read_matrix(path), layout, file_format)


def read_kinds(path: PathLike, layout: Layout) -> list[Entry]:
    """Each sensor's `width`, `field` and `component`, as `write_sensors` needs them.

    The list is empty for a file of bare numbers.
    """
    file, _ = split_member(path)
    if format_of(file) != "table":
        return []
    meanings = column_meanings(layout)
    with open_table(path, partial(is_sensor_header, meanings)) as table:
        if not is_sensor_header(meanings, table.header or []):
            return []
        rows = sensor_rows(table, meanings, str(path))
    return [
        {"width": row.width or None, "field": row.field, "component": row.component} for row in rows
    ]


def _warn_of_guessed_encoding(file: Path, names: tuple[str, ...]) -> None:
    """The names come from this file, so nothing shows its code page, and they may be misread."""
    non_ascii = [name for name in names if not name.isascii()]
    if not non_ascii or file.suffix == ".gz" or is_workbook(file):
        return
    content = file.read_bytes()
    if encoding_of(content) == "utf-8" and non_ascii[0].encode() not in content:
        warn(f"{file}: is not UTF-8; a name is read as {non_ascii[0]!r}, in Windows-1252")


def _from_array(array: Array | sparse.csr_array, layout: Layout, file_format: str) -> Sensors:
    """Sensors from bare numbers, whose shape tells if they are indices, positions or weights."""
    if not sparse.issparse(array) and is_vector(array) and array.size != layout.size:
        if file_format == "MATLAB":
            warn("sensor indices are counted from 0, not from 1 as in MATLAB")
        return Sensors.at_indices(whole(array).ravel(), layout.size)
    if array.ndim == 2 and array.shape[1] != layout.size:
        rows, columns = array.shape
        # With n rows it is more likely a transposed matrix, which is refused below.
        if columns <= len(AXES) and layout.geometry is not None and rows != layout.size:
            return sensors_at(layout, whole(array))
        # A matrix for the whole grid fits too, if it has no weight on the masked sites.
        present = layout.present
        if columns == len(present) and abs(array[:, ~present]).sum() == 0:
            array = array[:, present]
    return as_sensors(array, layout.size)


def _from_rows(rows: list[SensorRow], layout: Layout) -> Sensors:
    """The sensors of a table, in which some may have an index and others coordinates."""
    noise = _noise_of(rows)
    indexed = [row for row in rows if row.index is not None]
    located = [row for row in rows if row.index is None]
    parts = []
    if indexed:
        parts.append(_at_indices(indexed, layout))
    if located:
        parts.append(_at_coordinates(located, layout))
    table_order = np.argsort([row.line for row in indexed + located])
    matrix = sparse.vstack([part.matrix for part in parts], format="csr")[table_order]
    known = [part.positions for part in parts if part.positions is not None]
    positions = np.vstack(known)[table_order] if known else None
    return Sensors(matrix, tuple(row.name for row in rows), positions, noise)


def _noise_of(rows: list[SensorRow]) -> Array | None:
    """Each sensor's noise, or None. An empty cell beside noisy sensors is not taken for zero."""
    levels = [row.noise for row in rows]
    some_have_noise = any(levels)
    for row in rows:
        is_lacking = row.noise is None and some_have_noise
        is_negative = row.noise is not None and row.noise < 0
        if is_lacking or is_negative:
            raise InputError(f"line {row.line}: give the noise of {row.name!r}, zero or more")
    return None if None in levels else np.array(levels)


def _at_coordinates(rows: list[SensorRow], layout: Layout) -> Sensors:
    # Every sensor needs each coordinate up to the last one that any of them has.
    given = [i for row in rows for i, value in enumerate(row.coordinates) if value is not None]
    dimension = max(given) + 1
    for row in rows:
        for axis, value in zip(AXES[:dimension], row.coordinates, strict=False):
            if value is None:
                raise InputError(f"line {row.line}: the sensor {row.name!r} has no {axis}")
    return sensors_at(
        layout,
        np.array([row.coordinates[:dimension] for row in rows]),
        width=[row.width or None for row in rows],
        field=[row.field for row in rows],
        component=[row.component for row in rows],
        names=[row.name for row in rows],
    )


def _at_indices(rows: list[SensorRow], layout: Layout) -> Sensors:
    indices = [_index_among_values(row, layout) for row in rows]
    if layout.geometry is None:
        return Sensors.at_indices(indices, layout.size)
    coordinates = layout.coordinates()
    extent = np.ptp(coordinates, axis=0).max()
    tolerance = _EXTENT_TOLERANCE * extent + _MAGNITUDE_TOLERANCE * np.abs(coordinates).max()
    positions = coordinates[indices]
    # A table that was made for another mesh, or that counts from 1, shows itself here.
    for row, position in zip(rows, positions, strict=True):
        pairs = zip(row.coordinates, position, strict=False)
        if any(given is not None and abs(given - actual) > tolerance for given, actual in pairs):
            place = ", ".join(f"{value:g}" for value in position)
            raise InputError(
                f"line {row.line}: the index of {row.name!r} lies at ({place}), "
                "not at its coordinates; keep only one"
            )
    return Sensors.at_indices(indices, layout.size, positions=positions)


def _index_among_values(row: SensorRow, layout: Layout) -> int:
    """With a field or a component, an index counts that field's sites instead of all values."""
    assert row.index is not None
    sensor = f"line {row.line}: the sensor {row.name!r}"
    if row.width:
        raise InputError(f"{sensor} has a width, so give its coordinates and not an index")
    if row.field or row.component:
        field, component = target_of(layout, row.name, row.field, row.component)
        count = field.sites
        start = layout.slices[field.name].start + component
        stride = field.components
    else:
        count = layout.size
        start = 0
        stride = 1
    if row.index != round(row.index) or not 0 <= row.index < count:
        raise InputError(
            f"{sensor} has the index {row.index:g}; it must be a whole number from 0 to "
            f"{count - 1} (if the snapshots are columns, pass --snapshots-in columns)"
        )
    return start + stride * int(row.index)


def write_sensors(
    path: PathLike,
    sensors: Sensors,
    layout: Layout | Mesh | Grid | None = None,
    *,
    width: PerSensor = None,
    field: PerSensor = None,
    component: PerSensor = None,
) -> None:
    """Write a CSV table that `read_sensors` turns into the same sensors.

    A sensor that reads one value gets its index, beside its place if `layout` has a geometry. Any
    other needs its position.

    Args:
        path: The file, ending in .csv or .tsv.
        sensors: The sensors.
        layout: What the n values of a snapshot are.
        width, field, component: What `sensors_at` was given for these sensors.

    Raises:
        InputError: If the file cannot be written, or a table cannot describe the sensors.
    """
    layout = Layout.of(layout, sensors.matrix.shape[1])
    kinds = {"width": width, "field": field, "component": component}
    entries = _entries(sensors, layout, kinds, path)
    with atomic_path(path) as scratch:
        _write_entries(scratch, entries)
        if format_of(scratch) != "table" or scratch.suffix.startswith(".xls"):
            reason = "sensors are written as a table; end the name in .csv"
            raise InputError(reason, path=path, code="output")
        # Sensors do not remember their width, so only reading them back shows if it is right.
        read_back = read_sensors(scratch, layout).matrix
        same_shape = read_back.shape == sensors.matrix.shape
        if not same_shape or abs(read_back - sensors.matrix).max() > _WEIGHT_TOLERANCE:
            raise InputError("a table cannot describe these sensors; save their matrix", path=path)


def _entries(
    sensors: Sensors, layout: Layout, kinds: dict[str, PerSensor], path: PathLike
) -> list[Entry]:
    """The row of each sensor. `kinds` holds the columns that only sensors with a position need."""
    coordinates = None if layout.geometry is None else layout.coordinates()
    kind_columns = {
        key: np.broadcast_to(np.asarray(value, object), len(sensors))
        for key, value in kinds.items()
    }
    entries = []
    for i, name in enumerate(sensors.names):
        entry: Entry = {"name": name}
        if sensors.noise is not None:
            entry["noise"] = sensors.noise[i]
        indices = sensors[i].indices
        if indices is not None:
            index = int(indices[0])
            entry.update(site_entry(layout, index))
            if coordinates is not None:
                entry.update(zip(AXES, coordinates[index], strict=False))
        elif sensors.positions is not None and coordinates is not None:
            entry.update(zip(AXES, sensors.positions[i], strict=False))
            entry.update({key: column[i] for key, column in kind_columns.items()})
        else:
            raise InputError(f"the sensor {name!r} has neither an index nor a position", path=path)
        entries.append(entry)
    return entries


def _write_entries(file: Path, entries: list[Entry]) -> None:
    """Write a table of those columns that have a value in some row."""
    filled = {key for entry in entries for key, value in entry.items() if value is not None}
    header = [key for key in _WRITTEN_COLUMNS if key in filled]
    delimiter = "\t" if file.suffix == ".tsv" else ","
    with open(file, "w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
        writer.writerow(header)
        for entry in entries:
            values = [entry.get(key) for key in header]
            writer.writerow(["" if value is None else as_text(str(value)) for value in values])


def site_entry(layout: Layout, index: int) -> Entry:
    """One of the n values as a field, a site of it and a component, as far as there is a choice."""
    slices = layout.slices
    name = next(name for name, part in slices.items() if index < part.stop)
    components = layout.field(name).components
    site, component = divmod(index - slices[name].start, components)
    return {
        "index": site,
        "field": name if len(layout.fields) > 1 else None,
        "component": component if components > 1 else None,
    }
