"""The numbers and time stamps in chosen columns of a table, a block of rows at a time."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from operator import itemgetter

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.io.tables.cells import GAP_WORDS, Numbers, bare, find_columns, keyword, kind_of
from cvxrecover.io.tables.table import Table, column_kinds, is_blank, is_comment
from cvxrecover.io.tables.text import Row

_TIME_NAME = re.compile(
    r"(utc|local|elapsed)?(date|time|datum|zeit|uhrzeit|heure|fecha|hora)"
    r"([-/]?(time|stamp|utc|local|stempel|s|sec|ms|min|h))*|xvalue|epoch"
)
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum(me)?|mean|average|avg|m(in|ax)(imum)?|median|count|std\w*)\b",
    re.IGNORECASE,
)


def is_label(name: str) -> bool:
    """Whether a column of this name describes its row, and is no sensor."""
    word = keyword(name)
    return bool(_TIME_NAME.fullmatch(word)) or word.rstrip("s") in ("comment", "note", "remark")


def time_columns(table: Table, taken: Sequence[int] = ()) -> list[int]:
    """The column of time stamps, or a date column and a time column; none of those `taken`."""
    kinds = column_kinds([row[:200] for row in table.sample])
    words = [keyword(name) for name in table.header or ()]
    free = [c for c in range(max(len(kinds), len(words))) if c not in taken]
    stamps = [c for c in free if kinds[c : c + 1] == ["stamp"]]
    named = [c for c in free if c < len(words) and _TIME_NAME.fullmatch(words[c])]
    named = [c for c in named if kinds[c : c + 1] != ["gap"]]
    lone_t = table.header is not None and re.match(r"[#% ]*t\b", "".join(table.header[:1]))
    if not stamps + named and lone_t and words[0] == "t" and 0 in free and len(words) > 1:
        # "t" is as often a temperature, so it must come first and rise.
        first = [row[0].replace(",", ".") for row in table.sample if row]
        values = [float(cell) for cell in first if re.fullmatch(r"\s*-?[\d.]*\d([eE].?\d+)?", cell)]
        return [0] if (np.diff(values) >= 0).all() else []
    found = stamps or named
    halves = [_half(table, c, words) for c in found[:2]]
    if sorted(halves) == ["clock", "date"]:
        return found[:2] if halves[0] == "date" else found[1::-1]
    return found[:1]


def _half(table: Table, column: int, words: list[str]) -> str:
    cells = [bare(row[column]) for row in table.sample[:20] if len(row) > column]
    stamp = next((cell for cell in cells if kind_of(cell) == "stamp"), None)
    if stamp is None:
        return {"date": "date", "time": "clock"}.get("".join(words[column : column + 1]), "")
    return "clock" if re.match(r"\d\d?:", stamp) else "" if ":" in stamp else "date"


class Columns:
    """Reads `wanted` columns. What it passes over is kept in `skipped`, `words` and `short`."""

    def __init__(
        self, table: Table, wanted: list[int], times: list[int], decimal: str | None = None
    ) -> None:
        self.table, self.wanted, self.times = table, wanted, times
        self.numbers = Numbers(table.delimiter, decimal)
        self.numbers.learn(table.sample[: max(3, 20_000 // max(len(wanted), 1))])
        self.names = [table.header[c] if table.header else f"number {c + 1}" for c in wanted]
        self.width = len(table.header) if table.header else max(wanted + times) + 1
        self.skipped: list[int] = []  # lines of text among the data
        self.short: list[int] = []  # lines that end before their last column
        self.words: Counter[str] = Counter()  # what stood in place of a number
        self._started = False
        self._pending: list[int] = []
        self._rows_have_names = column_kinds([row[:1] for row in table.sample]) == ["word"]

    def blocks(self, size: int) -> Iterator[tuple[Array, list[str]]]:
        """Values (rows, wanted), with NaN for a gap, and the rows' time stamps."""
        while rows := list(itertools.islice(self.table.rows, size)):
            parts = list(self._parts(rows))
            if parts:
                yield np.concatenate([p[0] for p in parts]), [t for p in parts for t in p[1]]

    def _parts(self, rows: list[Row]) -> Iterator[tuple[Array, list[str]]]:
        """Plain rows are converted in bulk; splitting finds the few that need a closer look."""
        values = self._plain([cells for _, cells in rows])
        if values is not None:
            self._accept()
            yield values, self._stamps([cells for _, cells in rows])
        elif len(rows) > 16:
            for start in range(0, len(rows), step := max(16, len(rows) // 8)):
                yield from self._parts(rows[start : start + step])
        else:
            self.numbers.learn(cells for _, cells in rows if not self._started or len(rows) == 1)
            for line, cells in rows:
                if (row := self._careful(line, cells)) is not None:
                    self._accept()
                    yield np.array([row]), self._stamps([cells + [""] * self.width])

    def _accept(self) -> None:
        if self._started:
            self.skipped += self._pending
        self._started, self._pending = True, []

    def _stamps(self, rows: list[list[str]]) -> list[str]:
        parts = [
            [
                cell.rstrip() if cell[:1].isdigit() else bare(cell)
                for cell in map(itemgetter(c), rows)
            ]
            for c in self.times
        ]
        return list(map(" ".join, zip(*parts, strict=True)))

    def _plain(self, rows: list[list[str]]) -> Array | None:
        """The values, if every row is data and every cell an unambiguous number or a gap."""
        needed = self.width if self.table.delimiter == " " else max(self.wanted + self.times) + 1
        lengths = set(map(len, rows))
        if min(lengths) < needed:
            return None
        if max(lengths) > self.width and any(any(row[self.width :]) for row in rows):
            return None
        firsts = {row[0] for row in rows} if 0 not in self.wanted else ()
        if any(not cell[:1].isdigit() and self._marks_text(cell) for cell in firsts):
            return None
        picked = map(itemgetter(*self.wanted), rows)
        cells = list(itertools.chain.from_iterable(picked) if len(self.wanted) > 1 else picked)
        text = "\n".join(cells)
        if "_" in text or text.count("\n") != len(cells) - 1:
            return None
        if "," in text or "." in text:
            mark = "," if "," in text else "."
            if not self.numbers.agrees(mark, self.wanted):
                return None
            if mark == ",":
                if "." in text:
                    return None
                cells = text.replace(",", ".").split("\n")
        try:
            values = np.array(cells, dtype=float)
        except ValueError:
            try:
                values = np.array(["nan" if c.lower() in GAP_WORDS else c for c in cells], float)
            except ValueError:
                return None
        values = values.reshape(len(rows), -1)
        repeats = self.table.header is not None and self.table.header in rows
        unusual = np.isinf(values).any() or np.isnan(values).all(1).any()
        return None if unusual or repeats else values

    def _marks_text(self, cell: str) -> bool:
        """Whether a first cell marks its row as something other than data."""
        if is_comment([cell]) or (_SUMMARY.match(bare(cell)) and not self._rows_have_names):
            return True
        return 0 in self.times and kind_of(cell) == "word" and not re.search(r"\d", cell)

    def _careful(self, line: int, cells: list[str]) -> list[float] | None:
        """One row's values, or None if it is not data."""
        if is_blank(cells) or is_comment(cells) or self._is_header(cells):
            return None
        picked = [cells[c] if c < len(cells) else "" for c in self.wanted]
        kinds = [kind_of(cell) for cell in picked]
        times = [cells[c] for c in self.times if c < len(cells)]
        stamped = any(kind_of(cell) in ("number", "stamp") for cell in times)
        if not stamped and self._is_text(cells, picked, kinds):
            self._pending.append(line)
            return None
        if not is_blank(cells[self.width :]):
            raise InputError(
                f"line {line} has {len(cells)} cells, but the table has {self.width} columns; "
                "if its numbers have decimal commas, separate the columns with semicolons"
            )
        if self.table.delimiter == " " and len(cells) < self.width:
            raise InputError(
                f"line {line} has {len(cells)} of {self.width} cells, and spaces do not show which "
                "are missing; write nan for a gap, and put names with spaces in quotation marks"
            )
        if self.table.delimiter and len(cells) <= max(self.wanted):
            self.short.append(line)
        return [
            self._value(line, *item)
            for item in zip(picked, kinds, self.wanted, self.names, strict=True)
        ]

    def _is_text(self, cells: list[str], picked: list[str], kinds: list[str]) -> bool:
        """Whether a row without a time stamp holds units, a note or a summary."""
        numbers = {bare(c) for c, kind in zip(picked, kinds, strict=True) if kind == "number"}
        opening = next(bare(cell) for cell in cells if cell.strip())
        if not self._started:  # units; "-" and "1" stand for none
            dashes = {bare(cell) for cell in cells} <= {"-", "--", "---", ""}
            if dashes or (self.times and not numbers) or ("word" in kinds and numbers <= {"1"}):
                return True
        if len(picked) > 1 and len(set(picked)) == 1 and picked[0].strip():
            return self._marks_text(opening)  # else all sensors are out, and say so in one word
        short = len(cells) <= max(self.wanted)
        if kind_of(opening) != "word" or (self._rows_have_names and not short):
            return "word" in kinds and not numbers
        sentence = len(opening.split()) > 2 or opening.endswith(":")
        return not numbers or short or sentence or self._marks_text(opening)

    def _is_header(self, cells: list[str]) -> bool:
        """Files joined end to end repeat the header, perhaps in another order."""
        header = self.table.header
        if header is None or "word" not in map(kind_of, cells[:3]):
            return header == cells
        found = find_columns(cells, self.names + [header[c] for c in self.times])
        if any(len(columns) != 1 for columns in found[: len(self.names)]):
            return header == [bare(cell) for cell in cells]
        if not all(found):
            raise InputError("the header comes again without its time column; split the file there")
        places = [columns[0] for columns in found]
        self.wanted, self.times = places[: len(self.names)], places[len(self.names) :]
        self.table.header[:] = map(bare, cells)  # type: ignore[index]
        self.width, self._started = len(cells), False
        return True

    def _value(self, line: int, cell: str, kind: str, column: int, name: str) -> float:
        try:
            value = self.numbers.read(cell, column)
            if value is None and kind != "gap" and re.search(r"\d", cell):
                raise InputError(
                    f"{cell.strip()[:40]!r} is not a number; correct it or empty the cell"
                )
        except InputError as error:
            raise InputError(f"line {line}, column {name}: {error}") from None
        if value is not None and math.isfinite(value):
            return value
        if bare(cell).casefold() not in GAP_WORDS and len(self.words) < 100:
            self.words[bare(cell)[:20]] += 1
        return math.nan

    def remarks(self) -> list[str]:
        """What a user should know about the rows read so far."""
        remarks = []
        if self.words:
            listed = ", ".join(f"{word!r} ({n} times)" for word, n in self.words.most_common(5))
            remarks.append(f"taken as gaps: {listed}")
        for lines, what in (
            (self.skipped, "of text among the data were skipped"),
            (self.short, "end early, and the rest is taken as gaps"),
        ):
            if lines:
                remarks.append(f"{len(lines)} lines {what}, first line {lines[0]}")
        return remarks
