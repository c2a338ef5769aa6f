"""Finding the table in a file: its header among title and unit rows, and where its data starts."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from cvxrecover.errors import InputError
from cvxrecover.io.files import PathLike, reading, split_member
from cvxrecover.io.tables.cells import bare, find_columns, keyword, kind_of
from cvxrecover.io.tables.text import (
    DELIMITERS,
    Row,
    delimiter_of,
    is_workbook,
    lines_of,
    open_lines,
    open_sheets,
    split,
)

HEAD_LINES = 1000  # the header must come within these
_COLUMNS_JUDGED = 200
IsHeader = Callable[[list[str]], bool]
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Table:
    """`rows` yields all below the header, `sample` holds the first, and `titles` those above."""

    header: list[str] | None
    header_line: int
    titles: list[list[str]]
    sample: list[list[str]]
    rows: Iterator[Row]
    delimiter: str

    @property
    def header_may_be_data(self) -> bool:
        """Whether it is 0, 1, 2, … above whole numbers, so that only custom makes it a header."""
        return self.header is not None and _counts(self.header) and not _has_decimals(self.sample)


def _counts(cells: list[str]) -> bool:
    return cells == [str(i) for i in range(len(cells))]


def _has_decimals(rows: list[list[str]]) -> bool:
    return any(re.search(r"[.,]", cell) for row in rows for cell in row)


def is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()


def is_comment(cells: list[str]) -> bool:
    first = cells[0].lstrip() if cells else ""
    return first.startswith(("#", "%", "//")) and kind_of(first) != "gap"


def column_kinds(rows: Sequence[list[str]]) -> list[str]:
    """The usual kind of each column's cells; "gap" only for a column with nothing else."""
    rows = [row for row in rows if not is_blank(row) and not is_comment(row)]
    rows = rows[:: max(1, len(rows) // 100)]
    kinds = []
    for column in itertools.zip_longest(*rows, fillvalue=""):
        seen = Counter(map(kind_of, column))
        del seen["gap"]
        # A sensor that is mostly out, and says so in words, is still a column of numbers.
        weights = {kind: count * (1 if kind == "word" else 3) for kind, count in seen.items()}
        kinds.append(max(weights, key=weights.__getitem__, default="gap"))
    return kinds


@contextmanager
def open_table(
    path: PathLike, is_header: IsHeader | None = None, names: Sequence[str] = ()
) -> Iterator[Table]:
    """The table in a text file or a workbook; `FILE:SHEET` picks a sheet.

    `is_header` knows the header by its cells, where the caller can. `names` help to tell the
    code page.
    """
    file, sheet = split_member(path)
    with reading(file):
        if is_workbook(file):
            with open_sheets(file) as sheets:
                yield _in_workbook(sheets, sheet, is_header)
            return
        with open_lines(file, names) as lines:
            head = _head(lines, len)
            delimiter = delimiter_of(head)
            yield _located(split(itertools.chain(head, lines), delimiter), delimiter, is_header)


def _head(items: Iterator[T], size: Callable[[T], int]) -> list[T]:
    """The first lines or rows: fewer, if they are long."""
    head, total = [], 0
    for item in itertools.islice(items, HEAD_LINES):
        head.append(item)
        total += size(item)
        if total > 2**18 and size(item) > 2**8 and len(head) > 8:
            break
    return head


def _in_workbook(
    sheets: dict[str, Iterator[Row]], chosen: str | None, is_header: IsHeader | None
) -> Table:
    if chosen is not None:
        if chosen not in sheets:
            raise InputError(f"has no sheet {chosen!r}; its sheets are {', '.join(sheets)}")
        sheets = {chosen: sheets[chosen]}
    tables = {name: _located(rows, "", is_header) for name, rows in sheets.items()}
    filled = [name for name, table in tables.items() if "number" in column_kinds(table.sample)]
    fitting = [name for name in filled if is_header and is_header(tables[name].header or [])]
    found = fitting or filled or list(tables)[:1]
    if len(found) != 1:
        raise InputError(
            f"several sheets hold data; choose one as FILE:SHEET from {', '.join(found)}"
        )
    return tables[found[0]]


def _located(rows: Iterator[Row], delimiter: str, is_header: IsHeader | None) -> Table:
    head = _head(rows, lambda row: 8 * len(row[1]))
    cells = [row for _, row in head]
    header, start = _guess(cells)
    if is_header is not None:
        least = 0 if header is None else sum(map(bool, cells[header])) / 2
        fitting = [i for i, row in enumerate(cells[: start + 50]) if is_header(row)]
        wide = [i for i in fitting if sum(map(bool, cells[i])) >= least]
        header = (wide or fitting)[0] if fitting else header
    start = start if header is None else header + 1
    return Table(
        None if header is None else _aligned(cells[header], cells[start:], delimiter),
        0 if header is None else head[header][0],
        cells[: start if header is None else header],
        cells[start:],
        itertools.chain(head[start:], rows),
        delimiter,
    )


def _aligned(cells: list[str], below: list[list[str]], delimiter: str) -> list[str]:
    """The header's names, one above each column."""
    header = [bare(cell) for cell in cells]
    rows = [row for row in below[:20] if not is_blank(row)]
    if rows and all(len(r) == len(header) + 1 and r[0] == str(i) for i, r in enumerate(rows, 1)):
        return ["", *header] if all(row[-1] for row in rows) else header  # R names no row numbers
    joined = [c for c, cell in enumerate(rows[-1] if rows else ()) if kind_of(cell) == "stamp"]
    if delimiter == " " and joined and len(header) == len(rows[-1]) + 1:
        header[joined[0] : joined[0] + 2] = [" ".join(header[joined[0] : joined[0] + 2])]
    return header


def _guess(rows: list[list[str]]) -> tuple[int | None, int]:
    """The header, if there is one, and the first row of data."""
    rows = [row[:_COLUMNS_JUDGED] for row in rows]
    kinds = [[kind_of(cell) for cell in row] for row in rows]
    numeric = [i for i, row in enumerate(rows) if "number" in kinds[i] and not is_comment(row)]
    if not numeric:
        return next((i for i, row in enumerate(rows) if not is_blank(row)), None), 0
    usual = column_kinds([rows[i] for i in numeric[len(numeric) // 2 :]])
    numbers = [column for column, kind in enumerate(usual) if kind == "number"]

    def is_data(i: int) -> bool:
        pairs = list(itertools.zip_longest(kinds[i], usual))
        strays = [c for c, (kind, want) in enumerate(pairs) if kind == "word" and want != "word"]
        return (
            len(kinds[i]) > max(numbers, default=0)
            and 0 not in strays
            and 2 * len(strays) < len(numbers)
        )

    data = [i for i in numeric if is_data(i)] or numeric
    others = {i for i, row in enumerate(kinds) if "word" in row} - set(data)
    runs = [list(run) for _, run in itertools.groupby(range(len(rows)), others.__contains__)]
    longest = max(reversed(runs), key=lambda run: len(set(run).intersection(data)))
    start = min(set(longest).intersection(data))

    def merit(i: int) -> tuple[int, ...]:
        """How well row i names the columns: a row of units repeats itself, and a title is short."""
        row = [bare(cell) for cell in rows[i]]
        named = [c for c in numbers if c < len(row) and row[c]]
        if kinds[i][0] == "stamp" or len(named) < max(1, len(numbers) - 1):
            return 0, 0
        if any(kinds[i][c] == "number" for c in named):
            # Names may be numbers, such as those of stations, beside a word for the first column.
            whole = all(row[c].isdecimal() for c in named if c)
            titled = usual[0] == "stamp" or whole or keyword(row[0]) in ("t", "x", "time")
            if kinds[i][0] != "word" or usual[0] == "gap" or not titled:
                return 0, 0
        used = {row[c] for c, kind in enumerate(usual[: len(row)]) if kind != "gap"} - {""}
        return len(used), "number" not in kinds[i], -abs(len(row) - len(usual))

    headers = []
    for run in (run for run in runs if run[0] in others and run[0] < start):
        # Settings with numbers in them belong to the preamble, and the header comes after it.
        settings = [i for i in run if "number" in kinds[i] and not merit(i)[0]]
        naming = [i for i in run if merit(i)[0] >= min(2, max(1, len(numbers)))]
        headers += [i for i in naming if i > max(settings, default=-1)] or naming
    if headers:
        return max(headers, key=merit), start
    first, *below = [[bare(cell) for cell in rows[i]] for i in data[:20]]
    indexed = not first[0] and all(row[0] for row in below) and "".join(first).isdecimal()
    if _has_decimals(below):
        numbered = len(first) > 1 and (_counts(first) or indexed)
    else:  # up to three whole numbers may well be a position
        numbered = len(first) > 3 and _counts(first[indexed:]) and bool(below)
    if numbered:
        return data[0], data[0] + 1  # the header that pandas writes for numbered columns
    # A first row with a flaw in it is still data, and must not pass for a title.
    flawed = [i for i in numeric if len(rows[i]) == len(first) <= 2 * kinds[i].count("number")]
    return None, min([data[0], *flawed]) if usual[0] == "number" else data[0]


def streamed_table(stream: Any, names: Sequence[str]) -> Table:
    """The table on a live stream, known from its header or first row without reading further."""
    lines = lines_of(stream, names)
    titles: list[list[str]] = []
    for number, line in enumerate(itertools.islice(lines, HEAD_LINES), 1):
        marks = [mark for mark in DELIMITERS if mark in line.strip(" ")] + [""]
        splits = {mark: next(split([line], mark), (0, []))[1] for mark in marks}
        for mark, cells in splits.items():
            if all(find_columns(cells, names)):
                header = [bare(cell) for cell in cells]
                return Table(header, number, titles, [], split(lines, mark, number + 1), mark)
        plain = {m: cells for m, cells in splits.items() if "word" not in map(kind_of, cells)}
        fitting = [m for m, cells in plain.items() if len(cells) - len(names) in (0, 1)]
        if line.strip() and (fitting or any("number" in map(kind_of, c) for c in plain.values())):
            mark = (fitting or list(plain))[0]
            if titles and len(split_title := next(split(titles[-1], mark))[1]) >= len(names) > 1:
                header = [bare(cell) for cell in split_title]  # a header, but of other names
                return Table(header, number - 1, titles, [], iter(()), mark)
            rows = split(itertools.chain([line], lines), mark, number)
            return Table(None, 0, titles, [splits[mark]], rows, mark)
        if line.strip() and not is_comment([line]):
            titles.append([line])
    raise InputError(f"found neither numbers nor a header with the names {', '.join(names[:20])}")
