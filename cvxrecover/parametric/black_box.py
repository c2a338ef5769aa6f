"""Any problem with `solve(y)` and `bounds`, searched without derivatives on a budget of solves."""

import time
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._checks import Array, real_array, whole_number
from cvxrecover.errors import InputError, SolverError
from cvxrecover.parametric.box import corners_and_interior, offspring, uniform, unseen
from cvxrecover.parametric.system import as_bounds, parameter_names

_LEAST_BUDGET = 10
_LEAST_SAMPLES = 5


class ParametricProblem(Protocol):
    """Fields that depend on d parameters. It may also have `names` for them."""

    @property
    def bounds(self) -> ArrayLike:
        """The lower and the upper ends of the parameters, (2, d)."""

    def solve(self, y: Array, /) -> ArrayLike:
        """The field (n,) at the parameters y (d,). NaN or `SolverError` mean that it failed."""


class BlackBox:
    """Counts the solves of a problem and keeps their results. One that fails is left out.

    Attributes:
        points, fields: The parameters (k, d) of the solves that succeeded, and their k fields.
        failed: The parameters of the others.
        remaining: The solves that are left of the budget.
        sample_count: The part of the budget that `search` spends on samples.
        out_of_time: Whether a deadline cut the last search short.
    """

    def __init__(self, problem: ParametricProblem, budget: int | None, seed: int) -> None:
        if budget is None:
            raise InputError("a black-box problem needs `budget`: the number of solves to spend")
        self._problem = problem
        self.bounds = as_bounds(problem.bounds)
        self.names = _names(problem, self.bounds.shape[1])
        self.remaining = whole_number(budget, "budget", least=_LEAST_BUDGET)
        self.sample_count = self.remaining // 3
        self.rng = np.random.default_rng([seed, 6])
        self.points = self.bounds[:0]
        self.fields: list[Array] = []
        self.failed = self.bounds[:0]
        self.out_of_time = False
        self._solving_seconds = 0.0

        # One field tells the size, so that the other input can be checked before more is spent.
        for y in [self.bounds.mean(axis=0), *uniform(self.bounds, self.sample_count, self.rng)]:
            self.solve(y[None])
            if self.fields:
                return
        raise InputError(f"the problem failed at all {len(self.failed)} parameters tried")

    @property
    def solves(self) -> int:
        return len(self.points) + len(self.failed)

    @property
    def seconds_to_solve(self) -> float:
        return self._solving_seconds / self.solves

    def solve(self, points: Array, deadline: float = np.inf, least: int = 0) -> bool:
        """Solve at the first `least` new points, and at more until `deadline`.

        Returns False if time ran out.
        """
        new = unseen(points, np.vstack([self.points, self.failed]))
        for count, y in enumerate(points[new[: self.remaining]]):
            if count >= least and time.perf_counter() > deadline:
                return False
            self._solve_at(y)
        return True

    def search(
        self,
        errors_of: Callable[[list[Array]], Array],
        rounds: int,
        spare: int = 0,
        deadline: float = np.inf,
    ) -> None:
        """Sample the box, then spend all but `spare` solves where `errors_of(fields)` is large.

        If time is shorter than the budget, it is shared among the steps in the same way.
        """

        def end_of_first(parts: int) -> float:
            now = time.perf_counter()
            return now + (deadline - now) / parts

        samples = corners_and_interior(self.bounds, self.sample_count, self.rng)
        finished = self.solve(samples, end_of_first(2), _LEAST_SAMPLES)
        for rounds_left in range(rounds, 0, -1):
            count = (self.remaining - spare) // rounds_left
            if count <= 0:
                continue
            if time.perf_counter() > deadline:
                finished = False
                break
            errors = errors_of(self.fields)
            neighbours = offspring(self.points, errors, self.bounds, count, self.rng)[0]
            finished = self.solve(neighbours, end_of_first(rounds_left), least=1)
        self.out_of_time = not finished

    def _solve_at(self, y: Array) -> None:
        self.remaining -= 1
        started = time.perf_counter()
        try:
            # Copies, since a solver may write into its argument or use its result again.
            field = real_array(self._problem.solve(y.copy()), "solve(y)").copy()
        except SolverError:
            field = np.full(1, np.nan)
        self._solving_seconds += time.perf_counter() - started
        if not np.isfinite(field).all():
            self.failed = np.vstack([self.failed, y])
            return
        expected = self.fields[0].shape if self.fields else (field.size,)
        if field.shape != expected:
            raise InputError(f"solve(y) must return vectors of one length, not {field.shape}")
        self.points = np.vstack([self.points, y])
        self.fields.append(field)


def _names(problem: ParametricProblem, count: int) -> tuple[str, ...]:
    """The problem's `names`, if they are one for each parameter. They may be something else's."""
    try:
        return parameter_names(getattr(problem, "names", ()), count)
    except (InputError, TypeError):
        return parameter_names((), count)
