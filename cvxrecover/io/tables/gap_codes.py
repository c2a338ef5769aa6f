"""Numbers such as -9999, which loggers and archives write where there is no reading."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.io.tables.cells import bare, numbers_in
from cvxrecover.io.tables.values import Remark

_USUAL_CODES = (
    *(-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999),  # weather archives
    -999.25,  # well logs
    *(1e20, 1e30, 1e36, 9.96921e36),  # fill values of climate models, and that of NetCDF
    *(9.9e37, -9.9e37, 9.91e37),  # overload and "not a number" of SCPI instruments
)
# These are codes in some files and true readings in others, so they are kept, with a warning.
_POSSIBLE_CODES = (9999, 99999, 999.9, 9999.9, 7999, -7999, -6999, -99.9, -99.99, -32768)

# The files of Campbell Scientific's loggers begin with the name of their format.
_CAMPBELL_FORMATS = ("TOA5", "TOACI1")
_CAMPBELL_CODES = (7999, -7999, 6999, -6999)

# A title such as "Missing value: -77" or "NODATA_value -9999".
_DECLARATION = re.compile(
    r"(?:missing|no.?data|fill)[a-z _]*[:=\s]+(-?\d+(?:\.\d+)?)$", re.IGNORECASE
)
_TITLE_CHARACTERS_JUDGED = 200


class GapCodes:
    """Turns the codes of one table into NaN, and keeps note of those that it meets.

    Args:
        titles: The rows above the table's header, which may announce codes.
        missing: The user's own codes. They replace all others, and need no remark.
    """

    def __init__(self, titles: list[list[str]], missing: Sequence[float] | None) -> None:
        if missing is None:
            self._codes = [*_USUAL_CODES, *_announced_codes(titles)]
            self._watched = [*self._codes, *_POSSIBLE_CODES]
        else:
            self._codes = list(missing)
            self._watched = []
        self._met: Counter[float] = Counter()

    def replace(self, values: Array) -> None:
        """Set each code in `values` to NaN, in place."""
        self._met.update(values[np.isin(values, self._watched)].tolist())
        values[np.isin(values, self._codes)] = np.nan

    def remarks(self) -> list[Remark]:
        """What a user should know about the codes met so far."""
        replaced = ", ".join(f"{code:g}" for code in self._met if code in self._codes)
        kept = ", ".join(f"{code:g}" for code in self._met if code not in self._codes)
        remarks = []
        if replaced:
            text = f"{replaced} taken as gaps; to keep them pass --missing none"
            remarks.append(Remark(f"replaced {replaced}", text))
        if kept:
            text = f"{kept} kept as readings; if they are gaps pass --missing"
            remarks.append(Remark(f"kept {kept}", text))
        return remarks


def _announced_codes(titles: list[list[str]]) -> list[float]:
    codes: list[float] = []
    for cells in titles:
        title = " ".join(map(bare, cells)).strip()
        first_word = re.split(r"\W+", title.strip('"'))[0]
        if first_word in _CAMPBELL_FORMATS:
            codes += _CAMPBELL_CODES
        declared = _DECLARATION.search(title[:_TITLE_CHARACTERS_JUDGED])
        if declared:
            value = numbers_in(declared[1])["."]
            # "Missing values: 12" may count them instead, so the number must look like a code.
            if value < 0 or "999" in declared[1]:
                codes.append(value)
    return codes
