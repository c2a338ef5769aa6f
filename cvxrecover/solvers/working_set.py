"""Solve on the few snapshots that matter, scan all, add the worst, and repeat."""

from functools import partial

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.solvers.certificate import lower_bound, simplex
from cvxrecover.solvers.lawson import screen
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.state import SolverState
from cvxrecover.solvers.step import Solver, Step, Task

_SHORTLIST = 5000


def first_set(problem: Problem, steps: int, size: int, state: SolverState) -> tuple[Array, Array]:
    """Rows to start from, with weights: those of the ledger if it knows a set, or else `size`
    of those that least squares fits worst, screened by Lawson's steps."""
    if 1 < len(state.rows) < len(problem) and size < len(problem):
        return state.rows, state.weights
    if size >= len(problem):
        weights = np.zeros(len(problem))
        weights[state.rows] = state.weights
        return np.arange(len(problem)), weights
    pool = _largest(problem.least_squares_errors, max(2000, 8 * size))
    rows, weights = screen(*problem.rows(pool), steps, size)
    return pool[rows], weights


def exchange(
    problem: Problem, solver: Solver, rows: Array, weights: Array, state: SolverState
) -> None:
    """Run `solver` on ever better sets of rows, until the certificate over all rows closes."""
    communicator, correction, shortlist = problem.communicator, state.correction, rows[:0]
    while state.gap > state.tol and not communicator.lead(state.limit_reached):
        previous = state.lower
        work = partial(_solve_among, problem, solver, rows, weights, correction, shortlist, state)
        rows, (correction, weights, lower, state.iterations) = communicator.lead(work)
        errors = problem.squared_errors(correction)
        state.offer_map(correction, float(np.sqrt(errors.max())))
        state.offer_weights(rows, weights, lower)
        state.record()
        grown = next_set(errors, rows, weights, may_drop=lower > previous * (1 + state.tol))
        if grown is None:  # no other row is worse, so the solver has given all that it can
            return
        rows, weights = grown
        if len(problem) >= 4 * _SHORTLIST:
            shortlist = np.union1d(rows, _largest(errors, max(_SHORTLIST, len(problem) // 50)))


def _solve_among(
    problem: Problem,
    solver: Solver,
    rows: Array,
    weights: Array,
    correction: Array,
    shortlist: Array,
    state: SolverState,
) -> tuple[Array, tuple[Array, Array, float, int]]:
    """Exchange rows within a `shortlist`, which spares scans of all. Returns the last rows too."""
    design, targets = problem.rows(shortlist)
    previous = state.lower
    while True:
        found = _solve_on(problem, solver, rows, weights, correction, state)
        correction, weights, lower, _ = found
        errors = squared_rows(targets - design @ correction)
        if errors.max(initial=0) <= (lower * (1 + state.tol)) ** 2 or state.limit_reached():
            return rows, found
        places = np.searchsorted(shortlist, rows)
        grown = next_set(errors, places, weights, may_drop=lower > previous * (1 + state.tol))
        if grown is None:
            return rows, found
        rows, weights, previous = shortlist[grown[0]], grown[1], max(lower, previous)


def next_set(
    errors: Array, rows: Array, weights: Array, may_drop: bool
) -> tuple[Array, Array] | None:
    """Add the rows that err most and drop the slack ones; None if no other row errs more.

    Dropping is allowed only while the lower bound rises, which rules out cycles.
    """
    level = errors[rows].max()
    others = errors.copy()
    others[rows] = -1
    if others.max() <= level:
        return None
    if may_drop:
        active = weights > 1e-3 / len(rows)
        # Near ties can be legion, so only so many of them stay.
        closest = _largest(np.where(active, np.inf, errors[rows]), int(1.5 * active.sum()) + 10)
        kept = closest[active[closest] | (errors[rows][closest] > 0.8 * level)]
        rows, weights = rows[kept], weights[kept]
    added = _largest(others, max(10, len(rows) // 2))
    added = added[others[added] > 0.9 * level]
    return np.concatenate([rows, added]), np.concatenate([weights, np.zeros(len(added))])


def _solve_on(
    problem: Problem, solver: Solver, rows: Array, weights: Array, start: Array, state: SolverState
) -> tuple[Array, Array, float, int]:
    """The map, weights and lower bound that `solver` finds on `rows`, and the iterations so far.

    The rows are preconditioned afresh. Directions of the map that they do not determine keep
    their value; if that harms other rows, the next scan adds those.
    """
    design, targets = problem.rows(rows)
    axes, spread, directions = np.linalg.svd(design / np.sqrt(len(rows)), full_matrices=False)
    seen = spread > 1e-9 * spread[0]
    local, back = axes[:, seen] * np.sqrt(len(rows)), directions[seen].T / spread[seen]
    residuals = targets - design @ start
    fit = local.T @ residuals / len(rows)
    residuals -= local @ fit
    scale = float(np.sqrt(squared_rows(residuals).max()))
    if scale < 1e-13:
        return start + back @ fit, simplex(weights), 0.0, state.iterations

    def certified(step: Step) -> tuple[Array, Array, float]:
        dual = simplex(step.weights)
        correction = start + back @ (fit + scale * step.correction)
        return correction, dual, lower_bound(design, targets, dual)

    whole = len(rows) == len(problem)
    tol = state.tol / 2
    task = Task(local, residuals / scale, -fit / scale, simplex(weights), tol, *state.remaining())
    best = Step(task.correction, task.weights, 0, np.inf)
    for step in solver(task):
        state.iterations += step.iterations
        best = step if step.gap <= best.gap else best
        if best.gap <= tol or state.limit_reached():
            break
        if (
            whole and problem.communicator.size == 1
        ):  # each step's bounds hold for all rows: show them
            correction, dual, lower = certified(step)
            upper = np.sqrt(squared_rows(targets - design @ correction).max())
            state.offer_map(correction, float(upper))
            state.offer_weights(rows, dual, lower)
            state.record()
    return *certified(best), state.iterations


def _largest(values: Array, count: int) -> Array:
    if count >= len(values):
        return np.arange(len(values))
    return np.argpartition(values, -count)[-count:]
