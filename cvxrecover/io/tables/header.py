"""Telling the header from titles, settings and units, and finding the first row of data.

A logger's file may look like this, and each part but the data may be absent:

    Rig 7, run 2            a title
    Rate,10                 a setting
    time,inlet,outlet       the header
    s,°C,°C                 units
    0,20.5,21.0             data
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

from cvxrecover.io.tables.cells import CellKind, bare, keyword, kind_of
from cvxrecover.io.tables.rows import COLUMNS_JUDGED, column_kinds, is_blank, is_comment

# A caller's own test of whether a row of cells is the header.
IsHeader = Callable[[list[str]], bool]

_ROWS_COMPARED = 20  # below a header, to see how the two fit
# A preamble with many numbers can pass for data, so a known header is sought this far beyond.
_ROWS_SEARCHED_IN_DATA = 50
_FIRST_COLUMN_NAMES = ("t", "x", "time")
_COORDINATES = 3


def find_header(rows: list[list[str]], is_header: IsHeader | None) -> tuple[int | None, int]:
    """The index of the header among `rows`, or None, and that of the first row to read.

    Args:
        rows: The first rows of a file.
        is_header: Knows the header by its cells. Without it, or if it accepts no row, the header
            is guessed from the kinds of the cells.
    """
    header, start = _guess(rows)
    if is_header is not None:
        searched = rows[: start + _ROWS_SEARCHED_IN_DATA]
        accepted = [i for i, row in enumerate(searched) if is_header(row)]
        # A setting such as "Channel,a" may hold the name too, but is much shorter than the header.
        least_cells = 0 if header is None else _filled_cells(rows[header]) / 2
        wide = [i for i in accepted if _filled_cells(rows[i]) >= least_cells]
        if accepted:
            header = (wide or accepted)[0]
    if header is None:
        return None, start
    return header, header + 1


def aligned_names(cells: list[str], below: list[list[str]], delimiter: str) -> list[str]:
    """The names in the header `cells`, one above each column of the rows `below`."""
    header = [bare(cell) for cell in cells]
    rows = [row for row in below[:_ROWS_COMPARED] if not is_blank(row)]
    if not rows:
        return header
    if _has_unnamed_row_numbers(header, rows):
        # R's write.table gives no name to its row numbers. But if the last cell is empty, the
        # rows only end in a delimiter, and their first column is a counter with a name.
        return ["", *header] if all(row[-1] for row in rows) else header
    if delimiter == " " and len(header) == len(rows[-1]) + 1:
        # "date time a" stands above "2024-03-01 10:00 1.5", whose time stamp is a single cell.
        for column, cell in enumerate(rows[-1]):
            if kind_of(cell) == "stamp":
                joined = " ".join(header[column : column + 2])
                return [*header[:column], joined, *header[column + 2 :]]
    return header


def counts_from_zero(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, …, which is how pandas names columns by default."""
    return cells == [str(i) for i in range(len(cells))]


def has_decimals(rows: list[list[str]]) -> bool:
    return any("." in cell or "," in cell for row in rows for cell in row)


def _filled_cells(row: list[str]) -> int:
    return sum(1 for cell in row if cell)


def _has_unnamed_row_numbers(header: list[str], rows: list[list[str]]) -> bool:
    return all(
        len(row) == len(header) + 1 and row[0] == str(number) for number, row in enumerate(rows, 1)
    )


def _guess(rows: list[list[str]]) -> tuple[int | None, int]:
    """The header, if there is one, and the first row of data."""
    first_rows = _FirstRows(rows)
    if not first_rows.with_numbers:
        first_filled = next((i for i, row in enumerate(first_rows.rows) if not is_blank(row)), None)
        return first_filled, 0
    start = first_rows.start_of_longest_data()
    candidates = first_rows.header_candidates(before=start)
    if candidates:
        return max(candidates, key=first_rows.header_score), start
    if first_rows.starts_with_column_numbers():
        header = first_rows.data[0]
        return header, header + 1
    return None, first_rows.start_without_header()


class _HeaderScore(NamedTuple):
    """How well a row names the columns. Scores are compared field by field; more is better."""

    distinct_names: int  # a row of units repeats itself, and a title is short
    has_no_numbers: bool
    width_fit: int  # minus the difference between its width and that of the data


_NO_HEADER = _HeaderScore(distinct_names=0, has_no_numbers=False, width_fit=0)


class _FirstRows:
    """The first rows of a file, sorted into data and text. Rows are given by their index.

    Attributes:
        rows: The cells, without the far columns of a very wide table.
        kinds: The kind of each of those cells.
        with_numbers: The rows that hold a number, and are no comments.
        usual: The usual kind of each column of the data.
        number_columns: The columns whose usual kind is a number.
        data: The rows that look like data.
        text: The other rows that hold a word.
    """

    def __init__(self, rows: list[list[str]]) -> None:
        self.rows = [row[:COLUMNS_JUDGED] for row in rows]
        self.kinds = [[kind_of(cell) for cell in row] for row in self.rows]
        self.with_numbers = [
            i
            for i, row in enumerate(self.rows)
            if "number" in self.kinds[i] and not is_comment(row)
        ]
        # The earlier half may be settings, so the later half shows what the data looks like.
        later_half = self.with_numbers[len(self.with_numbers) // 2 :]
        self.usual = column_kinds([self.rows[i] for i in later_half])
        self.number_columns = [c for c, kind in enumerate(self.usual) if kind == "number"]
        like_data = [i for i in self.with_numbers if self._is_like_data(self.kinds[i])]
        self.data = like_data or self.with_numbers
        with_words = {i for i, kinds in enumerate(self.kinds) if "word" in kinds}
        self.text = with_words - set(self.data)

    def start_of_longest_data(self) -> int:
        """Where the longest stretch of data without text begins; the last, of equally long ones.

        A shorter stretch above it, such as a logger's calibration values, is part of the preamble.
        """
        data = set(self.data)
        stretches = [data.intersection(run) for run in self._runs()]
        longest = max(reversed(stretches), key=len)
        return min(longest)

    def header_candidates(self, before: int) -> list[int]:
        """The rows of text, in runs that start above the row `before`, that could be the header."""
        least_names = 2 if len(self.number_columns) > 1 else 1
        candidates = []
        for run in self._runs():
            if run[0] not in self.text or run[0] >= before:
                continue
            name_counts = {i: self.header_score(i).distinct_names for i in run}
            naming = [i for i in run if name_counts[i] >= least_names]
            # Settings with numbers in them belong to the preamble, and the header comes after it.
            settings = [i for i in run if "number" in self.kinds[i] and name_counts[i] == 0]
            last_setting = max(settings, default=-1)
            after_settings = [i for i in naming if i > last_setting]
            candidates += after_settings or naming
        return candidates

    def header_score(self, i: int) -> _HeaderScore:
        """How well the row of text `i` names the columns."""
        row = [bare(cell) for cell in self.rows[i]]
        kinds = self.kinds[i]
        if kinds[0] == "stamp":  # an event in the log, or a row whose sensors are all out
            return _NO_HEADER
        named = [c for c in self.number_columns if c < len(row) and row[c]]
        # One column may lack a name: the row numbers of pandas or R.
        if len(named) < max(1, len(self.number_columns) - 1):
            return _NO_HEADER
        has_numbers_as_names = any(kinds[c] == "number" for c in named)
        if has_numbers_as_names and not self._numbers_may_be_names(row, kinds, named):
            return _NO_HEADER
        above_values = zip(row, self.usual, strict=False)
        names = {name for name, kind in above_values if name and kind != "gap"}
        return _HeaderScore(
            distinct_names=len(names),
            has_no_numbers="number" not in kinds,
            width_fit=-abs(len(row) - len(self.usual)),
        )

    def starts_with_column_numbers(self) -> bool:
        """Whether the first row of data is the header that pandas writes for numbered columns."""
        first, *below = [[bare(cell) for cell in self.rows[i]] for i in self.data[:_ROWS_COMPARED]]
        # With its index, pandas writes ",0,1" and starts each later row with a label.
        has_index = not first[0] and all(row[0] for row in below) and "".join(first).isdecimal()
        if has_decimals(below):
            return len(first) > 1 and (counts_from_zero(first) or has_index)
        # Above whole numbers, a short row such as 0,1,2 may well be a position.
        if len(first) <= _COORDINATES or not below:
            return False
        return counts_from_zero(first[1:] if has_index else first)

    def start_without_header(self) -> int:
        """The first row of a table of bare numbers.

        A first row with a flaw in it, such as "about 1,2.5", is still data. If it passed for a
        title, it would be dropped without a word.
        """
        first = self.data[0]
        if self.usual[0] != "number":
            return first
        width = len(self.rows[first])
        for i in self.with_numbers:
            is_half_numbers = 2 * self.kinds[i].count("number") >= width
            if len(self.rows[i]) == width and is_half_numbers:
                return min(i, first)
        return first

    def _runs(self) -> list[list[int]]:
        """All rows, cut wherever text begins or ends."""
        groups = itertools.groupby(range(len(self.rows)), key=lambda i: i in self.text)
        return [list(run) for _, run in groups]

    def _is_like_data(self, kinds: list[CellKind]) -> bool:
        """Whether a row reaches the last column of numbers, with few words in unusual places."""
        if len(kinds) <= max(self.number_columns, default=0):
            return False
        pairs = enumerate(itertools.zip_longest(kinds, self.usual))
        stray_words = [c for c, (kind, usual) in pairs if kind == "word" and usual != "word"]
        if 0 in stray_words:  # the label of a setting or a total
            return False
        return 2 * len(stray_words) < len(self.number_columns)

    def _numbers_may_be_names(
        self, row: list[str], kinds: list[CellKind], named: list[int]
    ) -> bool:
        """Names may be numbers, such as stations or depths, beside a word for the first column.

        So "time,101,102" is a header, but a setting such as "Gain,1.5,2.5" is not.
        """
        if kinds[0] != "word" or self.usual[0] == "gap":
            return False
        if self.usual[0] == "stamp" or keyword(row[0]) in _FIRST_COLUMN_NAMES:
            return True
        return all(row[column].isdecimal() for column in named if column > 0)
