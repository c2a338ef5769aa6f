"""A bound on the spectral norm of the matrix: its cone, and a lower bound for maps within it."""

from typing import TYPE_CHECKING

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.solvers.certificate import least_residual
from cvxrecover.solvers.problem import Problem

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression


def gain_cone(matrix: "Expression", max_gain: float) -> "Constraint":
    """`‖matrix‖₂ ≤ max_gain` as a matrix inequality with entries of size 1."""
    import cvxpy as cp

    relative = matrix / max_gain
    inputs, outputs = map(np.eye, relative.shape)
    return cp.bmat([[inputs, relative], [relative.T, outputs]]) >> 0


def within_gain(problem: Problem, correction: Array, max_gain: float) -> Array:
    """Cut the singular values that a solver's tolerance left a little over the bound."""
    left, gains, right = np.linalg.svd(problem.affine_map(correction)[0], full_matrices=False)
    excess = left * np.maximum(gains - max_gain, 0) @ right
    change = problem.whitening.whitened(excess) / problem.scale
    return correction - np.pad(change, ((1, 0), (0, 0)))


def gain_bound(problem: Problem, rows: Array, weights: Array, dual: Array, gain: float) -> float:
    """A lower bound for maps with `‖M‖₂ ≤ g`, from the duals λ and `Ψ ⪰ 0` of trace 1.

    For such maps `tr(Mᵀ Ψ M) / g² - 1 ≤ 0`, so adding any multiple of it to `Σ λ_j e_j` and
    minimising over all maps, which is least squares, cannot exceed their optimum.
    """
    from scipy.optimize import minimize_scalar

    transform = problem.whitening.transform
    values, axes = np.linalg.eigh(dual[: len(transform), : len(transform)])
    values = np.maximum(values, 0) + 1e-300
    probes = (axes * np.sqrt(values / values.sum())).T @ transform / gain
    probes = np.column_stack([np.zeros(len(probes)), probes])
    design, targets = (np.sqrt(weights)[:, None] * part for part in problem.rows(rows))

    def loss(logarithm: float) -> float:
        root = np.exp(logarithm)
        stacked = np.vstack([design, root * problem.scale * probes])
        goals = np.vstack([targets, -root * probes @ problem.fit])
        return root**2 - (least_residual(stacked, goals) ** 2).sum()

    best = minimize_scalar(loss, bounds=(-12, 12), method="bounded")
    return float(np.sqrt(max(-best.fun, 0)))
