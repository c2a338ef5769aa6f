"""The CVXPY variables and cones of the min-max problem, and what their values prove."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.solvers.certificate import lower_bound
from cvxrecover.solvers.cone.scaling import expected_sizes
from cvxrecover.solvers.cone.solver import cone_weights, error_cones
from cvxrecover.solvers.constrained.coordinates import target_range
from cvxrecover.solvers.constrained.violations import violations
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.state import SolverState

if TYPE_CHECKING:
    import cvxpy

UNRESOLVED_NOTE = (
    "a bound in your constraints is too small for the solver to resolve beside the terms that it "
    "limits, so the map may not be the best; write an equality, or bound the map directly"
)
# A part of the map below this fraction of its natural size is measured as if it had that size.
_NEGLIGIBLE = 1e-2


def open_gap_note(maps: str = "all affine maps") -> str:
    """The note on a gap that a user's additions keep open. `lower` holds for these `maps`."""
    return (
        "there is no lower bound for the program with your constraints or penalty; `lower` holds "
        f"for {maps}, so the gap need not close"
    )


class ConeModel:
    """The cones `|u_j - a_j X| ≤ t` on some rows of a problem, without an objective.

    Attributes:
        problem: The preconditioned problem.
        rows: The indices of the snapshots that have a cone.
        variable: The CVXPY variable X.
        level: The CVXPY variable t.
        cones: The one CVXPY constraint that holds all cones.
        matrix: (m, N), an expression in X, in the data's own units.
        offset: (N,), likewise.
    """

    def __init__(self, problem: Problem, rows: Array | slice) -> None:
        import cvxpy as cp

        self.problem = problem
        self.rows = np.arange(len(problem))[rows]
        self.variable = cp.Variable(problem.fit.shape)
        self.level = cp.Variable()
        design, targets = problem.rows(rows)
        self.cones = error_cones(design, targets, self.variable, self.level)
        total = problem.fit + problem.scale * self.variable
        self.matrix = problem.whitening.transform @ total[1:]
        self.offset = problem.targets[0] + total[0] - problem.whitening.centre @ self.matrix

    @property
    def known_variables(self) -> tuple["cvxpy.Variable", "cvxpy.Variable"]:
        """The variables that are known to be of size 1, in the order that `Scaling` takes."""
        return self.variable, self.level

    @property
    def correction(self) -> Array:
        """The X that the last solve left."""
        return np.asarray(self.variable.value)

    @property
    def weights(self) -> Array:
        """The dual weights of `rows` that the last solve left."""
        return cone_weights(self.cones)

    def update_state(self, state: SolverState, whitened: Problem) -> Array:
        """Put the present map in `state`, with the lower bound that the cones' duals give.

        The map replaces the one in `state` even if its error is larger, since the error alone
        does not rank maps under constraints or a penalty.

        Args:
            state: Its `scale` is that of this model's problem.
            whitened: The same problem with whitened readings. Only a bound that is computed from
                those holds for all maps.

        Returns:
            The squared errors (J,) of the map.
        """
        errors = self.problem.squared_errors(self.correction)
        state.correction = self.correction
        state.upper = float(np.sqrt(errors.max()))
        weights = self.weights
        design, targets = whitened.rows(self.rows)
        lower = lower_bound(design, targets, weights)
        state.update_lower(self.rows, weights, lower * whitened.scale / self.problem.scale)
        return errors

    def violation_note(
        self,
        program: "cvxpy.Problem",
        constraints: Sequence["cvxpy.Constraint"],
        sizes: Array,
        tol: float,
    ) -> str:
        """A note on the constraint that the present map breaks most, or "" if it keeps them all.

        Args:
            program: The CVXPY problem that was solved.
            constraints: The user's part of its constraints.
            sizes: (m,), the sizes to expect of the matrix's rows.
            tol: The tolerance of the solve. A constraint may be broken by ten times this
                fraction of its scale, but the fraction allowed stays between 1e-6 and 1e-2.
        """
        problem = self.problem
        allowed = min(10 * max(tol, 1e-7), 1e-2)
        matrix, value_at_centre = problem.affine_map(self.correction)
        centre = problem.whitening.centre
        row_sizes = np.maximum(abs(matrix).max(axis=1), _NEGLIGIBLE * sizes)
        # The offset is a difference of these terms, and cannot be more exact than they are.
        rounding = 1e-14 * (abs(value_at_centre) + abs(centre) @ abs(matrix)).max()
        offset_size = max(target_range(problem), problem.scale, rounding / allowed)
        other_sizes = {}
        if len(program.variables()) > len(self.known_variables):
            other_sizes = expected_sizes(program, self.known_variables)

        def random_change(variable: "cvxpy.Variable", rng: np.random.Generator) -> Array:
            """A change in the variable that is about as large as the variable itself."""
            if variable is not self.variable:
                least_size = _NEGLIGIBLE * np.max(other_sizes.get(variable.id, 0))
                size = max(abs(np.asarray(variable.value)).max(), least_size)
                return size * rng.standard_normal(variable.shape)
            # The matrix and the offset change independently, each by its own size.
            matrix_change = row_sizes[:, None] * rng.standard_normal(matrix.shape)
            offset_change = offset_size * rng.standard_normal(len(value_at_centre))
            change_at_centre = offset_change + centre @ matrix_change
            whitened_change = problem.whitening.whitened_matrix(matrix_change)
            return np.vstack([change_at_centre, whitened_change]) / problem.scale

        fractions = violations(constraints, random_change)
        if fractions.max(initial=0) <= allowed:
            return ""
        return (
            f"the map breaks your constraint {fractions.argmax()} (counted from 0) by "
            f"{fractions.max():.2g} of that constraint's scale"
        )
