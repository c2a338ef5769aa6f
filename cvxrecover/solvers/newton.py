"""Newton's method on the dual: a predictor-corrector interior-point method on the simplex.

`φ(λ) = min_X Σ λ_j |u_j - a_j X|²` is concave. Its gradient is the squared errors `e` of the
weighted fit, and its Hessian is `-2 (A (AᵀΛA)⁻¹ Aᵀ) ∘ (R Rᵀ)` with the residuals as rows of R.
At its maximum `e + s = t` and `λ s = 0`, for slack variables `s ≥ 0` and the squared optimum `t`.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas, lapack

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.solvers.certificate import relative_gap
from cvxrecover.solvers.step import Step, Task

_MOST_STEPS = 100
# A duality gap `λ·s` below this fraction of φ is lost in rounding.
_LEAST_DUALITY_GAP = 1e-17
# The Hessian is singular where snapshots tie. Its diagonal is raised by this fraction.
_DIAGONAL_SHIFT = 1e-14
# A step goes at most this fraction of the way to the boundary `λ = 0` or `s = 0`.
_FRACTION_TO_BOUNDARY = 0.99


def newton(task: Task) -> Iterator[Step]:
    """Maximise φ, and yield the weighted fit after each Newton step."""
    count, width = task.design.shape
    # Mixing with uniform weights gives a start well inside the simplex.
    weights = 0.7 * task.weights + 0.3 / count
    # `whitened = design @ transform` is kept orthonormal in the current weights. Updating it step
    # by step keeps every factorisation well conditioned, although the weights span 16 decades.
    whitened = task.design
    transform = np.eye(width)
    residuals = task.targets
    correction = np.zeros_like(task.correction)
    slacks = None
    for _ in range(_MOST_STEPS):
        # Orthonormalise in the new weights, by Cholesky QR.
        weighted = whitened.T * weights
        cholesky, failed = lapack.dpotrf(weighted @ whitened)
        if failed:
            return
        inverse, _ = lapack.dtrtri(cholesky)
        whitened = whitened @ inverse
        transform = transform @ inverse

        # The weighted fit, as an update of the previous one.
        update = inverse.T @ (weighted @ residuals)
        residuals = residuals - whitened @ update
        correction = correction + transform @ update
        errors = squared_rows(residuals)
        largest = errors.max()
        mean = weights @ errors
        gap = relative_gap(np.sqrt(largest), np.sqrt(mean))
        yield Step(correction, weights, iterations=1, gap=gap)

        if slacks is None:
            # With t a little above the largest error, all slacks start positive.
            slacks = largest - errors + 0.1 * (largest - mean)
        if weights @ slacks < _LEAST_DUALITY_GAP * mean:
            return
        factor = _factorised_system(whitened, residuals, weights, slacks)
        if factor is None:
            return
        weights, slacks = _mehrotra_step(factor, errors, weights, slacks)
        del factor  # it is the largest array, so free it before the next one is made


def _factorised_system(
    whitened: Array, residuals: Array, weights: Array, slacks: Array
) -> Array | None:
    """The lower Cholesky factor (k, k) of `diag(s / λ) - Hessian`, or None if it breaks down."""
    # `A (AᵀΛA)⁻¹ Aᵀ` is `whitened @ whitened.T`. BLAS forms the lower triangles only.
    system = blas.dsyrk(2.0, whitened.T, trans=1, lower=1)
    system *= blas.dsyrk(1.0, residuals.T, trans=1, lower=1)
    diagonal = system.diagonal() * (1 + _DIAGONAL_SHIFT) + slacks / weights
    system[np.diag_indices(len(weights))] = diagonal
    factor, failed = lapack.dpotrf(system, lower=1, clean=0, overwrite_a=1)
    return None if failed else factor


def _mehrotra_step(
    factor: Array, errors: Array, weights: Array, slacks: Array
) -> tuple[Array, Array]:
    """The next `(λ, s)`, by one predictor and one corrector with the same Cholesky `factor`."""
    count = len(weights)
    solution_for_ones, _ = lapack.dpotrs(factor, np.ones(count), lower=1)
    level = weights @ (errors + slacks)  # the present estimate of t
    excess = errors - level

    def direction(products: Array) -> tuple[Array, Array, float]:
        """The changes in λ and s toward `λ s = products`, and the step length to the boundary."""
        weight_change, _ = lapack.dpotrs(factor, excess + products / weights, lower=1)
        # The change in t is the one that keeps the sum of the weights at 1.
        level_change = weight_change.sum() / solution_for_ones.sum()
        weight_change -= solution_for_ones * level_change
        slack_change = (products - slacks * weight_change) / weights - slacks
        weight_decrease = -(weight_change / weights).min()
        slack_decrease = -(slack_change / slacks).min()
        # If nothing decreases, the step may be of any length.
        longest = 1 / max(weight_decrease, slack_decrease, 1e-300)
        return weight_change, slack_change, longest

    # The predictor aims at `λ s = 0`. The further it gets, the smaller the next barrier.
    weight_change, slack_change, longest = direction(np.zeros(count))
    length = min(1.0, longest)
    duality_gap = weights @ slacks
    predicted_gap = (weights + length * weight_change) @ (slacks + length * slack_change)
    mehrotra_gap = (predicted_gap / duality_gap) ** 3 * duality_gap
    # The barrier must not fall far below the error of the linearisation `e + s = t`. Otherwise
    # the iterates leave the central path.
    infeasibility = weights @ abs(excess + slacks)
    least_gap = min(0.1 * infeasibility, duality_gap)
    barrier = max(mehrotra_gap, least_gap) / count

    # The corrector aims at `λ s = barrier`, and allows for the predictor's second-order term.
    second_order = length * weight_change * slack_change
    weight_change, slack_change, longest = direction(barrier - second_order)
    length = min(1.0, _FRACTION_TO_BOUNDARY * longest)
    weights = weights + length * weight_change
    slacks = slacks + length * slack_change
    return weights / weights.sum(), slacks
