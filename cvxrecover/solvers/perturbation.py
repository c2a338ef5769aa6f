"""What noise and model error can do to a given map. Both maxima are found exactly."""

from dataclasses import dataclass

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array


@dataclass(frozen=True, eq=False)
class WorstNoise:
    """The solution of `max |r_j - η G|²` over `|η| ≤ 1`, for each residual `r_j`.

    With a barrier, η is random: row j has the mean `noise[j]` and the covariance
    `axes diag(variances[j]) axesᵀ`, and its mean square is at most 1.
    """

    squared_errors: Array
    noise: Array
    axes: Array
    variances: Array


def worst_noise(residuals: Array, response: Array, barrier: float = 0.0) -> WorstNoise:
    """Solve the trust-region problems of all `residuals` (J, N) from one eigenproblem.

    `response` G (k, N) takes noise to error. By the S-lemma the maximum is the minimum over
    `τ > ‖G‖²` of `τ + |r|² + r Gᵀ (τ - G Gᵀ)⁻¹ G rᵀ`, so every τ gives an upper bound. The
    `barrier` subtracts its multiple of `log det(τ - G Gᵀ)`, which makes that smooth in G.
    """
    gains, axes = np.linalg.eigh(response @ response.T)
    top = gains.max(initial=0.0)
    if top <= 0:
        nothing = np.zeros((len(residuals), len(response)))
        return WorstNoise(squared_rows(residuals), nothing, axes, nothing)
    pulls, below = residuals @ (response.T @ axes), top - gains
    # Newton's method on the concave `(mean square of η)^(-1/2) = 1`, from the left of its root.
    shift = np.maximum((abs(pulls) - below).max(axis=1), max(barrier, 1e-14 * top))
    for _ in range(50):
        inverse = 1 / (shift[:, None] + below)
        means, variances = (pulls * inverse) ** 2, barrier * inverse
        size = np.maximum((means + variances).sum(axis=1), 1)
        if size.max() < 1 + 1e-11:
            break
        slope = ((2 * means + variances) * inverse).sum(axis=1)
        shift = shift + 2 * size * (np.sqrt(size) - 1) / np.maximum(slope, 1e-300)
    inverse = 1 / (shift[:, None] + below)
    errors = squared_rows(residuals) + top + shift + (pulls**2 * inverse).sum(axis=1)
    if barrier:
        errors += barrier * np.log(inverse).sum(axis=1)
    noise = -(pulls * inverse / np.sqrt(size)[:, None]) @ axes.T
    return WorstNoise(errors, noise, axes, barrier * inverse / size[:, None])


def misfit_spectrum(functionals: Array, matrix: Array) -> tuple[Array, Array]:
    """The squared singular values and the input directions (rows) of `I - A P_W`.

    A state v reads `v Fᵀ` and is recovered as `v Fᵀ M`, for `functionals` F and `matrix` M, both
    (m, N). Outside the span of their rows the operator is the identity, so that is left out.
    """
    span = np.linalg.qr(np.vstack([functionals, matrix]).T)[0]
    misfit = np.eye(span.shape[1]) - (functionals @ span).T @ (matrix @ span)
    values, axes = np.linalg.eigh(misfit @ misfit.T)
    return np.maximum(values, 0), (span @ axes).T
