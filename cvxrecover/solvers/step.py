"""What a solver hands to the loop that drives it.

A solver is a generator on a design (k, p) whose columns are orthogonal with mean square 1 and on
targets (k, N) whose largest row has norm 1. It yields ever better steps and ends when it can do
no more. Stopping, limits and the certificate are the driver's business.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from cvxrecover._checks import Array


@dataclass(frozen=True, eq=False)
class Task:
    """One problem for a solver, with a map and weights to start from and what it may spend."""

    design: Array
    targets: Array
    correction: Array
    weights: Array
    tol: float
    iterations: int | None = None
    seconds: float | None = None


@dataclass(frozen=True, eq=False)
class Step:
    """A map, dual weights, the iterations since the last step, and the solver's view of the gap."""

    correction: Array
    weights: Array
    iterations: int
    gap: float


Solver = Callable[[Task], Iterator[Step]]
