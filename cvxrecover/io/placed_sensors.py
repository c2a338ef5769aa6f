"""Sensors that were chosen from those of other files, as a file of their own.

`Sensors` do not remember the width, field and component with which they were made. A table needs
them, so they are looked up in the files that the sensors came from.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from scipy import sparse

from cvxrecover._output import atomic_path
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.layout import Layout
from cvxrecover.io.sensor_table import Entry, read_kinds, read_sensors, site_entry, write_sensors
from cvxrecover.io.tables.sensor_rows import AXES
from cvxrecover.sensors.functionals import Sensors

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_MATRIX_SUFFIX = ".npz"


@dataclass(frozen=True)
class SensorSource:
    """A file of candidates or of installed sensors, and those sensors."""

    path: Path
    sensors: Sensors


def check_suffix(output: Path) -> None:
    """Refuse a file that `write` cannot write."""
    if output.suffix.lower() not in (*_TABLE_SUFFIXES, _MATRIX_SUFFIX):
        reason = "end the name in .csv, or in .npz for a matrix"
        raise InputError(reason, path=output, code="output")


def read_source(path: Path, layout: Layout, output: Path) -> SensorSource:
    """Read sensors to choose from, and refuse them now if `output` could not hold them later."""
    sensors = read_sensors(path, layout)
    needs_matrix = sensors.indices is None and sensors.positions is None
    if needs_matrix and output.suffix.lower() != _MATRIX_SUFFIX:
        raise InputError("a table cannot describe these; end the output in .npz", path=path)
    return SensorSource(path, sensors)


def write(
    path: Path, sensors: Sensors, layout: Layout, sources: Iterable[SensorSource] = ()
) -> None:
    """Write sensors as a table, or as a sparse matrix if `path` ends in .npz.

    Args:
        path: The file. One that exists is replaced.
        sensors: The sensors, such as those of `place_sensors`.
        layout: What the n values of a snapshot are.
        sources: The files from which they were chosen.

    Raises:
        InputError: If the file cannot be written, or a table cannot describe the sensors.
    """
    check_suffix(path)
    if path.suffix.lower() == _MATRIX_SUFFIX:
        with atomic_path(path) as scratch, open(scratch, "wb") as file:
            sparse.save_npz(file, sensors.matrix)
        if sensors.noise is not None:
            warn(f"{path}: a matrix holds no noise, so give fit --noise too")
        return
    kinds = _kinds_in_sources(sensors, layout, sources)
    write_sensors(
        path,
        sensors,
        layout,
        width=[kind.get("width") for kind in kinds],
        field=[kind.get("field") for kind in kinds],
        component=[kind.get("component") for kind in kinds],
    )


def as_entries(sensors: Sensors, layout: Layout) -> list[Entry]:
    """Each sensor's name, index, position and noise, as far as they are known of all."""
    entries: list[Entry] = [{"name": name} for name in sensors.names]
    if sensors.indices is not None:
        sites = [site_entry(layout, int(index)) for index in sensors.indices]
        columns = [key for key in sites[0] if any(site[key] is not None for site in sites)]
        for entry, site in zip(entries, sites, strict=True):
            entry.update({key: site[key] for key in columns})
    if sensors.positions is not None:
        for entry, position in zip(entries, sensors.positions.tolist(), strict=True):
            entry.update(zip(AXES, position, strict=False))
    if sensors.noise is not None:
        for entry, level in zip(entries, sensors.noise.tolist(), strict=True):
            entry["noise"] = level
    return entries


def _kinds_in_sources(
    sensors: Sensors, layout: Layout, sources: Iterable[SensorSource]
) -> list[Entry]:
    """For each sensor, `read_kinds` of the last row in the sources that has the same weights."""
    keys = [_weights_key(sensors.matrix, row) for row in range(len(sensors))]
    kinds: dict[tuple[bytes, bytes], Entry] = {key: {} for key in keys}
    for source in sources:
        for row, kind in enumerate(read_kinds(source.path, layout)):
            key = _weights_key(source.sensors.matrix, row)
            if key in kinds:
                kinds[key] = kind
    return [kinds[key] for key in keys]


def _weights_key(matrix: sparse.csr_array, row: int) -> tuple[bytes, bytes]:
    """A row's columns and weights, in a form that can be the key of a dictionary."""
    stored = slice(matrix.indptr[row], matrix.indptr[row + 1])
    # One matrix may have 32-bit indices, and another 64-bit ones.
    columns = matrix.indices[stored].astype(int)
    return columns.tobytes(), matrix.data[stored].tobytes()
