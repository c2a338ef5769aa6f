"""The account of a solve: the best bounds so far, their cost, and the limits on that cost."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cvxrecover._checks import Array, positive_number, whole_number
from cvxrecover.solvers.certificate import relative_gap


@dataclass(frozen=True)
class Progress:
    """The best bounds known after so many iterations and seconds."""

    iterations: int
    seconds: float
    upper: float
    lower: float


@dataclass
class SolverState:
    """The best map and the best weights so far, what they cost, and the limits on that.

    Bounds are on the scale of the `Problem`, whose `scale` takes them back to the caller's units.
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

    def restart(self, scale: float) -> None:
        """Forget the map, to go on in other variables of this `scale`. The lower bound stays."""
        self.lower *= self.scale / scale
        self.scale = scale
        self.upper = np.inf

    def offer_map(self, correction: Array, upper: float) -> None:
        if upper < self.upper:
            self.correction, self.upper = correction, upper

    def offer_weights(self, rows: Array, weights: Array, lower: float) -> None:
        if lower > self.lower:
            self.rows, self.weights, self.lower = rows, weights, lower

    def record(self) -> None:
        bounds = self.scale * self.upper, self.scale * min(self.lower, self.upper)
        self.history.append(Progress(self.iterations, time.perf_counter() - self.started, *bounds))
        if self.progress is not None:
            self.progress(self.history[-1])

    @property
    def gap(self) -> float:
        return relative_gap(self.upper, self.lower)

    def remaining(self) -> tuple[int | None, float | None]:
        """Iterations and seconds left; None where there is no limit."""
        spent = time.perf_counter() - self.started
        return (
            None if self.max_iter is None else self.max_iter - self.iterations,
            None if self.time_limit is None else self.time_limit - spent,
        )

    def limit_reached(self) -> str:
        iterations, seconds = self.remaining()
        if iterations is not None and iterations <= 0:
            return f"its limit of {self.max_iter} iterations"
        if seconds is not None and seconds <= 0:
            return f"its time limit of {self.time_limit:g} s"
        return ""
