"""The readings in a table. The registry of formats imports this module, and never the reverse."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError, warn
from cvxrecover.io.files import PathLike, reading, require_memory
from cvxrecover.io.tables.columns import select_columns
from cvxrecover.io.tables.gap_codes import GapCodes
from cvxrecover.io.tables.table import Table, open_table
from cvxrecover.io.tables.values import ColumnReader
from cvxrecover.io.times import typed_times
from cvxrecover.sensors.functionals import default_names

_CELLS_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class Readings:
    """What `read_readings` returns: one row for each time, and one column for each sensor.

    Attributes:
        values: The readings (rows, m), with NaN for a gap.
        names: The names of the m columns. They are s1, s2, … if neither file nor caller gave any.
        times: The time of each row (rows,), or None. Plain numbers are floats, and dates are text
            as the file has it.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("log.csv").write_text("time,inlet\\n0.5,20.1\\n1.0,20.4\\n")
        >>> readings = cr.read_readings("log.csv")
        >>> readings.names, readings.times.tolist(), readings.values.tolist()
        (('inlet',), [0.5, 1.0], [[20.1], [20.4]])
    """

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


def table_blocks(
    table: Table,
    source: str,
    names: list[str] | None,
    missing: Sequence[float] | None,
    decimal: str | None,
    *,
    live: bool = False,
) -> Iterator[Readings]:
    """The readings in a table, in blocks.

    Args:
        table: The table, none of whose rows have been read.
        source: What warnings call the file.
        names, missing, decimal: As `columns`, `missing` and `decimal` of `read_readings`.
        live: Hand on each row and each warning at once, since the table may never end.
    """
    wanted, times = select_columns(table, names)
    if names is None and table.header_may_be_data:
        warn(
            f"{source}: line {table.header_line} is 0, 1, 2, … and is taken as the header; "
            "if it is data, put a line of names above it"
        )
    reader = ColumnReader(table, wanted, times, decimal)
    if not names:
        names = reader.names if table.header else list(default_names(len(wanted)))
    codes = GapCodes(table.titles, missing)
    warned_of: set[Hashable] = set()

    def warn_of_new_remarks() -> None:
        for remark in reader.remarks() + codes.remarks():
            if remark.subject not in warned_of:
                warned_of.add(remark.subject)
                warn(f"{source}: {remark.text}")

    block_rows = 1 if live else max(1, _CELLS_AT_ONCE // reader.width)
    has_rows = False
    for values, stamps in reader.blocks(block_rows):
        has_rows = True
        codes.replace(values)
        if live:
            warn_of_new_remarks()
        yield Readings(values, tuple(names), np.array(stamps) if times else None)
    if not has_rows and not live:
        raise InputError("has no rows of readings")
    warn_of_new_remarks()
