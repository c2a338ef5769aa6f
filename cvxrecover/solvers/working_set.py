"""Solve on the few snapshots that matter, scan all, add the worst, and repeat."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.solvers.certificate import lower_bound, normalised_weights, upper_bound
from cvxrecover.solvers.lawson import screen
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.state import SolverState
from cvxrecover.solvers.step import Solver, Step, Task

# Lawson's steps run on at least so many of the rows that least squares fits worst.
_LEAST_SCREENED = 2000
# With very many snapshots, at least so many of the worst are scanned more often than the rest.
_LEAST_SHORTLIST = 5000
# A row is nearly active if its squared error is above these fractions of the largest in the set.
_KEEP_ABOVE = 0.8
_ADD_ABOVE = 0.9
# The set does not determine a direction whose singular value is below this fraction of the first.
_RANK_TOLERANCE = 1e-9
# Least squares on the set is exact if its largest error is below this.
_EXACT_FIT = 1e-13


@dataclass(frozen=True, eq=False)
class _SetResult:
    """The map that was found on the set `rows`, their dual weights, and the bound from those.

    `iterations` is the count since the solve began. It is here so that it reaches all MPI ranks.
    """

    rows: Array
    correction: Array
    weights: Array
    lower: float
    iterations: int


def first_set(problem: Problem, steps: int, size: int, state: SolverState) -> tuple[Array, Array]:
    """The rows to start from, and their weights.

    Args:
        problem: The problem on all rows.
        steps: The number of Lawson's steps that choose a new set.
        size: The largest size of a new set. If it covers all rows, they are all returned.
        state: If it holds a set from a warm start or an earlier solver, that set is used again.
    """
    if size >= len(problem):
        weights = np.zeros(len(problem))
        weights[state.rows] = state.weights
        return np.arange(len(problem)), weights
    if 1 < len(state.rows) < len(problem):
        return state.rows, state.weights
    candidates = _indices_of_largest(problem.least_squares_errors, max(_LEAST_SCREENED, 8 * size))
    design, targets = problem.rows(candidates)
    chosen, weights = screen(design, targets, steps, size)
    return candidates[chosen], weights


def next_set(
    errors: Array, rows: Array, weights: Array, may_drop: bool
) -> tuple[Array, Array] | None:
    """Add the rows with the largest errors to the set, and drop those that are far from active.

    Args:
        errors: The squared errors of all rows.
        rows: The present set, as indices into `errors`.
        weights: The dual weights of those rows.
        may_drop: Allow it only while the lower bound rises, which rules out cycles.

    Returns:
        The new rows and their weights, or None if no row outside the set has a larger error.
    """
    largest_inside = errors[rows].max()
    errors_outside = errors.copy()
    errors_outside[rows] = -1
    if errors_outside.max() <= largest_inside:
        return None

    if may_drop:
        errors_inside = errors[rows]
        active = weights > 1e-3 / len(rows)
        nearly_active = errors_inside > _KEEP_ABOVE * largest_inside
        # Very many rows can be nearly active, so their number is limited. Active rows come first.
        priority = np.where(active, np.inf, errors_inside)
        kept = _indices_of_largest(priority, int(1.5 * active.sum()) + 10)
        kept = kept[active[kept] | nearly_active[kept]]
        rows = rows[kept]
        weights = weights[kept]

    added = _indices_of_largest(errors_outside, max(10, len(rows) // 2))
    added = added[errors_outside[added] > _ADD_ABOVE * largest_inside]
    rows = np.concatenate([rows, added])
    weights = np.concatenate([weights, np.zeros(len(added))])
    return rows, weights


def exchange(
    problem: Problem, solver: Solver, rows: Array, weights: Array, state: SolverState
) -> None:
    """Run `solver` on better and better sets of rows, until the gap over all rows closes.

    The first set is `rows`, with these `weights`. The result is left in `state`. Under MPI, the
    first rank solves and reads the clock, and all ranks share the scans.
    """
    communicator = problem.communicator
    correction = state.correction
    shortlist = np.empty(0, int)
    while state.gap > state.tol and not communicator.lead(state.limit_reached):
        previous_lower = state.lower
        result = communicator.lead(
            partial(_exchange_within, shortlist, problem, solver, rows, weights, correction, state)
        )
        correction = result.correction
        errors = problem.squared_errors(correction)
        state.iterations = result.iterations
        state.update_upper(correction, float(np.sqrt(errors.max())))
        state.update_lower(result.rows, result.weights, result.lower)
        state.record_progress()

        lower_rose = result.lower > previous_lower * (1 + state.tol)
        new_set = next_set(errors, result.rows, result.weights, may_drop=lower_rose)
        if new_set is None:  # no other row is worse, so this solver can do no better
            return
        rows, weights = new_set
        if len(problem) >= 4 * _LEAST_SHORTLIST:
            worst = _indices_of_largest(errors, max(_LEAST_SHORTLIST, len(problem) // 50))
            shortlist = np.union1d(rows, worst)


def _exchange_within(
    shortlist: Array,
    problem: Problem,
    solver: Solver,
    rows: Array,
    weights: Array,
    correction: Array,
    state: SolverState,
) -> _SetResult:
    """Exchange rows within a `shortlist`, which saves scans of all rows.

    The shortlist is sorted and contains `rows`. If it is empty instead, there is just one solve.
    """
    design, targets = problem.rows(shortlist)
    best_lower = state.lower
    while True:
        result = _solve_on_set(problem, solver, rows, weights, correction, state)
        correction = result.correction
        errors = squared_rows(targets - design @ correction)
        closed = errors.max(initial=0) <= (result.lower * (1 + state.tol)) ** 2
        if closed or state.limit_reached():
            return result

        positions = np.searchsorted(shortlist, rows)
        lower_rose = result.lower > best_lower * (1 + state.tol)
        new_set = next_set(errors, positions, result.weights, may_drop=lower_rose)
        if new_set is None:
            return result
        positions, weights = new_set
        rows = shortlist[positions]
        best_lower = max(result.lower, best_lower)


def _solve_on_set(
    problem: Problem, solver: Solver, rows: Array, weights: Array, start: Array, state: SolverState
) -> _SetResult:
    """Run `solver` on `rows`, from the map `start` and these `weights`.

    The rows are preconditioned again, as the whole problem was. Directions of the map that they
    do not determine keep their value. If that harms other rows, the next scan adds those.
    """
    design, targets = problem.rows(rows)
    weights = normalised_weights(weights)
    local_design, transform = _orthogonalised(design)
    residuals = targets - design @ start
    fit = local_design.T @ residuals / len(rows)
    residuals -= local_design @ fit
    scale = float(np.sqrt(squared_rows(residuals).max()))
    if scale < _EXACT_FIT:
        return _SetResult(rows, start + transform @ fit, weights, 0.0, state.iterations)

    def result_of(step: Step) -> _SetResult:
        """The step in the variables of `problem`, with a lower bound from the data."""
        correction = start + transform @ (fit + scale * step.correction)
        step_weights = normalised_weights(step.weights)
        lower = lower_bound(design, targets, step_weights)
        return _SetResult(rows, correction, step_weights, lower, state.iterations)

    task = Task(
        design=local_design,
        targets=residuals / scale,
        correction=-fit / scale,  # this is `start` in the local variables
        weights=weights,
        tol=state.tol / 2,  # the other half is for the rows outside the set
        iterations=state.iterations_left(),
        seconds=state.seconds_left(),
    )
    # If the set has all rows, each step's bounds hold for the whole problem. Under MPI they are
    # not recorded, since only this rank would know them.
    record_steps = len(rows) == len(problem) and problem.communicator.size == 1
    best = Step(task.correction, task.weights, iterations=0, gap=np.inf)
    for step in solver(task):
        state.iterations += step.iterations
        if step.gap <= best.gap:
            best = step
        if best.gap <= task.tol or state.limit_reached():
            break
        if record_steps:
            result = result_of(step)
            state.update_upper(result.correction, upper_bound(design, targets, result.correction))
            state.update_lower(rows, result.weights, result.lower)
            state.record_progress()
    return result_of(best)


def _orthogonalised(design: Array) -> tuple[Array, Array]:
    """`design @ transform`, whose columns are orthogonal with mean square 1, and `transform`."""
    root_count = np.sqrt(len(design))
    left, singular_values, right = np.linalg.svd(design / root_count, full_matrices=False)
    kept = singular_values > _RANK_TOLERANCE * singular_values[0]
    transform = right[kept].T / singular_values[kept]
    return left[:, kept] * root_count, transform


def _indices_of_largest(values: Array, count: int) -> Array:
    """The places of the `count` largest values, in no particular order."""
    if count >= len(values):
        return np.arange(len(values))
    return np.argpartition(values, -count)[-count:]
