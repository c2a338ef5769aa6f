"""The rows of a table that lists sensors: their names, places, widths and noise."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.grid import Grid, role_of
from cvxrecover.geometry.layout import Layout
from cvxrecover.io.tables.cells import bare, has_digit, keyword, kind_of
from cvxrecover.io.tables.decimals import NumberReader
from cvxrecover.io.tables.rows import is_blank, is_comment
from cvxrecover.io.tables.table import Table

AXES = ("x", "y", "z")
_NUMBER_COLUMNS = ("index", *AXES, "width", "noise")
_COLUMNS = ("name", *_NUMBER_COLUMNS, "field", "component")

# Other spellings, as `keyword` gives them. Those of "name" count only where that column is absent.
_GEOGRAPHIC = {"lon": "x", "long": "x", "lng": "x", "longitude": "x", "lat": "y", "latitude": "y"}
_NAME_WORDS = ("sensor", "sensorname", "sensorid", "station", "label", "id", "tag", "channel")
# A user may mean the noise, the width or the field by these. To ignore one deserves a warning.
_RELATED_WORDS = ("sigma", "std", "tau", "radius", "uncertainty", "variable")
_LEAST_SIMILARITY = 0.75  # of a misspelt column's name, as difflib measures it
_NAME_CHARACTERS = 40  # in a message


@dataclass(frozen=True)
class SensorRow:
    """One sensor as its table gives it. A cell that is empty or absent is None.

    Attributes:
        line: The number of its line in the file, from 1.
        name: Its name, or s1, s2, … by its place in the table.
        index: The value that it reads. It has not been checked to be a whole number.
        coordinates: Its x, y and z.
        width, noise, field, component: As for `sensors_at`.
    """

    line: int
    name: str
    index: float | None
    coordinates: tuple[float | None, ...]
    width: float | None
    noise: float | None
    field: str | None
    component: str | None


class _RowWithoutPlace(NamedTuple):
    """A row that has a name, but neither an index nor coordinates."""

    line: int
    name: str
    sensors_above: int


def column_meanings(layout: Layout) -> dict[str, str]:
    """Which column each spelling stands for. A grid's coordinates go by their own names too."""
    meanings = _GEOGRAPHIC | {column: column for column in _COLUMNS}
    if isinstance(layout.geometry, Grid):
        for axis, column in zip(layout.geometry.directions, AXES, strict=False):
            if not role_of(axis.name):
                meanings.setdefault(keyword(axis.name), column)
    return meanings


def is_sensor_header(meanings: Mapping[str, str], cells: list[str]) -> bool:
    """Whether a row names a column that gives the sensors' places."""
    return any(meanings.get(keyword(cell)) in ("index", "x") for cell in cells)


def sensor_rows(table: Table, meanings: Mapping[str, str], source: str) -> list[SensorRow]:
    """The sensors that a table lists, in its order.

    Args:
        table: A table whose header passes `is_sensor_header`.
        meanings: From `column_meanings`.
        source: What warnings call the file.

    Raises:
        InputError: If there are no sensors, if one lacks its place, or if a number is misspelt.
    """
    header = table.header or []
    columns = _find_columns(header, meanings)
    _warn_of_ignored_columns(header, columns, source)
    numbers = NumberReader(table.delimiter)
    numbers.learn(table.sample)
    sensors: list[SensorRow] = []
    without_place = []
    for line, written in table.rows:
        cells = [bare(cell) for cell in written]
        texts = dict.fromkeys(_COLUMNS, "")
        texts |= {key: cells[column] for key, column in columns.items() if column < len(cells)}
        has_place = any(kind_of(texts[key]) == "number" for key in ("index", *AXES))
        is_numbered_sensor = has_place and re.match(r"#\d", cells[0])  # such as "#1"
        if is_blank(cells) or cells == header or (is_comment(cells) and not is_numbered_sensor):
            continue
        if not has_place:
            if texts["name"]:
                _refuse_misspelt_place(line, texts)
                without_place.append(_RowWithoutPlace(line, texts["name"], len(sensors)))
            continue
        if not is_blank(cells[len(header) :]):  # as when commas are both decimals and delimiters
            raise InputError(
                f"line {line} has {len(cells)} cells, but the header has {len(header)}"
            )
        values = _read_numbers(line, texts, columns, numbers)
        sensor = SensorRow(
            line=line,
            name=texts["name"] or f"s{len(sensors) + 1}",
            index=values["index"],
            coordinates=tuple(values[axis] for axis in AXES),
            width=values["width"],
            noise=values["noise"],
            field=texts["field"] or None,
            component=texts["component"] or None,
        )
        sensors.append(sensor)
    if not sensors:
        raise InputError("lists no sensors")
    if len(sensors) > 1 and sensors[-1].name.casefold() in ("total", "sum"):
        total = sensors.pop()  # a spreadsheet's row of sums
        without_place.append(_RowWithoutPlace(total.line, "the total", len(sensors)))
    _report_rows_without_place(without_place, len(sensors), source)
    return sensors


def _find_columns(header: list[str], meanings: Mapping[str, str]) -> dict[str, int]:
    """The number of each of our columns that the header has."""
    words = [keyword(cell) for cell in header]
    columns: dict[str, int] = {}
    for column, word in enumerate(words):
        if word not in meanings:
            continue
        key = meanings[word]
        if key in columns:
            raise InputError(
                f"the columns {header[columns[key]]!r} and {header[column]!r} both give "
                f"{key}; remove one"
            )
        columns[key] = column
    for word in _NAME_WORDS:
        if word in words:
            columns.setdefault("name", words.index(word))
    return columns


def _warn_of_ignored_columns(header: list[str], columns: dict[str, int], source: str) -> None:
    """Point out a column such as "widht" or "sigma". One such as "owner" is simply ignored."""
    absent = [key for key in _COLUMNS if key not in columns and key not in AXES]
    for column, name in enumerate(header):
        if column in columns.values():
            continue
        word = keyword(name)
        similar = difflib.get_close_matches(word, absent, n=1, cutoff=_LEAST_SIMILARITY)
        if similar or word in _RELATED_WORDS:
            warn(f"{source}: {name!r} is ignored; the columns are {', '.join(_COLUMNS)}")


def _refuse_misspelt_place(line: int, texts: dict[str, str]) -> None:
    """A place such as "1.5 m" is a fault in a sensor's row, and no row of units."""
    place = texts["x"] or texts["index"]
    if has_digit(place):
        raise InputError(f"line {line}: {place!r} is not a number")


def _read_numbers(
    line: int, texts: dict[str, str], columns: dict[str, int], numbers: NumberReader
) -> dict[str, float | None]:
    """A row's value in each column of numbers, or None for a gap or an absent column."""
    values: dict[str, float | None] = dict.fromkeys(_NUMBER_COLUMNS)
    for key in _NUMBER_COLUMNS:
        if key not in columns:
            continue
        where = f"line {line}, column {key}"
        try:
            values[key] = numbers.read(texts[key], columns[key])
        except InputError as error:
            # Not "choice-needed": no option states the decimal mark of a table of sensors.
            raise InputError(f"{where}: {error.reason}") from None
        if values[key] is None and kind_of(texts[key]) != "gap":
            raise InputError(f"{where}: {texts[key]!r} is not a number")
    return values


def _report_rows_without_place(
    rows: list[_RowWithoutPlace], sensor_count: int, source: str
) -> None:
    """Units come before the sensors and footers after them. A row between them is a sensor."""
    for row in rows:
        if 0 < row.sensors_above < sensor_count:
            raise InputError(
                f"line {row.line}: the sensor {row.name!r} has no index or coordinates"
            )
        name = row.name[:_NAME_CHARACTERS]
        warn(f"{source}: line {row.line} ({name}) has no place, and is not taken for a sensor")
