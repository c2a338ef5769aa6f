"""The checkerboard in DOLFINx."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from cvxrecover._checks import finite_matrix
from cvxrecover_fem.board import Checkerboard, block_names
from cvxrecover_fem.dolfinx.parameters import Parameter
from cvxrecover_fem.dolfinx.problem import Problem
from cvxrecover_fem.dolfinx.sensors import Gaussian
from cvxrecover_fem.terms import Parts


class DolfinxCheckerboard(Checkerboard, Problem):
    def __init__(self, p: int, cells: int, comm: Any) -> None:
        self._p, self._cells = p, cells
        square = mesh.create_unit_square(MPI.COMM_SELF if comm is None else comm, cells, cells)
        space = fem.functionspace(square, ("Lagrange", 1))
        square.topology.create_connectivity(1, 2)
        edge = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(square.topology))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self._weight = fem.Function(fem.functionspace(square, ("DG", 0)))
        super().__init__(
            space,
            [Parameter(square, name, -1, 1) for name in block_names(p)],
            self._weight * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx == v * ufl.dx,
            bcs=[fem.dirichletbc(np.float64(0), edge, space)],
            product="h10",
        )

    def gaussian_sensors(self, centres: Any, widths: Any) -> Any:
        centres = finite_matrix(centres, "centres")
        pairs = enumerate(zip(centres, np.broadcast_to(widths, len(centres)), strict=True), 1)
        return self.assemble_sensors({f"s{i}": Gaussian(*pair) for i, pair in pairs})

    def _parts(self) -> tuple[Parts, Parts]:
        """One small form serves every block, where a form with p² terms is slow to compile."""
        stiffness, operators = fem.form(self._equation.lhs), {}
        centroids = self._weight.function_space.tabulate_dof_coordinates()[:, :2]
        for formula, weights in self._weights(centroids):
            self._weight.x.array[:] = weights
            operators[formula] = self._dofs.matrix(stiffness)
        return operators, {1.0: self._dofs.vector(fem.form(self._equation.rhs))}
