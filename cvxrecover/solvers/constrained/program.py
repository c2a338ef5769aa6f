"""The min-max problem as a CVXPY problem, for a user's own constraints and objective."""

from typing import TYPE_CHECKING

import numpy as np

from cvxrecover._checks import one_of
from cvxrecover.errors import InputError, warn
from cvxrecover.solvers.cone.solver import SUPPORTED_SOLVERS, run_scaled
from cvxrecover.solvers.constrained.coordinates import natural_sizes
from cvxrecover.solvers.constrained.model import UNRESOLVED_NOTE, ConeModel, open_gap_note
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.solution import Solution
from cvxrecover.solvers.state import SolverState

if TYPE_CHECKING:
    import cvxpy

_TOL = 1e-6
# Outside these sizes of the matrix and the error, a solver needs our scaling to keep constraints.
_LEAST_SAFE_SIZE = 1e-4
_LARGEST_SAFE_SIZE = 1e6


class ConeProgram:
    """The min-max problem as a CVXPY problem, to solve or to build on. `cone_program` makes it.

    The variables behind the expressions are preconditioned, but CVXPY does not scale the
    constraints that you write on them. The method `solve` does.

    Attributes:
        problem: The CVXPY problem, which minimises the largest error.
        matrix: (m, N), a CVXPY expression in the data's own units.
        offset: (N,), likewise.
        error: The largest error, likewise.

    Example:
        The best line for x² on [-1, 1] is the constant 1/2.

        >>> x = np.linspace(-1, 1, 21)[:, None]
        >>> program = cr.cone_program(x, x**2)
        >>> _ = program.problem.solve(solver="CLARABEL")
        >>> print(f"offset {program.offset.value[0]:.3f}, error {program.error.value:.3f}")
        offset 0.500, error 0.500
    """

    def __init__(self, data: Problem) -> None:
        import cvxpy as cp

        self._model = ConeModel(data, rows=slice(None))
        self.matrix: cvxpy.Expression = self._model.matrix
        self.offset: cvxpy.Expression = self._model.offset
        self.error: cvxpy.Expression = data.scale * self._model.level
        self.problem = cp.Problem(cp.Minimize(self._model.level), [self._model.cones])

    def solve(self, problem: "cvxpy.Problem", solver: str = "clarabel") -> Solution:
        """Solve a problem built on this one, scaled so that units do not matter, and check it.

        Args:
            problem: A CVXPY problem in `matrix`, `offset` and `error`.
            solver: "clarabel" or "scs".

        Returns:
            The map and its certificate. `lower` holds for all affine maps, so `converged` is
            False whenever your constraints raise the error. It is also False, with a warning,
            if the map breaks one of them.

        Raises:
            InputError: For any other solver.
            SolverError: If the solver finds no solution, as for an infeasible problem.

        Example:
            A line through the origin cannot come closer to x² on [-1, 1] than 1.

            >>> import cvxpy as cp
            >>> x = np.linspace(-1, 1, 21)[:, None]
            >>> program = cr.cone_program(x, x**2)
            >>> constraints = [*program.problem.constraints, program.offset == 0]
            >>> solution = program.solve(cp.Problem(program.problem.objective, constraints))
            >>> print(f"{solution.upper:.3f}")
            1.000
        """
        name = one_of(str(solver).lower(), "solver", SUPPORTED_SOLVERS)
        known = self._model.known_variables
        _, resolved = run_scaled(
            problem, name, accuracy=_TOL / 100, iterations=None, seconds=None, known=known
        )
        fault = self._violation_note(problem)
        if not fault and not resolved:
            fault = UNRESOLVED_NOTE
        return self._certified(fault)

    def solution(self, problem: "cvxpy.Problem | None" = None) -> Solution:
        """Certify, from the data, the map that your own call of CVXPY has left in the variables.

        Args:
            problem: The problem that you solved. Its constraints are then checked on the map.

        Returns:
            The map and its certificate, as from `solve`. Without `problem`, there is a warning
            and `converged` is False if the units are such that a solver can lose a constraint.

        Raises:
            InputError: If nothing has been solved yet.

        Example:
            >>> x = np.linspace(-1, 1, 21)[:, None]
            >>> program = cr.cone_program(x, x**2)
            >>> _ = program.problem.solve(solver="CLARABEL")
            >>> solution = program.solution(program.problem)
            >>> print(f"{solution.lower:.3f} <= optimum <= {solution.upper:.3f}")
            0.500 <= optimum <= 0.500
        """
        if self._model.variable.value is None:
            raise InputError("the program has no solution yet; solve it first")
        if problem is not None:
            return self._certified(self._violation_note(problem))
        if self._solved_as_given() or self._has_safe_units():
            return self._certified(fault="")
        return self._certified(
            "in these units a solver can lose constraints of your own, and they were not checked; "
            "solve with `program.solve(problem)`, or check with `program.solution(problem)`"
        )

    def _solved_as_given(self) -> bool:
        """Whether the present values come from `self.problem` itself, with nothing added."""
        if self.problem.solution is None:
            return False
        values = self.problem.solution.primal_vars.get(self._model.variable.id)
        return values is not None and np.array_equal(values, self._model.correction)

    def _has_safe_units(self) -> bool:
        data = self._model.problem
        sizes = np.append(natural_sizes(data), data.scale)
        return bool(sizes.min() > _LEAST_SAFE_SIZE and sizes.max() < _LARGEST_SAFE_SIZE)

    def _violation_note(self, problem: "cvxpy.Problem") -> str:
        model = self._model
        own = [constraint for constraint in problem.constraints if constraint is not model.cones]
        return model.violation_note(problem, own, natural_sizes(model.problem), _TOL)

    def _certified(self, fault: str) -> Solution:
        """The present map with its bounds. `fault` says what is wrong with it, if anything."""
        data = self._model.problem
        state = SolverState(tol=_TOL, scale=data.scale)
        self._model.update_state(state, whitened=data)
        state.record_progress()
        closed = state.gap <= state.tol
        notes = []
        if fault:
            warn(fault)
            notes.append(fault)
        if not closed:
            notes.append(open_gap_note())
        return Solution.of(data, state, "cvxpy", closed and not fault, "; ".join(notes))
