"""The state of a solve: the best bounds so far, the work done, and the limits on that work."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cvxrecover._checks import Array, positive_number, whole_number
from cvxrecover.solvers.certificate import relative_gap


@dataclass(frozen=True)
class Progress:
    """The best bounds known at one moment of a solve: an entry of `Solution.history`.

    Attributes:
        iterations: The iterations so far.
        seconds: The time since the solve began.
        upper: The largest error of the best map so far, in the units of the targets.
        lower: The best lower bound so far on the optimum, in the same units.

    Example:
        A solve starts from least squares, and ends when the two bounds meet.

        >>> x = np.linspace(-1, 1, 21)[:, None]
        >>> history = cr.solve_minimax(x, x**2, "newton").history
        >>> for entry in (history[0], history[-1]):
        ...     print(f"{entry.lower:.2f} <= optimum <= {entry.upper:.2f}")
        0.33 <= optimum <= 0.63
        0.50 <= optimum <= 0.50
    """

    iterations: int
    seconds: float
    upper: float
    lower: float


@dataclass
class SolverState:
    """The best map and the best dual weights so far, the work done, and the limits on it.

    Attributes:
        tol: The gap at which to stop.
        max_iter: The limit on `iterations`, or None.
        time_limit: The limit on the seconds since `started`, or None.
        progress: Called with each new entry of `history`.
        scale: The `scale` of the `Problem`. It takes `upper` and `lower` to the caller's units.
        started: When the solve began, by `time.perf_counter`.
        iterations: The iterations so far, of all solvers together.
        upper: The largest error of the map `correction`, over all snapshots.
        lower: The lower bound that `weights` prove.
        correction: The best X.
        rows: The indices of the snapshots that `weights` belong to.
        weights: The best dual weights.
        history: The bounds at each call of `record_progress`, in the caller's units.
    """

    tol: float
    max_iter: int | None = None
    time_limit: float | None = None
    progress: Callable[[Progress], None] | None = None
    scale: float = 1.0
    started: float = field(default_factory=time.perf_counter)
    iterations: int = 0
    upper: float = np.inf
    lower: float = 0.0
    correction: Array = field(default_factory=lambda: np.empty(0))
    rows: Array = field(default_factory=lambda: np.zeros(1, int))
    weights: Array = field(default_factory=lambda: np.ones(1))
    history: list[Progress] = field(default_factory=list)

    def __post_init__(self) -> None:
        positive_number(self.tol, "tol")
        if self.max_iter is not None:
            whole_number(self.max_iter, "max_iter")
        if self.time_limit is not None:
            positive_number(self.time_limit, "time_limit")

    @property
    def gap(self) -> float:
        return relative_gap(self.upper, self.lower)

    def update_upper(self, correction: Array, upper: float) -> None:
        """Keep this map if its largest error, `upper`, is the least so far."""
        if upper < self.upper:
            self.correction = correction
            self.upper = upper

    def update_lower(self, rows: Array, weights: Array, lower: float) -> None:
        """Keep these weights if the bound that they prove, `lower`, is the greatest so far."""
        if lower > self.lower:
            self.rows = rows
            self.weights = weights
            self.lower = lower

    def change_variables(self, scale: float) -> None:
        """Forget the map, to go on in other variables of this `scale`. The lower bound stays."""
        self.lower *= self.scale / scale
        self.scale = scale
        self.upper = np.inf

    def record_progress(self) -> None:
        """Add the present bounds to `history`, and call `progress`."""
        entry = Progress(
            iterations=self.iterations,
            seconds=time.perf_counter() - self.started,
            upper=self.scale * self.upper,
            lower=self.scale * min(self.lower, self.upper),
        )
        self.history.append(entry)
        if self.progress is not None:
            self.progress(entry)

    def iterations_left(self) -> int | None:
        """None if there is no limit."""
        if self.max_iter is None:
            return None
        return self.max_iter - self.iterations

    def seconds_left(self) -> float | None:
        """None if there is no limit."""
        if self.time_limit is None:
            return None
        return self.time_limit - (time.perf_counter() - self.started)

    def limit_reached(self) -> str:
        """The limit that has been reached, in words for a message, or "" if none has."""
        iterations = self.iterations_left()
        if iterations is not None and iterations <= 0:
            return f"its limit of {self.max_iter} iterations"
        seconds = self.seconds_left()
        if seconds is not None and seconds <= 0:
            return f"its time limit of {self.time_limit:g} s"
        return ""
