"""What noise and model error can do to a given map. Both maxima are found exactly."""

from dataclasses import dataclass

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array

_MOST_NEWTON_STEPS = 50
_NEWTON_TOLERANCE = 1e-11
# τ stays above ‖G‖² by at least this fraction, so that `τ - G Gᵀ` can be inverted.
_LEAST_SHIFT = 1e-14


@dataclass(frozen=True, eq=False)
class Perturbation:
    """The noise and the model error that a map must withstand.

    Attributes:
        noise: D (k, m). The readings may be off by `η D`, for any `|η| ≤ 1`.
        model_error: δ. The true state may be anywhere within this distance of a snapshot.
        functionals: F (m, N), by which a state v reads `v Fᵀ`. The model error needs them.
    """

    noise: Array
    model_error: float = 0.0
    functionals: Array | None = None

    def errors(self, residuals: Array, matrix: Array) -> Array:
        """Each snapshot's largest error (J,) under the noise, from its residual without noise."""
        return np.sqrt(worst_noise(residuals, self.noise @ matrix).squared_errors)

    def model_error_term(self, matrix: Array) -> float:
        """`δ ‖I - A P_W‖`, the most that the model error adds to any snapshot's error."""
        if not self.model_error or self.functionals is None:
            return 0.0
        squared_singular_values, _ = error_operator_spectrum(self.functionals, matrix)
        return self.model_error * float(np.sqrt(squared_singular_values.max()))


@dataclass(frozen=True, eq=False)
class WorstNoise:
    """The solution of `max |r_j - η G|²` over `|η| ≤ 1`, for each residual `r_j`.

    With a barrier, η is random, and its mean square is at most 1.

    Attributes:
        squared_errors: (J,), the maxima.
        noise: (J, k), the worst η of each row, or its mean.
        axes: (k, k), the eigenvectors of `G Gᵀ` as columns.
        variances: (J, k). The covariance of row j's η is `axes diag(variances[j]) axesᵀ`.
    """

    squared_errors: Array
    noise: Array
    axes: Array
    variances: Array


def worst_noise(residuals: Array, response: Array, barrier: float = 0.0) -> WorstNoise:
    """Solve the trust-region problems `max |r_j - η G|²` of all rows from one eigenproblem.

    By the S-lemma, the maximum is the minimum over `τ > ‖G‖²` of
    `τ + |r|² + r Gᵀ (τ - G Gᵀ)⁻¹ G rᵀ`. So every τ gives an upper bound, converged or not.

    Args:
        residuals: (J, N), the errors `r_j` without noise.
        response: G (k, N), which takes noise to error.
        barrier: This multiple of `log det(τ - G Gᵀ)` is subtracted, which makes the result
            smooth in G.
    """
    eigenvalues, axes = np.linalg.eigh(response @ response.T)
    largest = eigenvalues.max(initial=0.0)
    if largest <= 0:
        zeros = np.zeros((len(residuals), len(response)))
        return WorstNoise(squared_rows(residuals), zeros, axes, zeros)

    # Along the axes, `τ - G Gᵀ` is diagonal. With `τ = largest + shift`, its entries are
    # `shift + distances`, and the worst η has the entries `-couplings / (shift + distances)`.
    couplings = residuals @ (response.T @ axes)
    distances = largest - eigenvalues

    # The best τ gives η the mean square 1. Newton's method on the concave function
    # `(mean square)^(-1/2)` converges monotonically from the left of that root. It starts at the
    # least shift for which no single entry of η exceeds 1.
    shift = (abs(couplings) - distances).max(axis=1)
    shift = np.maximum(shift, max(barrier, _LEAST_SHIFT * largest))
    for _ in range(_MOST_NEWTON_STEPS):
        inverse = 1 / (shift[:, None] + distances)
        squared_means = (couplings * inverse) ** 2
        variances = barrier * inverse
        # A row whose η is inside the ball already keeps its shift.
        mean_square = np.maximum((squared_means + variances).sum(axis=1), 1)
        if mean_square.max() < 1 + _NEWTON_TOLERANCE:
            break
        slope = ((2 * squared_means + variances) * inverse).sum(axis=1)
        shift = shift + 2 * mean_square * (np.sqrt(mean_square) - 1) / np.maximum(slope, 1e-300)

    inverse = 1 / (shift[:, None] + distances)
    errors = squared_rows(residuals) + largest + shift + (couplings**2 * inverse).sum(axis=1)
    if barrier:
        errors += barrier * np.log(inverse).sum(axis=1)
    # Scaling by the mean square keeps η in the ball, which a lower bound from it needs.
    noise = -(couplings * inverse / np.sqrt(mean_square)[:, None]) @ axes.T
    variances = barrier * inverse / mean_square[:, None]
    return WorstNoise(errors, noise, axes, variances)


def error_operator_spectrum(functionals: Array, matrix: Array) -> tuple[Array, Array]:
    """The squared singular values and the input directions (rows) of `I - A P_W`.

    A state v reads `v Fᵀ` and is recovered as `v Fᵀ M`, for `functionals` F and `matrix` M, both
    (m, N). Outside the span of their rows the operator is the identity, so that is left out.
    """
    span, _ = np.linalg.qr(np.vstack([functionals, matrix]).T)
    operator = np.eye(span.shape[1]) - (functionals @ span).T @ (matrix @ span)
    eigenvalues, eigenvectors = np.linalg.eigh(operator @ operator.T)
    return np.maximum(eigenvalues, 0), (span @ eigenvectors).T
