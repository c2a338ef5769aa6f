"""The work of `cvxrecover predict`: predict block by block, and tell of gaps and unusual rows."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.cli.console import note
from cvxrecover.errors import RowsWarning
from cvxrecover.estimators.recovery import Recovery
from cvxrecover.io.contents import Block, spans
from cvxrecover.io.readings import Readings
from cvxrecover.validation.unusual import Diagnosis

_ROWS_IN_JSON = 100
_LISTED_IN_TEXT = 5  # rows or sensors
# Room for this many fields is allowed for each row: the field, its bound, and their copies.
_FIELDS_PER_ROW = 4


@dataclass
class _FlaggedRows:
    """How many rows are of some kind, and the numbers of the first ones."""

    count: int = 0
    first: list[int] = field(default_factory=list)

    def add(self, flags: Array, first_row: int) -> None:
        """Count the mask `flags` of a block that begins at `first_row`."""
        numbers = first_row + np.flatnonzero(flags)
        self.count += len(numbers)
        room = _ROWS_IN_JSON - len(self.first)
        self.first += numbers[:room].tolist()

    def in_words(self, total: int) -> str:
        numbers = ", ".join(str(row) for row in self.first[:_LISTED_IN_TEXT])
        if self.count > _LISTED_IN_TEXT:
            numbers += ", …"
        return f"{self.count:,} of {total:,} rows ({numbers}; counted from 0)"


class PredictionRun:
    """Predicts a log of any length, and keeps count of what the user should be told.

    Args:
        recovery: The model.
        level: That of the error bounds, or None for no bounds.
        live: Whether rows arrive one at a time. The user is then told at once, not at the end.

    Attributes:
        rows: The number of rows so far.
    """

    def __init__(self, recovery: Recovery, level: float | None, live: bool) -> None:
        self.recovery = recovery
        self.level = level
        self.rows = 0
        self._live = live
        self._bounds_kind: str | None = None
        self._rows_with_gaps = 0
        self._gaps_by_sensor: Counter[str] = Counter()
        self._suspects: Counter[str] = Counter()
        self._empty = _FlaggedRows()
        self._unusual = _FlaggedRows()

    def predict(self, parts: Iterable[Readings]) -> Iterator[tuple[Block, Diagnosis]]:
        """The results in blocks that fit in memory, each with `Recovery.check` of its rows."""
        for part in parts:
            for start, stop in spans(len(part.values), _FIELDS_PER_ROW * self.recovery.size):
                readings = part.values[start:stop]
                times = None if part.times is None else part.times[start:stop]
                with warnings.catch_warnings():
                    # These would come for each block, and would number the rows within it.
                    warnings.simplefilter("ignore", RowsWarning)
                    block = self._predict_block(readings, times)
                    diagnosis = self.recovery.check(readings)
                self._count(readings, diagnosis)
                yield block, diagnosis

    def tell_totals(self) -> None:
        """Say on standard error how many rows had gaps, were empty or were unusual."""
        if self._live:
            return
        if self._gaps_by_sensor:
            commonest = self._gaps_by_sensor.most_common(_LISTED_IN_TEXT)
            sensors = ", ".join(f"{name} in {count:,}" for name, count in commonest)
            note(
                f"note: {self._rows_with_gaps:,} of {self.rows:,} rows lack a sensor "
                f"({sensors}); they were rebuilt from the others"
            )
        if self._empty.count:
            rows = self._empty.in_words(self.rows)
            note(f"warning: {rows} have no reading, so their fields are NaN")
        if self._unusual.count:
            rows = self._unusual.in_words(self.rows)
            suspect = max(self._suspects, key=lambda name: self._suspects[name], default=None)
            note(
                f"warning: {rows} are unlike any training state, so the error bounds may not "
                f"hold for them{_advice(suspect)}"
            )

    def summary(self) -> dict[str, object]:
        """The counts, for `--json`."""
        bounds = None if self.level is None else {"level": self.level, "kind": self._bounds_kind}
        return {
            "rows": self.rows,
            "bounds": bounds,
            "gaps": {"rows": self._rows_with_gaps, "by_sensor": dict(self._gaps_by_sensor)},
            "empty": {"rows": self._empty.count, "first": self._empty.first},
            "unusual": {
                "rows": self._unusual.count,
                "first": self._unusual.first,
                "suspects": dict(self._suspects),
            },
        }

    def _predict_block(self, readings: Array, times: Array | None) -> Block:
        if self.level is None:
            return Block(self.recovery.predict(readings), times)
        fields, bounds = self.recovery.predict(readings, return_bounds=True, level=self.level)
        if not np.isnan(readings).all():  # without any reading there are no bounds to describe
            self._bounds_kind = bounds.kind
        return Block(fields, times, bounds.pointwise, bounds.norm)

    def _count(self, readings: Array, diagnosis: Diagnosis) -> None:
        absent = np.isnan(readings)
        empty = absent.all(axis=1)
        gaps = absent[~empty]  # an empty row counts as that only
        counts = zip(self.recovery.sensor_names, gaps.sum(axis=0).tolist(), strict=True)
        gaps_by_sensor = {name: count for name, count in counts if count}
        if self._live:
            self._tell_of_row(bool(empty[0]), gaps_by_sensor, diagnosis)

        self._rows_with_gaps += int(gaps.any(axis=1).sum())
        self._gaps_by_sensor.update(gaps_by_sensor)
        self._suspects.update(name for name in diagnosis.suspect if name)
        self._empty.add(empty, self.rows)
        self._unusual.add(diagnosis.unusual, self.rows)
        self.rows += len(readings)

    def _tell_of_row(self, is_empty: bool, absent: Iterable[str], diagnosis: Diagnosis) -> None:
        """Tell of a block of one row. A sensor's absence is told only the first time."""
        if is_empty:
            note(f"warning: row {self.rows} has no reading, so its field is NaN")
        newly_absent = [name for name in absent if name not in self._gaps_by_sensor]
        if newly_absent:
            note(f"note: row {self.rows} is the first without {', '.join(newly_absent)}")
        if diagnosis.unusual[0]:
            advice = _advice(diagnosis.suspect[0])
            note(f"warning: row {self.rows} is unlike any training state{advice}")


def _advice(suspect: str | None) -> str:
    return f"; check {suspect}" if suspect else ""
