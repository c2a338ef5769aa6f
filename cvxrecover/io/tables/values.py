"""The numbers and time stamps in chosen columns of a table, a block of rows at a time.

There are two ways to read rows. `_convert_in_bulk` is fast, and declines any rows that are not
plain numbers and gaps. `_convert_row` looks at each cell, and knows all the special cases.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Hashable, Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.io.tables.cells import GAP_WORDS, CellKind, bare, has_digit, kind_of
from cvxrecover.io.tables.decimals import NumberReader
from cvxrecover.io.tables.names import find_columns
from cvxrecover.io.tables.rows import Row, column_kinds, is_blank, is_comment
from cvxrecover.io.tables.table import Table

# Values (rows, columns), with NaN for a gap, and the rows' time stamps as they are written.
Block = tuple[Array, list[str]]

# The labels of the rows that people add below the data in a spreadsheet.
_SUMMARY_LABEL = re.compile(
    r"(grand |sub)?(totals?|sum(me)?|mean|average|avg|m(in|ax)(imum)?|median|count|std\w*)\b",
    re.IGNORECASE,
)
_NO_UNIT = {"-", "--", "---", ""}

# Rows that cannot be converted in bulk are cut into parts, until a part is small.
_PARTS = 8
_SMALL_PART_ROWS = 16
# The decimal marks are learnt from the first rows, up to this many cells.
_CELLS_LEARNT = 20_000
_LEAST_ROWS_LEARNT = 3
_HEADER_CELLS_JUDGED = 3

# Limits on what messages repeat from the file.
_WORDS_COUNTED = 100
_WORDS_LISTED = 5
_WORD_CHARACTERS = 20
_CELL_CHARACTERS = 40


class Remark(NamedTuple):
    """Something that a user should know about the rows read.

    Attributes:
        subject: What it is about. It stays the same while the counts in `text` grow, so that a
            live stream warns of each subject once.
        text: The message.
    """

    subject: Hashable
    text: str


class ColumnReader:
    """Reads some columns of a table, and keeps note of what it passes over.

    Args:
        table: The table, none of whose rows have been read.
        wanted: The columns of numbers, in the order of the result.
        times: The columns that make up the time stamp: none, one or two.
        decimal: "point" or "comma", if the user has stated the decimal mark.

    Attributes:
        names: What messages call the wanted columns: their names, if there is a header.
        width: How many columns the table has.
    """

    def __init__(
        self, table: Table, wanted: list[int], times: list[int], decimal: str | None = None
    ) -> None:
        self._rows = table.rows
        self._delimiter = table.delimiter
        # These three and `width` change if the header comes again in another order.
        self._header = table.header
        self._wanted = wanted
        self._times = times
        if table.header:
            self.names = [table.header[column] for column in wanted]
            self.width = len(table.header)
        else:
            self.names = [f"number {column + 1}" for column in wanted]
            self.width = max(wanted + times) + 1

        self._numbers = NumberReader(table.delimiter, decimal)
        rows_learnt = max(_LEAST_ROWS_LEARNT, _CELLS_LEARNT // max(len(wanted), 1))
        self._numbers.learn(table.sample[:rows_learnt])
        # If every row starts with a name, such as that of a load case, "Max" is no summary.
        self._rows_have_names = column_kinds([row[:1] for row in table.sample]) == ["word"]

        self._data_has_started = False
        self._text_since_data: list[int] = []  # lines of text since the last row of data
        self._skipped_lines: list[int] = []  # lines of text with data above and below them
        self._short_lines: list[int] = []  # lines that end before their last wanted column
        self._words: Counter[str] = Counter()  # what stood in place of a number

    def blocks(self, size: int) -> Iterator[Block]:
        """The rows of data among each `size` rows of the table."""
        while rows := list(itertools.islice(self._rows, size)):
            parts = list(self._convert(rows))
            if parts:
                values = np.concatenate([part_values for part_values, _ in parts])
                stamps = [stamp for _, part_stamps in parts for stamp in part_stamps]
                yield values, stamps

    def remarks(self) -> list[Remark]:
        """What a user should know about the rows read so far."""
        remarks = []
        if self._words:
            commonest = self._words.most_common(_WORDS_LISTED)
            words = tuple(word for word, _ in commonest)
            counts = ", ".join(f"{word!r} ({count} times)" for word, count in commonest)
            remarks.append(Remark(words, f"taken as gaps: {counts}"))
        if self._skipped_lines:
            text = (
                f"{len(self._skipped_lines)} lines of text among the data were skipped, "
                f"first line {self._skipped_lines[0]}"
            )
            remarks.append(Remark("skipped lines", text))
        if self._short_lines:
            text = (
                f"{len(self._short_lines)} lines end early, and the rest is taken as gaps, "
                f"first line {self._short_lines[0]}"
            )
            remarks.append(Remark("short lines", text))
        return remarks

    def _convert(self, rows: list[Row]) -> Iterator[Block]:
        """Convert plain rows in bulk. Cutting into parts finds the few that need a closer look."""
        row_cells = [cells for _, cells in rows]
        values = self._convert_in_bulk(row_cells)
        if values is not None:
            self._note_data()
            yield values, self._stamps(row_cells)
            return
        if len(rows) > _SMALL_PART_ROWS:
            step = max(_SMALL_PART_ROWS, len(rows) // _PARTS)
            for start in range(0, len(rows), step):
                yield from self._convert(rows[start : start + step])
            return
        # A live stream has no sample. Its rows come singly, and must show the decimal mark.
        if not self._data_has_started or len(rows) == 1:
            self._numbers.learn(row_cells)
        for line, cells in rows:
            row_values = self._convert_row(line, cells)
            if row_values is not None:
                self._note_data()
                padded = cells + [""] * self.width
                yield np.array([row_values]), self._stamps([padded])

    def _note_data(self) -> None:
        """Text between rows of data deserves a warning. Units above and a footer below do not."""
        if self._data_has_started:
            self._skipped_lines += self._text_since_data
        self._data_has_started = True
        self._text_since_data = []

    def _stamps(self, rows: list[list[str]]) -> list[str]:
        """Each row's time stamp, joined from its date and time of day if those are two columns."""
        columns = []
        for column in self._times:
            cells = map(itemgetter(column), rows)
            # Most stamps start with a digit, and then do not need the slower `bare`.
            columns.append([cell.rstrip() if cell[:1].isdigit() else bare(cell) for cell in cells])
        return list(map(" ".join, zip(*columns, strict=True)))

    # Many rows at once

    def _convert_in_bulk(self, rows: list[list[str]]) -> Array | None:
        """The values, if every row is data and every cell an unambiguous number or a gap."""
        if not self._have_usual_width(rows) or self._any_starts_as_text(rows):
            return None
        cells = self._with_decimal_points(self._wanted_cells(rows))
        values = None if cells is None else _as_floats(cells)
        if values is None:
            return None
        values = values.reshape(len(rows), -1)
        # An infinity must be reported as a gap, and a row of only gaps may be blank or hold units.
        if np.isinf(values).any() or np.isnan(values).all(axis=1).any():
            return None
        # A repeated header converts without complaint if the sensors' names are numbers.
        if self._header is not None and self._header in rows:
            return None
        return values

    def _have_usual_width(self, rows: list[list[str]]) -> bool:
        lengths = set(map(len, rows))
        # Between spaces, any missing cell moves the later ones into the wrong columns.
        needed = self.width if self._delimiter == " " else max(self._wanted + self._times) + 1
        if min(lengths) < needed:
            return False
        # Extra cells do no harm if they are empty, as in lines that end in a delimiter.
        return max(lengths) <= self.width or not any(any(row[self.width :]) for row in rows)

    def _any_starts_as_text(self, rows: list[list[str]]) -> bool:
        """Whether a row such as "Mean,2,412" is among these, whose wanted cells are numbers."""
        if 0 in self._wanted:
            return False  # such a first cell then fails to convert
        first_cells = {row[0] for row in rows}
        return any(not cell[:1].isdigit() and self._starts_text(cell) for cell in first_cells)

    def _wanted_cells(self, rows: list[list[str]]) -> list[str]:
        """The wanted cells of all rows, one row after another."""
        if len(self._wanted) == 1:  # `itemgetter` then gives a cell, and not a tuple of cells
            return list(map(itemgetter(self._wanted[0]), rows))
        return list(itertools.chain.from_iterable(map(itemgetter(*self._wanted), rows)))

    def _with_decimal_points(self, cells: list[str]) -> list[str] | None:
        """The cells as `float` reads them, or None if it could misread one."""
        text = "\n".join(cells)  # one long string is searched much faster than many short ones
        has_line_break_in_cell = text.count("\n") != len(cells) - 1
        if has_line_break_in_cell or "_" in text:  # Python reads 1_2 as 12
            return None
        if "," in text:
            if "." in text or not self._numbers.is_decimal_mark(",", self._wanted):
                return None
            return text.replace(",", ".").split("\n")
        if "." in text and not self._numbers.is_decimal_mark(".", self._wanted):
            return None  # German spreadsheets write 1234 as 1.234
        return cells

    # One row at a time

    def _convert_row(self, line: int, cells: list[str]) -> list[float] | None:
        """One row's values, or None if it is not data."""
        if is_blank(cells) or is_comment(cells) or self._follow_repeated_header(cells):
            return None
        picked = [cells[column] if column < len(cells) else "" for column in self._wanted]
        kinds = [kind_of(cell) for cell in picked]
        time_cells = [cells[column] for column in self._times if column < len(cells)]
        has_time = any(kind_of(cell) in ("number", "stamp") for cell in time_cells)
        if not has_time and self._is_text(cells, picked, kinds):
            self._text_since_data.append(line)
            return None
        self._check_width(line, cells)
        values = []
        for cell, kind, column, name in zip(picked, kinds, self._wanted, self.names, strict=True):
            try:
                values.append(self._convert_cell(cell, kind, column))
            except InputError as error:
                reason = f"line {line}, column {name}: {error.reason}"
                raise InputError(reason, code=error.code) from None
        return values

    def _check_width(self, line: int, cells: list[str]) -> None:
        """Refuse a row whose cells may lie in the wrong columns, and note one that ends early."""
        if not is_blank(cells[self.width :]):
            raise InputError(
                f"line {line} has {len(cells)} cells, but the table has {self.width} columns; "
                "if its numbers have decimal commas, separate the columns with semicolons"
            )
        if self._delimiter == " " and len(cells) < self.width:
            raise InputError(
                f"line {line} has {len(cells)} of {self.width} cells, and spaces do not show which "
                "are missing; write nan for a gap, and put names with spaces in quotation marks"
            )
        # A logger that loses power leaves half a line. A workbook, which has no delimiter, leaves
        # out the empty cells at the end of any row.
        if self._delimiter and len(cells) <= max(self._wanted):
            self._short_lines.append(line)

    def _convert_cell(self, cell: str, kind: CellKind, column: int) -> float:
        """A cell's number. A word such as ERR is a gap, but "4 V" or "<0.5" may be a reading."""
        value = self._numbers.read(cell, column)
        if value is None and kind != "gap" and has_digit(cell):
            shown = cell.strip()[:_CELL_CHARACTERS]
            raise InputError(f"{shown!r} is not a number; correct it or empty the cell")
        if value is not None and math.isfinite(value):
            return value
        word = bare(cell)
        if word.casefold() not in GAP_WORDS and len(self._words) < _WORDS_COUNTED:
            self._words[word[:_WORD_CHARACTERS]] += 1
        return math.nan

    def _starts_text(self, cell: str) -> bool:
        """Whether a first cell marks its row as something other than data."""
        if is_comment([cell]):
            return True
        if _SUMMARY_LABEL.match(bare(cell)) and not self._rows_have_names:
            return True
        # A word where the time belongs. With a digit, it may be a time in a form of its own.
        return 0 in self._times and kind_of(cell) == "word" and not has_digit(cell)

    def _is_text(self, cells: list[str], picked: list[str], kinds: list[CellKind]) -> bool:
        """Whether a row without a time stamp holds units, a note or a summary.

        Args:
            cells: The whole row, which is not blank.
            picked: Its wanted cells.
            kinds: The kinds of those.
        """
        numbers = {bare(cell) for cell, kind in zip(picked, kinds, strict=True) if kind == "number"}
        if not self._data_has_started and self._is_units(cells, kinds, numbers):
            return True
        opening = next(bare(cell) for cell in cells if cell.strip())
        if len(picked) > 1 and len(set(picked)) == 1 and picked[0].strip():
            # "ERR,ERR,ERR" is data: all sensors are out, and say so in one word.
            return self._starts_text(opening)
        is_short = len(cells) <= max(self._wanted)
        if kind_of(opening) != "word" or (self._rows_have_names and not is_short):
            return "word" in kinds and not numbers  # it starts as the rows of data do
        # "ERR,4" is data, but "Saved by the rig, 2024", "Rows:,12" and "Total,12" are not.
        is_sentence = len(opening.split()) > 2 or opening.endswith(":")
        return not numbers or is_short or is_sentence or self._starts_text(opening)

    def _is_units(self, cells: list[str], kinds: list[CellKind], numbers: set[str]) -> bool:
        """Whether a row above the data holds units. There, "-" and "1" stand for no unit."""
        if {bare(cell) for cell in cells} <= _NO_UNIT:
            return True
        if self._times and not numbers:  # Campbell loggers write two such rows
            return True
        return "word" in kinds and numbers <= {"1"}

    def _follow_repeated_header(self, cells: list[str]) -> bool:
        """Whether a row is the header again. If so, later rows are read in its order of columns.

        Files that were joined end to end repeat the header, and may differ in that order.
        """
        header = self._header
        if header is None:
            return False
        if "word" not in map(kind_of, cells[:_HEADER_CELLS_JUDGED]):
            return cells == header
        count = len(self.names)
        time_names = [header[column] for column in self._times]
        matches = find_columns(cells, self.names + time_names)
        new_header = [bare(cell) for cell in cells]
        if any(len(columns) != 1 for columns in matches[:count]):
            return new_header == header
        if not all(matches):
            raise InputError("the header comes again without its time column; split the file there")
        self._header = new_header
        self._wanted = [columns[0] for columns in matches[:count]]
        self._times = [columns[0] for columns in matches[count:]]
        self.width = len(cells)
        self._data_has_started = False  # units may follow again
        return True


def _as_floats(cells: list[str]) -> Array | None:
    """The cells' numbers, with NaN for the usual words for a gap. None if any is something else."""
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        with_nan = ["nan" if cell.lower() in GAP_WORDS else cell for cell in cells]
    try:
        return np.array(with_nan, dtype=float)
    except ValueError:
        return None
