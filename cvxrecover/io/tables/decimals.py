"""Decimal points and decimal commas. In 1,234 only the other cells tell what the comma is."""

from collections.abc import Iterable, Sequence

from cvxrecover.errors import InputError
from cvxrecover.io.tables.cells import numbers_in

_MARK_BY_NAME = {"point": ".", "comma": ",", ".": ".", ",": ","}


class NumberReader:
    """Reads the numbers of one table, and refuses those whose decimal mark cannot be told.

    Args:
        delimiter: What separates the table's cells.
        decimal: "point" or "comma", if the user has stated the decimal mark.
    """

    def __init__(self, delimiter: str, decimal: str | None = None) -> None:
        if decimal not in (None, *_MARK_BY_NAME):
            raise InputError(f"the decimal mark must be point or comma, not {decimal!r}")
        self._stated = None if decimal is None else _MARK_BY_NAME[decimal]
        self._delimiter = delimiter
        # By column, since a table that was pasted together from two sources may have both marks.
        self._marks_seen: dict[int, set[str]] = {}

    def learn(self, rows: Iterable[Sequence[str]]) -> None:
        """Note the decimal mark of each cell that can be read in one way only, such as 1,5."""
        for row in rows:
            for column, cell in enumerate(row):
                if "," not in cell and "." not in cell:
                    continue
                numbers = numbers_in(cell)
                if len(numbers) == 1:
                    self._marks_seen.setdefault(column, set()).update(numbers)

    def is_decimal_mark(self, written: str, columns: Sequence[int]) -> bool:
        """Whether `written`, a point or a comma, is the decimal mark in all these columns."""
        if len(self._marks_in_table()) < 2:
            columns = columns[:1]  # all columns then give the same answer
        # With no evidence, a point is decimal. So is a comma between semicolons, which is what
        # spreadsheets write in countries with a decimal comma.
        is_customary = written == "." or self._delimiter == ";"
        for column in columns:
            mark = self._mark(column)
            if mark != written and not (mark is None and is_customary):
                return False
        return True

    def read(self, cell: str, column: int) -> float | None:
        """The number in a cell, or None if it holds none.

        Raises:
            InputError: If the cell could be either of two numbers.
        """
        numbers = numbers_in(cell)
        if len(set(numbers.values())) < 2:
            return next(iter(numbers.values()), None)
        mark = self._mark(column)
        if mark is not None and self._is_certain(mark, column):
            return numbers[mark]
        written = "," if "," in cell else "."
        if self.is_decimal_mark(written, [column]):
            return numbers[written]
        raise InputError(
            f"{cell.strip()!r} may be {numbers[',']:g} or {numbers['.']:g}; "
            "write it with a decimal point or, for readings, pass --decimal comma or point",
            code="choice-needed",
        )

    def _marks_in_table(self) -> set[str]:
        return set().union(*self._marks_seen.values())

    def _mark(self, column: int) -> str | None:
        """The stated decimal mark, else the column's, else the table's, else None."""
        if self._stated is not None:
            return self._stated
        seen = self._marks_seen.get(column) or self._marks_in_table()
        return next(iter(seen)) if len(seen) == 1 else None

    def _is_certain(self, mark: str, column: int) -> bool:
        """Whether `mark` is known well enough to take the other mark for a thousands separator.

        Other columns alone show that only for an English CSV file, where Excel writes "1,234".
        """
        if self._stated is not None or column in self._marks_seen:
            return True
        return mark == "." and self._delimiter == ","
