"""The min-max problem as a CVXPY problem, for a user's own constraints and objective."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxrecover._checks import Array, one_of
from cvxrecover.errors import InputError, warn
from cvxrecover.solvers.certificate import lower_bound
from cvxrecover.solvers.cone import cone_weights, error_cones, run_scaled
from cvxrecover.solvers.constrained.additions import violations
from cvxrecover.solvers.constrained.coordinates import natural_sizes, target_range
from cvxrecover.solvers.constrained.scaling import expected_sizes
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.solution import Solution
from cvxrecover.solvers.state import SolverState

if TYPE_CHECKING:
    import cvxpy

LOOSE = (
    "there is no lower bound for the program with your constraints or penalty; `lower` holds "
    "for all affine maps, so the gap need not close"
)
UNRESOLVED = (
    "a bound in your constraints is too small for the solver to resolve beside the terms that it "
    "limits, so the map may not be the best; write an equality, or bound the map directly"
)
_TOL = 1e-6
# A part of the map below this fraction of its natural size is measured as if it had that size.
_NEGLIGIBLE = 1e-2


class ConeProgram:
    """The min-max problem as a CVXPY `problem`, to solve or to build on.

    `matrix` (m, N), `offset` (N,) and the largest `error` are CVXPY expressions in the data's own
    units. The variables behind them are preconditioned, but CVXPY does not scale the constraints
    that you write on them. `solve` does.
    """

    def __init__(self, data: Problem, rows: Any = slice(None)) -> None:
        import cvxpy as cp

        self._data = data
        self._rows = np.arange(len(data))[rows]
        self._variable = cp.Variable(data.fit.shape)
        self._level = cp.Variable()
        self._cones = error_cones(*data.rows(rows), self._variable, self._level)
        total = data.fit + data.scale * self._variable
        self.matrix = data.whitening.transform @ total[1:]
        self.offset = data.targets[0] + total[0] - data.whitening.centre @ self.matrix
        self.error = data.scale * self._level
        self.problem = cp.Problem(cp.Minimize(self._level), [self._cones])

    def solve(self, problem: "cvxpy.Problem", solver: str = "clarabel") -> Solution:
        """Solve a problem built on this one, scaled so that units do not matter, and check it.

        Args:
            problem: A CVXPY problem in `matrix`, `offset` and `error`.
            solver: "clarabel" or "scs".
        """
        name = one_of(str(solver).lower(), "solver", ("clarabel", "scs"))
        known = self._variable, self._level
        resolved = run_scaled(problem, name, _TOL / 100, None, None, known)[1]
        return self._certified(self._fault(problem) or ("" if resolved else UNRESOLVED))

    def solution(self, problem: "cvxpy.Problem | None" = None) -> Solution:
        """Certify, from the data, the values left by a solve of `problem` or of one built on it.

        Args:
            problem: The problem that you solved. Its constraints are then checked on the map.
        """
        if self._variable.value is None:
            raise InputError("the program has no solution yet; solve it first")
        if problem is not None:
            return self._certified(self._fault(problem))
        sizes = np.append(natural_sizes(self._data), self._data.scale)
        if self._solved_as_given() or (sizes.min() > 1e-4 and sizes.max() < 1e6):
            return self._certified("")
        return self._certified(
            "in these units a solver can lose constraints of your own, and they were not checked; "
            "solve with `program.solve(problem)`, or check with `program.solution(problem)`"
        )

    def _solved_as_given(self) -> bool:
        """Whether the present values come from `problem` itself, with nothing added."""
        solved = self.problem.solution
        values = None if solved is None else solved.primal_vars.get(self._variable.id)
        return values is not None and np.array_equal(values, np.asarray(self._variable.value))

    def _certified(self, fault: str) -> Solution:
        state = SolverState(tol=_TOL, scale=self._data.scale)
        self._enter(state, np.asarray(self._variable.value), self._data)
        state.record()
        closed = state.gap <= state.tol
        if fault:
            warn(fault)
        notes = [note for note in (fault, "" if closed else LOOSE) if note]
        return Solution.of(self._data, state, "cvxpy", closed and not fault, "; ".join(notes))

    def _fault(self, problem: "cvxpy.Problem") -> str:
        own = [constraint for constraint in problem.constraints if constraint is not self._cones]
        return self._broken(problem, own, natural_sizes(self._data), _TOL)

    def _broken(
        self,
        problem: "cvxpy.Problem",
        constraints: Sequence["cvxpy.Constraint"],
        sizes: Array,
        tol: float,
    ) -> str:
        """A note on the constraint that the present map breaks most, or "" if it keeps them all.

        `constraints` are the user's part of `problem`, and `sizes` (m,) are the sizes to expect of
        the matrix's rows.
        """
        data = self._data
        matrix, value = data.affine_map(np.asarray(self._variable.value))
        centre = data.whitening.centre
        allowed = min(10 * max(tol, 1e-7), 1e-2)
        row_sizes = np.maximum(abs(matrix).max(axis=1), _NEGLIGIBLE * sizes)
        # The offset is a difference of these terms, and cannot be more exact than they are.
        rounding = 1e-14 * (abs(value) + abs(centre) @ abs(matrix)).max()
        offset_size = max(target_range(data), data.scale, rounding / allowed)

        known = self._variable, self._level
        expected = expected_sizes(problem, known) if len(problem.variables()) > len(known) else {}

        def draw_move(variable: "cvxpy.Variable", rng: np.random.Generator) -> Array:
            if variable is not self._variable:
                least = _NEGLIGIBLE * np.max(expected.get(variable.id, 0))
                size = max(abs(np.asarray(variable.value)).max(), least)
                return size * rng.standard_normal(variable.shape)
            # The matrix and the offset move independently, each by its own size.
            of_matrix = row_sizes[:, None] * rng.standard_normal(matrix.shape)
            of_value = offset_size * rng.standard_normal(len(value)) + centre @ of_matrix
            return np.vstack([of_value, data.whitening.whitened(of_matrix)]) / data.scale

        fractions = violations(constraints, draw_move)
        if fractions.max(initial=0) <= allowed:
            return ""
        return (
            f"the map breaks your constraint {fractions.argmax()} (counted from 0) by "
            f"{fractions.max():.2g} of that constraint's scale"
        )

    def _enter(self, state: SolverState, correction: Array, whitened: Problem) -> Array:
        """Put this map in the ledger, with the bound that the cones' duals give.

        The bound holds for all maps only if it is computed from `whitened` readings.
        """
        errors = self._data.squared_errors(correction)
        state.correction = correction
        state.upper = float(np.sqrt(errors.max()))
        weights = cone_weights(self._cones)
        lower = lower_bound(*whitened.rows(self._rows), weights)
        state.offer_weights(self._rows, weights, lower * whitened.scale / self._data.scale)
        return errors
