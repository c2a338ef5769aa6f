"""What a row of cells is: blank, a comment, or part of columns of some kind."""

import itertools
from collections import Counter
from collections.abc import Sequence

from cvxrecover.io.tables.cells import CellKind, kind_of

Row = tuple[int, list[str]]  # the line's number, from 1, and its cells

# Enough to tell a header from data, in a table of snapshots with a million columns too.
COLUMNS_JUDGED = 200
_ROWS_JUDGED = 100
# A sensor that is mostly out, and says so in words, is still a column of numbers. So a number or
# a time stamp counts as much as this many words.
_WORDS_PER_VALUE = 3
_COMMENT_SIGNS = ("#", "%", "//")  # as NumPy and OpenFOAM, MATLAB and COMSOL, and C write them


def is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()


def is_comment(cells: list[str]) -> bool:
    """Whether a row starts with a comment sign. Excel's #N/A is a gap, and starts no comment."""
    first = cells[0].lstrip() if cells else ""
    return first.startswith(_COMMENT_SIGNS) and kind_of(first) != "gap"


def column_kinds(rows: Sequence[list[str]]) -> list[CellKind]:
    """The usual kind of each column's cells; "gap" only for a column with nothing else."""
    filled = [row for row in rows if not is_blank(row) and not is_comment(row)]
    step = max(1, len(filled) // _ROWS_JUDGED)
    columns = itertools.zip_longest(*filled[::step], fillvalue="")
    return [_usual_kind(column) for column in columns]


def _usual_kind(cells: Sequence[str]) -> CellKind:
    weights: dict[CellKind, int] = {}
    for kind, count in Counter(map(kind_of, cells)).items():
        if kind == "word":
            weights[kind] = count
        elif kind != "gap":
            weights[kind] = _WORDS_PER_VALUE * count
    if not weights:
        return "gap"
    return max(weights, key=lambda kind: weights[kind])
