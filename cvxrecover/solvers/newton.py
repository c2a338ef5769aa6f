"""Newton's method on the dual: a predictor-corrector interior-point method on the simplex.

`φ(λ) = min_X Σ λ_j |u_j - a_j X|²` is concave. Its gradient is the squared errors `e` of the
weighted fit, and its Hessian is `-2 (A (AᵀΛA)⁻¹ Aᵀ) ∘ (R Rᵀ)` with the residuals as rows of R.
At its maximum `e + s = t` and `λ s = 0`, for slacks `s ≥ 0` and the squared optimum `t`.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas, lapack

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.solvers.certificate import relative_gap
from cvxrecover.solvers.step import Step, Task

_MOST_STEPS = 100


def newton(task: Task) -> Iterator[Step]:
    count, width = task.design.shape
    weights = 0.7 * task.weights + 0.3 / count
    # `whitened = design @ transform` is kept orthonormal in the current weights. Updating it step
    # by step keeps every factorisation well conditioned while the weights spread over 16 decades.
    whitened, transform = task.design, np.eye(width)
    residuals, correction = task.targets, np.zeros_like(task.correction)
    slacks = None
    for _ in range(_MOST_STEPS):
        weighted = whitened.T * weights
        factor, failed = lapack.dpotrf(weighted @ whitened)
        if failed:
            return
        inverse = lapack.dtrtri(factor)[0]
        whitened, transform = whitened @ inverse, transform @ inverse
        update = inverse.T @ (weighted @ residuals)
        residuals, correction = residuals - whitened @ update, correction + transform @ update
        errors = squared_rows(residuals)
        largest, mean = errors.max(), weights @ errors
        yield Step(correction, weights, 1, relative_gap(np.sqrt(largest), np.sqrt(mean)))

        if slacks is None:
            slacks = largest - errors + 0.1 * (largest - mean)
        if weights @ slacks < 1e-17 * mean:
            return
        moved = _move(whitened, residuals, errors, weights, slacks)
        if moved is None:
            return
        weights, slacks = moved


def _move(
    whitened: Array, residuals: Array, errors: Array, weights: Array, slacks: Array
) -> tuple[Array, Array] | None:
    """Mehrotra's step from `(λ, s)`, or None if its system cannot be factorised."""
    count = len(weights)
    system = blas.dsyrk(2.0, whitened.T, trans=1, lower=1)
    system *= blas.dsyrk(1.0, residuals.T, trans=1, lower=1)
    # The Hessian is singular where snapshots tie; a hair on the diagonal keeps it factorisable.
    system[np.diag_indices(count)] = system.diagonal() * (1 + 1e-14) + slacks / weights
    factor, failed = lapack.dpotrf(system, lower=1, clean=0, overwrite_a=1)
    if failed:
        return None
    unit = lapack.dpotrs(factor, np.ones(count), lower=1)[0]
    excess = errors - weights @ (errors + slacks)

    def direction(products: Array) -> tuple[Array, Array, float]:
        """Toward `λ s = products`, and the longest step along it that keeps both positive."""
        change = lapack.dpotrs(factor, excess + products / weights, lower=1)[0]
        change -= unit * (change.sum() / unit.sum())
        slack_change = (products - slacks * change) / weights - slacks
        shrink = max(-(change / weights).min(), -(slack_change / slacks).min(), 1e-300)
        return change, slack_change, 1 / shrink

    change, slack_change, reach = direction(np.zeros(count))
    reach = min(1.0, reach)
    duality = weights @ slacks
    predicted = (weights + reach * change) @ (slacks + reach * slack_change)
    # The barrier must not fall far below the error of the linearisation, or the path is lost.
    astray = weights @ abs(excess + slacks)
    target = max((predicted / duality) ** 3 * duality, min(0.1 * astray, duality)) / count
    change, slack_change, reach = direction(target - reach * change * slack_change)
    length = min(1.0, 0.99 * reach)
    weights = weights + length * change
    return weights / weights.sum(), slacks + length * slack_change
