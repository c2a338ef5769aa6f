"""What the text of one cell means: a number, a gap, a time stamp or a name."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from cvxrecover.errors import InputError

_GAPS = r"nan -nan +nan na n/a n.a. null none nil missing mq nd nat #n/a #na #nv <na> \n"
GAP_WORDS = frozenset(["", "-", "--", "---", "–", "—", ".", "?", "*", *_GAPS.split()])
_FAILURE = re.compile(r"#[\w/]+[!?]|[+-]?(inf(inity)?|1[.,]#\w+)|err:\d+", re.IGNORECASE)
_DIGITS = r"(?:\d+|[1-9]\d{{0,2}}(?:[{0}' ]\d{{2,3}})*[{0}' ]\d{{3}})"
_NUMBER = {
    mark: re.compile(rf"[+-]?(?:{_DIGITS.format(other)}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?")
    for mark, other in (".,", ",.")
}
_TIDY = str.maketrans("−–’EDd", "--'eee")
_LEDGER_NEGATIVE = re.compile(r"\((\d[\d.,]+)\)|(\d[\d.,]*)-")
_STAMP = re.compile(
    r"\d[-/.]\d\d?[-/.]\d|\d:\d\d|^\d{4}-\d\d$|\d{8}T\d"
    r"|\d[- ][A-Za-z]{3,9}\.?[- ]\d\d|\d, \d{4}|\d年"
)
_STAMP_START = re.compile(
    r"\d|(mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[,. ]",
    re.IGNORECASE,
)
_FORMULA = "=+-@\t\r"


def bare(cell: str) -> str:
    """A cell without padding, or the marks that make a spreadsheet keep it as text."""
    text = cell.strip().strip("\ufeff\u200b")
    if text[:2] == '="' and text[-1] == '"':
        return text[2:-1]
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    return text[1:] if re.match(r"'[-=+@\d\t\r]", text) else text


def as_text(name: str) -> str:
    """`name` in a form that no spreadsheet takes for a formula; `bare` undoes it."""
    return f"'{name}" if name[:1] and name[0] in _FORMULA and not readings_of(name) else name


def readings_of(cell: str) -> dict[str, float]:
    """The number in a cell under each decimal mark that makes it one."""
    text = unicodedata.normalize("NFKC", bare(cell)).translate(_TIDY)
    if len(text) > 100:
        return {}
    if negative := _LEDGER_NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    return {
        mark: float(re.sub(rf"[^\de+{mark}-]", "", text).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }


def kind_of(cell: str) -> str:
    """One of number, gap, stamp and word."""
    text = bare(cell)
    if text.casefold() in GAP_WORDS or _FAILURE.fullmatch(text):
        return "gap"
    if readings_of(text):
        return "number"
    return "stamp" if _STAMP_START.match(text) and _STAMP.search(text) else "word"


class Numbers:
    """Reads the numbers of a table. In 1,234 the other cells tell what the comma is."""

    def __init__(self, delimiter: str, decimal: str | None = None) -> None:
        if decimal not in (None, "point", "comma", ".", ","):
            raise InputError(f"the decimal mark must be point or comma, not {decimal!r}")
        self.stated = {"point": ".", "comma": ","}.get(decimal or "", decimal)
        self.delimiter = delimiter
        self.marks: dict[int, set[str]] = {}

    def learn(self, rows: Iterable[Sequence[str]]) -> None:
        for row in rows:
            for column, cell in enumerate(row):
                if ("," in cell or "." in cell) and len(found := readings_of(cell)) == 1:
                    self.marks.setdefault(column, set()).update(found)

    def mark(self, column: int) -> str | None:
        """The column's decimal mark, else the table's, else None."""
        seen = self.marks.get(column) or set().union(*self.marks.values())
        return self.stated or (min(seen) if len(seen) == 1 else None)

    def agrees(self, written: str, columns: Sequence[int]) -> bool:
        """Whether `written` is the decimal mark in all these columns."""
        uniform = len(set().union(*self.marks.values())) < 2
        assumed = written == "." or self.delimiter == ";"
        marks = map(self.mark, columns[:1] if uniform else columns)
        return all(mark == written or (mark is None and assumed) for mark in marks)

    def read(self, cell: str, column: int) -> float | None:
        """None if the cell holds no number."""
        found = readings_of(cell)
        if len(set(found.values())) < 2:
            return next(iter(found.values()), None)
        written, mark = "," if "," in cell else ".", self.mark(column)
        sure = self.stated or self.marks.get(column) or (mark, self.delimiter) == (".", ",")
        if mark and sure:
            return found[mark]
        if self.agrees(written, [column]):
            return found[written]
        raise InputError(
            f"{cell.strip()!r} may be {found[',']:g} or {found['.']:g}; "
            "write it with a decimal point or, for readings, pass --decimal comma or point"
        )


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", bare(name)).casefold().split())


def keyword(name: str) -> str:
    """A column's name without its case, separators, comment sign or unit."""
    plain = re.sub(r"\s*(\(.*\)|\[.*\])$", "", _folded(name)) or _folded(name)
    return re.sub(r"[\s_]+", "", plain.lstrip("#% "))


_SPELLINGS: tuple[Callable[[str], str], ...] = (
    bare,
    _folded,
    lambda name: re.sub(r"[\s_]+", "", _folded(name).lstrip("#% ")),
    keyword,
)


def find_columns(header: Sequence[str], names: Sequence[str]) -> list[list[int]]:
    """For each name, the columns that match it under the strictest spelling that finds any."""
    found: list[list[int]] = [[] for _ in names]
    taken: set[int] = set()
    for spell in _SPELLINGS:
        places: dict[str, list[int]] = {}
        for column, cell in enumerate(header):
            if column not in taken:
                places.setdefault(spell(cell), []).append(column)
        found = [old or places.get(spell(name), []) for old, name in zip(found, names, strict=True)]
        taken = {column for columns in found for column in columns}
        if all(found):
            break
    return found
