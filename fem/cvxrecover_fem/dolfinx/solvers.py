"""Solve one problem many times. Each solver is built once, and returns a rank's owned values."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import SolverError
from cvxrecover.parametric.formulas import Formulas
from cvxrecover_fem.dolfinx.dofs import Dofs
from cvxrecover_fem.terms import Terms, on_one_pattern

# Imported by name because their type stubs do not match what they take and return.
PETSc, petsc = import_module("petsc4py.PETSc"), import_module("dolfinx.fem.petsc")
_PREFIX = "cvxrecover_"
Options = Mapping[str, Any]


class AffineSolver:
    """Adds up parts that were assembled once. The pattern is fixed, so PETSc analyses it once."""

    def __init__(self, dofs: Dofs, terms: Terms, options: Options) -> None:
        self._terms = terms
        self._operator_weights = Formulas(tuple(terms.operators))
        self._load_weights = Formulas(tuple(terms.loads))
        self._loads = np.reshape(list(terms.loads.values()), (len(terms.loads), dofs.owned))
        pattern, self._entries = on_one_pattern(terms.operators.values())
        self._pattern = [part.astype(PETSc.IntType) for part in (pattern.indptr, pattern.indices)]
        mixture = self._entries @ np.random.default_rng(0).uniform(1, 2, len(terms.operators))
        sizes = ((dofs.owned, dofs.size),) * 2
        self._matrix = PETSc.Mat().createAIJ(sizes, csr=(*self._pattern, mixture), comm=dofs.comm)
        self._solution, self._load = self._matrix.createVecs()
        self.symmetric = all(_is_symmetric(dofs, part) for part in terms.operators.values())
        self._options = _with_defaults(options, dofs, self.symmetric)
        self._ksp = PETSc.KSP().create(dofs.comm)
        self._ksp.setOptionsPrefix(_PREFIX)
        self._ksp.setOperators(self._matrix)
        with _in_force(self._options):
            self._ksp.setFromOptions()

    def __call__(self, y: Array) -> Array:
        self.assemble(y)
        return self._terms.offset + self.solve(self._load_weights(y) @ self._loads)

    def assemble(self, y: Array) -> None:
        weights = self._operator_weights(y)
        if not np.isfinite(weights).all():
            raise SolverError("a coefficient of the form is NaN or infinite")
        self._matrix.setValuesCSR(*self._pattern, self._entries @ weights)
        self._matrix.assemble()

    def solve(self, load: Array) -> Array:
        self._load.array[:] = load
        with _in_force(self._options):
            self._ksp.solve(self._load, self._solution)
        _check(self._ksp, self._load, self._solution)
        return self._solution.array.copy()


class LinearSolver:
    """Assembles afresh for each sample, at the parameters' current values."""

    def __init__(self, dofs: Dofs, equation: Any, bcs: list[Any], options: Options) -> None:
        self._owned, self._options = dofs.owned, _with_defaults(options, dofs)
        self._problem = petsc.LinearProblem(
            equation.lhs,
            equation.rhs,
            bcs=bcs,
            petsc_options_prefix=_PREFIX,
            petsc_options=self._options,
        )

    def __call__(self, y: Array) -> Array:
        with _in_force(self._options):
            solution = self._problem.solve()
        _check(self._problem.solver, self._problem.b, self._problem.x)
        return solution.x.array[: self._owned]


class NewtonSolver:
    """Starts every sample from the same guess, so that no result depends on the one before."""

    def __init__(
        self, dofs: Dofs, residual: Any, unknown: Any, bcs: list[Any], options: Options
    ) -> None:
        self._owned, self._bcs, self._guess = dofs.owned, bcs, unknown.x.array.copy()
        tolerances = {"snes_rtol": 1e-12, "snes_stol": 1e-10, "snes_max_it": 50}
        self._options = tolerances | _with_defaults(options, dofs)
        self._problem = petsc.NonlinearProblem(
            residual, unknown, bcs=bcs, petsc_options_prefix=_PREFIX, petsc_options=self._options
        )

    def __call__(self, y: Array) -> Array:
        values, snes = self._problem.u.x.array, self._problem.solver
        values[:] = self._guess
        for bc in self._bcs:
            bc.set(values)
        with _in_force(self._options):
            self._problem.solve()
        if (reason := snes.getConvergedReason()) <= 0:
            _start_afresh(snes.getKSP())
            raise SolverError(
                f"Newton's method stopped after {snes.getIterationNumber()} steps: "
                f"{_name(PETSc.SNES.ConvergedReason, reason)}"
            )
        return values[: self._owned]


def _is_symmetric(dofs: Dofs, owned: Any) -> bool:
    x, y = np.random.default_rng(0).standard_normal((2, dofs.size))
    forth, back = x[dofs.rows] * (owned @ y), y[dofs.rows] * (owned @ x)
    difference, square = dofs.comm.allreduce(np.array([(forth - back).sum(), forth @ forth]))
    return bool(abs(difference) <= 1e-12 * np.sqrt(square))


def _with_defaults(options: Options, dofs: Dofs, symmetric: bool = False) -> dict[str, Any]:
    """A direct solver, unless `options` choose a method."""
    if "ksp_type" in options or "pc_type" in options:
        return {"ksp_rtol": 1e-12, **options}
    direct = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    small_and_flat = dofs.comm.size == 1 and dofs.space.mesh.topology.dim < 3 and dofs.size < 50_000
    if symmetric and small_and_flat:  # there PETSc's own factorisation has the least overhead
        direct["pc_factor_mat_ordering_type"] = "nd"
    elif PETSc.Sys.hasExternalPackage("mumps"):
        direct["pc_factor_mat_solver_type"] = "mumps"
    return direct | dict(options)


@contextmanager
def _in_force(options: Options) -> Iterator[None]:
    """Some options, such as those of multigrid's levels, are read only during a solve."""
    database = PETSc.Options(_PREFIX)
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


def _check(ksp: Any, load: Any, solution: Any) -> None:
    if (reason := ksp.getConvergedReason()) <= 0:
        _start_afresh(ksp)
        raise SolverError(f"the linear solver stopped: {_name(PETSc.KSP.ConvergedReason, reason)}")
    if ksp.getType() == "preonly":  # a factorisation may call a singular matrix a success
        residual = load.duplicate()
        ksp.getOperators()[0].mult(solution, residual)
        residual.axpy(-1.0, load)
        misfit = residual.norm()
        residual.destroy()
        if not misfit <= 1e-4 * load.norm():
            raise SolverError("the matrix is singular; is a boundary condition missing?")


def _start_afresh(ksp: Any) -> None:
    """After one failed factorisation, MUMPS would fail every later sample."""
    operators = ksp.getOperators()
    ksp.reset()
    ksp.setOperators(*operators)


def _name(reasons: Any, reason: int) -> str:
    return next((name for name, code in vars(reasons).items() if code == reason), str(reason))
