"""Variables of size 1 for a map that constraints or a penalty keep away from least squares.

A `Problem` writes the map as least squares plus a correction. If the map must be far smaller than
that, the two cancel, and the solver's tolerance is larger than the map itself.
"""

from dataclasses import replace

import numpy as np

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array
from cvxrecover.solvers.problem import Problem, Whitening

_BLOCK_ROWS = 4096
# Additions can raise the error far above that of the start. So the scale of the errors is at
# least this fraction of the error of a constant map.
_LEAST_SCALE = 1e-2


def around_least_squares(problem: Problem) -> Problem:
    """`problem` scaled for additions, which can move the optimum far from least squares."""
    error = problem.scale * float(np.sqrt(problem.least_squares_errors.max()))
    scale = max(error, _LEAST_SCALE * target_range(problem))
    return replace(problem.with_every_direction(), scale=scale)


def target_range(problem: Problem) -> float:
    """The largest error of the best constant map, to a factor of two.

    If the targets are constant, it is their size instead, so that it is never 0.
    """
    first = problem.targets[0]
    largest = np.sqrt(squared_rows(problem.targets - first).max())
    return float(largest or np.linalg.norm(first) or 1)


def natural_sizes(problem: Problem) -> Array:
    """(m,): the size of a row of the matrix with which its sensor alone spans the targets."""
    size = abs(problem.readings).max(axis=0)
    variation = np.ptp(problem.readings, axis=0)
    constant = variation <= 100 * np.finfo(float).eps * size
    variation[constant] = size[constant]
    # A sensor that reads only zero shows no unit, so it gets that of the others.
    variation[size == 0] = variation.max() or 1
    return target_range(problem) / variation


def around_ridge(problem: Problem, sizes: Array, small_offset: bool) -> Problem:
    """The same problem in variables for a matrix whose rows have the `sizes` (m,) at most.

    Ridge regression takes the place of least squares, for the start and for the whitening. With
    `small_offset`, it passes through the origin, and the offset is a variable of its own.
    """
    count, width = problem.readings.shape
    centre = np.zeros(width) if small_offset else problem.whitening.centre
    base = np.zeros(problem.targets.shape[1]) if small_offset else problem.targets.mean(axis=0)
    error = target_range(problem)

    # Ridge regression by QR of the readings stacked on a unit matrix, in units where those sizes
    # and that error are 1. `projected` is Qᵀ times the targets.
    factor = np.eye(width)
    projected = np.zeros((width, len(base)))
    for rows in blocks(count, _BLOCK_ROWS):
        design = (problem.readings[rows] - centre) * (sizes / error / np.sqrt(count))
        basis, factor = np.linalg.qr(np.vstack([factor, design]))
        targets = (problem.targets[rows] - base) / np.sqrt(count)
        projected = basis.T @ np.vstack([projected, targets])
    transform = (sizes / error)[:, None] * np.linalg.inv(factor)

    whitening = Whitening(centre, transform, constant_directions=np.empty((width, 0)))
    fit = np.vstack([base - problem.targets[0], projected])
    unscaled = replace(problem, whitening=whitening, fit=fit, scale=1.0)
    largest = float(np.sqrt(unscaled.least_squares_errors.max()))
    return replace(unscaled, scale=max(largest, _LEAST_SCALE * error))
