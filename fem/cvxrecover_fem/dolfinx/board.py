"""The checkerboard in DOLFINx."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy import sparse

from cvxrecover._checks import Array, finite_matrix
from cvxrecover.sensors.functionals import Sensors
from cvxrecover_fem.board import Checkerboard, block_names
from cvxrecover_fem.dolfinx.parameters import Parameter
from cvxrecover_fem.dolfinx.problem import Problem
from cvxrecover_fem.dolfinx.sensors import Gaussian
from cvxrecover_fem.terms import CONSTANT, Parts


class DolfinxCheckerboard(Checkerboard, Problem):
    """The `Checkerboard` as a `Problem`, with its mesh on `comm` or on this process alone."""

    def __init__(self, p: int, cells: int, comm: MPI.Comm | None) -> None:
        self._p = p
        self._cells = cells
        square = mesh.create_unit_square(MPI.COMM_SELF if comm is None else comm, cells, cells)
        space = fem.functionspace(square, ("Lagrange", 1))
        square.topology.create_connectivity(1, 2)
        boundary_facets = mesh.exterior_facet_indices(square.topology)
        boundary = fem.locate_dofs_topological(space, 1, boundary_facets)

        # The form holds no parameter: `_parts` puts each part of a(y) into this function in turn.
        self._conductivity = fem.Function(fem.functionspace(square, ("DG", 0)))
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        self._stiffness = self._conductivity * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self._load = v * ufl.dx
        super().__init__(
            space,
            [Parameter(square, name, -1, 1) for name in block_names(p)],
            self._stiffness == self._load,
            bcs=[fem.dirichletbc(np.float64(0), boundary, space)],
            product="h10",
        )

    def gaussian_sensors(self, centres: ArrayLike, widths: ArrayLike) -> Sensors | None:
        positions = finite_matrix(centres, "centres")
        each_width = np.broadcast_to(widths, len(positions))
        sensors = {
            f"s{i + 1}": Gaussian(position, each_width[i]) for i, position in enumerate(positions)
        }
        return self.assemble_sensors(sensors)

    def _parts(self) -> tuple[Parts[sparse.csr_array], Parts[Array]]:
        """One small form serves every block, since a form with p² terms is slow to compile."""
        stiffness = fem.form(self._stiffness)
        centroids = self._conductivity.function_space.tabulate_dof_coordinates()[:, :2]
        operators = {}
        for formula, means in self._conductivity_parts(centroids):
            self._conductivity.x.array[:] = means
            operators[formula] = self._dofs.matrix(stiffness)
        return operators, {CONSTANT: self._dofs.vector(fem.form(self._load))}
