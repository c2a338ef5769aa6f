"""A bound on the spectral norm of the matrix: its cone, and a lower bound for maps within it."""

from typing import TYPE_CHECKING

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.solvers.certificate import least_squares_residual
from cvxrecover.solvers.problem import Problem

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression

# The range in which to search for the logarithm of the multiplier's square root.
_SEARCH_RANGE = (-12, 12)


def gain_cone(matrix: "Expression", max_gain: float) -> "Constraint":
    """`‖matrix‖₂ ≤ max_gain` as a matrix inequality with entries of size 1."""
    import cvxpy as cp

    relative = matrix / max_gain
    width, columns = relative.shape
    return cp.bmat([[np.eye(width), relative], [relative.T, np.eye(columns)]]) >> 0


def within_gain(problem: Problem, correction: Array, max_gain: float) -> Array:
    """Cut the singular values that a solver's tolerance left a little over the bound."""
    matrix, _ = problem.affine_map(correction)
    left, singular_values, right = np.linalg.svd(matrix, full_matrices=False)
    excess = (left * np.maximum(singular_values - max_gain, 0)) @ right
    change = problem.whitening.whitened_matrix(excess) / problem.scale
    # The first row of X, the value at the mean reading, stays as it is.
    return correction - np.pad(change, ((1, 0), (0, 0)))


def gain_lower_bound(
    problem: Problem, rows: Array, weights: Array, dual: Array, max_gain: float
) -> float:
    """A lower bound for maps with `‖M‖₂ ≤ g`, from the duals λ and `Ψ ⪰ 0` of trace 1.

    For such maps `tr(Mᵀ Ψ M) / g² - 1 ≤ 0`. Add any positive multiple of that to `Σ λ_j e_j`, and
    minimise over all maps, which is least squares. The result cannot exceed their optimum.

    Args:
        problem: The problem, in the variables that were solved in.
        rows: The working set.
        weights: λ, the dual weights of those rows.
        dual: (m + N, m + N), the dual of `gain_cone`. Ψ comes from its first m rows and columns.
        max_gain: g.
    """
    from scipy.optimize import minimize_scalar

    transform = problem.whitening.transform
    width = len(transform)
    # The solver's dual is only nearly semidefinite, and may be zero.
    eigenvalues, eigenvectors = np.linalg.eigh(dual[:width, :width])
    eigenvalues = np.maximum(eigenvalues, 0) + 1e-300
    psi_root = (eigenvectors * np.sqrt(eigenvalues / eigenvalues.sum())).T
    # With these rows, `tr(Mᵀ Ψ M) / g²` is `|gain_rows (fit + scale · X)|²`.
    gain_rows = np.column_stack([np.zeros(width), psi_root @ transform / max_gain])

    design, targets = problem.rows(rows)
    root_weights = np.sqrt(weights)[:, None]
    design = root_weights * design
    targets = root_weights * targets

    def negative_squared_bound(logarithm: float) -> float:
        root_multiplier = np.exp(logarithm)
        all_design = np.vstack([design, root_multiplier * problem.scale * gain_rows])
        all_targets = np.vstack([targets, -root_multiplier * gain_rows @ problem.fit])
        return root_multiplier**2 - (least_squares_residual(all_design, all_targets) ** 2).sum()

    best = minimize_scalar(negative_squared_bound, bounds=_SEARCH_RANGE, method="bounded")
    return float(np.sqrt(max(-best.fun, 0)))
