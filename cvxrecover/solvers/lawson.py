"""Lawson's reweighted least squares: cheap steps that show which rows are likely to be active."""

import numpy as np
from scipy.linalg import lapack

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array

# This fraction of its trace keeps the normal matrix definite when few rows have weight.
_RIDGE = 1e-13
# This fraction of the mean is added to each squared error, since a weight of 0 would stay 0.
_ERROR_FLOOR = 1e-6
_NEGLIGIBLE_WEIGHT = 1e-7
# Rows are ranked by the weights that they would have so many steps later.
_STEPS_AHEAD = 30


def weighted_fit(design: Array, targets: Array, weights: Array) -> Array:
    """The X that minimises `Σ λ_j |u_j - a_j X|²`, for a whitened design.

    It uses the normal equations, which lose digits. So it is for finding maps, and never for
    lower bounds.
    """
    weighted = design.T * weights
    normal = weighted @ design
    normal[np.diag_indices(len(normal))] += _RIDGE * normal.trace()
    cholesky, _ = lapack.dpotrf(normal)
    inverse, _ = lapack.dtrtri(cholesky)
    return inverse @ (inverse.T @ (weighted @ targets))


def screen(design: Array, targets: Array, steps: int, keep: int) -> tuple[Array, Array]:
    """The rows that are most likely to be active, after some of Lawson's steps `λ ← λ e`.

    Args:
        design: (k, p), whitened.
        targets: (k, N), the residuals of least squares.
        steps: The number of steps.
        keep: The largest number of rows to return.

    Returns:
        The indices of the rows, and their weights.
    """
    rows = np.arange(len(design))
    errors = squared_rows(targets)
    weights = errors + _ERROR_FLOOR * errors.mean()
    weights /= weights.sum()
    for _ in range(steps):
        correction = weighted_fit(design, targets, weights)
        errors = squared_rows(targets - design @ correction)
        # The last term keeps the sum positive if the fit is exact.
        weights = weights * (errors + _ERROR_FLOOR * errors.mean() + 1e-300)
        weights /= weights.sum()

        # Dropping rows without weight makes later steps cheaper. It costs a copy of the arrays,
        # so it waits until a fifth of the rows can go.
        weighted_count = int((weights > _NEGLIGIBLE_WEIGHT).sum())
        kept = _likeliest_rows(errors, weights, max(keep, weighted_count))
        if len(kept) < 0.8 * len(rows):
            rows = rows[kept]
            design = design[kept]
            targets = targets[kept]
            errors = errors[kept]
            weights = weights[kept]

    chosen = _likeliest_rows(errors, weights, keep)
    # An active row's error tends to the weighted mean, and comes closer with every step.
    near_mean = errors[chosen] >= (1 - 8 / steps) * (weights @ errors)
    has_weight = weights[chosen] > 1e-3 / keep
    chosen = chosen[near_mean | has_weight]
    return rows[chosen], weights[chosen] / weights[chosen].sum()


def _likeliest_rows(errors: Array, weights: Array, count: int) -> Array:
    """The `count` rows of most weight some steps later, if the errors did not change."""
    with np.errstate(divide="ignore"):
        later_log_weights = np.log(weights) + _STEPS_AHEAD * np.log(errors)
    return np.argsort(-later_log_weights)[:count]
