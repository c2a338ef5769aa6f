"""Time stamps: kept as written, and turned into numbers for formats that need a time axis."""

import re
import warnings
from contextlib import suppress

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import warn

_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:T?([0-2]\d)([0-5]\d)([0-5]\d)?)?")
_WRITTEN = re.compile(
    r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})"
    r"(?:[ T]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AP]M)?)?",
    re.IGNORECASE,
)


def typed_times(stamps: Array) -> Array:
    """Numbers if every stamp is a plain one that a float holds exactly; else the stamps."""
    if stamps.dtype.kind == "U" and not _COMPACT.fullmatch(stamps[0]):
        with suppress(ValueError):
            numbers = np.char.replace(stamps, ",", ".").astype(float)
            if np.abs(numbers).max() < 2**53:
                return numbers
    return stamps


def as_dates(stamps: Array) -> Array | None:
    """datetime64 in UTC, or None where the stamps are no dates or 01/02 could be either month."""
    if stamps.dtype.kind != "U":
        return stamps if stamps.dtype.kind == "M" else None
    if re.match(r"\d{4}-\d\d", stamps[0]):
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):  # on time zones
            return stamps.astype("datetime64[us]")
    matches = [_COMPACT.fullmatch(s) or _WRITTEN.fullmatch(s) for s in stamps.tolist()]
    parts = [(*match.groups(default="0"), "0")[:7] for match in matches if match]
    if len(parts) < len(stamps):
        return None
    if len(parts[0][0]) == 4:
        orders = [(0, 1, 2)]
    else:  # with points the day always comes first
        orders = [(2, 1, 0)] if "." in stamps[0][:3] else [(2, 1, 0), (2, 0, 1)]
    found = []
    for order in orders:
        with suppress(ValueError):
            found.append(np.array([_iso(p, order) for p in parts], "datetime64[us]"))
    return found[0] if len(found) == 1 or (found and (found[0] == found[1]).all()) else None


def _iso(parts: tuple[str, ...], order: tuple[int, int, int]) -> str:
    year, month, day = (parts[i] for i in order)
    if len(year) != 4:
        raise ValueError(year)
    hour, half = int(parts[3]), parts[6].upper()
    hour = hour if half == "0" else hour % 12 + 12 * (half == "PM")
    second = float(parts[5].replace(",", "."))
    return f"{year}-{month:0>2}-{day:0>2}T{hour:02}:{parts[4]:0>2}:{second:09.6f}"


def _axis(stamps: Array) -> tuple[Array, str] | None:
    """Rising numbers and their CF units, or None if the stamps give none."""
    typed, units = typed_times(stamps), ""
    if typed.dtype.kind not in "fiu":
        dates = as_dates(typed)
        if dates is None or np.isnat(dates).any():
            return None
        origin = dates[0].astype("datetime64[s]")
        typed = (dates - origin) / np.timedelta64(1, "s")
        units = f"seconds since {str(origin).replace('T', ' ')}"
    rising = np.isfinite(typed).all() and (np.diff(typed) > 0).all()
    return (typed.astype(float), units) if rising else None


def joined_axis(blocks: list[Array | None], rows: int) -> tuple[Array, str, Array | None]:
    """A time for each row, its units, and the stamps as text where the times do not show them."""
    parts = [block for block in blocks if block is not None]
    if not parts:
        return np.arange(rows, dtype=float), "", None
    stamps = np.concatenate(parts)
    axis = _axis(stamps)
    if axis is None:
        warn(
            f"the time stamps, such as {stamps[0]}, do not rise or could be read in more than one "
            "way; they are kept as text, and the time axis counts the rows"
        )
        return np.arange(rows, dtype=float), "", stamps.astype(str)
    return *axis, stamps.astype(str) if axis[1] else None
