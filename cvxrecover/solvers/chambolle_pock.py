"""The primal-dual splitting of Chambolle and Pock on the epigraphs `|u_j - a_j X|² ≤ t`.

The operator `L(X, t) = (a_j X, t)_j` and its adjoint are one matrix product each. The dual
variables are `(v_j, ξ_j)`, and `-ξ_j` are the weights of the certificate.
"""

from collections.abc import Iterator

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.solvers.certificate import relative_gap, simplex
from cvxrecover.solvers.lawson import weighted_fit
from cvxrecover.solvers.step import Step, Task

_CHECK_EVERY = 20
_PATIENCE = 10_000  # iterations without a gain, after which only rounding is left
_UNIFORM_SHARE = 0.1
_RELAXATION = 1.8


def project_epigraph(squared_norms: Array, levels: Array) -> tuple[Array, Array]:
    """Project each `(v, t)` onto `{|v|² ≤ t}`: the factor that shrinks `v`, and the new `t`.

    Outside the set, the new norm is the largest root of `x³ + (1/2 - t) x - |v|/2`.
    """
    factors, projected = np.ones(len(levels)), levels.copy()
    outside = np.flatnonzero(squared_norms > levels)
    norms = np.sqrt(squared_norms[outside]) + 1e-150
    third, half = (0.5 - levels[outside]) / 3, norms / 4
    discriminant = half**2 + third**3
    with np.errstate(invalid="ignore", divide="ignore"):
        cube_root = np.cbrt(half + np.sqrt(discriminant))
        single = 2 * half / (cube_root**2 + third + (third / cube_root) ** 2)
        reach = np.sqrt(-third)
        triple = 2 * reach * np.cos(np.arccos(np.minimum(half / reach**3, 1)) / 3)
    roots = np.where(discriminant >= 0, single, triple)
    factors[outside], projected[outside] = roots / norms, roots**2
    return factors, projected


def chambolle_pock(task: Task) -> Iterator[Step]:
    """The splitting in a metric that follows the weights, relaxed and restarted.

    Row j has the dual step `balance·d_j`, with `d` the weights at the last restart, blended with
    uniform ones. The primal step is `(AᵀDA)⁻¹ / balance`, so that L has norm 1. At a restart the
    balance moves toward the ratio of the distances that the duals and the map have travelled.
    """
    design, targets = task.design, task.targets
    correction, weights = task.correction, task.weights
    residuals = design @ correction - targets
    level = float(weights @ squared_rows(residuals))
    duals = 2 * weights[:, None] * residuals
    balance, spent, gained_at = 1.0, 0, 0
    best = _Best(design, targets)
    best.offer(correction, weights)
    while spent - gained_at < _PATIENCE:
        metric = (1 - _UNIFORM_SHARE) * simplex(weights) + _UNIFORM_SHARE / len(weights)
        steps = balance * metric
        pull = np.linalg.solve((design.T * steps) @ design, design.T) * 0.99
        anchor = correction, level, duals, weights
        first_gap, restarted_at = best.gap, spent
        while True:
            count = max(1, min(_CHECK_EVERY, (task.iterations or 2**62) - spent))
            for _ in range(count):
                move, rise = -pull @ duals, (weights.sum() - 1) * 0.99 / balance
                # Moreau's identity turns the dual's proximal step into a projection.
                points = duals / steps[:, None] + design @ (correction + 2 * move) - targets
                heights = level + 2 * rise - weights / steps
                factors, projected = project_epigraph(squared_rows(points), heights)
                feasible = steps * (projected - heights)
                points *= (_RELAXATION * steps * (1 - factors))[:, None]
                duals = points + (1 - _RELAXATION) * duals
                weights = weights + _RELAXATION * (feasible - weights)
                correction = correction + _RELAXATION * move
                level += _RELAXATION * rise
            spent += count
            before = best.gap
            best.offer(correction, simplex(feasible))
            gained_at = spent if best.gap < 0.999 * before else gained_at
            yield Step(best.correction, best.weights, count, best.gap)
            if best.gap < 0.3 * first_gap or spent - restarted_at > min(0.3 * spent, 2000):
                break
        primal = metric @ squared_rows(design @ (correction - anchor[0])) + (level - anchor[1]) ** 2
        dual = (squared_rows(duals - anchor[2]) + (weights - anchor[3]) ** 2) @ (1 / metric)
        if primal > 0 and dual > 0:
            balance = float(np.clip(np.sqrt(balance * np.sqrt(dual / primal)), 1e-2, 1e4))


class _Best:
    """The best map and the best weights seen; the iterates themselves do not improve steadily."""

    def __init__(self, design: Array, targets: Array) -> None:
        self.design, self.targets = design, targets
        self.upper, self.lower, self.gap = np.inf, -1.0, np.inf

    def offer(self, correction: Array, weights: Array) -> None:
        fitted = weighted_fit(self.design, self.targets, weights)
        for candidate in (correction, fitted):
            errors = squared_rows(self.targets - self.design @ candidate)
            if errors.max() < self.upper:
                self.correction, self.upper = candidate, errors.max()
        if weights @ errors > self.lower:
            self.weights, self.lower = weights, float(weights @ errors)
        self.gap = relative_gap(np.sqrt(self.upper), np.sqrt(self.lower))
