"""The checkerboard in scikit-fem, for machines without DOLFINx."""

from functools import cached_property

import numpy as np
import skfem
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse.linalg import SuperLU, splu
from skfem.models import poisson

from cvxrecover._checks import Array
from cvxrecover._threads import one_thread
from cvxrecover.errors import SolverError
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.parametric.system import ParametricSystem
from cvxrecover.sensors.functionals import Sensors
from cvxrecover.sensors.located import sensors_at
from cvxrecover_fem.base import ignoring_zeros, on_first_rank
from cvxrecover_fem.board import Checkerboard, block_names
from cvxrecover_fem.terms import CONSTANT, Parts, constrained, decoupled, on_one_pattern

# A band takes cells³ values and cells⁴ operations; past this, sparse elimination is cheaper.
_WIDEST_BAND = 320


class ScikitCheckerboard(Checkerboard):
    """The `Checkerboard`, assembled by scikit-fem and solved by SciPy, in one process."""

    backend = "scikit-fem"
    affine = True

    def __init__(self, p: int, cells: int) -> None:
        self._p = p
        self._cells = cells
        self.names = block_names(p)
        self.bounds = np.outer([-1.0, 1.0], np.ones(p * p))

        self._mesh = _unit_square(cells)
        points = self._mesh.points
        triangles = self._mesh.cells["triangle"]
        mesh = skfem.MeshTri(np.ascontiguousarray(points.T), np.ascontiguousarray(triangles.T))
        self._basis = skfem.Basis(mesh, skfem.ElementTriP1())
        self._zeros = ((points == 0) | (points == 1)).any(axis=1)

        operators = self._stiffness_parts(centroids=points[triangles].mean(axis=1))
        loads: Parts[Array] = {CONSTANT: poisson.unit_load.assemble(self._basis)}
        self._laplacian = operators[CONSTANT]
        self._terms = constrained(operators, loads, self._zeros, values={}, scale=1.0)
        self._matrix, self._entries = on_one_pattern(self._terms.operators.values())

    @cached_property
    def layout(self) -> Layout:
        """The mesh, with one value on each node."""
        return Layout((Field("u", len(self._zeros)),), self._mesh)

    @cached_property
    def product(self) -> sparse.csr_array:
        """The Gram matrix K (n, n) of H¹₀."""
        return decoupled(self._laplacian, self._zeros)

    @cached_property
    def mass(self) -> sparse.csr_array:
        """The Gram matrix (n, n) of L²."""
        return sparse.csr_array(poisson.mass.assemble(self._basis))

    def system(self) -> ParametricSystem:
        return self._terms.system(self.bounds, self.names)

    def representers(self, sensors: Sensors | None) -> Array:
        functionals = on_first_rank(sensors).matrix.toarray()
        return _factorise(self.product).solve(functionals.T).T

    def gaussian_sensors(self, centres: ArrayLike, widths: ArrayLike) -> Sensors:
        return ignoring_zeros(sensors_at(self.layout, centres, widths), self)

    def _stiffness_parts(self, centroids: Array) -> Parts[sparse.csr_array]:
        """For each part of the conductivity, the triangles' Laplacians weighted by its means."""
        laplacians = poisson.laplace.elemental(self._basis)
        entries = laplacians.data.reshape(3 * 3, len(centroids))
        rows, columns = laplacians.indices
        return {
            formula: sparse.csr_array(((entries * means).ravel(), (rows, columns)))
            for formula, means in self._conductivity_parts(centroids)
        }

    def _solve(self, y: Array) -> Array:
        conductivities = 1 + y / 2
        if (conductivities <= 0).any():
            raise SolverError("the conductivity 1 + y/2 is not positive")
        self._matrix.data = self._entries @ np.append(1.0, y)
        load = self._terms.loads[CONSTANT]
        if self._cells > _WIDEST_BAND:
            return _factorise(self._matrix).solve(load)
        # A node's farthest neighbour is one row up and one node along: cells + 2 numbers away.
        return _solve_banded(self._matrix, load, bandwidth=self._cells + 2)


def _unit_square(cells: int) -> Mesh:
    """Nodes row by row from the origin, and each square cut along its rising diagonal."""
    row_length = cells + 1
    ticks = np.arange(row_length) / cells
    points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    numbers = np.arange(len(points)).reshape(row_length, row_length)
    lower_left = numbers[:-1, :-1].ravel()
    # The nodes of a square's two triangles, counted from its lower left one.
    steps = np.array([[0, 1, row_length + 1], [0, row_length + 1, row_length]])
    triangles = lower_left[:, None, None] + steps
    return Mesh(points, {"triangle": triangles.reshape(-1, 3)})


def _solve_banded(matrix: sparse.csr_array, load: Array, bandwidth: int) -> Array:
    """By Cholesky's method, for a matrix with `bandwidth` diagonals below the main one."""
    lower = sparse.tril(matrix)
    band = np.zeros((bandwidth + 1, len(load)), order="F")
    band[lower.row - lower.col, lower.col] = lower.data  # LAPACK keeps each diagonal in a row
    with one_thread():
        return linalg.solveh_banded(band, load, overwrite_ab=True, lower=True, check_finite=False)


def _factorise(matrix: sparse.csr_array) -> SuperLU:
    """A positive definite matrix needs no pivoting, so a symmetric ordering can be kept."""
    return splu(
        matrix.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
