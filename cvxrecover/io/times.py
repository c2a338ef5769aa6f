"""Time stamps: kept as written, and turned into numbers for formats that need a time axis."""

import re
import warnings
from contextlib import suppress

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import warn

# Both patterns give three parts of a date, the hour, the minute, the second, and AM or PM.
# 20140102, 201401020300 or 20140102T030000, as weather services write them.
_COMPACT = re.compile(
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)"
    r"(?:T?([0-2]\d)([0-5]\d)([0-5]\d)?)?"
    r"()"  # never AM or PM
)
# 2024/03/01, 01.03.2024 10:00:00,5 or 6/1/2015 7:55 PM, as spreadsheets and loggers write them.
_WITH_SEPARATORS = re.compile(
    r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})"
    r"(?:[ T]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AP]M)?)?",
    re.IGNORECASE,
)
_ISO_START = re.compile(r"\d{4}-\d\d")

# Where the year, the month and the day stand among the three parts of a date.
_DateOrder = tuple[int, int, int]
_YEAR_FIRST = (0, 1, 2)
_DAY_FIRST = (2, 1, 0)
_MONTH_FIRST = (2, 0, 1)

# A float holds every whole number below this. Nanoseconds since 1970 are larger.
_EXACT_INTEGERS = 2**53


def typed_times(stamps: Array) -> Array:
    """Numbers if every stamp is a plain one that a float holds exactly; else the stamps."""
    if stamps.dtype.kind != "U" or _COMPACT.fullmatch(stamps[0]):
        return stamps
    try:
        numbers = np.char.replace(stamps, ",", ".").astype(float)
    except ValueError:
        return stamps
    return numbers if np.abs(numbers).max() < _EXACT_INTEGERS else stamps


def as_dates(stamps: Array) -> Array | None:
    """datetime64 in UTC, or None where the stamps are no dates or 01/02 could be either month."""
    if stamps.dtype.kind == "M":
        return stamps
    if stamps.dtype.kind != "U":
        return None
    if _ISO_START.match(stamps[0]):
        # NumPy converts a time zone to UTC, and warns that it does not keep the zone.
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            return stamps.astype("datetime64[us]")
    parts = []
    for stamp in stamps.tolist():
        match = _COMPACT.fullmatch(stamp) or _WITH_SEPARATORS.fullmatch(stamp)
        if match is None:
            return None
        parts.append(match.groups(default=""))
    valid = []
    for order in _possible_orders(stamps[0], parts[0]):
        # A wrong order fails as soon as one stamp would have a month above 12.
        with suppress(ValueError):
            iso_stamps = [_iso_stamp(stamp_parts, order) for stamp_parts in parts]
            valid.append(np.array(iso_stamps, "datetime64[us]"))
    if not valid:
        return None
    is_ambiguous = any((dates != valid[0]).any() for dates in valid[1:])
    return None if is_ambiguous else valid[0]


def _possible_orders(stamp: str, parts: tuple[str, ...]) -> list[_DateOrder]:
    if len(parts[0]) == 4:
        return [_YEAR_FIRST]
    if "." in stamp[:3]:  # with points the day always comes first
        return [_DAY_FIRST]
    return [_DAY_FIRST, _MONTH_FIRST]


def _iso_stamp(parts: tuple[str, ...], order: _DateOrder) -> str:
    """The stamp as 2024-03-01T10:00:00.000000. Parts that it lacks are empty in `parts`."""
    year, month, day = (parts[i] for i in order)
    hour_text, minute, second_text, half_day = parts[3:]
    if len(year) != 4:
        raise ValueError(f"the year {year} has no century, so it could also be a day")
    hour = int(hour_text or 0)
    if half_day:
        hour %= 12  # 12:05 AM is 00:05
        if half_day.upper() == "PM":
            hour += 12
    second = float(second_text.replace(",", ".") or 0)
    return f"{year}-{month:0>2}-{day:0>2}T{hour:02}:{minute:0>2}:{second:09.6f}"


def _time_axis(stamps: Array) -> tuple[Array, str] | None:
    """Rising numbers and their units in the CF convention, or None if the stamps give none."""
    times = typed_times(stamps)
    units = ""
    if times.dtype.kind not in "fiu":
        dates = as_dates(times)
        if dates is None or np.isnat(dates).any():
            return None
        origin = dates[0].astype("datetime64[s]")
        times = (dates - origin) / np.timedelta64(1, "s")
        units = f"seconds since {str(origin).replace('T', ' ')}"
    is_rising = np.isfinite(times).all() and (np.diff(times) > 0).all()
    return (times.astype(float), units) if is_rising else None


def joined_axis(blocks: list[Array | None], rows: int) -> tuple[Array, str, Array | None]:
    """One time axis for rows that were written in blocks.

    Args:
        blocks: The time stamps of each block, or None for a block without them.
        rows: The number of rows in all blocks.

    Returns:
        A number for each row; the units of those numbers, which are empty unless the stamps are
        dates; and the stamps as text, or None where the numbers show all that the stamps say.
    """
    stamped = [block for block in blocks if block is not None]
    if not stamped:
        return np.arange(rows, dtype=float), "", None
    stamps = np.concatenate(stamped)
    axis = _time_axis(stamps)
    if axis is None:
        warn(
            f"the time stamps, such as {stamps[0]}, do not rise or could be read in more than one "
            "way; they are kept as text, and the time axis counts the rows"
        )
        return np.arange(rows, dtype=float), "", stamps.astype(str)
    times, units = axis
    return times, units, (stamps.astype(str) if units else None)
