"""Opening the table in a text file, a workbook or a live stream."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from cvxrecover.errors import InputError
from cvxrecover.io.files import PathLike, reading, split_member
from cvxrecover.io.tables.cells import bare, kind_of
from cvxrecover.io.tables.delimiters import DELIMITERS, delimiter_of, split_line, split_lines
from cvxrecover.io.tables.encodings import ByteStream, lines_of, open_lines
from cvxrecover.io.tables.header import (
    IsHeader,
    aligned_names,
    counts_from_zero,
    find_header,
    has_decimals,
)
from cvxrecover.io.tables.names import find_columns
from cvxrecover.io.tables.rows import Row, column_kinds, is_comment
from cvxrecover.io.tables.workbooks import is_workbook, open_sheets

HEAD_LINES = 1000  # the header must come within these

# A line of snapshots can hold megabytes, so fewer lines are taken if they are long.
_HEAD_CHARACTERS = 2**18
_LONG_LINE_CHARACTERS = 2**8
_LEAST_HEAD_LINES = 9
_CHARACTERS_PER_CELL = 8
_NAMES_LISTED = 20

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Table:
    """A table whose header has been found, and whose rows are still to be read.

    Attributes:
        header: One name for each column, or None.
        header_line: The number of the header's line, from 1. It is 0 without a header.
        titles: The rows above the header, or above the data.
        sample: The first of `rows`, to judge the columns by.
        rows: All rows below the header, with their line numbers. They can be read once.
        delimiter: What separates the cells. It is empty for one column, and for a workbook.
    """

    header: list[str] | None
    header_line: int
    titles: list[list[str]]
    sample: list[list[str]]
    rows: Iterator[Row]
    delimiter: str

    @property
    def header_may_be_data(self) -> bool:
        """Whether it is 0, 1, 2, … above whole numbers, so that only custom makes it a header."""
        if self.header is None:
            return False
        return counts_from_zero(self.header) and not has_decimals(self.sample)


@contextmanager
def open_table(
    path: PathLike, is_header: IsHeader | None = None, names: Sequence[str] = ()
) -> Iterator[Table]:
    """The table in a text file or a workbook.

    Args:
        path: The file. `FILE:SHEET` picks a sheet.
        is_header: Knows the header by its cells, where the caller can.
        names: Names that the file is expected to hold. They help to tell its code page.
    """
    file, sheet = split_member(path)
    with reading(file):
        if is_workbook(file):
            with open_sheets(file) as sheets:
                yield _table_in_workbook(sheets, sheet, is_header)
        else:
            with open_lines(file, names) as lines:
                head = _take_head(lines, len)
                delimiter = delimiter_of(head)
                rows = split_lines(itertools.chain(head, lines), delimiter)
                yield _table_in_rows(rows, delimiter, is_header)


def _take_head(items: Iterator[T], characters_in: Callable[[T], int]) -> list[T]:
    """The first lines or rows: fewer, if they are long."""
    head = []
    total = 0
    for item in itertools.islice(items, HEAD_LINES):
        head.append(item)
        characters = characters_in(item)
        total += characters
        is_enough = total > _HEAD_CHARACTERS and len(head) >= _LEAST_HEAD_LINES
        if is_enough and characters > _LONG_LINE_CHARACTERS:
            break
    return head


def _characters_in_row(row: Row) -> int:
    _, cells = row
    return _CHARACTERS_PER_CELL * len(cells)


def _table_in_rows(rows: Iterator[Row], delimiter: str, is_header: IsHeader | None) -> Table:
    head = _take_head(rows, _characters_in_row)
    head_cells = [cells for _, cells in head]
    header_index, start = find_header(head_cells, is_header)
    sample = head_cells[start:]
    remaining = itertools.chain(head[start:], rows)
    if header_index is None:
        return Table(None, 0, head_cells[:start], sample, remaining, delimiter)
    header_line, cells = head[header_index]
    header = aligned_names(cells, sample, delimiter)
    return Table(header, header_line, head_cells[:header_index], sample, remaining, delimiter)


def _table_in_workbook(
    sheets: dict[str, Iterator[Row]], chosen: str | None, is_header: IsHeader | None
) -> Table:
    """The table of the sheet `chosen`, or else of the one sheet that holds the data."""
    if chosen is not None:
        if chosen not in sheets:
            raise InputError(f"has no sheet {chosen!r}; its sheets are {', '.join(sheets)}")
        sheets = {chosen: sheets[chosen]}
    tables = {name: _table_in_rows(rows, "", is_header) for name, rows in sheets.items()}
    # Other sheets often hold notes, or calibration values under other names.
    with_numbers = [name for name in tables if "number" in column_kinds(tables[name].sample)]
    with_header = []
    if is_header is not None:
        with_header = [name for name in with_numbers if is_header(tables[name].header or [])]
    candidates = with_header or with_numbers or list(tables)[:1]
    if len(candidates) != 1:
        raise InputError(
            f"several sheets hold data; choose one as FILE:SHEET from {', '.join(candidates)}",
            code="choice-needed",
        )
    return tables[candidates[0]]


def streamed_table(stream: ByteStream, names: Sequence[str]) -> Table:
    """The table on a live stream, known from its header or first row without reading further.

    Args:
        stream: The bytes, such as those of standard input.
        names: The sensors that the table should have.
    """
    lines = lines_of(stream, names)
    titles: list[list[str]] = []
    for number, line in enumerate(itertools.islice(lines, HEAD_LINES), 1):
        possible = [delimiter for delimiter in DELIMITERS if delimiter in line.strip(" ")]
        splits = {delimiter: split_line(line, delimiter) for delimiter in [*possible, ""]}
        for delimiter, cells in splits.items():
            if all(find_columns(cells, names)):
                header = [bare(cell) for cell in cells]
                rows = split_lines(lines, delimiter, number + 1)
                return Table(header, number, titles, [], rows, delimiter)
        if not line.strip():
            continue
        data_delimiter = _delimiter_of_data(splits, len(names))
        if data_delimiter is None:
            if not is_comment([line]):
                titles.append([line])
            continue
        above = split_line(titles[-1][0], data_delimiter) if titles else []
        if len(above) >= len(names) > 1:
            # A header, but with other names. It is handed on so that the caller refuses it, since
            # to take the columns in their order could mix up the sensors.
            header = [bare(cell) for cell in above]
            return Table(header, number - 1, titles, [], iter(()), data_delimiter)
        rows = split_lines(itertools.chain([line], lines), data_delimiter, number)
        return Table(None, 0, titles, [splits[data_delimiter]], rows, data_delimiter)
    expected = ", ".join(names[:_NAMES_LISTED])
    raise InputError(f"found neither numbers nor a header with the names {expected}")


def _delimiter_of_data(splits: dict[str, list[str]], sensor_count: int) -> str | None:
    """The delimiter under which a line is a row of data, or None if the line is text.

    Args:
        splits: The line's cells under each delimiter.
        sensor_count: A row should have a cell for each sensor, and may have one for the time.
    """
    without_words = {
        delimiter: cells for delimiter, cells in splits.items() if "word" not in map(kind_of, cells)
    }
    for delimiter, cells in without_words.items():
        if len(cells) in (sensor_count, sensor_count + 1):
            return delimiter
    # Numbers of the wrong count are data too, which the caller then refuses.
    if any("number" in map(kind_of, cells) for cells in without_words.values()):
        return next(iter(without_words))
    return None
