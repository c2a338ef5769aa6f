"""Orthonormal bases in an inner product, grown a block of vectors at a time."""

import numpy as np
from scipy.linalg import lapack

from cvxrecover._checks import Array
from cvxrecover._threads import one_thread
from cvxrecover.spaces.product import Product

# A Gram matrix resolves norms down to 1e-8 of the largest; stay well above that.
_RESOLVED = 1e-6


class Basis:
    """Orthonormal `vectors` (r, n), and their `duals`, with which coordinates are one product."""

    def __init__(self, product: Product, vectors: Array) -> None:
        self.product = product
        self.vectors, self.duals = vectors, product.apply(vectors)

    def __len__(self) -> int:
        return len(self.vectors)

    def split(self, fields: Array) -> Array:
        """Return the coordinates of `fields` (k, n), and leave in them what is outside the span."""
        coordinates = fields @ self.duals.T
        if len(self):
            fields -= np.matmul(coordinates, self.vectors, out=np.empty_like(fields))
        return coordinates

    def absorb(self, rest: Array, floor: float, most: int) -> None:
        """Grow until no row of `rest`, which `split` has left, is farther out than `floor`, or
        until there are `most` vectors.

        Each round is the greedy algorithm, as a pivoted Cholesky factorisation of the Gram matrix,
        followed by a second orthonormalisation that removes the rounding of the first.
        """
        while len(rest) and len(self) < min(most, rest.shape[1]):
            gram = self.product.apply(rest) @ rest.T
            largest = gram.diagonal().max()
            if largest <= floor**2:
                return
            level = max(floor**2, _RESOLVED**2 * largest)
            fresh = _orthonormalised(rest, gram, level)[: most - len(self)]
            self.split(fresh)
            # What loses most of its length here was rounding inside the span.
            fresh = _orthonormalised(fresh, self.product.apply(fresh) @ fresh.T, 0.1)
            if not len(fresh):
                return
            added = Basis(self.product, fresh)
            self.vectors = np.vstack([self.vectors, added.vectors])
            shared = added.duals is added.vectors
            self.duals = self.vectors if shared else np.vstack([self.duals, added.duals])
            if level == floor**2:
                return
            self.split(rest)

    def include(self, fields: Array) -> None:
        """Grow to hold each of `fields`, however small, to rounding. Dependent ones drop out."""
        norms = np.sqrt(self.product.squared_norms(fields))
        rest = fields[norms > 0] / norms[norms > 0, None]
        self.split(rest)
        self.absorb(rest, 1e-13, fields.shape[1])


def _orthonormalised(vectors: Array, gram: Array, level: float) -> Array:
    """An orthonormal basis that leaves no vector a squared distance above `level`."""
    if gram.diagonal().max() <= level:
        return vectors[:0]
    with one_thread():
        factor, order, rank, _ = lapack.dpstrf(gram, tol=level)
        inverse = lapack.dtrtri(np.triu(factor[:rank, :rank]))[0]
    mix = np.zeros((len(vectors), rank))
    mix[order[:rank] - 1] = inverse
    # Column-major, which is how a sparse product wants its right-hand sides.
    return (vectors.T @ mix).T
