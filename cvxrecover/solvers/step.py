"""The interface between a solver and the loop that drives it.

A solver is a generator. It takes a `Task`, yields `Step`s, and ends when it can improve no more.
The driver decides when to stop, applies the limits and computes the certificate.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from cvxrecover._checks import Array


@dataclass(frozen=True, eq=False)
class Task:
    """The problem `min_X max_j |u_j - a_j X|` on k rows, preconditioned for a solver.

    Attributes:
        design: (k, p). Its columns are orthogonal, with mean square 1.
        targets: (k, N). Its largest row has norm 1.
        correction: (p, N), the X to start from.
        weights: (k,), the dual weights to start from.
        tol: The gap at which the driver will stop.
        iterations: The iterations that are left, or None for no limit.
        seconds: The time that is left, or None for no limit.
    """

    design: Array
    targets: Array
    correction: Array
    weights: Array
    tol: float
    iterations: int | None = None
    seconds: float | None = None


@dataclass(frozen=True, eq=False)
class Step:
    """What a solver has found so far.

    Attributes:
        correction: (p, N), the map X.
        weights: (k,), the dual weights.
        iterations: The number of iterations since the previous step.
        gap: The solver's own estimate of `1 - lower / upper` on the rows of the task.
    """

    correction: Array
    weights: Array
    iterations: int
    gap: float


Solver = Callable[[Task], Iterator[Step]]
