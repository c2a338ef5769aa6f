"""Bounds on the optimum that are computed from the data, and hold whatever a solver claims."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover._records import record

# A diagonal entry of R below this shows that the design may have lost rank.
_SMALL_PIVOT = 1e-9
_LEAST_SINGULAR_VALUE = 1e-11


@record("certificate")
@dataclass(frozen=True)
class Certificate:
    """Two bounds on the least worst-case error that an affine map can have.

    Attributes:
        upper: The largest error of the map that was found.
        lower: No affine map has a largest error below this.
        gap: `1 - lower / upper`, or 0 for a fit that is exact to rounding.
        solver: The solver, or the solvers in the order of their use.
        iterations: The iterations of all of them together.
        note: What else the two bounds cover, or why they need not meet.
        scope: What `upper` is. "training": it is proved for the training snapshots. "found": it
            is the largest error that a search of a parameter box found, which is no proof.
            "box" is reserved for a bound that is proved for the whole box.

    Example:
        One sensor reads x, and the second value of the field is x². No line comes closer to x²
        on [-1, 1] than 1/2.

        >>> x = np.linspace(-1, 1, 21)
        >>> snapshots = np.column_stack([x, x**2])
        >>> recovery = cr.fit(snapshots, [0], method="worst-case", solver="newton")
        >>> certificate = recovery.certificate
        >>> print(f"{certificate.lower:.3f} {certificate.upper:.3f} {certificate.scope}")
        0.500 0.500 training
    """

    upper: float
    lower: float
    gap: float
    solver: str
    iterations: int
    note: str = ""
    scope: Literal["training", "found", "box"] = "training"


def relative_gap(upper: float, lower: float) -> float:
    """`1 - lower / upper`, and 0 if the bounds cross or `upper` is 0."""
    return max(0.0, 1 - lower / upper) if upper > 0 else 0.0


def uniform_weights(count: int) -> Array:
    return np.full(count, 1 / count)


def normalised_weights(weights: Array) -> Array:
    """Any vector made non-negative with sum 1. What a solver returns need be neither."""
    weights = np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)
    total = weights.sum()
    return weights / total if total > 0 else uniform_weights(len(weights))


def least_squares_residual(design: Array, targets: Array) -> Array:
    """The least-squares residual `targets - design X`, for weighted rows of a whitened design.

    Directions in which the design is below 1e-11 count as absent. A good X is of size 1, since
    the design is whitened over all rows, so they could not change the result by more than that.
    """
    basis, factor = np.linalg.qr(design)
    if abs(factor.diagonal()).min() < _SMALL_PIVOT:
        # Without full rank, QR gives a basis that is larger than the range of the design.
        left_vectors, singular_values, _ = np.linalg.svd(factor, full_matrices=False)
        basis = basis @ left_vectors[:, singular_values > _LEAST_SINGULAR_VALUE]
    return targets - basis @ (basis.T @ targets)


def lower_bound(design: Array, targets: Array, weights: Array) -> float:
    """`min_X sqrt(Σ λ_j |u_j - a_j X|²)`: no mean exceeds the maximum, so no map does better."""
    used = weights > 0
    root_weights = np.sqrt(weights[used])[:, None]
    residual = least_squares_residual(root_weights * design[used], root_weights * targets[used])
    return float(np.linalg.norm(residual))


def upper_bound(design: Array, targets: Array, correction: Array) -> float:
    """`max_j |u_j - a_j X|`, the largest error of the map X on these rows."""
    return float(np.sqrt(squared_rows(targets - design @ correction).max()))
