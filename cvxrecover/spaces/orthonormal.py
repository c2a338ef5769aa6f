"""Orthonormal bases in an inner product, grown a block of vectors at a time."""

import numpy as np
from scipy.linalg import lapack

from cvxrecover._checks import Array
from cvxrecover._threads import one_thread
from cvxrecover.spaces.product import Product

# A Gram matrix resolves norms down to 1e-8 of the largest; stay well above that.
_RESOLVED = 1e-6
# A unit vector whose squared norm falls below this in the second orthogonalisation was only a
# rounding error inside the span.
_LEAST_SQUARED_NORM_KEPT = 0.1
# A unit vector this close to the span depends on it.
_ROUNDING = 1e-13


class Basis:
    """A basis that is orthonormal in a product K, and can grow.

    Attributes:
        product: The inner product.
        vectors: The basis (r, n).
        duals: `vectors @ K` (r, n), so that the coordinates of fields are `fields @ duals.T`.
    """

    def __init__(self, product: Product, vectors: Array) -> None:
        self.product = product
        self.vectors = vectors
        self.duals = product.apply(vectors)

    def __len__(self) -> int:
        return len(self.vectors)

    def split(self, fields: Array) -> Array:
        """Return the coordinates (k, r) of `fields` (k, n), and subtract their projection.

        `fields` is overwritten with its part that is orthogonal to the basis.
        """
        coordinates = fields @ self.duals.T
        if len(self):
            # Give the projection the memory order of `fields`, which makes the subtraction fast.
            projection = np.empty_like(fields)
            np.matmul(coordinates, self.vectors, out=projection)
            fields -= projection
        return coordinates

    def absorb(self, residuals: Array, tolerance: float, most: int) -> None:
        """Grow until every row of `residuals` is within `tolerance` of the span.

        Each round is the greedy algorithm, as a pivoted Cholesky factorisation of the Gram matrix.
        A second orthonormalisation then removes the rounding errors of the first.

        Args:
            residuals: Rows (k, n) that are orthogonal to the basis, as `split` leaves them. They
                may be overwritten.
            tolerance: The distance that may be left, in the norm of the product.
            most: The basis stops growing at this size.
        """
        most_independent = min(most, residuals.shape[1])
        while len(residuals) and len(self) < most_independent:
            gram = self._gram(residuals)
            largest_square = gram.diagonal().max()
            if largest_square <= tolerance**2:
                return
            # One round cannot go below what the Gram matrix resolves.
            squared_goal = max(tolerance**2, _RESOLVED**2 * largest_square)
            room = most - len(self)
            new = _orthonormalised(residuals, gram, squared_goal)[:room]
            self.split(new)
            new = _orthonormalised(new, self._gram(new), _LEAST_SQUARED_NORM_KEPT)
            if not len(new):
                return
            self._append(new)
            if squared_goal == tolerance**2:
                return
            self.split(residuals)

    def include(self, fields: Array) -> None:
        """Grow until the span holds each of `fields` (k, n) to rounding, however small it is.

        Fields that depend on the others add no vector.
        """
        norms = np.sqrt(self.product.squared_norms(fields))
        nonzero = norms > 0
        residuals = fields[nonzero] / norms[nonzero, None]
        self.split(residuals)
        self.absorb(residuals, _ROUNDING, fields.shape[1])

    def _gram(self, fields: Array) -> Array:
        return self.product.apply(fields) @ fields.T

    def _append(self, vectors: Array) -> None:
        duals = self.product.apply(vectors)
        self.vectors = np.vstack([self.vectors, vectors])
        if duals is vectors:  # the product is Euclidean, so one array serves as both
            self.duals = self.vectors
        else:
            self.duals = np.vstack([self.duals, duals])


def _orthonormalised(vectors: Array, gram: Array, squared_tolerance: float) -> Array:
    """An orthonormal basis whose span is within the tolerance of each of `vectors` (k, n).

    Pivoted Cholesky picks some rows V with `V K Vᵀ = Rᵀ R`. Then `R⁻ᵀ V` is orthonormal.
    """
    if gram.diagonal().max() <= squared_tolerance:
        return vectors[:0]
    with one_thread():
        factor, pivots, rank, _ = lapack.dpstrf(gram, tol=squared_tolerance)
        inverse, _ = lapack.dtrtri(np.triu(factor[:rank, :rank]))
    picked = pivots[:rank] - 1  # LAPACK counts from 1
    combinations = np.zeros((len(vectors), rank))
    combinations[picked] = inverse
    # The result is column-major, which is how a sparse product wants its right-hand sides.
    return (vectors.T @ combinations).T
