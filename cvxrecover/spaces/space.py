"""The affine space in which a model works: from fields to coordinates, and back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._records import record
from cvxrecover.spaces.orthonormal import Basis
from cvxrecover.spaces.product import Product


@record("space")
@dataclass(frozen=True, eq=False)
class Space:
    """The fields `origin + coordinates @ basis`.

    Attributes:
        origin: The field (n,) whose coordinates are zero.
        basis: Rows (r, n) that are orthonormal in `product`. So the distance between two fields of
            the space is the Euclidean distance between their coordinates.
        product: The inner product.
    """

    origin: Array
    basis: Array
    product: Product

    def decode(self, coordinates: Array) -> Array:
        """The fields (..., n) with these coordinates (..., r)."""
        return coordinates @ self.basis + self.origin

    def encode(self, fields: Array) -> tuple[Array, Array]:
        """The coordinates (k, r) of fields (k, n), and their parts (k, n) outside the space."""
        # Column-major, which is how a sparse product wants its right-hand sides.
        residuals = np.subtract(fields, self.origin, order="F")
        coordinates = self._projector.split(residuals)
        return coordinates, residuals

    @cached_property
    def _projector(self) -> Basis:
        return Basis(self.product, self.basis)
