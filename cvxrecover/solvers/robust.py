"""The min-max problem with noise and model error.

    min_X  max_j max_{|η| ≤ 1} |u_j - (a_j + η D) X|  +  δ ‖I - A P_W‖

Every maximum in it is smoothed, and L-BFGS follows the minimiser while the smoothing is reduced.
The smoothing also yields a distribution over snapshots, noises and model errors. The mean squared
error under it is a least-squares problem: its minimum is the lower bound, and its normal matrix
is the preconditioner.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxrecover._blocks import blocks
from cvxrecover._checks import Array
from cvxrecover._threads import one_thread
from cvxrecover.solvers.certificate import least_squares_residual
from cvxrecover.solvers.perturbation import Perturbation, error_operator_spectrum, worst_noise
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.solution import Solution
from cvxrecover.solvers.state import SolverState

_DEFAULT_ITERATIONS = 4000  # if there is no `max_iter`
_BLOCK_ROWS = 4096
# The smoothing, relative to the objective: its first value, its last, and each reduction.
_FIRST_SMOOTHING = 0.03
_LEAST_SMOOTHING = 1e-10
_SMOOTHING_REDUCTION = 3
# A row stays in the working set above the first weight, and enters a term above the second.
_LEAST_SET_WEIGHT = 1e-6
_LEAST_TERM_WEIGHT = 1e-14
_BISECTION_STEPS = 30


@dataclass(frozen=True, eq=False)
class _Term:
    """One of the objective's two terms, smoothed, at some X.

    Near X it behaves as the Frobenius norm `|residuals - design ΔX|`.

    Attributes:
        value: The smoothed value. Its gradient is `-designᵀ residuals / value`.
        design: The weighted rows of a least-squares problem.
        residuals: Their residuals at X.
    """

    value: float
    design: Array
    residuals: Array


class _SmoothObjective:
    """The objective on a working set of rows, with a fixed smoothing.

    Args:
        problem: The preconditioned problem.
        perturbation: The noise and the model error.
        rows: The indices of the working set.
        noise_smoothing: The μ of the soft maximum over the snapshots' squared errors.
        model_smoothing: The μ of the soft maximum over the squared singular values of
            `δ (I - A P_W)`.
    """

    def __init__(
        self,
        problem: Problem,
        perturbation: Perturbation,
        rows: Array,
        noise_smoothing: float,
        model_smoothing: float,
    ) -> None:
        self.problem = problem
        self.perturbation = perturbation
        self.design, self.targets = problem.rows(rows)
        self.noise_smoothing = noise_smoothing
        self.model_smoothing = model_smoothing
        # It takes a change in the readings to the change in `a_j`, whose leading 1 is fixed.
        self.transform = np.pad(problem.whitening.transform, ((0, 0), (1, 0)))
        self.noise_design = perturbation.noise @ self.transform

    def terms(self, correction: Array) -> tuple[list[_Term], Array]:
        """The one or two terms at X, and the weights of the rows in the first."""
        matrix, _ = self.problem.affine_map(correction)
        noise_term, weights = self._noise_term(correction, matrix)
        terms = [noise_term]
        functionals = self.perturbation.functionals
        if self.perturbation.model_error and functionals is not None:
            terms.append(self._model_error_term(functionals, matrix))
        return terms, weights

    def _noise_term(self, correction: Array, matrix: Array) -> tuple[_Term, Array]:
        """The largest error over rows and noises, and the weights of the rows."""
        response = self.perturbation.noise @ matrix / self.problem.scale
        residuals = self.targets - self.design @ correction
        # The barrier has one logarithm for each dimension of the noise, so it is divided by that.
        barrier = 2 * self.noise_smoothing / max(len(response), 4)
        worst = worst_noise(residuals, response, barrier)
        squared_value, weights = _soft_maximum(worst.squared_errors, self.noise_smoothing)

        # One row for each snapshot, under the mean of its noise.
        used = weights > _LEAST_TERM_WEIGHT
        root_weights = np.sqrt(weights[used])[:, None]
        mean_noise = worst.noise[used]
        mean_design = root_weights * (self.design[used] + mean_noise @ self.noise_design)
        mean_residuals = root_weights * (residuals[used] - mean_noise @ response)
        # One row for each axis of the noise, with its standard deviation over all snapshots.
        deviations = (worst.axes * np.sqrt(weights @ worst.variances)).T
        term = _Term(
            value=np.sqrt(squared_value),
            design=np.vstack([mean_design, deviations @ self.noise_design]),
            residuals=np.vstack([mean_residuals, -deviations @ response]),
        )
        return term, weights

    def _model_error_term(self, functionals: Array, matrix: Array) -> _Term:
        """`δ ‖I - A P_W‖`, with one row for each singular direction."""
        radius = self.perturbation.model_error / self.problem.scale
        squared_gains, directions = error_operator_spectrum(functionals, matrix)
        squared_value, weights = _soft_maximum(radius**2 * squared_gains, self.model_smoothing)
        states = directions * (radius * np.sqrt(weights))[:, None]
        readings = states @ functionals.T
        return _Term(
            value=np.sqrt(squared_value),
            design=self.problem.scale * readings @ self.transform,
            residuals=states - readings @ matrix,
        )


def solve_robust(
    readings: Array, targets: Array, perturbation: Perturbation, state: SolverState
) -> Solution:
    """Minimise over maps `readings @ matrix + offset`, for readings (J, m) and targets (J, N)."""
    with one_thread():
        problem = _preconditioned(readings, targets, perturbation)
        state.scale = problem.scale
        _minimise(problem, perturbation, state)
    converged = state.gap <= state.tol or state.upper <= problem.rounding_level
    return Solution.of(problem, state, "smoothed L-BFGS", converged)


def _preconditioned(readings: Array, targets: Array, perturbation: Perturbation) -> Problem:
    """The problem in variables for which X = 0 is a good start, with the objective 1.

    That start is the mean-square map under typical perturbations. It is least squares on the
    snapshots and on some extra rows, which have the covariance of those perturbations. The same
    rows take part in the whitening.
    """
    noise_count = len(perturbation.noise)
    reading_changes = perturbation.noise / np.sqrt(max(noise_count, 1))
    target_changes = np.zeros((noise_count, targets.shape[1]))
    if perturbation.model_error and perturbation.functionals is not None:
        # A model error changes the state and its readings together.
        observed_basis, _ = np.linalg.qr(perturbation.functionals.T)
        states = observed_basis.T * perturbation.model_error / np.sqrt(observed_basis.shape[1])
        reading_changes = np.vstack([reading_changes, states @ perturbation.functionals.T])
        target_changes = np.vstack([target_changes, states])

    def with_extra_rows(values: Array, changes: Array) -> Array:
        # Each opposite pair keeps the mean, and weighs as much as all snapshots together.
        changes = np.sqrt(len(values) / 2) * changes
        mean = values.mean(axis=0)
        return np.vstack([values, mean + changes, mean - changes])

    extended = Problem.of(
        with_extra_rows(readings, reading_changes), with_extra_rows(targets, target_changes)
    )
    unscaled = Problem(readings, targets, extended.whitening, extended.fit)
    value, _ = _exact_objective(unscaled, perturbation, np.zeros_like(unscaled.fit))
    return replace(unscaled, scale=value or 1.0)


def _exact_objective(
    problem: Problem, perturbation: Perturbation, correction: Array
) -> tuple[float, Array]:
    """The objective at X without smoothing, and the errors (J,) under the worst noise."""
    matrix, _ = problem.affine_map(correction)
    errors = np.empty(len(problem))
    for rows in blocks(len(problem), _BLOCK_ROWS):
        design, targets = problem.rows(rows)
        errors[rows] = perturbation.errors(targets - design @ correction, matrix / problem.scale)
    value = errors.max() + perturbation.model_error_term(matrix) / problem.scale
    return float(value), errors


def _minimise(problem: Problem, perturbation: Perturbation, state: SolverState) -> None:
    """Repeat: choose rows, descend on them, and compute both bounds. The result is in `state`."""
    correction = np.zeros_like(problem.fit)
    upper, errors = _exact_objective(problem, perturbation, correction)
    state.update_upper(correction, upper)
    relative_smoothing = _FIRST_SMOOTHING
    worst_count = 8 * len(problem.fit) + 100
    rows = np.arange(0)
    weights = np.zeros(0)
    while upper > problem.rounding_level:
        worst_rows = np.argsort(-errors)[:worst_count]
        rows = np.union1d(rows[weights > _LEAST_SET_WEIGHT], worst_rows)

        # The soft maxima are taken of squares. To change a term by about `smoothing`, its μ must
        # therefore be that times the term's size.
        smoothing = relative_smoothing * upper
        noise_size = max(errors.max(), smoothing)
        model_size = max(upper - errors.max(), smoothing)
        objective = _SmoothObjective(
            problem, perturbation, rows, smoothing * noise_size, smoothing * model_size
        )
        correction, steps = _descend(objective, correction, state)

        terms, weights = objective.terms(correction)
        upper, errors = _exact_objective(problem, perturbation, correction)
        lower = _lower_bound(terms)
        state.iterations += steps
        state.update_upper(correction, upper)
        state.update_lower(rows, weights, lower)
        state.record_progress()
        if state.gap <= state.tol or state.limit_reached():
            return
        at_default_limit = state.max_iter is None and state.iterations >= _DEFAULT_ITERATIONS
        if at_default_limit or relative_smoothing < _LEAST_SMOOTHING:
            return

        # The gap has two parts. Reduce the smoothing if its part is the larger, or if the descent
        # has stalled. But do so only when the working set holds the worst snapshot.
        root_mean_square = sum(float(np.linalg.norm(term.residuals)) for term in terms)
        smoothing_gap = upper - root_mean_square
        descent_gap = root_mean_square - lower
        stalled = steps < 3
        holds_worst = errors[rows].max() >= errors.max()
        if holds_worst and (smoothing_gap > descent_gap or stalled):
            relative_smoothing /= _SMOOTHING_REDUCTION


def _descend(objective: _SmoothObjective, start: Array, state: SolverState) -> tuple[Array, int]:
    """Some steps of L-BFGS from the map `start`. Returns the new map and the number of steps."""
    from scipy.optimize import minimize

    preconditioner = _preconditioner(objective, start)

    def correction_at(variables: Array) -> Array:
        return start + preconditioner @ variables.reshape(start.shape)

    def value_and_gradient(variables: Array) -> tuple[float, Array]:
        terms, _ = objective.terms(correction_at(variables))
        value = sum(term.value for term in terms)
        descent = sum(term.design.T @ term.residuals / term.value for term in terms)
        return value, -(preconditioner.T @ descent).ravel()

    steps = 15 if state.tol > 1e-2 else 40
    if iterations_left := state.iterations_left():
        steps = min(steps, iterations_left)
    # The certificate decides when to stop, so the tolerances of L-BFGS are 0.
    options = {"maxiter": steps, "maxcor": 20, "ftol": 0, "gtol": 0}
    result = minimize(
        value_and_gradient, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options
    )
    return correction_at(result.x), max(result.nit, 1)


def _preconditioner(objective: _SmoothObjective, correction: Array) -> Array:
    """The change of variables that makes the normal matrix at X a multiple of the identity."""
    terms, _ = objective.terms(correction)
    normal = sum(term.design.T @ term.design / term.value for term in terms)
    # Rows without weight may gain some during the descent, so they count a little too.
    unweighted = 1e-2 * objective.design.T @ objective.design / len(objective.design)
    eigenvalues, eigenvectors = np.linalg.eigh(normal + unweighted)
    inverse_root = eigenvectors / np.sqrt(eigenvalues + 1e-10 * eigenvalues.max())
    # The curvature of a soft maximum grows as 1 / μ.
    return inverse_root * np.sqrt(objective.noise_smoothing)


def _soft_maximum(values: Array, smoothing: float) -> tuple[float, Array]:
    """`μ log Σ exp(values / μ)` for the `smoothing` μ, and its gradient, which has sum 1."""
    largest = values.max()
    # The cut-off avoids subnormal numbers, which are slow.
    exponentials = np.exp(np.maximum((values - largest) / smoothing, -100))
    total = exponentials.sum()
    return largest + smoothing * np.log(total), exponentials / total


def _lower_bound(terms: list[_Term]) -> float:
    """A lower bound on `min_X Σ_i |residuals_i - design_i X|`, for one or two Frobenius norms.

    One term is least squares. For two, fit both together, with the second multiplied by some w.
    The residuals `(z₁, z₂)` of that fit are orthogonal to its design. So `(z₁, w z₂)`, scaled
    until the larger part has norm 1, is feasible for the dual, and gives the bound

        (|z₁|² + |z₂|²) / max(|z₁|, w |z₂|).

    It is tight when both parts have the same norm, and bisection on `log w` finds that w.
    """
    if len(terms) == 1:
        return float(np.linalg.norm(least_squares_residual(terms[0].design, terms[0].residuals)))
    first_design, first_targets, first_rest = _compressed(terms[0])
    second_design, second_targets, second_rest = _compressed(terms[1])
    first_count = len(first_design)

    low = -10.0
    high = 10.0
    best = 0.0
    for _ in range(_BISECTION_STEPS):
        middle = (low + high) / 2
        weight = np.exp(middle)
        design = np.vstack([first_design, weight * second_design])
        targets = np.vstack([first_targets, weight * second_targets])
        residuals = least_squares_residual(design, targets)
        first_norm = np.hypot(np.linalg.norm(residuals[:first_count]), first_rest)
        second_norm = np.hypot(np.linalg.norm(residuals[first_count:]), weight * second_rest)
        larger_part = max(first_norm, weight * second_norm) or 1
        best = max(best, float((first_norm**2 + second_norm**2) / larger_part))
        if first_norm > weight * second_norm:
            low = middle
        else:
            high = middle
    return best


def _compressed(term: _Term) -> tuple[Array, Array, float]:
    """A small design and targets in place of the term's rows, and the norm that no X changes."""
    basis, factor = np.linalg.qr(term.design)
    targets = basis.T @ term.residuals
    rest = float(np.linalg.norm(term.residuals - basis @ targets))
    return factor, targets, rest
