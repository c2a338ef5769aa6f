"""A basis that grows with the blocks of rows that it is shown, and never holds them all."""

from functools import partial

import numpy as np

from cvxrecover._blocks import blocks
from cvxrecover._checks import Array
from cvxrecover._mpi import Communicator
from cvxrecover.spaces.orthonormal import Basis
from cvxrecover.spaces.product import Product
from cvxrecover.spaces.snapshots import block_rows

# A basis this small costs nothing, so up to this size it follows the rows down to rounding.
_FREE_RANK = 100
_ROUNDING = 1e-13
# Grow to this fraction of the tolerance, so that the rows of later blocks are mostly within it.
_MARGIN = 0.3
# Rounding hides energies under 1e-16 of the largest. Such modes are sent with this fraction of it.
_LEAST_ENERGY = 1e-15


class BasisTooLarge(Exception):
    """A basis that holds the rows would pass its limit, and it may not be truncated."""


class Sketch:
    """An orthonormal basis of the rows seen so far, and their energy in each direction.

    Args:
        product: The inner product.
        size: The number of values in a row.
        tol: How far a row may be from the span, as a fraction of `radius`.
        limit: A basis with more vectors is truncated to so many leading POD modes.
        may_truncate: If False, `add` raises `BasisTooLarge` instead.

    Attributes:
        basis: The basis, of r vectors.
        radius: The largest norm of a row.
        energy: The sum (r, r) of `cᵀ c` over the coordinates c of the rows.
    """

    def __init__(
        self, product: Product, size: int, tol: float, limit: int, may_truncate: bool
    ) -> None:
        self.tol = tol
        self.limit = limit
        self.may_truncate = may_truncate
        self.basis = Basis(product, np.empty((0, size)))
        self.radius = 0.0
        self.energy = np.zeros((0, 0))

    def add(self, rows: Array, radius: float | None = None) -> None:
        """Take in `rows` (k, n), which are overwritten.

        If they are the modes of another sketch, `radius` is that sketch's.
        """
        old_rank = len(self.basis)
        old_coordinates = self.basis.split(rows)
        residuals = rows
        squared_distances = self.basis.product.squared_norms(residuals)
        if radius is None:
            squared_norms = (old_coordinates**2).sum(axis=1) + squared_distances
            radius = np.sqrt(squared_norms.max())
        self.radius = max(self.radius, radius)
        self._grow(residuals, squared_distances)

        # The earlier rows count as zero along the new vectors.
        new_coordinates = residuals @ self.basis.duals[old_rank:].T
        coordinates = np.hstack([old_coordinates, new_coordinates])
        padded = np.pad(self.energy, (0, len(self.basis) - old_rank))
        self.energy = padded + coordinates.T @ coordinates
        if len(self.basis) > self.limit:
            self._truncate()

    def modes(self, count: int) -> tuple[Array, Array]:
        """The energies (count,) and vectors (count, n) of the leading POD modes."""
        energies, eigenvectors = np.linalg.eigh(self.energy)  # in rising order
        leading = eigenvectors[:, ::-1][:, :count]
        return energies[::-1][:count], leading.T @ self.basis.vectors

    def merge(self, communicator: Communicator) -> None:
        """Join the sketches of all ranks, so that the first rank's holds the rows of all.

        They are joined in pairs, up a binary tree. Every rank must call this.
        """
        rank = communicator.rank
        stride = 1
        while stride < communicator.size:
            rows = self.basis.vectors[:0]
            radius = 0.0
            place_in_pair = rank % (2 * stride)
            if place_in_pair == stride:
                communicator.link.send((self._weighted_modes(), self.radius), rank - stride)
            elif place_in_pair == 0 and rank + stride < communicator.size:
                rows, radius = communicator.link.recv(source=rank + stride)
            # Ranks that have received nothing take part too, so that they learn of a failure.
            communicator.gather(partial(self._add_in_blocks, rows, radius))
            stride *= 2

    def _grow(self, residuals: Array, squared_distances: Array) -> None:
        """Extend the basis by the `residuals` (k, n) that are too far from it."""
        old_rank = len(self.basis)
        # First reach the tolerance, at any size. Then go on to rounding while the basis is small.
        for tol, most in ((self.tol, residuals.shape[1]), (_ROUNDING, _FREE_RANK)):
            far = squared_distances > (tol * self.radius) ** 2
            if not far.any() or len(self.basis) >= most:
                continue
            # Both are copies, since `absorb` overwrites them.
            chosen = residuals.copy(order="F") if far.all() else np.asfortranarray(residuals[far])
            if len(self.basis) > old_rank:
                self.basis.split(chosen)
            self.basis.absorb(chosen, _MARGIN * tol * self.radius, most)

    def _truncate(self) -> None:
        if not self.may_truncate:
            raise BasisTooLarge
        energies, modes = self.modes(self.limit)
        self.energy = np.diag(energies)
        self.basis = Basis(self.basis.product, modes)

    def _weighted_modes(self) -> Array:
        """Rows (r, n) with the same span and the same energy as all the rows seen."""
        energies, modes = self.modes(len(self.basis))
        energies = np.maximum(energies, _LEAST_ENERGY * energies.max(initial=0))
        return np.sqrt(energies)[:, None] * modes

    def _add_in_blocks(self, rows: Array, radius: float) -> None:
        for part in blocks(len(rows), block_rows(rows.shape[1])):
            self.add(rows[part], radius)
