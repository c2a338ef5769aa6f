"""From lines of text to rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from cvxrecover.errors import InputError
from cvxrecover.io.tables.cells import has_digit, kind_of, numbers_in
from cvxrecover.io.tables.rows import Row

# Of two delimiters that fit equally well, the earlier one is taken: "1,5;2,5" has two cells.
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}

_STATED_DELIMITER = re.compile(r'"?sep=(.)"?\s*$', re.IGNORECASE)  # a first line for Excel
_UNUSED_CHARACTER = "\x1f"  # the csv module needs a delimiter even for a single column
_LINES_JUDGED = 60
_CHARACTERS_JUDGED = 2000  # of each line
_CELLS_JUDGED = 50  # of each line
_LEAST_FRACTION_SPLIT = 0.3  # of the lines; the others may be titles and notes

_NEEDS_CARE = re.compile(r'["#%:(\[]')
_TOKEN = re.compile(r'"[^"]*"|\S+')
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d\S*|[AP]M|UTC")
_UNIT = re.compile(r"\[.*\]|\(.*\)")


def split_lines(lines: Iterable[str], delimiter: str, first_number: int = 1) -> Iterator[Row]:
    """Rows of cells, with their line numbers. With no delimiter there is one column.

    Raises:
        InputError: If a quotation mark is never closed.
    """
    if delimiter == " ":
        for number, line in enumerate(lines, first_number):
            yield number, _split_at_spaces(line)
        return
    reader = csv.reader(lines, delimiter=delimiter or _UNUSED_CHARACTER, skipinitialspace=True)
    lines_read = 0
    try:
        for cells in reader:
            spans_lines = reader.line_num > lines_read + 1
            if spans_lines and _holds_other_rows(cells, delimiter):
                raise csv.Error
            yield first_number + lines_read, cells
            lines_read = reader.line_num
    except csv.Error:
        raise InputError(
            f"line {first_number + lines_read}: a quotation mark is never closed, "
            "or a cell is far too long"
        ) from None


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line."""
    _, cells = next(split_lines([line], delimiter))
    return cells


def _holds_other_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a stray quotation mark, as in an inch sign, has drawn later rows into a cell.

    A note or a name that is rightly quoted over several lines holds few delimiters.
    """
    inside_cells = sum(cell.count(delimiter or "\n") for cell in cells)
    return inside_cells > 2 * len(cells) + 2


def _split_at_spaces(line: str) -> list[str]:
    """Split at spaces, but keep a time with its date and a unit with its name."""
    if not _NEEDS_CARE.search(line):
        return line.split()
    cells: list[str] = []
    for token in _TOKEN.findall(line):
        if cells and _continues_last_cell(token, cells):
            cells[-1] += f" {token}"
        else:
            cells.append(token)
    return cells


def _continues_last_cell(token: str, cells: list[str]) -> bool:
    if cells in (["#"], ["%"]):  # "# time a b" from NumPy, "% x y u" from COMSOL
        return True
    if _UNIT.fullmatch(token):  # "p (Pa)"
        return True
    # "2024-03-01 10:00 PM"
    return _TIME_OF_DAY.fullmatch(token) is not None and kind_of(cells[-1]) == "stamp"


def delimiter_of(lines: Sequence[str]) -> str:
    """The delimiter under which most cells of the usual line are numbers, times or gaps.

    It is the empty string for a table of one column.
    """
    stated = _STATED_DELIMITER.match(lines[0]) if lines else None
    if stated:
        return stated[1]
    filled = [line[:_CHARACTERS_JUDGED] for line in lines if line.strip()]
    judged = _likely_data(filled)
    scores = {}
    for delimiter in DELIMITERS:
        score = _score(judged, delimiter)
        if score is not None:
            scores[delimiter] = score
    if not scores:
        return ""
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if best == "," and _is_one_column_with_commas(filled):
        return ""
    if best == " " and scores[best] == 0:  # the spaces only separate the words of sentences
        return ""
    return best


def _likely_data(lines: list[str]) -> list[str]:
    """Some of the lines, without comments and without the first quarter, where titles are."""
    with_digits = [line for line in lines if has_digit(line) and line[0] not in "#%"]
    body = with_digits or lines
    step = max(1, len(body) // _LINES_JUDGED)
    return body[len(body) // 4 :: step]


def _score(lines: list[str], delimiter: str) -> float | None:
    """How well `delimiter` fits the lines, from 0 to 1. None if it splits too few of them."""
    rows = [split_line(line, delimiter) for line in lines]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths or widths.total() < _LEAST_FRACTION_SPLIT * len(rows):
        return None
    usual_width, _ = widths.most_common(1)[0]
    usual_rows = [row[:_CELLS_JUDGED] for row in rows if len(row) == usual_width]
    is_value = [kind_of(cell) != "word" for row in usual_rows for cell in row]
    fraction_of_values = sum(is_value) / len(is_value)
    fraction_split = widths.total() / len(rows)
    # The small power lets unsplit lines count only a little. Rounding leaves close scores to the
    # order of DELIMITERS.
    return round(fraction_of_values * fraction_split**0.1, 2)


def _is_one_column_with_commas(lines: list[str]) -> bool:
    """Whether a single name stands above numbers with decimal commas, such as T, 1,5 and 2,5."""
    name, *below = lines
    if "," in name or numbers_in(name):
        return False
    return all(numbers_in(line) for line in below)
