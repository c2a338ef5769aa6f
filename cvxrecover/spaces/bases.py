"""Nested reduced spaces, found in coordinates, where the inner product is the Euclidean one."""

from dataclasses import dataclass

import numpy as np

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array, one_of

KINDS = ("pod", "greedy")


@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """Orthonormal `vectors` (N, ...), best first.

    `decay[n]`, for n from 0 to N, is the largest distance of a snapshot from the span of the
    first n vectors.
    """

    vectors: Array
    decay: Array


def nested_basis(
    points: Array, projection_errors: Array, kind: str, most: int | None = None
) -> ReducedBasis:
    """The POD or greedy basis of `points` (J, r), up to their numerical rank or `most` vectors."""
    one_of(kind, "basis", KINDS)
    most = min(*points.shape, points.shape[1] if most is None else most)
    floor = 1e-13 * np.sqrt(squared_rows(points).max())
    axes = (_pod if kind == "pod" else _greedy)(points, most, floor)
    decay = np.zeros(len(axes) + 1)
    for rows in blocks(len(points), 4096):
        inside = points[rows] @ axes.T
        outside = squared_rows(points[rows] - inside @ axes) + projection_errors[rows] ** 2
        # Summed from the small end, so that no digits cancel.
        left = np.cumsum(np.column_stack([outside, inside[:, ::-1] ** 2]), axis=1)
        decay = np.maximum(decay, left.max(axis=0)[::-1])
    return ReducedBasis(axes, np.sqrt(decay))


def _pod(points: Array, most: int, floor: float) -> Array:
    factor = points[:0]
    for rows in blocks(len(points), 4096):
        factor = np.linalg.qr(np.vstack([factor, points[rows]]), mode="r")
    _, spread, axes = np.linalg.svd(factor, full_matrices=False)
    return axes[spread > floor * np.sqrt(len(points))][:most]


def _greedy(points: Array, most: int, floor: float) -> Array:
    """Always add the point farthest from the span so far."""
    rest, axes = points.copy(), points[:0]
    for _ in range(most):
        distances = squared_rows(rest)
        if distances.max() <= floor**2:
            break
        vector = rest[distances.argmax()]
        vector = vector - (axes @ vector) @ axes
        vector /= np.linalg.norm(vector)
        axes = np.vstack([axes, vector])
        rest -= np.outer(rest @ vector, vector)
    return axes
