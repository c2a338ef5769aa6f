"""Bounds on the optimum that hold whatever a solver claims."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._records import record


@record("certificate")
@dataclass(frozen=True)
class Certificate:
    """The map errs by at most `upper` on the training set; no affine map does better than `lower`.

    `gap` is `1 - lower / upper`, or 0 for a fit that is exact to rounding. `note` says what else
    the two bounds cover, or why they need not meet.

    `scope` says what `upper` is: "training" if it is proved for the training snapshots, and
    "found" if it is the largest error that a search of a parameter box found, which is no proof.
    """

    upper: float
    lower: float
    gap: float
    solver: str
    iterations: int
    note: str = ""
    scope: Literal["training", "found", "box"] = "training"


def relative_gap(upper: float, lower: float) -> float:
    return max(0.0, 1 - lower / upper) if upper > 0 else 0.0


def simplex(weights: Array) -> Array:
    """Any vector made non-negative with sum 1. What a solver returns need be neither."""
    weights = np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)
    total = weights.sum()
    return weights / total if total > 0 else np.full(len(weights), 1 / len(weights))


def least_residual(design: Array, targets: Array) -> Array:
    """The least-squares residual `targets - design X`, for weighted rows of a whitened design.

    Directions in which the design is below 1e-11 count as absent. A good X is of size 1, since
    the design is whitened over all rows, so they could not change the result by more than that.
    """
    basis, factor = np.linalg.qr(design)
    if abs(factor.diagonal()).min() < 1e-9:
        axes, spread, _ = np.linalg.svd(factor, full_matrices=False)
        basis = basis @ axes[:, spread > 1e-11]
    return targets - basis @ (basis.T @ targets)


def lower_bound(design: Array, targets: Array, weights: Array) -> float:
    """`min_X sqrt(Σ λ_j |u_j - a_j X|²)`: no mean exceeds the maximum, so no map does better."""
    used = weights > 0
    root = np.sqrt(weights[used])[:, None]
    return float(np.linalg.norm(least_residual(root * design[used], root * targets[used])))
