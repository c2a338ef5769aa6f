"""A user's parametric problem in DOLFINx."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse
from ufl.equation import Equation

from cvxrecover._checks import Array, real_array
from cvxrecover.errors import InputError, SolverError
from cvxrecover.geometry.layout import Layout
from cvxrecover.parametric.formulas import Formulas
from cvxrecover.parametric.system import ParametricSystem
from cvxrecover.sensors.functionals import Sensors
from cvxrecover_fem.base import BaseProblem, ignoring_zeros
from cvxrecover_fem.dolfinx.dirichlet import dirichlet_data
from cvxrecover_fem.dolfinx.dofs import Dofs
from cvxrecover_fem.dolfinx.parameters import Parameter, checked_parameters, set_values
from cvxrecover_fem.dolfinx.products import owned_gram_matrix, product_form, solve_representers
from cvxrecover_fem.dolfinx.sensor_assembly import SensorAssembler
from cvxrecover_fem.dolfinx.sensors import SensorLike
from cvxrecover_fem.dolfinx.separation import separate
from cvxrecover_fem.dolfinx.solvers import (
    AffineSolver,
    CustomSolver,
    LinearSolver,
    NewtonSolver,
    PetscOptions,
    reporting_divergence,
)
from cvxrecover_fem.terms import Parts, Terms, constrained


class Problem(BaseProblem):
    """Fields of n values in a Lagrange space that depend on d parameters.

    Give an `equation` or `solve`, but not both. If the mesh is distributed over several ranks, they
    must all make the same calls. All get what the method `solve` returns. Only the first gets the
    layout, matrices, sensors, representers and system; the others get None.

    Args:
        space: A Lagrange space of any degree, scalar or vector.
        parameters: The d parameters, in the order of y.
        equation: `a == L` for a linear problem, or `F == 0` for a nonlinear one.
        unknown: The Function in F. Its values before the first solve are Newton's first guess for
            every sample.
        solve: A function from the values y (d,) to a Function in `space`. It raises
            `cr.SolverError` for a sample that does not converge.
        bcs: Dirichlet conditions. With `solve`, list only those whose values it does not change.
        product: "l2", "h1", "h10" or a symmetric bilinear form. Parameters in such a form take the
            middle of their range.
        sensors: By name, each a `Point`, `Gaussian`, `Average` or linear form.
        petsc_options: They replace the direct solver, and steer Newton's method.
        name: The field's name in the layout.

    Attributes:
        space: As given.
        comm: The communicator of its mesh.
        names: The names of the d parameters.
        bounds: Their lower and upper ends (2, d).
        layout: The mesh. Its nodes are sorted by z, then y, then x.
        product, mass: The Gram matrices (n, n) of the norm and of L².
        sensors: The sensors as `cr.Sensors`, or None if there are none.
        affine: Whether parameters only multiply parts of `a == L` that are free of them.

    Raises:
        InputError: If the space, the parameters, the equation or the product cannot be used.

    Example:
        −k u'' = 1 with u(0) = 0 and u'(1) = 0 has the solution u = (x − x²/2) / k.

        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> rod = mesh.create_unit_interval(MPI.COMM_SELF, 2)
        >>> space = fem.functionspace(rod, ("Lagrange", 1))
        >>> k = cf.Parameter(rod, "k", 1, 3)
        >>> u = ufl.TrialFunction(space)
        >>> v = ufl.TestFunction(space)
        >>> equation = k * u.dx(0) * v.dx(0) * ufl.dx == v * ufl.dx
        >>> left = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
        >>> problem = cf.Problem(space, [k], equation, bcs=[fem.dirichletbc(0.0, left, space)])
        >>> problem.solve([2]).round(6)
        array([0. , 0.1875, 0.25 ])
    """

    backend = "DOLFINx"

    def __init__(
        self,
        space: fem.FunctionSpace,
        parameters: Sequence[Parameter],
        equation: Equation | None = None,
        *,
        unknown: fem.Function | None = None,
        solve: Callable[[Array], fem.Function] | None = None,
        bcs: Sequence[fem.DirichletBC] = (),
        product: str | ufl.Form = "h1",
        sensors: Mapping[str, SensorLike] | None = None,
        petsc_options: PetscOptions | None = None,
        name: str = "u",
    ) -> None:
        self._dofs = Dofs(space)
        self._parameters = checked_parameters(parameters)
        if (equation is None) == (solve is None):
            raise InputError("a Problem takes either an equation or solve=, and not both")
        if equation is not None:
            _check_equation(equation, unknown, space, self._parameters)
        if sensors is not None and not isinstance(sensors, Mapping):
            raise InputError("sensors must be a dict from names to sensors")

        self.space = space
        self.comm = self._dofs.comm
        self.names = tuple(parameter.name for parameter in parameters)
        self.bounds = np.array([[parameter.low, parameter.high] for parameter in parameters]).T
        self._equation = equation
        self._unknown = unknown
        self._custom_solve = solve
        self._bcs = list(bcs)
        self._product_form = product_form(product, space)
        self._sensors = sensors or {}
        self._options = dict(petsc_options or {})
        self._name = name

        self._dirichlet = dirichlet_data(self._dofs, self._bcs, self._parameters)
        set_values(self._parameters, self._centre)
        self._zeros = self._dofs.field(self._dirichlet.is_zero[self._dofs.rows]) != 0

    def function(self, field: ArrayLike) -> fem.Function:
        """Turn a field, such as a recovered one, into a Function.

        Args:
            field: The values (n,), in the order of `layout`.

        Returns:
            A new Function in `space`.

        Raises:
            InputError: If `field` has another shape.

        Example:
            >>> board = cf.checkerboard(p=1, cells=2, backend="dolfinx")  # it is a Problem
            >>> x = board.layout.geometry.points[:, 0]
            >>> nodes = board.space.tabulate_dof_coordinates()  # in DOLFINx's own order
            >>> np.allclose(board.function(x).x.array, nodes[:, 0])
            True
        """
        values = real_array(field, "field")
        if values.shape != (self._dofs.size,):
            raise InputError(f"field: expected {self._dofs.size} values, not shape {values.shape}")
        function = fem.Function(self.space, name=self._name)
        function.x.array[:] = self._dofs.local(values)
        return function

    def assemble_sensors(self, sensors: Mapping[str, SensorLike]) -> Sensors | None:
        """Assemble other sensors than the problem's own.

        Args:
            sensors: By name, each a `Point`, `Gaussian`, `Average` or linear form.

        Returns:
            The sensors, or None if there are none. They have no weight on values that Dirichlet
            conditions hold at zero.

        Raises:
            InputError: If a sensor lies outside the mesh, covers no part of it, lacks its
                component, or holds a parameter.

        Example:
            >>> board = cf.checkerboard(p=1, cells=2, backend="dolfinx")  # it is a Problem
            >>> sensors = board.assemble_sensors({"centre": cf.Point([0.5, 0.5])})
            >>> sensors.names, sensors.matrix.toarray().round(6)
            (('centre',), array([[0., 0., 0., 0., 1., 0., 0., 0., 0.]]))
        """
        assembler = SensorAssembler(self._dofs, owned_mass=lambda: self._owned_mass)
        assembled = assembler.assemble(sensors)
        return None if assembled is None else ignoring_zeros(assembled, self)

    @cached_property
    def layout(self) -> Layout | None:
        """The mesh, and the place on it of each value."""
        return self._dofs.layout(self._name)

    @cached_property
    def product(self) -> sparse.csr_array | None:
        """The Gram matrix K (n, n) of the norm, positive definite on all n values."""
        return self._dofs.gathered(self._owned_product)

    @cached_property
    def mass(self) -> sparse.csr_array | None:
        """The Gram matrix (n, n) of L²."""
        return self._dofs.gathered(self._owned_mass)

    @cached_property
    def sensors(self) -> Sensors | None:
        """The problem's own sensors, or None if it has none."""
        return self.assemble_sensors(self._sensors)

    @property
    def affine(self) -> bool:
        return self._terms is not None

    def representers(self, sensors: Sensors | None) -> Array | None:
        return solve_representers(self._dofs, self._owned_product, sensors, self._options)

    def system(self) -> ParametricSystem | None:
        owned = self._terms
        if owned is None:
            raise InputError(
                "this problem has no parametric system: that takes an equation a == L whose "
                "parameters only multiply parts that are free of them"
            )
        dofs = self._dofs
        whole = Terms(
            operators={theta: dofs.gathered(part) for theta, part in owned.operators.items()},
            loads={phi: dofs.field(part) for phi, part in owned.loads.items()},
            offset=dofs.field(owned.offset),
        )
        return whole.system(self.bounds, self.names) if dofs.comm.rank == 0 else None

    def _prepare(self) -> None:
        _ = self._solver

    def _solve(self, y: Array) -> Array:
        solver = self._solver
        set_values(self._parameters, y)
        with reporting_divergence():
            field = self._dofs.field(solver(y))
        if not np.isfinite(field).all():
            raise SolverError("the solution holds NaN or infinity")
        return field

    @property
    def _centre(self) -> Array:
        """The centre (d,) of the parameter box."""
        return self.bounds.mean(axis=0)

    @cached_property
    def _solver(self) -> Callable[[Array], Array]:
        """The function from y to this rank's values of the solution."""
        if self._custom_solve is not None:
            return CustomSolver(self._dofs, self._custom_solve, self._dirichlet)
        assert self._equation is not None
        if self._unknown is not None:
            residual = self._equation.lhs
            return NewtonSolver(self._dofs, residual, self._unknown, self._bcs, self._options)
        if self._terms is None:
            return LinearSolver(self._dofs, self._equation, self._bcs, self._options)
        return AffineSolver(self._dofs, self._terms, self._options)

    def _parts(self) -> tuple[Parts[sparse.csr_array], Parts[Array]] | None:
        """The owned rows of the operator's and the load's parts, before Dirichlet conditions."""
        if self._equation is None or self._unknown is not None:
            return None
        operator = separate(self._equation.lhs, self.space.mesh, self._parameters)
        load = separate(self._equation.rhs, self.space.mesh, self._parameters)
        if operator is None or load is None:
            return None
        return operator.assembled(self._dofs.matrix), load.assembled(self._dofs.vector)

    @cached_property
    def _terms(self) -> Terms | None:
        """The same with the Dirichlet conditions, or None if the problem is not `affine`."""
        parts = self._parts()
        if parts is None:
            return None
        operators, loads = parts
        return constrained(
            operators,
            loads,
            mask=self._dirichlet.is_constrained,
            values=self._dirichlet.values,
            scale=self._typical_diagonal(operators),
            rows=self._dofs.rows,
        )

    def _typical_diagonal(self, operators: Parts[sparse.csr_array]) -> float:
        """The mean size of the matrix's diagonal at the centre of the box, or 1 if that is zero.

        Dirichlet rows get this size, so that they do not spoil the conditioning.
        """
        coefficients = Formulas(tuple(operators))(self._centre)
        diagonals = [operator.diagonal(self._dofs.rows.start) for operator in operators.values()]
        diagonal = coefficients @ np.array(diagonals)
        mean = self._dofs.comm.allreduce(np.abs(diagonal).sum()) / self._dofs.size
        return mean if mean > 0 else 1.0

    @cached_property
    def _owned_mass(self) -> sparse.csr_array:
        return self._dofs.matrix(fem.form(product_form("l2", self.space)))

    @cached_property
    def _owned_product(self) -> sparse.csr_array:
        set_values(self._parameters, self._centre)  # the form may hold parameters
        return owned_gram_matrix(self._dofs, self._product_form, self._dirichlet.is_fixed)


def _check_equation(
    equation: Equation,
    unknown: fem.Function | None,
    space: fem.FunctionSpace,
    parameters: list[Parameter],
) -> None:
    for form in _forms_of(equation, unknown):
        if any(argument.ufl_function_space() != space for argument in form.arguments()):
            raise InputError("equation: its test and trial functions must be in the given space")
        for constant in form.constants():
            if isinstance(constant, Parameter) and constant not in parameters:
                raise InputError(f"equation: it holds {constant.name!r}; add that to parameters")


def _forms_of(equation: object, unknown: fem.Function | None) -> list[ufl.Form]:
    """The forms a and L of `a == L`, or the form F of `F == 0`. Anything else is refused."""
    if isinstance(equation, Equation):
        forms = [side for side in (equation.lhs, equation.rhs) if isinstance(side, ufl.Form)]
        argument_counts = [len(form.arguments()) for form in forms]
        if argument_counts == [2, 1] and unknown is None:
            return forms
        if argument_counts == [1] and equation.rhs == 0 and unknown in forms[0].coefficients():
            return forms
    raise InputError(
        "equation must be a == L, with a bilinear and L linear, or F == 0 with unknown= the "
        "Function in F; write a load of zero with a dolfinx.fem.Constant"
    )
