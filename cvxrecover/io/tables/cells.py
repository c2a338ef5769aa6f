"""What the text of one cell means: a number, a gap, a time stamp or a name."""

import re
import unicodedata
from typing import Literal

CellKind = Literal["number", "gap", "stamp", "word"]

# What stands for "no value", in lower case.
GAP_WORDS = frozenset(
    [
        *("", "-", "--", "---", "–", "—", ".", "?", "*"),  # typed by hand, or from SAS and Minitab
        *("nan", "-nan", "+nan", "na", "<na>", "nat"),  # from C, R and pandas
        *("null", "none", "nil", r"\n"),  # from databases and scripts; MySQL writes \N
        *("n/a", "n.a.", "missing", "nd", "mq"),  # from laboratories and weather services
        *("#n/a", "#na", "#nv"),  # from Excel, in English and in German
    ]
)
_FAILED_CALCULATION = re.compile(
    r"#[\w/]+[!?]"  # Excel: #DIV/0!, #NAME?
    r"|[+-]?inf(inity)?"
    r"|[+-]?1[.,]#\w+"  # older C programs on Windows: 1.#QNAN, -1.#IND
    r"|err:\d+",  # LibreOffice: Err:502
    re.IGNORECASE,
)


def _number_pattern(decimal_mark: str, thousands_mark: str) -> re.Pattern[str]:
    # Thousands are also set off as 1'234 (Swiss) or 1 234, and in twos as 12,34,567 (Indian).
    separator = f"[{thousands_mark}' ]"
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d{{2,3}})*{separator}\d{{3}}"
    with_whole_part = rf"(?:\d+|{grouped})(?:[{decimal_mark}]\d*)?"
    fraction_only = rf"[{decimal_mark}]\d+"
    return re.compile(rf"[+-]?(?:{with_whole_part}|{fraction_only})(?:e[+-]?\d+)?")


_NUMBER_BY_MARK = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_LONGEST_NUMBER = 100  # characters; this limits the time that the patterns can take
# Word processors write their own minus signs and apostrophe, and Fortran writes 1.5D+02.
_PLAIN_CHARACTERS = str.maketrans({"−": "-", "–": "-", "’": "'", "E": "e", "D": "e", "d": "e"})
# Accounting formats write -12.5 as (12.5) or as 12.5-.
_ACCOUNTING_NEGATIVE = re.compile(r"\((\d[\d.,]+)\)|(\d[\d.,]*)-")

_STAMP_PART = re.compile(
    r"\d[-/.]\d\d?[-/.]\d"  # 2024-03-01, 1.3.2024, 3/1/24
    r"|\d:\d\d"  # 10:00
    r"|^\d{4}-\d\d$"  # 2024-03
    r"|\d{8}T\d"  # 20240301T1000
    r"|\d[- ][A-Za-z]{3,9}\.?[- ]\d\d"  # 01-Mar-2024
    r"|\d, \d{4}"  # March 1, 2024
    r"|\d年"  # 2024年3月1日
)
# A footer such as "Exported 2024-03-02" holds a date, but is no time stamp.
_STAMP_START = re.compile(
    r"\d|(mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[,. ]",
    re.IGNORECASE,
)

# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_PROTECTED_BY_APOSTROPHE = re.compile(r"'[-=+@\d\t\r]")
# The byte-order mark of a file that was joined to another, and the zero-width space of web pages.
_INVISIBLE = "\ufeff\u200b"
_UNIT_AT_END = re.compile(r"\s*(\(.*\)|\[.*\])$")


def bare(cell: str) -> str:
    """A cell without padding, and without the marks that make a spreadsheet keep it as text."""
    text = cell.strip().strip(_INVISIBLE)
    if text.startswith('="') and text.endswith('"'):  # ="007" keeps its zeros in Excel
        return text[2:-1]
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    if _PROTECTED_BY_APOSTROPHE.match(text):
        return text[1:]
    return text


def as_text(name: str) -> str:
    """`name` in a form that no spreadsheet takes for a formula; `bare` undoes it."""
    if name.startswith(_FORMULA_STARTS) and not numbers_in(name):
        return f"'{name}"
    return name


def numbers_in(cell: str) -> dict[str, float]:
    """The number in a cell, under each decimal mark that makes it one.

    Example:
        >>> numbers_in("1,5")
        {',': 1.5}
        >>> numbers_in("1,234")
        {'.': 1234.0, ',': 1.234}
    """
    # NFKC turns full-width digits and no-break spaces into plain ones.
    text = unicodedata.normalize("NFKC", bare(cell)).translate(_PLAIN_CHARACTERS)
    if len(text) > _LONGEST_NUMBER:
        return {}
    negative = _ACCOUNTING_NEGATIVE.fullmatch(text)
    if negative:
        text = f"-{negative[1] or negative[2]}"
    numbers = {}
    for mark, pattern in _NUMBER_BY_MARK.items():
        if pattern.fullmatch(text):
            ungrouped = re.sub(rf"[^\de+{mark}-]", "", text)
            numbers[mark] = float(ungrouped.replace(",", "."))
    return numbers


def kind_of(cell: str) -> CellKind:
    """Whether a cell holds a number, a gap, a time stamp or any other text, called a word."""
    text = bare(cell)
    if text.casefold() in GAP_WORDS or _FAILED_CALCULATION.fullmatch(text):
        return "gap"
    if numbers_in(text):
        return "number"
    if _STAMP_START.match(text) and _STAMP_PART.search(text):
        return "stamp"
    return "word"


def has_digit(text: str) -> bool:
    return re.search(r"\d", text) is not None


def folded(name: str) -> str:
    """A column's name in lower case, with single spaces and one Unicode form for each letter."""
    normalized = unicodedata.normalize("NFKC", bare(name))
    return " ".join(normalized.casefold().split())


def without_separators(name: str) -> str:
    """`name` without spaces, underscores, or the comment sign that starts a header in NumPy."""
    return re.sub(r"[\s_]+", "", name.lstrip("#% "))


def keyword(name: str) -> str:
    """A column's name without its case, separators, comment sign or unit.

    Example:
        >>> keyword("# Air_Temp [°C]")
        'airtemp'
    """
    whole_name = folded(name)
    without_unit = _UNIT_AT_END.sub("", whole_name)
    return without_separators(without_unit or whole_name)
