"""The two iterations that the paper compares, for study: both are slow.

Neither needs a preconditioned problem, so both can run on the readings and targets as given.
"""

from collections.abc import Iterator

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover.solvers.certificate import lower_bound, relative_gap, simplex
from cvxrecover.solvers.chambolle_pock import project_epigraph
from cvxrecover.solvers.step import Step, Task


def plain_chambolle_pock(task: Task) -> Iterator[Step]:
    """Algorithm 1 of the paper: equal steps, `t = 1` and the duals `L(X, t)` at the start."""
    design, targets, correction = task.design, task.targets, task.correction
    step = 0.99 / max(np.sqrt(len(design)), np.linalg.norm(design, 2))
    level, duals, weights = 1.0, design @ correction, -np.ones(len(design))
    leading, leading_level = correction, level
    for count in _strides(task):
        for _ in range(count):
            points = duals / step + design @ leading - targets
            heights = leading_level - weights / step
            factors, projected = project_epigraph(squared_rows(points), heights)
            duals, weights = points * (step * (1 - factors))[:, None], step * (projected - heights)
            move, rise = -step * (design.T @ duals), step * (weights.sum() - 1)
            correction, level = correction + move, level + rise
            leading, leading_level = correction + move, level + rise
        yield _judged(task, Step(correction, simplex(weights), count, np.inf))


def subgradient(task: Task) -> Iterator[Step]:
    """Steps of length `c/√k` against the gradient of the worst snapshot's error.

    The weights are the step lengths that each snapshot has had.
    """
    design, targets, correction = task.design, task.targets, task.correction
    best, least = correction, np.inf
    weights, taken = np.zeros(len(design)), 0
    squares = squared_rows(design)
    # The first step removes half of the worst error.
    length = 0.5 * np.sqrt(squared_rows(targets - design @ correction).max())
    for count in _strides(task):
        for _ in range(count):
            residuals = targets - design @ correction
            errors = squared_rows(residuals)
            worst, taken = int(errors.argmax()), taken + 1
            if errors[worst] < least:
                best, least = correction, errors[worst]
            step = length / np.sqrt(taken) / squares[worst]
            direction = residuals[worst] / (np.sqrt(errors[worst]) or 1.0)
            correction = correction + step * np.outer(design[worst], direction)
            weights[worst] += step
        yield _judged(task, Step(best, simplex(weights), count, np.inf))


def _strides(task: Task) -> Iterator[int]:
    """Iterations between reports: evenly spaced on a logarithmic axis, at most 200."""
    total, done = task.iterations or (np.inf if task.seconds else 10_000), 0
    while done < total:
        count = int(min(1 + done // 8, 200, total - done))
        done += count
        yield count


def _judged(task: Task, step: Step) -> Step:
    upper = np.sqrt(squared_rows(task.targets - task.design @ step.correction).max())
    gap = relative_gap(upper, lower_bound(task.design, task.targets, step.weights))
    return Step(step.correction, step.weights, step.iterations, gap)
