"""Which columns of a table hold the readings, and which the time."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from cvxrecover.errors import InputError
from cvxrecover.io.tables.cells import CellKind, bare, keyword, kind_of, numbers_in
from cvxrecover.io.tables.names import columns_by_name, listed
from cvxrecover.io.tables.rows import COLUMNS_JUDGED, column_kinds
from cvxrecover.io.tables.table import Table

# As `keyword` spells them, in English, German, French and Spanish.
_TIME_NAME = re.compile(
    r"(utc|local|elapsed)?(date|time|datum|zeit|uhrzeit|heure|fecha|hora)"
    r"([-/]?(time|stamp|utc|local|stempel|s|sec|ms|min|h))*"
    r"|xvalue"  # LabVIEW's X_Value
    r"|epoch"
)
_NOTE_NAMES = ("comment", "note", "remark")  # LabVIEW ends each header with an empty Comment
_LOWER_CASE_T = re.compile(r"[#% ]*t\b")
_PLAIN_NUMBER = re.compile(r"\s*-?[\d.]*\d([eE].?\d+)?")
_STAMPS_JUDGED = 20


def select_columns(table: Table, names: Sequence[str] | None) -> tuple[list[int], list[int]]:
    """The columns of the readings, and those of the time.

    Args:
        table: The table.
        names: The sensors, in the order wanted. None takes every column of numbers but the time.

    Raises:
        InputError: If the table has no column for each name, or no numbers.
    """
    if table.header is not None and names is not None:
        wanted = columns_by_name(table.header, names, table.sample)
        return wanted, time_columns(table, taken=wanted)
    kinds = column_kinds(table.sample)
    times = time_columns(table)
    if table.header is not None:
        usable = _numbers_below_header(table.header, kinds)
    else:
        expected = None if names is None else len(names) + len(times)
        usable = _numbers_without_header(kinds, expected)
    wanted = [column for column in usable if column not in times]
    if not wanted:
        raise InputError("holds no column of numbers")
    if names is not None and len(wanted) != len(names):
        raise InputError(
            f"has {len(wanted)} columns of numbers and no header, but there are {len(names)} "
            f"sensors; add a header with their names ({listed(names)})"
        )
    return wanted, times


def _numbers_below_header(header: list[str], kinds: list[CellKind]) -> list[int]:
    columns = []
    for column, (name, kind) in enumerate(zip(header, kinds, strict=False)):
        if kind == "number":
            # An unnamed first column numbers the rows, as pandas and R write it.
            is_sensor = name != "" or column > 0
        else:
            # An empty column with a name may be a sensor that is out.
            is_sensor = kind == "gap" and name != "" and not _describes_row(name)
        if is_sensor:
            columns.append(column)
    return columns


def _numbers_without_header(kinds: list[CellKind], expected: int | None) -> list[int]:
    """The columns of numbers or gaps, in a table that should have `expected` columns in all.

    Empty columns at the end come from lines that end in a delimiter. They count only as far as
    they are expected, for the last sensors may be out.
    """
    filled = [column for column, kind in enumerate(kinds) if kind != "gap"]
    width = filled[-1] + 1 if filled else 0
    if expected is not None and width <= expected <= len(kinds):
        width = expected
    return [column for column in range(width) if kinds[column] in ("number", "gap")]


def _describes_row(name: str) -> bool:
    """Whether a column of this name holds a time or a note, and is no sensor."""
    word = keyword(name)
    return _TIME_NAME.fullmatch(word) is not None or word.rstrip("s") in _NOTE_NAMES


def time_columns(table: Table, taken: Sequence[int] = ()) -> list[int]:
    """The column of time stamps, or a date column and a time column; none of those `taken`."""
    kinds = dict(enumerate(column_kinds([row[:COLUMNS_JUDGED] for row in table.sample])))
    words = dict(enumerate(keyword(name) for name in table.header or ()))
    with_stamps = [c for c, kind in kinds.items() if kind == "stamp" and c not in taken]
    # Elapsed seconds are plain numbers, so only the column's name shows that they are times.
    named_as_time = [
        c
        for c, word in words.items()
        if _TIME_NAME.fullmatch(word) and c not in taken and kinds.get(c) != "gap"
    ]
    candidates = with_stamps or named_as_time
    if not candidates:
        return [0] if 0 not in taken and _starts_with_rising_t(table) else []
    # Many loggers write the date and the time of day in two columns, in either order.
    pair = candidates[:2]
    parts = [_part_of_stamp(table, column, words.get(column, "")) for column in pair]
    if parts == ["date", "time of day"]:
        return pair
    if parts == ["time of day", "date"]:
        return pair[::-1]
    return candidates[:1]


def _starts_with_rising_t(table: Table) -> bool:
    """A column "t" is as often a temperature, so as the time it must come first and never fall."""
    header = table.header
    if header is None or len(header) < 2:
        return False
    if not _LOWER_CASE_T.match(header[0]) or keyword(header[0]) != "t":
        return False
    values = []
    for row in table.sample:
        cell = row[0].replace(",", ".") if row else ""
        if not _PLAIN_NUMBER.fullmatch(cell):
            continue
        try:
            values.append(float(cell))
        except ValueError:  # 1.000,5 has a thousands separator, so it has just one meaning
            values += numbers_in(row[0]).values()
    return bool((np.diff(values) >= 0).all())


def _part_of_stamp(table: Table, column: int, word: str) -> Literal["date", "time of day"] | None:
    """Which part of a time stamp a column holds. None if it holds both parts, or neither.

    Its cells tell. If none is a stamp, as with 20240301 or on a live stream, its name `word` does.
    """
    cells = [bare(row[column]) for row in table.sample[:_STAMPS_JUDGED] if len(row) > column]
    stamp = next((cell for cell in cells if kind_of(cell) == "stamp"), None)
    if stamp is None:
        if word == "date":
            return "date"
        return "time of day" if word == "time" else None
    if re.match(r"\d\d?:", stamp):
        return "time of day"
    return None if ":" in stamp else "date"
