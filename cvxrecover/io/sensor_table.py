"""Sensor files: a table of names and places, an array of indices, or a matrix."""

import csv
import difflib
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from cvxrecover._output import atomic_path
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.grid import Grid, role_of
from cvxrecover.geometry.layout import Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.files import PathLike, reading, split_member
from cvxrecover.io.formats.arrays import is_vector, whole
from cvxrecover.io.matrices import read_matrix
from cvxrecover.io.registry import format_of
from cvxrecover.io.tables.cells import Numbers, as_text, bare, keyword, kind_of
from cvxrecover.io.tables.table import Table, is_blank, is_comment, open_table
from cvxrecover.io.tables.text import encoding_of, is_workbook
from cvxrecover.sensors.functionals import Sensors, as_sensors
from cvxrecover.sensors.located import sensors_at, target_of

_NUMERIC = ("index", "x", "y", "z", "width", "noise")
_COLUMNS = ("name", *_NUMERIC, "field", "component")
_NAME_WORDS = ("sensor", "sensorname", "sensorid", "station", "label", "id", "tag", "channel")
_LOOKALIKES = ("sigma", "std", "tau", "radius", "uncertainty", "variable")
Entry = dict[str, Any]


def read_sensors(path: PathLike, layout: Layout | Mesh | Grid) -> Sensors:
    """Sensors on the values of `layout`.

    A table has `name`, then `index` (from 0, among the n values) or `x[,y[,z]]`, and may have
    `width`, `field`, `component` and `noise`. Bare numbers are indices, positions or a matrix.
    """
    layout = Layout.of(layout)
    file, _ = split_member(path)
    with reading(file):
        if format_of(file) == "table":
            meanings = _meanings(layout)
            is_header = partial(_is_header, meanings)
            with open_table(path, is_header) as table:
                if is_header(table.header or []):
                    sensors = _sensors(_entries(path, table, meanings), layout)
                    _check_spelling(file, sensors.names)
                    return sensors
                if table.header and len(table.header) != layout.size:
                    raise InputError(
                        "a table of sensors needs the columns name and index, or name, x, y, z; "
                        f"this one has {', '.join(table.header[:12])}"
                    )
        return _from_array(read_matrix(path), layout, format_of(file))


def read_kinds(path: PathLike, layout: Layout) -> list[Entry]:
    """Each sensor's `width`, `field` and `component`, as `write_sensors` needs them; none for a
    file of bare numbers."""
    if format_of(split_member(path)[0]) != "table":
        return []
    meanings = _meanings(layout)
    with open_table(path, partial(_is_header, meanings)) as table:
        entries = (
            _entries(path, table, meanings) if _is_header(meanings, table.header or []) else []
        )
    return [{key: e.get(key) or None for key in ("width", "field", "component")} for e in entries]


def _is_header(meanings: dict[str, str], cells: list[str]) -> bool:
    return any(meanings.get(keyword(cell)) in ("index", "x") for cell in cells)


def _check_spelling(file: Path, names: tuple[str, ...]) -> None:
    foreign = [name for name in names if not name.isascii()]
    if foreign and file.suffix != ".gz" and not is_workbook(file):
        content = file.read_bytes()
        if encoding_of(content) == "utf-8" and foreign[0].encode() not in content:
            warn(f"{file}: is not UTF-8; a name is read as {foreign[0]!r}, in Windows-1252")


def _meanings(layout: Layout) -> dict[str, str]:
    """Which column each spelling stands for. A grid's coordinates go by their own names too."""
    meanings = dict.fromkeys(("lon", "long", "lng", "longitude"), "x")
    meanings |= {"lat": "y", "latitude": "y"} | {column: column for column in _COLUMNS}
    if isinstance(layout.geometry, Grid):
        for axis, column in zip(layout.geometry.directions, "xyz", strict=False):
            if not role_of(axis.name):
                meanings.setdefault(keyword(axis.name), column)
    return meanings


def _from_array(array: Any, layout: Layout, format: str) -> Sensors:
    if not sparse.issparse(array) and is_vector(array) and array.size != layout.size:
        if format == "MATLAB":
            warn("sensor indices are counted from 0, not from 1 as in MATLAB")
        return Sensors.at_indices(whole(array).ravel(), layout.size)
    present = layout.present
    if array.ndim == 2 and array.shape[1] != layout.size:
        if array.shape[1] <= 3 and layout.geometry is not None and array.shape[0] != layout.size:
            return sensors_at(layout, whole(array))
        if array.shape[1] == len(present) and not abs(array[:, ~present]).sum():
            array = array[:, present]
    return as_sensors(array, layout.size)


def _places(path: PathLike, header: list[str], meanings: dict[str, str]) -> dict[str, int]:
    places: dict[str, int] = {}
    words = [keyword(cell) for cell in header]
    for column, word in enumerate(words):
        if word in meanings and places.setdefault(meanings[word], column) != column:
            raise InputError(
                f"the columns {header[places[meanings[word]]]!r} and {header[column]!r} both give "
                f"{meanings[word]}; remove one"
            )
    if "name" not in places:
        places |= [*({"name": words.index(w)} for w in _NAME_WORDS if w in words), {}][0]
    unused = [name for name in _COLUMNS if name not in places and len(name) > 1]
    for column, word in enumerate(words):
        close = word in _LOOKALIKES or difflib.get_close_matches(word, unused, 1, 0.75)
        if close and column not in places.values():
            warn(f"{path}: {header[column]!r} is ignored; the columns are {', '.join(_COLUMNS)}")
    return places


def _entries(path: PathLike, table: Table, meanings: dict[str, str]) -> list[Entry]:
    header = table.header or []
    places = _places(path, header, meanings)
    numbers = Numbers(table.delimiter)
    numbers.learn(table.sample)
    entries: list[Entry] = []
    text_lines = []
    for line, cells in table.rows:
        cells = [bare(cell) for cell in cells]
        entry: Entry = {key: cells[c] if c < len(cells) else "" for key, c in places.items()}
        placed = any(kind_of(entry.get(key, "")) == "number" for key in ("index", "x", "y", "z"))
        commented = is_comment(cells) and not (placed and re.match(r"#\d", cells[0]))
        if is_blank(cells) or commented or cells == header:
            continue
        if not placed:
            # Units come before the sensors and footers after them, but a sensor may lack its place.
            text_lines.append((line, len(entries), entry.get("name", "")))
            place = entry.get("x") or entry.get("index", "")
            if re.search(r"\d", place) and entry.get("name"):
                raise InputError(f"line {line}: {place!r} is not a number")
            continue
        if not is_blank(cells[len(header) :]):
            raise InputError(
                f"line {line} has {len(cells)} cells, but the header has {len(header)}"
            )
        for key in _NUMERIC:
            cell = entry.get(key, "")
            try:
                entry[key] = numbers.read(cell, places.get(key, 0))
            except InputError as error:
                raise InputError(f"line {line}, column {key}: {error}") from None
            if entry[key] is None and kind_of(cell) != "gap":
                raise InputError(f"line {line}, column {key}: {cell!r} is not a number")
        entries.append(entry | {"line": line})
    if not entries:
        raise InputError("lists no sensors")
    if len(entries) > 1 and entries[-1].get("name", "").casefold() in ("total", "sum"):
        text_lines.append((entries.pop()["line"], len(entries), "the total"))
    for line, before, name in text_lines:
        if name and 0 < before < len(entries):
            raise InputError(f"line {line}: the sensor {name!r} has no index or coordinates")
        if name:
            warn(f"{path}: line {line} ({name[:40]}) has no place, and is not taken for a sensor")
    return entries


def _sensors(entries: list[Entry], layout: Layout) -> Sensors:
    names = [entry.get("name") or f"s{i + 1}" for i, entry in enumerate(entries)]
    noise = [entry["noise"] for entry in entries]
    for entry, name in zip(entries, names, strict=True):
        entry["name"] = name
        if (entry["noise"] is None and any(noise)) or (entry["noise"] or 0) < 0:
            raise InputError(f"line {entry['line']}: give the noise of {name!r}, zero or more")
    indexed = [entry for entry in entries if entry["index"] is not None]
    located = [entry for entry in entries if entry["index"] is None]
    parts = [
        make(group, layout) for make, group in ((_indexed, indexed), (_located, located)) if group
    ]
    order = np.argsort([entry["line"] for entry in indexed + located])
    known = [part.positions for part in parts if part.positions is not None]
    return Sensors(
        sparse.vstack([part.matrix for part in parts], format="csr")[order],
        tuple(names),
        np.vstack(known)[order] if known else None,
        None if None in noise else np.array(noise),
    )


def _located(entries: list[Entry], layout: Layout) -> Sensors:
    axes = [axis for axis in "xyz" if any(entry[axis] is not None for entry in entries)]
    for entry in entries:
        for axis in "xyz"[: "xyz".index(axes[-1]) + 1]:
            if entry[axis] is None:
                raise InputError(
                    f"line {entry['line']}: the sensor {entry['name']!r} has no {axis}"
                )
    columns = {
        key: [e.get(key) or None for e in entries] for key in ("width", "field", "component")
    }
    positions = [[entry[axis] for axis in axes] for entry in entries]
    return sensors_at(layout, positions, names=[entry["name"] for entry in entries], **columns)


def _indexed(entries: list[Entry], layout: Layout) -> Sensors:
    """With a field or a component, an index counts that field's sites instead of all values."""
    indices = []
    for entry in entries:
        index, label = entry["index"], f"line {entry['line']}: the sensor {entry['name']!r}"
        if entry["width"]:
            raise InputError(f"{label} has a width, so give its coordinates and not an index")
        count, start, stride = layout.size, 0, 1
        if entry.get("field") or entry.get("component"):
            field, part = target_of(
                layout, entry["name"], entry.get("field"), entry.get("component")
            )
            count, start, stride = (
                field.sites,
                layout.slices[field.name].start + part,
                field.components,
            )
        if index != round(index) or not 0 <= index < count:
            raise InputError(
                f"{label} has the index {index:g}; it must be a whole number from 0 to {count - 1} "
                "(if the snapshots are columns, pass --snapshots-in columns)"
            )
        indices.append(start + stride * int(index))
    if layout.geometry is None:
        return Sensors.at_indices(indices, layout.size)
    everywhere = layout.coordinates()
    slack = 1e-3 * np.ptp(everywhere, axis=0).max() + 1e-6 * np.abs(everywhere).max()
    for entry, position in zip(entries, everywhere[indices], strict=True):
        pairs = zip((entry[axis] for axis in "xyz"), position, strict=False)
        if any(given is not None and abs(given - true) > slack for given, true in pairs):
            raise InputError(
                f"line {entry['line']}: the index of {entry['name']!r} lies at "
                f"({', '.join(f'{x:g}' for x in position)}), not at its coordinates; keep only one"
            )
    return Sensors.at_indices(indices, layout.size, positions=everywhere[indices])


def write_sensors(
    path: PathLike,
    sensors: Sensors,
    layout: Layout | Mesh | Grid | None = None,
    *,
    width: Any = None,
    field: Any = None,
    component: Any = None,
) -> None:
    """Write a CSV table that `read_sensors` turns into the same sensors.

    A sensor that reads one value gets its index, beside its place if `layout` has a geometry. Any
    other needs its position, and the `width`, `field` and `component` that `sensors_at` was given.
    """
    layout = Layout.of(layout, sensors.matrix.shape[1])
    places = None if layout.geometry is None else layout.coordinates()
    given = {"width": width, "field": field, "component": component}
    given = {k: np.broadcast_to(np.asarray(v, object), len(sensors)) for k, v in given.items()}
    rows = []
    for i, name in enumerate(sensors.names):
        row: Entry = {"name": name, "noise": None if sensors.noise is None else sensors.noise[i]}
        if (index := sensors[i].indices) is not None:
            row |= site_entry(layout, int(index[0]))
            row |= zip("xyz", () if places is None else places[index[0]], strict=False)
        elif sensors.positions is not None and places is not None:
            row |= zip("xyz", sensors.positions[i], strict=False)
            row |= {key: values[i] for key, values in given.items()}
        else:
            raise InputError(f"{path}: the sensor {name!r} has neither an index nor a position")
        rows.append(row)
    order = ("name", "index", "x", "y", "z", "width", "field", "component", "noise")
    header = [key for key in order if any(row.get(key) is not None for row in rows)]
    with atomic_path(path) as scratch:
        with open(scratch, "w", encoding="utf-8", newline="") as file:
            writer = csv.writer(
                file, delimiter="\t" if scratch.suffix == ".tsv" else ",", lineterminator="\n"
            )
            writer.writerow(header)
            writer.writerows(
                ["" if row.get(key) is None else as_text(str(row[key])) for key in header]
                for row in rows
            )
        if format_of(scratch) != "table" or scratch.suffix.startswith(".xls"):
            raise InputError(f"{path}: sensors are written as a table; end the name in .csv")
        again = read_sensors(scratch, layout).matrix
        if again.shape != sensors.matrix.shape or abs(again - sensors.matrix).max() > 1e-9:
            raise InputError(f"{path}: a table cannot describe these sensors; save their matrix")


def site_entry(layout: Layout, index: int) -> Entry:
    """One of the n values as a field, a site of it and a component, as far as there is a choice."""
    name, part = next((name, part) for name, part in layout.slices.items() if index < part.stop)
    components = layout.field(name).components
    site, component = divmod(index - part.start, components)
    return {
        "index": site,
        "field": name if len(layout.fields) > 1 else None,
        "component": component if components > 1 else None,
    }
