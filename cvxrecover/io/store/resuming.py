"""A store as a run sees it that is going to write to it."""

from typing import Any

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.geometry.layout import Layout
from cvxrecover.io.store.format import DONE, FAILED, PENDING
from cvxrecover.io.store.reader import Store
from cvxrecover.io.store.rows import StoredRows
from cvxrecover.sensors.functionals import Sensors


class ResumedStore(Store):
    """A `Store`, with what a run needs to compare itself with it and to find the work left.

    A sample's number is its row in `planned`. Unlike a `Store`'s own members, these warn of nothing
    and complete nothing: they give what was written.
    """

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that `create_store` was given."""
        return self._settings

    @property
    def stored_layout(self) -> Layout:
        """The layout, which lacks its elements if an earlier release wrote it."""
        return self._stored_layout

    @property
    def stored_sensors(self) -> Sensors | None:
        return self._entry("sensors")

    @property
    def first_finished_sample(self) -> int | None:
        """The lowest number of a sample that has a snapshot, or None if none has."""
        finished = np.flatnonzero(self._status == DONE)
        return int(finished[0]) if len(finished) > 0 else None

    def snapshot_of(self, sample: int) -> Array:
        """The snapshot (n,) of a finished sample."""
        return StoredRows(self.path, self._values, np.array([sample]))[0]

    def samples_to_solve(self, retry: bool = False) -> Array:
        """The numbers of the pending samples, and if `retry`, of the failed ones too."""
        statuses = (PENDING, FAILED) if retry else (PENDING,)
        return np.flatnonzero(np.isin(self._status, statuses))
