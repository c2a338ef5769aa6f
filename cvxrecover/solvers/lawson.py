"""Reweighted least squares: cheap steps that point to the snapshots which decide the optimum."""

import numpy as np
from scipy.linalg import lapack

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array


def weighted_fit(design: Array, targets: Array, weights: Array) -> Array:
    """The X that minimises `Σ λ_j |u_j - a_j X|²`, for a whitened design.

    It uses the normal equations, so it is for finding maps and never for bounding them.
    """
    weighted = design.T * weights
    gram = weighted @ design
    gram[np.diag_indices(len(gram))] += 1e-13 * gram.trace()
    inverse = lapack.dtrtri(lapack.dpotrf(gram)[0])[0]
    return inverse @ (inverse.T @ (weighted @ targets))


def screen(design: Array, targets: Array, steps: int, keep: int) -> tuple[Array, Array]:
    """At most `keep` rows, those most likely to be active after Lawson's `λ ← λ e`, and weights.

    Rows whose weight has died out leave early, so that later steps are cheaper.
    """
    rows = np.arange(len(design))
    errors = squared_rows(targets)
    weights = errors + 1e-6 * errors.mean()
    weights /= weights.sum()
    for _ in range(steps):
        errors = squared_rows(targets - design @ weighted_fit(design, targets, weights))
        weights = weights * (errors + 1e-6 * errors.mean() + 1e-300)
        weights /= weights.sum()
        alive = _likeliest(errors, weights, max(keep, int((weights > 1e-7).sum())))
        if len(alive) < 0.8 * len(rows):
            rows, design, targets = rows[alive], design[alive], targets[alive]
            errors, weights = errors[alive], weights[alive]
    chosen = _likeliest(errors, weights, keep)
    # An active row's error tends to the weighted mean, and is the closer the more steps were made.
    near = errors[chosen] >= (1 - 8 / steps) * (weights @ errors)
    chosen = chosen[near | (weights[chosen] > 1e-3 / keep)]
    return rows[chosen], weights[chosen] / weights[chosen].sum()


def _likeliest(errors: Array, weights: Array, count: int) -> Array:
    """Rank rows by the weight that they would have some steps later, if the errors stood still."""
    with np.errstate(divide="ignore"):
        return np.argsort(-np.log(weights) - 30 * np.log(errors))[:count]
