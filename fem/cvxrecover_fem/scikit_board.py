"""The checkerboard in scikit-fem, for machines without DOLFINx."""

from functools import cached_property
from typing import Any

import numpy as np
import skfem
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from skfem.models import poisson

from cvxrecover._checks import Array
from cvxrecover._threads import one_thread
from cvxrecover.errors import SolverError
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.sensors.functionals import Sensors
from cvxrecover.sensors.located import sensors_at
from cvxrecover_fem.base import ignoring
from cvxrecover_fem.board import Checkerboard, block_names
from cvxrecover_fem.terms import Parts, constrained, decoupled, on_one_pattern

# A band takes cells³ values and cells⁴ operations; past this, sparse elimination is cheaper.
_WIDEST_BAND = 320


class ScikitCheckerboard(Checkerboard):
    backend = "scikit-fem"
    affine = True

    def __init__(self, p: int, cells: int) -> None:
        self._p, self._cells, self.names = p, cells, block_names(p)
        self.bounds = np.outer([-1.0, 1.0], np.ones(p * p))
        self._mesh = _unit_square(cells)
        points, triangles = self._mesh.points, self._mesh.cells["triangle"]
        mesh = skfem.MeshTri(np.ascontiguousarray(points.T), np.ascontiguousarray(triangles.T))
        self._basis = skfem.Basis(mesh, skfem.ElementTriP1())
        self._zeros = ((points == 0) | (points == 1)).any(axis=1)

        local = poisson.laplace.elemental(self._basis)
        operators = {
            formula: sparse.csr_array(
                ((local.data.reshape(9, -1) * weights).ravel(), tuple(local.indices))
            )
            for formula, weights in self._weights(points[triangles].mean(axis=1))
        }
        self._stiffness = operators[1.0]
        load: Parts = {1.0: poisson.unit_load.assemble(self._basis)}
        self._terms = constrained(operators, load, self._zeros, {}, 1.0)
        self._pattern, self._entries = on_one_pattern(self._terms.operators.values())

    def _solve(self, y: Array) -> Array:
        if (y <= -2).any():
            raise SolverError("the conductivity 1 + y/2 is not positive")
        matrix, load = self._pattern, self._terms.loads[1.0]
        matrix.data = self._entries @ np.append(1.0, y)
        if self._cells > _WIDEST_BAND:
            return _factorise(matrix).solve(load)
        lower = sparse.tril(matrix)
        band = np.zeros((self._cells + 3, len(load)), order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        with one_thread():
            return linalg.solveh_banded(
                band, load, overwrite_ab=True, lower=True, check_finite=False
            )

    @cached_property
    def layout(self) -> Layout:
        return Layout((Field("u", len(self._zeros)),), self._mesh)

    @cached_property
    def product(self) -> sparse.csr_array:
        return decoupled(self._stiffness, self._zeros)

    @cached_property
    def mass(self) -> sparse.csr_array:
        return sparse.csr_array(poisson.mass.assemble(self._basis))

    def system(self) -> Any:
        return self._terms.system(self.bounds, self.names)

    def representers(self, sensors: Sensors) -> Array:
        return _factorise(self.product).solve(sensors.matrix.toarray().T).T

    def gaussian_sensors(self, centres: Any, widths: Any) -> Sensors:
        return ignoring(sensors_at(self.layout, centres, widths), self._zeros)


def _unit_square(cells: int) -> Mesh:
    ticks = np.arange(cells + 1) / cells
    points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    corners = np.arange(len(points)).reshape(cells + 1, -1)[:-1, :-1].reshape(-1, 1, 1)
    halves = np.array([[0, 1, cells + 2], [0, cells + 2, cells + 1]])
    return Mesh(points, {"triangle": (corners + halves).reshape(-1, 3)})


def _factorise(matrix: Any) -> Any:
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
