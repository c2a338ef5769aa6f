"""Nested reduced spaces, found in coordinates, where the inner product is the Euclidean one."""

from dataclasses import dataclass

import numpy as np

from cvxrecover._blocks import blocks, squared_rows, triangular_factor
from cvxrecover._checks import Array, one_of

KINDS = ("pod", "greedy")

_BLOCK_ROWS = 4096
# Distances below this fraction of the largest norm are rounding errors.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """An orthonormal basis whose first n vectors span the reduced space of dimension n.

    Attributes:
        vectors: The basis (N, r), the most important vector first.
        decay: For n from 0 to N, the largest distance of a snapshot from the span of the first n
            vectors.
    """

    vectors: Array
    decay: Array


def nested_basis(
    points: Array, projection_errors: Array, kind: str, most: int | None = None
) -> ReducedBasis:
    """The POD or greedy basis of some snapshots, up to their numerical rank.

    Args:
        points: The snapshots' coordinates (J, r).
        projection_errors: The norms (J,) of the snapshots' parts that the coordinates leave out.
            They count in the decay only.
        kind: "pod" or "greedy".
        most: The largest number of vectors, or None for no limit.
    """
    one_of(kind, "basis", KINDS)
    largest_rank = min(points.shape)
    most = largest_rank if most is None else min(most, largest_rank)
    negligible = _ROUNDING * np.sqrt(squared_rows(points).max())
    algorithm = _pod if kind == "pod" else _greedy
    vectors = algorithm(points, most, negligible)
    return ReducedBasis(vectors, _decay(points, projection_errors, vectors))


def _pod(points: Array, most: int, negligible: float) -> Array:
    """The leading right singular vectors of `points`."""
    factor = triangular_factor(points[rows] for rows in blocks(len(points), _BLOCK_ROWS))
    _, singular_values, vectors = np.linalg.svd(factor, full_matrices=False)
    # A singular value is √J times the root mean square of the points along its vector.
    significant = singular_values > negligible * np.sqrt(len(points))
    return vectors[significant][:most]


def _greedy(points: Array, most: int, negligible: float) -> Array:
    """In each step, add the point that is farthest from the span so far."""
    residuals = points.copy()
    vectors = points[:0]
    for _ in range(most):
        squared_distances = squared_rows(residuals)
        if squared_distances.max() <= negligible**2:
            break
        vector = residuals[squared_distances.argmax()]
        # Orthogonalise a second time, since rounding has left a part inside the span.
        vector = vector - (vectors @ vector) @ vectors
        vector /= np.linalg.norm(vector)
        vectors = np.vstack([vectors, vector])
        residuals -= np.outer(residuals @ vector, vector)
    return vectors


def _decay(points: Array, projection_errors: Array, vectors: Array) -> Array:
    """For n from 0 to N, the largest distance of a snapshot from the first n of N `vectors`."""
    largest_squares = np.zeros(len(vectors) + 1)
    for rows in blocks(len(points), _BLOCK_ROWS):
        coefficients = points[rows] @ vectors.T
        residuals = points[rows] - coefficients @ vectors
        squares_outside = squared_rows(residuals) + projection_errors[rows] ** 2
        # Start from the whole basis and add one dropped coefficient at a time. Subtracting them
        # from the norm instead would cancel digits.
        terms = np.column_stack([squares_outside, coefficients[:, ::-1] ** 2])
        squared_distances = np.cumsum(terms, axis=1)[:, ::-1]
        largest_squares = np.maximum(largest_squares, squared_distances.max(axis=0))
    return np.sqrt(largest_squares)
