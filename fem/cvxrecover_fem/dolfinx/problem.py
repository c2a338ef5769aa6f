"""A user's parametric problem in DOLFINx."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cvxrecover._checks import Array, one_of, real_array
from cvxrecover.errors import InputError, SolverError
from cvxrecover.parametric.formulas import Formulas
from cvxrecover.sensors.functionals import Sensors
from cvxrecover_fem.base import BaseProblem, ignoring
from cvxrecover_fem.dolfinx.dofs import Dofs
from cvxrecover_fem.dolfinx.parameters import Parameter, separate
from cvxrecover_fem.dolfinx.sensors import assemble_sensors
from cvxrecover_fem.dolfinx.solvers import AffineSolver, LinearSolver, NewtonSolver, PETSc
from cvxrecover_fem.terms import Parts, Terms, constrained, decoupled

# PETSc's codes for a zero pivot (LU, Cholesky), NaN, and two kinds of divergence.
_NO_CONVERGENCE = (71, 81, 72, 82, 91)


class Problem(BaseProblem):
    """Fields in the Lagrange space `space` that depend on `parameters`, a list of `Parameter`.

    Give one of:

    - `equation=a == L`, a linear problem;
    - `equation=F == 0` and its `unknown` Function, whose values are Newton's first guess;
    - `solve`, a function from parameter values y (d,) to a Function in `space`. It raises
      `cr.SolverError` for a sample that does not converge.

    `bcs` are Dirichlet conditions. `product` is "l2", "h1", "h10" or a bilinear form. `sensors`
    maps names to a `Point`, `Gaussian`, `Average` or linear form. `petsc_options` replace the
    direct solver, and `name` labels the field.
    """

    backend = "DOLFINx"

    def __init__(
        self,
        space: Any,
        parameters: Sequence[Parameter],
        equation: Any = None,
        *,
        unknown: Any = None,
        solve: Callable[[Array], Any] | None = None,
        bcs: Sequence[Any] = (),
        product: Any = "h1",
        sensors: Mapping[str, Any] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        name: str = "u",
    ) -> None:
        self._dofs = Dofs(space)
        self.space, self.comm, self._name = space, space.mesh.comm, name
        self._parameters = _checked_parameters(parameters)
        self.names = tuple(parameter.name for parameter in parameters)
        self.bounds = np.array([[each.low, each.high] for each in parameters]).T
        if (equation is None) == (solve is None):
            raise InputError("a Problem takes either an equation or solve=, and not both")
        if equation is not None:
            _check_equation(equation, unknown, space, self._parameters)
        if sensors is not None and not isinstance(sensors, Mapping):
            raise InputError("sensors must be a dict from names to sensors")
        self._equation, self._unknown, self._custom = equation, unknown, solve
        self._product, self._sensors = _product_form(product, space), sensors or {}
        self._bcs, self._options = list(bcs), dict(petsc_options or {})
        self._constrained, self._data = self._dirichlet_data()
        moving = sum(np.abs(data) for gamma, data in self._data.items() if gamma != 1.0)
        self._fixed = self._constrained & (moving == 0)
        self._zeros = self._dofs.field((self._fixed & (self._data[1.0] == 0))[self._dofs.rows]) != 0

    def function(self, field: Any) -> Any:
        """A field (n,), such as a recovered one, as a new `dolfinx.fem.Function`."""
        values = real_array(field, "field")
        if values.shape != (self._dofs.size,):
            raise InputError(f"field: expected {self._dofs.size} values, not shape {values.shape}")
        function = fem.Function(self.space, name=self._name)
        function.x.array[:] = self._dofs.local(values)
        return function

    def _prepare(self) -> None:
        _ = self._solver

    @cached_property
    def layout(self) -> Any:
        return self._dofs.layout(self._name)

    @cached_property
    def product(self) -> Any:
        return self._dofs.gathered(self._owned_product)

    @cached_property
    def mass(self) -> Any:
        return self._dofs.gathered(self._owned_mass)

    @cached_property
    def sensors(self) -> Any:
        return self.assemble_sensors(self._sensors)

    def assemble_sensors(self, sensors: Mapping[str, Any]) -> Any:
        """`cr.Sensors` from a dict like the constructor's."""
        assembled = assemble_sensors(self._dofs, sensors, lambda: self._owned_mass)
        return None if assembled is None else ignoring(assembled, self._zeros)

    def representers(self, sensors: Sensors) -> Any:
        dofs, first, rows = self._dofs, self.comm.rank == 0, []
        terms = Terms({1.0: self._owned_product}, {}, np.zeros(dofs.owned))
        solver = AffineSolver(dofs, terms, self._options | {"ksp_rtol": 1e-13})
        solver.assemble(self.bounds[0])
        for i in range(self.comm.bcast(len(sensors) if first else None)):
            functional = self.comm.bcast(sensors.matrix[[i]] if first else None).toarray()[0]
            try:
                representer = dofs.field(solver.solve(dofs.local(functional)[: dofs.owned]))
            except SolverError as error:
                raise InputError(f"product: cannot solve for the representers: {error}") from None
            if not solver.symmetric or representer @ functional < 0:
                raise InputError("product: the form must be symmetric and positive definite")
            if first:
                rows.append(representer)
        return np.array(rows) if first else None

    @property
    def affine(self) -> bool:
        return self._terms is not None

    def system(self) -> Any:
        if self._terms is None:
            raise InputError(
                "this problem has no parametric system: that takes an equation a == L whose "
                "parameters only multiply parts that are free of them"
            )
        whole = Terms(
            {theta: self._dofs.gathered(part) for theta, part in self._terms.operators.items()},
            {phi: self._dofs.field(part) for phi, part in self._terms.loads.items()},
            self._dofs.field(self._terms.offset),
        )
        return None if self.comm.rank else whole.system(self.bounds, self.names)

    def _solve(self, y: Array) -> Array:
        solver = self._solver
        self._set(y)
        try:
            field = self._dofs.field(solver(y))
        except PETSc.Error as error:
            if error.ierr not in _NO_CONVERGENCE:
                raise
            raise SolverError(f"PETSc did not converge (error {error.ierr})") from error
        if not np.isfinite(field).all():
            raise SolverError("the solution holds NaN or infinity")
        return field

    def _set(self, y: Array) -> None:
        for parameter, value in zip(self._parameters, y, strict=True):
            parameter.value = value

    @cached_property
    def _solver(self) -> Callable[[Array], Array]:
        if self._custom is not None:
            return self._custom_solve
        if self._unknown is not None:
            residual = self._equation.lhs
            return NewtonSolver(self._dofs, residual, self._unknown, self._bcs, self._options)
        if self._terms is None:
            return LinearSolver(self._dofs, self._equation, self._bcs, self._options)
        return AffineSolver(self._dofs, self._terms, self._options)

    def _custom_solve(self, y: Array) -> Array:
        assert self._custom is not None
        solution = self._custom(y.copy())
        if not isinstance(solution, fem.Function) or solution.function_space != self.space:
            raise InputError("solve must return a dolfinx.fem.Function in the problem's space")
        owned = solution.x.array[: self._dofs.owned]
        values = self._dofs.whole(owned)
        drift = np.abs(values - self._data[1.0])[self._fixed].max(initial=0.0)
        if drift > 1e-4 * np.abs(values).max():  # the product and the sensors rely on these values
            raise InputError(
                "solve returned a field that breaks one of bcs; "
                "leave out of bcs any condition whose values solve changes"
            )
        return owned

    def _parts(self) -> tuple[Parts, Parts] | None:
        """The owned rows of the operator's and the load's parts, before Dirichlet conditions."""
        if self._equation is None or self._unknown is not None:
            return None
        operator = separate(self._equation.lhs, self.space.mesh, self._parameters)
        load = separate(self._equation.rhs, self.space.mesh, self._parameters)
        if operator is None or load is None:
            return None
        return operator(self._dofs.matrix), load(self._dofs.vector)

    @cached_property
    def _terms(self) -> Terms | None:
        if (parts := self._parts()) is None:
            return None
        operators, rows = parts[0], self._dofs.rows
        # Dirichlet rows get the size of the others, so that they do not spoil the conditioning.
        weights = Formulas(tuple(operators))(self.bounds.mean(axis=0))
        diagonal = weights @ np.array([part.diagonal(rows.start) for part in operators.values()])
        scale = self.comm.allreduce(np.abs(diagonal).sum()) / self._dofs.size
        return constrained(*parts, self._constrained, self._data, scale if scale > 0 else 1.0, rows)

    def _dirichlet_data(self) -> tuple[Array, Parts]:
        """The mask of constrained values, and their data in parts, in DOLFINx's numbering."""
        local = fem.Function(self.space).x

        def data_at(y: Array) -> Array:
            self._set(y)
            local.array[:] = np.nan
            for bc in self._bcs:
                bc.set(local.array)
            return self._dofs.whole(local.array[: self._dofs.owned])

        # A condition can hold a parameter only as its very value, so the data are affine in y.
        constant = data_at(np.zeros(len(self.names)))
        parts: Parts = {1.0: np.nan_to_num(constant)}
        for i, y in enumerate(np.eye(len(self.names))):
            if (slope := np.nan_to_num(data_at(y) - constant)).any():
                parts["y", i] = slope
        self._set(self.bounds.mean(axis=0))
        return ~np.isnan(constant), parts

    @cached_property
    def _owned_mass(self) -> Any:
        return self._dofs.matrix(fem.form(_product_form("l2", self.space)))

    @cached_property
    def _owned_product(self) -> Any:
        self._set(self.bounds.mean(axis=0))
        dofs = self._dofs
        matrix = decoupled(dofs.matrix(fem.form(self._product)), self._fixed, dofs.rows)
        for component in range(dofs.components):
            constant = (np.arange(dofs.size) % dofs.components == component).astype(float)
            sums = [(part @ constant) @ constant[dofs.rows] for part in (matrix, abs(matrix))]
            energy, size = self.comm.allreduce(np.array(sums))
            if not energy > 1e-15 * size:
                raise InputError(
                    'product: a constant field has no length in it; "h10" needs a Dirichlet '
                    'condition with fixed values on every component, so use "h1" or "l2"'
                )
        return matrix


def _checked_parameters(parameters: Sequence[Parameter]) -> list[Parameter]:
    listed = list(parameters) if isinstance(parameters, list | tuple) else []
    if not listed or not all(isinstance(each, Parameter) for each in listed):
        raise InputError("parameters must be a list of one or more cvxrecover_fem.Parameter")
    if len({each.name for each in listed}) < len(listed):
        raise InputError("parameters: two have the same name; rename one")
    return listed


def _check_equation(equation: Any, unknown: Any, space: Any, parameters: list[Parameter]) -> None:
    sides = [equation.lhs, equation.rhs] if isinstance(equation, ufl.equation.Equation) else []
    forms = [side for side in sides if isinstance(side, ufl.Form)]
    ranks = [len(form.arguments()) for form in forms]
    linear = ranks == [2, 1] and unknown is None
    if not linear and not (ranks == [1] and sides[1] == 0 and unknown in forms[0].coefficients()):
        raise InputError(
            "equation must be a == L, with a bilinear and L linear, or F == 0 with unknown= the "
            "Function in F; write a load of zero with a dolfinx.fem.Constant"
        )
    for form in forms:
        if any(argument.ufl_function_space() != space for argument in form.arguments()):
            raise InputError("equation: its test and trial functions must be in the given space")
        for constant in form.constants():
            if isinstance(constant, Parameter) and constant not in parameters:
                raise InputError(f"equation: it holds {constant.name!r}; add that to parameters")


def _product_form(product: Any, space: Any) -> Any:
    if isinstance(product, ufl.Form) and len(product.arguments()) == 2:
        return product
    name = one_of(product, "product", ("l2", "h1", "h10"))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    values, slopes = ufl.inner(u, v), ufl.inner(ufl.grad(u), ufl.grad(v))
    return {"l2": values, "h1": values + slopes, "h10": slopes}[name] * ufl.dx
