"""Sensor readings from a table, a logger file or an array."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from cvxrecover._checks import real_array
from cvxrecover.errors import InputError
from cvxrecover.io.contents import NamedArrays, StoredArray, spans
from cvxrecover.io.files import PathLike, reading, split_member
from cvxrecover.io.formats.arrays import NUMERIC_KINDS, companions, is_vector, whole
from cvxrecover.io.formats.snapshot_table import TABLE
from cvxrecover.io.registry import array_suffixes, find_format
from cvxrecover.io.tables.encodings import ByteStream
from cvxrecover.io.tables.names import columns_by_name, find_columns
from cvxrecover.io.tables.readings import Readings, join_blocks, table_blocks
from cvxrecover.io.tables.table import open_table, streamed_table
from cvxrecover.sensors.functionals import default_names

_ROOM_PER_VALUE = 16  # blocks of an array are this much smaller than blocks of snapshots
_NAME_ARRAYS = ("names", "sensor_names", "columns")


def read_readings(
    path: PathLike,
    columns: Sequence[str] | None = None,
    *,
    missing: Sequence[float] | None = None,
    decimal: str | None = None,
) -> Readings:
    """Read sensor readings from a table of text, a workbook or an array.

    A table's encoding, delimiter, header and time column are found from its contents. Titles,
    units, comments and totals are skipped. A `RecoveryWarning` reports text among the data, and
    unusual words and codes that are taken as gaps.

    Args:
        path: Delimited text (also as .gz), .xlsx, .npy, .npz, .mat or HDF5. `FILE:NAME` picks one
            sheet or one array.
        columns: The names of the columns to read, in the order wanted. Case, spaces and a unit in
            brackets may differ in the file. A file without names must have just these columns.
            By default, every column of numbers but the time is read.
        missing: The numbers that stand for no reading. In a table, they replace the usual codes,
            such as -9999; pass `()` to keep every number. An array has no usual codes.
        decimal: "point" or "comma", for a table whose cells do not show what 1,234 means.

    Returns:
        The values, with NaN for a gap, the columns' names and the times.

    Raises:
        InputError: If the file cannot be read, lacks one of `columns`, or has a cell or a row
            that could be read in more than one way.

    Example:
        A German logger's file, with a title, decimal commas and a gap:

        >>> from pathlib import Path
        >>> lines = ["Rig 7", "Zeit;Inlet [K];Outlet [K]", "0;290,5;301,25", "60;;302"]
        >>> _ = Path("log.csv").write_text("\\n".join(lines))
        >>> cr.read_readings("log.csv", ["outlet", "inlet"]).values.tolist()
        [[301.25, 290.5], [302.0, nan]]
    """
    return join_blocks(path, reading_blocks(path, columns, missing=missing, decimal=decimal))


def reading_blocks(
    path: PathLike,
    columns: Sequence[str] | None = None,
    *,
    missing: Sequence[float] | None = None,
    decimal: str | None = None,
) -> Iterator[Readings]:
    """As `read_readings`, a block of rows at a time, with a table's time stamps as written."""
    names = _requested_names(columns)
    file, member = split_member(path)
    with reading(file):
        file_format = find_format(file)
        if file_format.read_arrays is not None:
            arrays = file_format.read_arrays(file)
            yield from _from_arrays(arrays, member, names, missing or ())
        elif file_format is TABLE and not file.is_dir():
            is_header = None if names is None else partial(_has_all_names, names)
            with open_table(path, is_header, names or ()) as table:
                yield from table_blocks(table, str(path), names, missing, decimal)
        else:
            suffixes = ", ".join(array_suffixes())
            raise InputError(f"readings must be a table, or an array in one of {suffixes}")


def streamed_readings(
    stream: ByteStream, names: Sequence[str], missing: Sequence[float] | None, decimal: str | None
) -> Iterator[Readings]:
    """Each row of standard input as soon as it has arrived. The options are `read_readings`'s."""
    source = "standard input"
    with reading(source):
        table = streamed_table(stream, names)
        yield from table_blocks(table, source, list(names), missing, decimal, live=True)


def _requested_names(columns: Sequence[str] | None) -> list[str] | None:
    if columns is None:
        return None
    if isinstance(columns, str):
        return [columns]
    names = [str(name) for name in columns]
    if not names:
        raise InputError("name at least one, or pass None for all", subject="columns")
    return names


def _has_all_names(names: list[str], cells: list[str]) -> bool:
    return all(find_columns(cells, names))


def _from_arrays(
    arrays: NamedArrays,
    member: str | None,
    names: list[str] | None,
    missing: Sequence[float],
) -> Iterator[Readings]:
    """The readings among a file's arrays, in blocks.

    Args:
        arrays: All arrays of the file, by name. Some may hold the times and the sensors' names.
        member: The name of the array to read, if the user has chosen one.
        names, missing: As `columns` and `missing` of `read_readings`.
    """
    time_name = companions(arrays).get("time") if len(arrays) > 1 else None
    times = None
    if time_name is not None and time_name not in (names or ()):  # a sensor may be called "T"
        times = whole(arrays[time_name]).ravel()
    array, header = _readings_array(arrays, member, names, time_name)
    array = _as_rows(array, len(header or names or ()))
    rows, width = array.shape
    if times is not None and len(times) != rows:
        times = None
    order = columns_by_name(header, names) if header and names else slice(None)
    column_names = tuple(names or header or default_names(width))
    for start, stop in spans(rows, _ROOM_PER_VALUE * width):
        block = array[(slice(start, stop),)]
        values = real_array(block, "readings")[:, order]
        has_infinity = np.isinf(values).any(axis=1)
        if has_infinity.any():
            row = start + has_infinity.argmax()
            raise InputError(f"infinity in row {row} (counted from 0); write NaN for a gap")
        values = np.where(np.isin(values, missing), np.nan, values)
        yield Readings(values, column_names, None if times is None else times[start:stop])


def _readings_array(
    arrays: NamedArrays,
    member: str | None,
    names: list[str] | None,
    time_name: str | None,
) -> tuple[StoredArray, list[str] | None]:
    """The array of readings, and the names that the file gives to its columns, if any."""
    numeric = [
        name
        for name, array in arrays.items()
        if array.dtype.kind in NUMERIC_KINDS and name != time_name
    ]
    # A MATLAB workspace or an HDF5 logger often has one vector for each sensor.
    if member is None and names and len(numeric) > 1 and all(name in arrays for name in names):
        vectors = [whole(arrays[name]).ravel() for name in names]
        for name, vector in zip(names, vectors, strict=True):
            if len(vector) != len(vectors[0]):
                raise InputError(
                    f"{name} has {len(vector)} readings, but {names[0]} has {len(vectors[0])}; "
                    "give each sensor one for each time, with NaN for a gap"
                )
        return np.column_stack(vectors), names
    if not member:
        member = numeric[0] if len(numeric) == 1 and "readings" not in arrays else "readings"
    if member not in arrays:
        raise InputError(
            f"say which array to read, as FILE:NAME, from {', '.join(arrays)}",
            code="choice-needed",
        )
    return arrays[member], _stored_names(arrays)


def _stored_names(arrays: NamedArrays) -> list[str] | None:
    for key in _NAME_ARRAYS:
        if key in arrays:
            return [str(name) for name in whole(arrays[key]).astype(str).ravel()]
    return None


def _as_rows(array: StoredArray, sensor_count: int) -> StoredArray:
    """`array` with a row for each time. `sensor_count` is 0 if it is not known."""
    if is_vector(array) and array.shape[1:] != (sensor_count,):
        # A vector is the series of a single sensor, or else one reading of each sensor.
        shape = (-1, 1) if sensor_count == 1 else (1, -1)
        array = whole(array).reshape(shape)
    has_rows = len(array.shape) == 2 and array.shape[0] > 0
    if has_rows and sensor_count in (0, array.shape[1]):
        return array
    advice = " (transpose it)" if array.shape[:1] == (sensor_count,) else ""
    raise InputError(
        f"has shape {array.shape}; readings need one row for each time and one column for "
        f"each of the {sensor_count or 'm'} sensors{advice}"
    )
