"""Solve one problem many times.

Each solver is built once. Called with the parameters y, it returns this rank's owned values. The
`Parameter`s in the forms must already have the values y.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.equation import Equation

from cvxrecover._checks import Array
from cvxrecover.errors import InputError, SolverError
from cvxrecover.parametric.formulas import Formulas
from cvxrecover_fem.dolfinx.dirichlet import DirichletData
from cvxrecover_fem.dolfinx.dofs import Dofs
from cvxrecover_fem.terms import CONSTANT, Terms, on_one_pattern

# These are imported by name, because their type stubs do not match what they take and return.
PETSc = import_module("petsc4py.PETSc")
fem_petsc = import_module("dolfinx.fem.petsc")
_Ksp: TypeAlias = Any
_Vec: TypeAlias = Any

PetscOptions: TypeAlias = Mapping[str, str | float | None]

_PREFIX = "cvxrecover_"  # of our entries in PETSc's global options
_NEWTON_OPTIONS = {"snes_rtol": 1e-12, "snes_stol": 1e-10, "snes_max_it": 50}
_ITERATIVE_OPTIONS = {"ksp_rtol": 1e-12}
# On one rank, in 1-D or 2-D and below this size, PETSc's own Cholesky has the least overhead.
_SMALL_SIZE = 50_000
# PETSc's codes for a zero pivot (LU, Cholesky), NaN, and two kinds of divergence.
_NO_CONVERGENCE = (71, 81, 72, 82, 91)

# Relative tolerances.
_SYMMETRY_TOLERANCE = 1e-12
_RESIDUAL_TOLERANCE = 1e-4  # of a direct solve
_DIRICHLET_TOLERANCE = 1e-4  # of a user's own solve


class AffineSolver:
    """Adds up parts that were assembled once. The pattern is fixed, so PETSc analyses it once.

    Attributes:
        symmetric: Whether every part of the operator is symmetric.
    """

    def __init__(self, dofs: Dofs, terms: Terms, options: PetscOptions) -> None:
        self._offset = terms.offset
        self._operator_coefficients = Formulas(tuple(terms.operators))
        self._load_coefficients = Formulas(tuple(terms.loads))
        self._loads = np.reshape(list(terms.loads.values()), (len(terms.loads), dofs.owned_size))

        pattern, self._entries = on_one_pattern(terms.operators.values())
        self._row_starts = pattern.indptr.astype(PETSc.IntType)
        self._columns = pattern.indices.astype(PETSc.IntType)
        # Until `assemble`, the matrix holds a random combination, in which no entries cancel.
        coefficients = np.random.default_rng(0).uniform(1, 2, len(terms.operators))
        csr = (self._row_starts, self._columns, self._entries @ coefficients)
        sizes = (dofs.owned_size, dofs.size)  # on this rank, and on all
        self._matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=dofs.comm)
        self._solution, self._load = self._matrix.createVecs()

        self.symmetric = all(_is_symmetric(dofs, part) for part in terms.operators.values())
        self._options = _with_defaults(options, dofs, self.symmetric)
        self._ksp = PETSc.KSP().create(dofs.comm)
        self._ksp.setOptionsPrefix(_PREFIX)
        self._ksp.setOperators(self._matrix)
        with _options_set(self._options):
            self._ksp.setFromOptions()

    def __call__(self, y: Array) -> Array:
        self.assemble(y)
        load = self._load_coefficients(y) @ self._loads
        return self._offset + self.solve(load)

    def assemble(self, y: Array) -> None:
        """Set the matrix to Σ θ(y)·operators[θ]."""
        coefficients = self._operator_coefficients(y)
        if not np.isfinite(coefficients).all():
            raise SolverError("a coefficient of the form is NaN or infinite")
        self._matrix.setValuesCSR(self._row_starts, self._columns, self._entries @ coefficients)
        self._matrix.assemble()

    def solve(self, load: Array) -> Array:
        """Solve with the matrix of the last `assemble`, for the owned rows of a load."""
        self._load.array[:] = load
        with _options_set(self._options):
            self._ksp.solve(self._load, self._solution)
        _check_solution(self._ksp, self._load, self._solution)
        return self._solution.array.copy()


class LinearSolver:
    """Assembles `a == L` anew for each sample."""

    def __init__(
        self, dofs: Dofs, equation: Equation, bcs: list[fem.DirichletBC], options: PetscOptions
    ) -> None:
        self._owned_size = dofs.owned_size
        self._options = _with_defaults(options, dofs)
        self._problem = fem_petsc.LinearProblem(
            equation.lhs,
            equation.rhs,
            bcs=bcs,
            petsc_options_prefix=_PREFIX,
            petsc_options=self._options,
        )

    def __call__(self, y: Array) -> Array:
        with _options_set(self._options):
            solution = self._problem.solve()
        _check_solution(self._problem.solver, self._problem.b, self._problem.x)
        return solution.x.array[: self._owned_size]


class NewtonSolver:
    """Starts every sample from the same guess, so that no result depends on the one before."""

    def __init__(
        self,
        dofs: Dofs,
        residual: ufl.Form,
        unknown: fem.Function,
        bcs: list[fem.DirichletBC],
        options: PetscOptions,
    ) -> None:
        self._owned_size = dofs.owned_size
        self._bcs = bcs
        self._first_guess = unknown.x.array.copy()
        self._options = {**_NEWTON_OPTIONS, **_with_defaults(options, dofs)}
        self._problem = fem_petsc.NonlinearProblem(
            residual, unknown, bcs=bcs, petsc_options_prefix=_PREFIX, petsc_options=self._options
        )

    def __call__(self, y: Array) -> Array:
        values = self._problem.u.x.array
        values[:] = self._first_guess
        for bc in self._bcs:
            bc.set(values)
        with _options_set(self._options):
            self._problem.solve()

        snes = self._problem.solver
        reason = snes.getConvergedReason()
        if reason <= 0:
            _reset(snes.getKSP())
            raise SolverError(
                f"Newton's method stopped after {snes.getIterationNumber()} steps: "
                f"{_reason_name(PETSc.SNES.ConvergedReason, reason)}"
            )
        return values[: self._owned_size]


class CustomSolver:
    """Calls a user's own `solve`, and checks what it returns."""

    def __init__(
        self, dofs: Dofs, solve: Callable[[Array], fem.Function], dirichlet: DirichletData
    ) -> None:
        self._dofs = dofs
        self._solve = solve
        self._dirichlet = dirichlet

    def __call__(self, y: Array) -> Array:
        solution = self._solve(y.copy())
        if not isinstance(solution, fem.Function) or solution.function_space != self._dofs.space:
            raise InputError("solve must return a dolfinx.fem.Function in the problem's space")
        owned = solution.x.array[: self._dofs.owned_size]

        # The product and the sensors rely on the fixed Dirichlet values.
        values = self._dofs.whole(owned)
        misfits = np.abs(values - self._dirichlet.values[CONSTANT])[self._dirichlet.is_fixed]
        if misfits.max(initial=0.0) > _DIRICHLET_TOLERANCE * np.abs(values).max():
            raise InputError(
                "solve returned a field that breaks one of bcs; "
                "leave out of bcs any condition whose values solve changes"
            )
        return owned


@contextmanager
def reporting_divergence() -> Iterator[None]:
    """Turn those of PETSc's errors that concern only one sample into a `SolverError`."""
    try:
        yield
    except PETSc.Error as error:
        if error.ierr not in _NO_CONVERGENCE:
            raise
        raise SolverError(f"PETSc did not converge (error {error.ierr})") from error


def _is_symmetric(dofs: Dofs, owned: sparse.csr_array) -> bool:
    """Whether xᵀA y = yᵀA x for two random vectors. This needs no transpose across ranks."""
    x, y = np.random.default_rng(0).standard_normal((2, dofs.size))
    terms = x[dofs.rows] * (owned @ y)
    transposed_terms = y[dofs.rows] * (owned @ x)
    own_sums = np.array([(terms - transposed_terms).sum(), terms @ terms])
    difference, squared_size = dofs.comm.allreduce(own_sums)
    return bool(abs(difference) <= _SYMMETRY_TOLERANCE * np.sqrt(squared_size))


def _with_defaults(options: PetscOptions, dofs: Dofs, symmetric: bool = False) -> PetscOptions:
    """A direct solver, unless `options` choose a method."""
    if "ksp_type" in options or "pc_type" in options:
        return {**_ITERATIVE_OPTIONS, **options}
    direct = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    is_small = dofs.comm.size == 1 and dofs.space.mesh.topology.dim < 3 and dofs.size < _SMALL_SIZE
    if symmetric and is_small:
        direct["pc_factor_mat_ordering_type"] = "nd"  # nested dissection
    elif PETSc.Sys.hasExternalPackage("mumps"):
        direct["pc_factor_mat_solver_type"] = "mumps"
    return {**direct, **options}


@contextmanager
def _options_set(options: PetscOptions) -> Iterator[None]:
    """Some options, such as those of multigrid's levels, are read only during a solve."""
    database = PETSc.Options(_PREFIX)
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


def _check_solution(ksp: _Ksp, load: _Vec, solution: _Vec) -> None:
    reason = ksp.getConvergedReason()
    if reason <= 0:
        _reset(ksp)
        name = _reason_name(PETSc.KSP.ConvergedReason, reason)
        raise SolverError(f"the linear solver stopped: {name}")
    if ksp.getType() != "preonly":
        return
    # A factorisation may report success on a singular matrix, so check |A x − b|.
    matrix, _ = ksp.getOperators()
    residual = load.duplicate()
    matrix.mult(solution, residual)
    residual.axpy(-1.0, load)
    residual_norm = residual.norm()
    residual.destroy()
    if not residual_norm <= _RESIDUAL_TOLERANCE * load.norm():  # true for NaN too
        raise SolverError("the matrix is singular; is a boundary condition missing?")


def _reset(ksp: _Ksp) -> None:
    """After one failed factorisation, MUMPS would fail every later sample."""
    operators = ksp.getOperators()
    ksp.reset()
    ksp.setOperators(*operators)


def _reason_name(reasons: type, reason: int) -> str:
    """The name of a code among PETSc's `reasons`, such as DIVERGED_MAX_IT."""
    for name, code in vars(reasons).items():
        if code == reason:
            return name
    return str(reason)
