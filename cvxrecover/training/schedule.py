"""How `time_limit` is shared among the steps of a fit that makes its own snapshots."""

import time
from dataclasses import dataclass, replace

import numpy as np

from cvxrecover.training.settings import Settings

# The fewest held-out errors that give a bound at level 0.95.
LEAST_HELD_OUT = 19


@dataclass(frozen=True)
class Schedule:
    """Deadlines, as values of `time.perf_counter`. Without a `limit` they are all infinite.

    The last `reserved` seconds are kept for the held-out solves.
    """

    start: float
    limit: float = np.inf
    reserved: float = 0.0

    @classmethod
    def of(cls, settings: Settings, held_out_seconds: float) -> "Schedule":
        limit = settings.time_limit or np.inf
        return cls(settings.clock_start, limit, min(held_out_seconds, limit / 3))

    def after(self, fraction: float) -> float:
        """The moment at which this fraction of the time that is not reserved is spent."""
        return self.start + fraction * (self.limit - self.reserved)

    def held_out_deadline(self) -> float:
        """Held-out solves that cost little are all made, even if an earlier step ran over."""
        return max(self.start + self.limit, time.perf_counter() + self.limit / 5)

    def hurried(self, settings: Settings) -> Settings:
        """Settings under which a training leaves the reserved time unspent."""
        return replace(settings, started=self.start - self.reserved)

    @property
    def words(self) -> str:
        return f"time_limit={self.limit:g}"

    def caveats(self, held: int, wanted: int) -> tuple[str, ...]:
        """What to say at the end of a fit that made `held` of the `wanted` held-out solves."""
        caveats = []
        if held < wanted:
            caveats.append(
                f"{self.words} left time for {held} of {wanted} held-out solves, so the error "
                "bounds rest on fewer errors; allow more time"
            )
        spent = time.perf_counter() - self.start
        if spent > 1.25 * self.limit:
            caveats.append(
                f"the fit took {spent:.2g} s in spite of {self.words}: the first solves, one "
                f"training and {min(wanted, LEAST_HELD_OUT)} held-out solves cannot be left out"
            )
        return tuple(caveats)
