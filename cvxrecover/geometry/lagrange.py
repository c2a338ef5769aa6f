"""Lagrange bases of any degree on the reference cells, and quadrature rules for them.

Each reference cell is a product of unit simplices: a quad is line × line, and a wedge is
triangle × line. A basis of degree p spans the polynomials of degree p on each factor.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._records import record

# For each shape, the coordinates that each of its simplices takes.
SIMPLICES = {
    "line": [[0]],
    "triangle": [[0, 1]],
    "tetra": [[0, 1, 2]],
    "quad": [[0], [1]],
    "wedge": [[0, 1], [2]],
    "hexahedron": [[0], [1], [2]],
}


@record("lagrange_basis")
@dataclass(frozen=True, eq=False)
class LagrangeBasis:
    """The k polynomials of `degree` that are each 1 at one of `nodes` (k, r) and 0 at the others.

    The nodes lie in the reference cell of `shape`, in any order. They need not be evenly spaced.
    """

    shape: str
    degree: int
    nodes: Array

    def __call__(self, places: Array) -> tuple[Array, Array]:
        """The values (q, k) and gradients (q, k, r) at reference `places` (q, r)."""
        values, gradients = _equispaced_basis(self.shape, self.degree, places)
        return values @ self._coefficients, self._coefficients.T @ gradients

    @cached_property
    def _coefficients(self) -> Array:
        """Each function as a column of coefficients in the equispaced basis."""
        values, _ = _equispaced_basis(self.shape, self.degree, self.nodes)
        return np.linalg.inv(values)


def dimension_of(shape: str) -> int:
    """r, the number of coordinates in the reference cell."""
    return sum(len(axes) for axes in SIMPLICES[shape])


def barycentric(shape: str, places: Array, total: int = 1) -> Array:
    """`places` (q, r), then a column for each simplex: `total` minus the sum of its coordinates.

    No entry is negative inside the cell, and each column is zero on one facet.
    """
    rests = [total - places[:, axes].sum(axis=1) for axes in SIMPLICES[shape]]
    return np.column_stack([places, *rests])


def lattice(shape: str, degree: int) -> Array:
    """The equispaced nodes (k, r) times `degree`, as whole numbers."""
    box = np.array(list(np.ndindex((degree + 1,) * dimension_of(shape))))
    inside = (barycentric(shape, box, degree) >= 0).all(axis=1)
    return box[inside]


def clamped(shape: str, places: Array) -> Array:
    """`places` (q, r), with those outside the reference cell moved onto its boundary."""
    places = places.clip(0, 1)
    for axes in SIMPLICES[shape]:
        places[:, axes] /= np.maximum(places[:, axes].sum(axis=1, keepdims=True), 1)
    return places


def quadrature(shape: str, degree: int) -> tuple[Array, Array]:
    """Places (q, r) and weights (q,) that are exact up to `degree` on each simplex of `shape`.

    This is Stroud's conical product of Gauss-Jacobi rules, which exists for every degree.
    """
    from scipy.special import roots_jacobi

    axis_places = []
    axis_weights = []
    for axes in SIMPLICES[shape]:
        # Collapsing a cube onto a simplex has the Jacobian (1 − t)^power along each axis.
        for power in reversed(range(len(axes))):
            roots, weights = roots_jacobi(degree // 2 + 1, power, 0)
            axis_places.append((roots + 1) / 2)
            axis_weights.append(weights / 2 ** (power + 1))
    places = np.array(list(itertools.product(*axis_places)))
    weights = np.prod(list(itertools.product(*axis_weights)), axis=1)
    # The collapse: each coordinate is scaled to the room that the earlier ones leave.
    for axes in SIMPLICES[shape]:
        for count, axis in enumerate(axes):
            places[:, axis] *= 1 - places[:, axes[:count]].sum(axis=1)
    return places, weights


def _equispaced_basis(shape: str, degree: int, places: Array) -> tuple[Array, Array]:
    """The values (q, k) and gradients (q, k, r) of the Lagrange basis on `lattice`.

    By Silvester's formula, the function of the node with barycentric coordinates a / p is the
    product over i of R(aᵢ, λᵢ), where R(a, λ) is the product over j < a of (p λ − j) / (j + 1).
    Unlike monomials, these functions stay well conditioned at high degree.
    """
    coordinates = barycentric(shape, places)
    factors = np.ones((degree + 1, *coordinates.shape))  # R(a, λ) for each a
    slopes = np.zeros_like(factors)  # its derivative in λ
    for j in range(degree):
        term = (degree * coordinates - j) / (j + 1)
        factors[j + 1] = factors[j] * term
        slopes[j + 1] = slopes[j] * term + factors[j] * degree / (j + 1)

    indices = barycentric(shape, lattice(shape, degree), degree)
    directions = barycentric(shape, np.eye(places.shape[1]), 0).T  # the gradient of each λ
    values = np.ones((len(places), len(indices)))
    gradients = np.zeros((*values.shape, places.shape[1]))
    for i, direction in enumerate(directions):
        factor = factors[indices[:, i], :, i].T
        slope = slopes[indices[:, i], :, i].T
        # The product rule, one factor at a time.
        gradients = gradients * factor[..., None] + (values * slope)[..., None] * direction
        values = values * factor
    return values, gradients
