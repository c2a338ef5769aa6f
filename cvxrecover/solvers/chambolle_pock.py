"""The primal-dual splitting of Chambolle and Pock, for `min t` with `|u_j - a_j X|² ≤ t`.

The operator `L(X, t) = (a_j X, t)_j` and its adjoint are one matrix product each. The dual
variables are `(v_j, ξ_j)`, and `-ξ_j` are the weights of the certificate.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.solvers.certificate import normalised_weights, relative_gap
from cvxrecover.solvers.lawson import weighted_fit
from cvxrecover.solvers.step import Step, Task

# The iteration converges if the product of the two step sizes and ‖L‖² is below 1.
STEP_MARGIN = 0.99

_RELAXATION = 1.8  # any value below 2 converges
_CHECK_EVERY = 20
# After so many iterations in which the gap has not fallen by this factor, only rounding is left.
_PATIENCE = 10_000
_LEAST_PROGRESS = 0.999
# The part of the metric that is uniform, so that a row without weight can still gain some.
_UNIFORM_FRACTION = 0.1
# A restart comes when the gap has fallen by this factor since the last one. It also comes when
# the iterations since then exceed this fraction of all iterations, or this number.
_RESTART_GAP_FACTOR = 0.3
_RESTART_FRACTION = 0.3
_RESTART_ITERATIONS = 2000
_BALANCE_RANGE = (1e-2, 1e4)


@dataclass(frozen=True, eq=False)
class _Iterate:
    """The primal variables X (p, N) and t, and the dual variables v (k, N) and `-ξ` (k,)."""

    correction: Array
    level: float
    duals: Array
    weights: Array


class _StepSizes:
    """The step sizes between two restarts.

    Attributes:
        balance: The size of the dual steps relative to the primal ones.
        metric: (k,), the weights at the restart, mixed with uniform ones. Its sum is 1.
        dual: (k,), the step `balance · metric` of each row.
        primal: (p, k), the step `(Aᵀ diag(dual) A)⁻¹` of X, times Aᵀ. With it, L has norm 1.
    """

    def __init__(self, design: Array, weights: Array, balance: float) -> None:
        uniform = _UNIFORM_FRACTION / len(weights)
        self.balance = balance
        self.metric = (1 - _UNIFORM_FRACTION) * normalised_weights(weights) + uniform
        self.dual = balance * self.metric
        normal = (design.T * self.dual) @ design
        self.primal = np.linalg.solve(normal, design.T) * STEP_MARGIN


class _BestSoFar:
    """The best map and the best weights seen. The iterates themselves do not improve steadily."""

    def __init__(self, task: Task) -> None:
        self._design = task.design
        self._targets = task.targets
        self._squared_upper = np.inf
        self._squared_lower = -1.0
        self.correction = task.correction
        self.weights = task.weights
        self.gap = np.inf
        self.update(task.correction, task.weights)

    def update(self, correction: Array, weights: Array) -> None:
        """Consider this map, these weights, and the weighted fit that the weights give."""
        self._consider_map(correction)
        fitted = weighted_fit(self._design, self._targets, weights)
        mean_square = float(weights @ self._consider_map(fitted))
        if mean_square > self._squared_lower:
            self.weights = weights
            self._squared_lower = mean_square
        self.gap = relative_gap(np.sqrt(self._squared_upper), np.sqrt(self._squared_lower))

    def _consider_map(self, correction: Array) -> Array:
        """Keep the map if it is the best, and return its squared errors."""
        errors = squared_rows(self._targets - self._design @ correction)
        if errors.max() < self._squared_upper:
            self.correction = correction
            self._squared_upper = errors.max()
        return errors


def chambolle_pock(task: Task) -> Iterator[Step]:
    """The splitting, over-relaxed, with step sizes that follow the weights at each restart."""
    # The start has the duals that would be optimal if its map and its weights were.
    residuals = task.design @ task.correction - task.targets
    current = _Iterate(
        correction=task.correction,
        level=float(task.weights @ squared_rows(residuals)),
        duals=2 * task.weights[:, None] * residuals,
        weights=task.weights,
    )
    best = _BestSoFar(task)
    balance = 1.0
    iterations = 0
    last_progress = 0
    while iterations - last_progress < _PATIENCE:
        steps = _StepSizes(task.design, current.weights, balance)
        at_restart = current
        gap_at_restart = best.gap
        last_restart = iterations
        while True:
            count = _CHECK_EVERY
            if task.iterations:
                count = max(1, min(count, task.iterations - iterations))
            current, feasible_weights = _advance(task, current, steps, count)
            iterations += count

            previous_gap = best.gap
            best.update(current.correction, normalised_weights(feasible_weights))
            if best.gap < _LEAST_PROGRESS * previous_gap:
                last_progress = iterations
            yield Step(best.correction, best.weights, count, best.gap)

            gap_has_fallen = best.gap < _RESTART_GAP_FACTOR * gap_at_restart
            longest_run = min(_RESTART_FRACTION * iterations, _RESTART_ITERATIONS)
            if gap_has_fallen or iterations - last_restart > longest_run:
                break
        balance = _next_balance(task.design, at_restart, current, steps)


def _advance(task: Task, start: _Iterate, steps: _StepSizes, count: int) -> tuple[_Iterate, Array]:
    """Make `count` iterations, at least one.

    Returns:
        The last iterate, and its weights before the relaxation, which can make them negative.
    """
    correction = start.correction
    level = start.level
    duals = start.duals
    weights = start.weights
    for _ in range(count):
        # The primal step, against the gradient of the Lagrangian.
        change = -steps.primal @ duals
        level_change = (weights.sum() - 1) * STEP_MARGIN / steps.balance

        # The dual step, at the extrapolated primal point. Moreau's identity turns its proximal
        # map into a projection.
        extrapolated = correction + 2 * change
        points = duals / steps.dual[:, None] + task.design @ extrapolated - task.targets
        heights = level + 2 * level_change - weights / steps.dual
        factors, projected_heights = project_epigraph(squared_rows(points), heights)
        feasible_weights = steps.dual * (projected_heights - heights)

        # Relax all four variables. The new duals are `dual step · (points - their projections)`,
        # and are formed in place.
        points *= (_RELAXATION * steps.dual * (1 - factors))[:, None]
        duals = points + (1 - _RELAXATION) * duals
        weights = weights + _RELAXATION * (feasible_weights - weights)
        correction = correction + _RELAXATION * change
        level += _RELAXATION * level_change
    return _Iterate(correction, level, duals, weights), feasible_weights


def _next_balance(design: Array, old: _Iterate, new: _Iterate, steps: _StepSizes) -> float:
    """Move the balance toward the ratio of the distances that the duals and the map have moved."""
    prediction_changes = squared_rows(design @ (new.correction - old.correction))
    squared_primal = steps.metric @ prediction_changes + (new.level - old.level) ** 2
    dual_changes = squared_rows(new.duals - old.duals) + (new.weights - old.weights) ** 2
    squared_dual = dual_changes @ (1 / steps.metric)
    if not (squared_primal > 0 and squared_dual > 0):
        return steps.balance
    ratio = np.sqrt(squared_dual / squared_primal)
    geometric_mean = np.sqrt(steps.balance * ratio)
    return float(np.clip(geometric_mean, *_BALANCE_RANGE))


def project_epigraph(squared_norms: Array, levels: Array) -> tuple[Array, Array]:
    """Project each point `(v, t)` onto the set `{|v|² ≤ t}`.

    Outside the set, the new norm of v is the largest root of `x³ + (1/2 - t) x - |v|/2`.

    Args:
        squared_norms: (k,), each `|v|²`.
        levels: (k,), each t.

    Returns:
        The factor by which each v shrinks, and each new t.
    """
    outside = np.flatnonzero(squared_norms > levels)
    norms = np.sqrt(squared_norms[outside]) + 1e-150  # never 0, since it divides below

    # The cubic is `x³ + 3 p x - 2 q`. Both formulas are computed for all rows, and the one that
    # does not apply gives NaN.
    p = (0.5 - levels[outside]) / 3
    q = norms / 4
    discriminant = q**2 + p**3
    with np.errstate(invalid="ignore", divide="ignore"):
        # One real root: Cardano's `c - p / c`, in a form without cancellation.
        c = np.cbrt(q + np.sqrt(discriminant))
        only_root = 2 * q / (c**2 + p + (p / c) ** 2)
        # Three real roots: the trigonometric formula.
        radius = np.sqrt(-p)
        angle = np.arccos(np.minimum(q / radius**3, 1))
        largest_root = 2 * radius * np.cos(angle / 3)
    new_norms = np.where(discriminant >= 0, only_root, largest_root)

    factors = np.ones(len(levels))
    factors[outside] = new_norms / norms
    new_levels = levels.copy()
    new_levels[outside] = new_norms**2
    return factors, new_levels
