"""From bytes to rows of cells: encodings, delimiters and spreadsheets."""

import codecs
import csv
import datetime
import gzip
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cvxrecover.errors import InputError
from cvxrecover.io.files import reading
from cvxrecover.io.tables.cells import kind_of, readings_of

Row = tuple[int, list[str]]  # the line's number, from 1, and its cells
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
LONGEST_LINE = 2**28
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 mac_roman cp850 cp932 gb18030 cp949 cp950"
_TOKEN = re.compile(r'"[^"]*"|\S+')
_CLOCK = re.compile(r"\d\d?:\d\d\S*|[AP]M|UTC|\[.*\]|\(.*\)")

# Bytes that are not UTF-8 are most often a Western code page's degree or micro sign.
codecs.register_error(
    "cvxrecover-legacy",
    lambda e: (e.object[e.start : e.end].decode("cp1252", "replace"), e.end),  # type: ignore[attr-defined, union-attr]
)


def encoding_of(start: bytes, names: Sequence[str] = ()) -> str:
    """By the byte-order mark, the zero bytes of UTF-16, or the code page that spells `names`."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 4 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if start.rstrip(b"\0")[:400].count(0) > 3:
        raise InputError("is not text, nor a format that its suffix or first bytes tell")
    foreign = [name.casefold() for name in names if not name.isascii()]
    for encoding in ("utf-8", *_CODE_PAGES.split()) if foreign else ():
        text = start.decode(encoding, "replace").casefold()
        if all(name in text for name in foreign):
            return encoding
    return "utf-8"


def lines_of(stream: Any, names: Sequence[str] = ()) -> Iterator[str]:
    """The lines of a buffered binary stream, each as soon as it has arrived."""
    encoding = encoding_of(stream.peek(2**16), names)
    errors = "cvxrecover-legacy" if encoding.startswith("utf-8") else "replace"
    text = io.TextIOWrapper(stream, encoding, errors)
    try:
        while line := text.readline(LONGEST_LINE):
            if len(line) == LONGEST_LINE:
                raise InputError(f"has a line of over {LONGEST_LINE:,} characters; use .npy")
            yield line.replace("\0", "").replace("\x1a", "")  # what old loggers end files with
    finally:
        if not stream.closed:
            text.detach()


@contextmanager
def open_lines(path: Path, names: Sequence[str] = ()) -> Iterator[Iterator[str]]:
    with gzip.open(path) if path.suffix == ".gz" else open(path, "rb", 2**16) as stream:
        try:
            yield lines_of(stream, names)
        except (EOFError, gzip.BadGzipFile) as error:
            raise InputError(f"is damaged or cut short ({error})") from None


def split(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """Rows of cells. With no delimiter there is one column."""
    if delimiter == " ":
        yield from ((number, _tokens(line)) for number, line in enumerate(lines, first))
        return
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True)
    try:
        ended = 0
        for cells in reader:
            if (
                reader.line_num > ended + 1
                and sum(c.count(delimiter or "\n") for c in cells) > 2 * len(cells) + 2
            ):
                raise csv.Error
            yield first + ended, cells
            ended = reader.line_num
    except csv.Error:
        raise InputError(
            f"line {first + ended}: a quotation mark is never closed, or a cell is far too long"
        ) from None


def _tokens(line: str) -> list[str]:
    """Split at spaces, but keep a time with its date and a unit with its name."""
    if not re.search(r'["#%:(\[]', line):
        return line.split()
    tokens: list[str] = []
    for token in _TOKEN.findall(line):
        joins = tokens and _CLOCK.fullmatch(token)
        if tokens in (["#"], ["%"]) or (
            joins and (token[0] in "[(" or kind_of(tokens[-1]) == "stamp")
        ):
            tokens[-1] += f" {token}"
        else:
            tokens.append(token)
    return tokens


def delimiter_of(lines: Sequence[str]) -> str:
    """The delimiter under which most cells of the usual line are numbers, times or gaps."""
    if lines and (stated := re.match(r'"?sep=(.)"?\s*$', lines[0], re.IGNORECASE)):
        return stated[1]
    filled = [line[:2000] for line in lines if line.strip()]
    body = [line for line in filled if re.search(r"\d", line) and line[0] not in "#%"] or filled
    body = body[len(body) // 4 :: max(1, len(body) // 60)]
    scores = {}
    for delimiter in DELIMITERS:
        rows = [_cells_of(line, delimiter) for line in body]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if widths and widths.total() >= 0.3 * len(rows):
            usual = [row[:50] for row in rows if len(row) == widths.most_common(1)[0][0]]
            clean = [kind_of(cell) != "word" for row in usual for cell in row]
            scores[delimiter] = round(
                sum(clean) / len(clean) * (widths.total() / len(rows)) ** 0.1, 2
            )
    best = max(scores, key=scores.__getitem__, default="")
    alone = [bool(readings_of(line)) for line in filled]
    if best == "," and not alone[0] and "," not in filled[0] and all(alone[1:]):
        return ""  # one named column with decimal commas
    return best if best != " " or scores[best] else ""


def _cells_of(line: str, delimiter: str) -> list[str]:
    return next(split([line], delimiter), (0, [""]))[1]


def is_workbook(path: Path) -> bool:
    if path.suffix.lower() in (".xls", ".ods"):
        raise InputError(f"a {path.suffix} workbook is not read; save it as .xlsx or .csv")
    return path.suffix.lower() in (".xlsx", ".xlsm")


@contextmanager
def open_sheets(path: Path) -> Iterator[dict[str, Iterator[Row]]]:
    """Each visible sheet's rows, as text. A formula gives the value it was last saved with."""
    from openpyxl import load_workbook

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # the size that a sheet declares is often wrong
        with reading(path, "a workbook"):
            for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
                yield number, [_typed(value) for value in values]

    with reading(path, "a workbook"), warnings.catch_warnings(action="ignore"):
        book = load_workbook(path, read_only=True, data_only=True)
    try:
        yield {s.title: rows(s) for s in book.worksheets if s.sheet_state == "visible"}
    finally:
        book.close()


def _typed(value: object) -> str:
    if isinstance(value, float):  # a fourth decimal shows that the point is no thousands mark
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    return "" if value is None else str(value)
