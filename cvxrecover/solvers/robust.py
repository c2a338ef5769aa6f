"""The min-max problem with noise and model error.

    min_X  max_j max_{|η| ≤ 1} |u_j - (a_j + η D) X|  +  δ ‖I - A P_W‖

Every maximum in it is smoothed, and L-BFGS follows the minimiser as the smoothing is taken away.
The smoothing also yields a distribution over snapshots, noises and model errors. The mean squared
error under it is a least-squares problem: its minimum is the lower bound, and its normal matrix
the preconditioner.
"""

from dataclasses import dataclass

import numpy as np

from cvxrecover._blocks import blocks
from cvxrecover._checks import Array
from cvxrecover._threads import one_thread
from cvxrecover.solvers.certificate import least_residual
from cvxrecover.solvers.perturbation import misfit_spectrum, worst_noise
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.solution import Solution
from cvxrecover.solvers.state import SolverState

_MOST_STEPS = 4000


@dataclass(frozen=True, eq=False)
class Perturbation:
    """The noise `η @ noise` for `|η| ≤ 1`, with `noise` (k, m); and states within `model_error`
    of a snapshot, which `functionals` (m, N) read."""

    noise: Array
    model_error: float = 0.0
    functionals: Array | None = None

    def errors(self, residuals: Array, matrix: Array) -> Array:
        """Each snapshot's largest error under the noise."""
        return np.sqrt(worst_noise(residuals, self.noise @ matrix).squared_errors)

    def addition(self, matrix: Array) -> float:
        """The most that the model error adds to any of them."""
        if not self.model_error or self.functionals is None:
            return 0.0
        return self.model_error * float(np.sqrt(misfit_spectrum(self.functionals, matrix)[0].max()))


@dataclass(frozen=True, eq=False)
class _Term:
    """One smoothed maximum, as its `value` and weighted least-squares rows with its gradient."""

    value: float
    design: Array
    residuals: Array


class _Objective:
    """The problem, preconditioned and scaled so that the start has the value 1."""

    def __init__(self, readings: Array, targets: Array, perturbation: Perturbation) -> None:
        self.count, self.perturbation = len(readings), perturbation
        # The mean-square map under typical perturbations is the start, and whitens the readings.
        noise = perturbation.noise / np.sqrt(max(len(perturbation.noise), 1))
        shifts, moves = noise, np.zeros((len(noise), targets.shape[1]))
        if perturbation.model_error and perturbation.functionals is not None:
            seen = np.linalg.qr(perturbation.functionals.T)[0].T
            seen = seen * perturbation.model_error / np.sqrt(len(seen))
            shifts = np.vstack([shifts, seen @ perturbation.functionals.T])
            moves = np.vstack([moves, seen])

        def padded(rows: Array, extra: Array) -> Array:
            extra = np.sqrt(self.count / 2) * extra
            return np.vstack([rows, rows.mean(axis=0) + extra, rows.mean(axis=0) - extra])

        whole = Problem.of(padded(readings, shifts), padded(targets, moves))
        start = Problem(readings, targets, whole.whitening, whole.fit)
        self.problem = start
        self.transform = np.pad(whole.whitening.transform, ((0, 0), (1, 0)))
        scale = self.bound(np.zeros_like(start.fit))[0] or 1.0
        self.problem = Problem(readings, targets, whole.whitening, whole.fit, scale)

    def bound(self, correction: Array) -> tuple[float, Array]:
        """The exact value at X, and each snapshot's share of it."""
        problem, matrix = self.problem, self.problem.affine_map(correction)[0]
        errors = np.empty(self.count)
        for rows in blocks(self.count, 4096):
            design, targets = problem.rows(rows)
            errors[rows] = self.perturbation.errors(
                targets - design @ correction, matrix / problem.scale
            )
        return float(errors.max() + self.perturbation.addition(matrix) / problem.scale), errors

    def terms(
        self, rows: tuple[Array, Array], correction: Array, smoothing: tuple[float, float]
    ) -> tuple[list[_Term], Array]:
        """The smoothed terms at X on some rows, and those rows' weights."""
        (design, targets), problem, perturbation = rows, self.problem, self.perturbation
        matrix = problem.affine_map(correction)[0]
        transform = self.transform
        probes, response = (
            perturbation.noise @ transform,
            perturbation.noise @ matrix / problem.scale,
        )
        residuals = targets - design @ correction
        worst = worst_noise(residuals, response, 2 * smoothing[0] / max(len(probes), 4))
        value, weights = _soft_maximum(worst.squared_errors, smoothing[0])
        used = weights > 1e-14
        root, noise = np.sqrt(weights[used])[:, None], worst.noise[used]
        spread = (worst.axes * np.sqrt(weights @ worst.variances)).T
        terms = [
            _Term(
                np.sqrt(value),
                np.vstack([root * (design[used] + noise @ probes), spread @ probes]),
                np.vstack([root * (residuals[used] - noise @ response), -spread @ response]),
            )
        ]
        if perturbation.model_error and perturbation.functionals is not None:
            size = perturbation.model_error / problem.scale
            values, states = misfit_spectrum(perturbation.functionals, matrix)
            value, shares = _soft_maximum(size**2 * values, smoothing[1])
            states = states * (size * np.sqrt(shares))[:, None]
            seen = states @ perturbation.functionals.T
            terms.append(
                _Term(np.sqrt(value), problem.scale * seen @ transform, states - seen @ matrix)
            )
        return terms, weights


def solve_robust(
    readings: Array, targets: Array, perturbation: Perturbation, state: SolverState
) -> Solution:
    """Minimise over maps `readings @ matrix + offset`, for readings (J, m) and targets (J, N)."""
    with one_thread():
        objective = _Objective(readings, targets, perturbation)
        problem = objective.problem
        state.scale, correction = problem.scale, np.zeros_like(problem.fit)
        upper, errors = objective.bound(correction)
        state.offer_map(correction, upper)
        softness, rows, weights = 0.03, np.arange(0), np.zeros(0)
        while upper > problem.exact_below:
            worst = np.argsort(-errors)[: 8 * len(problem.fit) + 100]
            rows = np.union1d(rows[weights > 1e-6], worst)
            shares = np.maximum([errors.max(), upper - errors.max()], softness * upper)
            smoothing = tuple(softness * upper * shares)
            data = problem.rows(rows)
            correction, steps = _descend(objective, data, correction, smoothing, state)
            terms, weights = objective.terms(data, correction, smoothing)
            upper, errors = objective.bound(correction)
            lower = _least_sum(terms)
            state.iterations += steps
            state.offer_map(correction, upper)
            state.offer_weights(rows, weights, lower)
            state.record()
            spent = state.max_iter is None and state.iterations >= _MOST_STEPS
            if state.gap <= state.tol or state.limit_reached() or spent or softness < 1e-10:
                break
            # The gap is what the smoothing hides plus what the descent has left: cut the larger.
            mean = sum(float(np.linalg.norm(term.residuals)) for term in terms)
            if errors[rows].max() >= errors.max() and (upper - mean > mean - lower or steps < 3):
                softness /= 3
    closed = state.gap <= state.tol or state.upper <= problem.exact_below
    return Solution.of(problem, state, "smoothed L-BFGS", closed)


def _descend(
    objective: _Objective,
    rows: tuple[Array, Array],
    start: Array,
    smoothing: tuple[float, float],
    state: SolverState,
) -> tuple[Array, int]:
    """Some steps of L-BFGS, in variables that make the present normal matrix the identity."""
    from scipy.optimize import minimize

    terms = objective.terms(rows, start, smoothing)[0]
    normal = sum(term.design.T @ term.design / term.value for term in terms)
    values, axes = np.linalg.eigh(normal + 1e-2 * rows[0].T @ rows[0] / len(rows[0]))
    back = axes / np.sqrt(values + 1e-10 * values.max()) * np.sqrt(smoothing[0])

    def value_and_slope(flat: Array) -> tuple[float, Array]:
        terms = objective.terms(rows, start + back @ flat.reshape(start.shape), smoothing)[0]
        slope = sum(term.design.T @ term.residuals / term.value for term in terms)
        return sum(term.value for term in terms), -(back.T @ slope).ravel()

    steps = 15 if state.tol > 1e-2 else 40
    steps = min(steps, state.remaining()[0] or steps)
    options = {"maxiter": steps, "maxcor": 20, "ftol": 0, "gtol": 0}
    found = minimize(
        value_and_slope, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options
    )
    return start + back @ found.x.reshape(start.shape), max(found.nit, 1)


def _soft_maximum(values: Array, smoothing: float) -> tuple[float, Array]:
    """`μ log Σ exp(values / μ)`, and its gradient."""
    top = values.max()
    shares = np.exp(np.maximum((values - top) / smoothing, -100))  # no slow subnormal numbers
    return top + smoothing * np.log(shares.sum()), shares / shares.sum()


def _least_sum(terms: list[_Term]) -> float:
    """A lower bound on `min_X Σ_i |residuals_i - design_i X|`, for one or two Frobenius norms.

    The weighted residuals `z_i` of any weighted least-squares fit are orthogonal to the design,
    so, scaled into the unit ball, they are feasible for the dual. It is tight when both have the
    same norm, and bisection finds the weight for that.
    """
    if len(terms) == 1:
        return float(np.linalg.norm(least_residual(terms[0].design, terms[0].residuals)))
    designs, goals, beyond = [], [], []
    for term in terms:
        basis, factor = np.linalg.qr(term.design)
        designs.append(factor)
        goals.append(basis.T @ term.residuals)
        beyond.append(np.linalg.norm(term.residuals - basis @ goals[-1]))
    low, high, best = -10.0, 10.0, 0.0
    for _ in range(30):
        root = np.exp((low + high) / 2)
        left = least_residual(*(np.vstack([part[0], root * part[1]]) for part in (designs, goals)))
        inside = [np.linalg.norm(part) for part in np.split(left, [len(designs[0])])]
        first, second = np.hypot(inside, [beyond[0], root * beyond[1]])
        best = max(best, float((first**2 + second**2) / (max(first, root * second) or 1)))
        low, high = ((low + high) / 2, high) if first > root * second else (low, (low + high) / 2)
    return best
