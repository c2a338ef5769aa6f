"""The readings in a table. The registry of formats imports this module, and never the reverse."""

import difflib
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError, warn
from cvxrecover.io.files import PathLike, reading, require_memory
from cvxrecover.io.tables.cells import bare, find_columns, readings_of
from cvxrecover.io.tables.columns import Columns, is_label, time_columns
from cvxrecover.io.tables.table import Table, column_kinds, open_table
from cvxrecover.io.times import typed_times

_CODES = (-999, -999.9, -999.99, -999.25, -9999, -9999.9, -9999.99, -99999, -999999)
_HUGE_CODES = (1e20, 1e30, 1e36, 9.96921e36, 9.9e37, 9.91e37, -9.9e37)
_CODES_OF_FORMAT = {"TOA5": (7999, -7999, 6999, -6999), "TOACI1": (7999, -7999, 6999, -6999)}
_DOUBTFUL = (9999, 99999, 999.9, 9999.9, 7999, -7999, -6999, -99.9, -99.99, -32768)
_DECLARED = re.compile(r"(?:missing|no.?data|fill)[a-z _]*[:=\s]+(-?\d+(?:\.\d+)?)$", re.IGNORECASE)
_CELLS_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class Readings:
    """`values` (rows, m), NaN for a gap; the columns' `names`; `times` as numbers or as text."""

    values: Array
    names: tuple[str, ...]
    times: Array | None = None


def read_table(path: PathLike, missing: Sequence[float] | None) -> Readings:
    """Every column of numbers in a table, and its times. `missing` is as in `read_readings`."""
    with open_table(path) as table:
        return join_blocks(path, table_blocks(table, str(path), None, missing, None))


def join_blocks(path: PathLike, blocks: Iterable[Readings]) -> Readings:
    """All blocks of the file at `path` as one, if they fit in memory."""
    kept = []
    size = 0
    for block in blocks:
        kept.append(block)
        size += block.values.size
        with reading(path):
            require_memory(2 * size, "the readings")  # the blocks, and their joined copy
    stamps = [block.times for block in kept if block.times is not None]
    times = typed_times(np.concatenate(stamps)) if stamps else None
    values = np.concatenate([block.values for block in kept])
    return Readings(values, kept[0].names, times)


def select(table: Table, names: list[str] | None) -> tuple[list[int], list[int]]:
    """The columns of the values and of the time."""
    header = table.header
    if header is not None and names is not None:
        wanted = _by_name(header, names, table.sample)
        return wanted, time_columns(table, wanted)
    kinds, times = column_kinds(table.sample), time_columns(table)
    if header is not None:
        # An unnamed first column numbers the rows; a named one may be a sensor that is out.
        usable = [
            c
            for c, (name, kind) in enumerate(zip(header, kinds, strict=False))
            if (kind == "number" and (name or c)) or (kind == "gap" and name and not is_label(name))
        ]
    else:
        last = max((c for c, kind in enumerate(kinds) if kind != "gap"), default=-1)
        if names is not None and last < len(names) + len(times) <= len(kinds):
            last = len(names) + len(times) - 1
        usable = [c for c, kind in enumerate(kinds[: last + 1]) if kind in ("number", "gap")]
    wanted = [c for c in usable if c not in times]
    if not wanted:
        raise InputError("holds no column of numbers")
    if names is not None and len(wanted) != len(names):
        raise InputError(
            f"has {len(wanted)} columns of numbers and no header, but there are {len(names)} "
            f"sensors; add a header with their names ({_some(names)})"
        )
    return wanted, times


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:30]) + (", …" if len(names) > 30 else "")


def _by_name(header: list[str], names: list[str], sample: Sequence[list[str]] = ()) -> list[int]:
    found = find_columns(header, names)
    absent = [name for name, places in zip(names, found, strict=True) if not places]
    if absent:
        if any(absent[0] in map(bare, row) for row in sample):
            raise InputError("has the sensors' names down a column; give one column to each sensor")
        free = [name for c, name in enumerate(header) if [c] not in found]
        close = difflib.get_close_matches(absent[0], free[:1000], 1)
        raise InputError(
            f"has no column for {_some(absent)}; its columns are {_some(header)}. "
            + (f"Is {absent[0]} called {close[0]!r}? " if close else "")
            + "Rename a column, or add an empty one for a sensor that is out"
        )
    owners: dict[int, str] = {}
    for name, places in zip(names, found, strict=True):
        if len(places) > 1:
            numbers = " and ".join(str(place + 1) for place in places)
            raise InputError(
                f"columns {numbers} both match the name {name!r}; rename or remove one"
            )
        if owners.setdefault(places[0], name) != name:
            raise InputError(
                f"the column {header[places[0]]!r} matches both {owners[places[0]]!r} and "
                f"{name!r}; spell it as one of them"
            )
    return [places[0] for places in found]


def _codes(table: Table) -> list[float]:
    """The usual codes for no reading, and those that the rows above the header announce."""
    codes: list[float] = [*_CODES, *_HUGE_CODES]
    for cells in table.titles:
        title = " ".join(map(bare, cells)).strip()
        codes += _CODES_OF_FORMAT.get(re.split(r"\W+", title.strip('"'))[0], ())
        if stated := _DECLARED.search(title[:200]):
            value = readings_of(stated[1])["."]
            # "Missing values: 12" may count them instead.
            codes += [value] if value < 0 or "999" in stated[1] else []
    return codes


def table_blocks(
    table: Table,
    source: str,
    names: list[str] | None,
    missing: Sequence[float] | None,
    decimal: str | None,
    live: bool = False,
) -> Iterator[Readings]:
    wanted, times = select(table, names)
    if names is None and table.header_may_be_data:
        warn(
            f"{source}: line {table.header_line} is 0, 1, 2, … and is taken as the header; "
            "if it is data, put a line of names above it"
        )
    columns = Columns(table, wanted, times, decimal)
    labels = names or (columns.names if table.header else [f"s{i + 1}" for i in range(len(wanted))])
    codes = _codes(table) if missing is None else list(missing)
    doubtful = [] if missing is not None else [code for code in _DOUBTFUL if code not in codes]
    coded: Counter[float] = Counter()
    rows, told = 0, set()

    def tell() -> None:
        remarks = columns.remarks()
        if gaps := [f"{c:g}" for c in coded if c in codes and missing is None]:
            remarks.append(f"{', '.join(gaps)} taken as gaps; to keep them pass --missing none")
        if kept := [f"{c:g}" for c in coded if c not in codes]:
            remarks.append(f"{', '.join(kept)} kept as readings; if they are gaps pass --missing")
        for remark in remarks:
            if (subject := re.sub(r"\d+ (times|lines)", "", remark)) not in told:
                told.add(subject)
                warn(f"{source}: {remark}")

    for values, stamps in columns.blocks(1 if live else max(1, _CELLS_AT_ONCE // columns.width)):
        coded.update(values[np.isin(values, codes + doubtful)].tolist())
        values[np.isin(values, codes)] = np.nan
        rows += len(values)
        if live:
            tell()
        yield Readings(values, tuple(labels), np.array(stamps) if times else None)
    if not rows and not live:
        raise InputError("has no rows of readings")
    tell()
