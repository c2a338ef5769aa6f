"""From the sheets of an Excel workbook to rows of cells, as a text file would have them."""

import datetime
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from cvxrecover.errors import InputError
from cvxrecover.io.files import reading
from cvxrecover.io.tables.rows import Row

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet


def is_workbook(path: Path) -> bool:
    """Whether the suffix is that of a workbook.

    Raises:
        InputError: For a kind of workbook that cannot be read.
    """
    suffix = path.suffix.lower()
    if suffix in (".xls", ".ods"):
        raise InputError(f"a {path.suffix} workbook is not read; save it as .xlsx or .csv")
    return suffix in (".xlsx", ".xlsm")


@contextmanager
def open_sheets(path: Path) -> Iterator[dict[str, Iterator[Row]]]:
    """Each visible sheet's rows, by its name. A formula gives the value it was last saved with."""
    from openpyxl import load_workbook

    # openpyxl warns of styles and extensions that it does not know, which change no value.
    with reading(path, "a workbook"), warnings.catch_warnings(action="ignore"):
        book = load_workbook(path, read_only=True, data_only=True)
    try:
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        yield {sheet.title: _rows(sheet, path) for sheet in visible}
    finally:
        book.close()


def _rows(sheet: "ReadOnlyWorksheet", path: Path) -> Iterator[Row]:
    sheet.reset_dimensions()  # the size that a sheet declares is often wrong
    with reading(path, "a workbook"):
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            yield number, [_cell_text(value) for value in values]


def _cell_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # 1.234 becomes 1.2340: a fourth decimal shows that the point is no thousands separator.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    return str(value)
