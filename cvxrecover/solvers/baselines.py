"""The two iterations that the paper compares, for study: both are slow.

Neither needs a preconditioned problem, so both can run on the readings and targets as given.
"""

from collections.abc import Iterator

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.solvers.certificate import (
    lower_bound,
    normalised_weights,
    relative_gap,
    uniform_weights,
    upper_bound,
)
from cvxrecover.solvers.chambolle_pock import STEP_MARGIN, project_epigraph
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.solution import Solution
from cvxrecover.solvers.state import SolverState
from cvxrecover.solvers.step import Solver, Step, Task

_DEFAULT_ITERATIONS = 10_000  # if there is no limit on iterations or time
_LONGEST_REPORT_INTERVAL = 200


def plain_chambolle_pock(task: Task) -> Iterator[Step]:
    """Algorithm 1 of the paper: equal steps, with `t = 1` and the duals `L(X, t)` at the start.

    The symbols are those of the module `chambolle_pock`.
    """
    design = task.design
    operator_norm = max(np.sqrt(len(design)), np.linalg.norm(design, 2))
    step = STEP_MARGIN / operator_norm
    correction = task.correction
    level = 1.0
    duals = design @ correction
    weights = -np.ones(len(design))
    extrapolated = correction
    extrapolated_level = level
    for count in _report_intervals(task):
        for _ in range(count):
            # The dual step. Moreau's identity turns its proximal map into a projection.
            points = duals / step + design @ extrapolated - task.targets
            heights = extrapolated_level - weights / step
            factors, projected_heights = project_epigraph(squared_rows(points), heights)
            duals = points * (step * (1 - factors))[:, None]
            weights = step * (projected_heights - heights)

            # The primal step, and the same step again for the extrapolation.
            change = -step * (design.T @ duals)
            level_change = step * (weights.sum() - 1)
            correction = correction + change
            level = level + level_change
            extrapolated = correction + change
            extrapolated_level = level + level_change
        yield _step_with_gap(task, correction, weights, count)


def subgradient(task: Task) -> Iterator[Step]:
    """Steps of length `c/√k` against the gradient of the worst snapshot's error.

    A snapshot's dual weight is in proportion to the sum of the steps that were taken for it.
    """
    design = task.design
    squared_norms = squared_rows(design)
    correction = task.correction
    best = correction
    least_error = np.inf
    weights = np.zeros(len(design))
    iteration = 0
    # The first step removes half of the worst error.
    first_length = 0.5 * upper_bound(design, task.targets, correction)
    for count in _report_intervals(task):
        for _ in range(count):
            iteration += 1
            residuals = task.targets - design @ correction
            errors = squared_rows(residuals)
            worst = int(errors.argmax())
            if errors[worst] < least_error:
                best = correction
                least_error = errors[worst]
            step = first_length / np.sqrt(iteration) / squared_norms[worst]
            direction = residuals[worst] / (np.sqrt(errors[worst]) or 1.0)
            correction = correction + step * np.outer(design[worst], direction)
            weights[worst] += step
        yield _step_with_gap(task, best, weights, count)


# The solvers for `precondition=False`.
PLAIN_SOLVERS: dict[str, Solver] = {
    "chambolle-pock": plain_chambolle_pock,
    "subgradient": subgradient,
}


def solve_without_preconditioning(
    problem: Problem, name: str, start: tuple[Array, Array], state: SolverState
) -> Solution:
    """Run one of `PLAIN_SOLVERS` on all rows as given, from the map `start = (matrix, offset)`.

    The solver's variable is the offset stacked on the matrix, in the caller's units. Only the
    certificate uses the preconditioned `problem`.
    """
    matrix, offset = start
    task = Task(
        design=np.column_stack([np.ones(len(problem)), problem.readings]),
        targets=problem.targets,
        correction=np.vstack([offset, matrix]),
        weights=uniform_weights(len(problem)),
        tol=state.tol,
        iterations=state.iterations_left(),
        seconds=state.seconds_left(),
    )
    all_rows = np.arange(len(problem))
    design, targets = problem.rows(all_rows)

    def update_bounds(stacked_map: Array, weights: Array) -> None:
        correction = problem.correction(matrix=stacked_map[1:], offset=stacked_map[0])
        state.update_upper(correction, problem.largest_error(correction))
        state.update_lower(all_rows, weights, lower_bound(design, targets, weights))
        state.record_progress()

    update_bounds(task.correction, task.weights)
    for step in PLAIN_SOLVERS[name](task):
        state.iterations += step.iterations
        update_bounds(step.correction, step.weights)
        if state.gap <= state.tol or state.limit_reached():
            break
    return Solution.of(problem, state, name, converged=state.gap <= state.tol)


def _report_intervals(task: Task) -> Iterator[int]:
    """The numbers of iterations between reports, which are evenly spaced on a logarithmic axis."""
    total: float = _DEFAULT_ITERATIONS
    if task.iterations:
        total = task.iterations
    elif task.seconds:
        total = np.inf
    done = 0
    while done < total:
        count = int(min(1 + done // 8, _LONGEST_REPORT_INTERVAL, total - done))
        done += count
        yield count


def _step_with_gap(task: Task, correction: Array, weights: Array, iterations: int) -> Step:
    weights = normalised_weights(weights)
    upper = upper_bound(task.design, task.targets, correction)
    lower = lower_bound(task.design, task.targets, weights)
    return Step(correction, weights, iterations, relative_gap(upper, lower))
