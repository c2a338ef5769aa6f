"""Scale a compiled cone program, so that a solver sees the same numbers in any units.

CVXPY compiles to `min ½ xᵀ P x + c·x` with `b - A x` in a product of cones. Solvers have absolute
tolerances, and their own equilibration spans a few powers of ten only. So a constraint on numbers
of size 1e-11 counts as met by anything.

The map's variables are known to be of size 1. The size of every other variable follows from the
rows that it shares with those. Each cone is then brought to size 1 by a map of the cone onto
itself, so the program stays the same.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.solvers.cone.rows import ConeRows, ProblemData

if TYPE_CHECKING:
    from cvxpy import Problem, Variable

# A bound below this fraction of the other terms in its row is lost in the solver's tolerance.
_RESOLUTION = 1e-6
# Solvers cope with a solution this much larger than expected.
_HEADROOM = 100


@dataclass(frozen=True, eq=False)
class Scaling:
    """The solver sees the variables `x / columns` and the objective divided by `cost`.

    The rows pass through `rotation`, `factors` and the rotation back, one after the other: the
    product of the three would lose the smaller side of a rotated cone to rounding.
    `resolved` is False if a bound is too small beside its variables for the solver to see it.
    """

    rotation: sparse.csr_array
    factors: sparse.csr_array
    columns: Array
    cost: float
    resolved: bool

    @classmethod
    def of(cls, data: ProblemData, solver: str, known: Sequence["Variable"]) -> "Scaling":
        """The scaling of a compiled program.

        Args:
            data: What CVXPY has compiled.
            solver: The solver that it was compiled for, "clarabel" or "scs".
            known: The variables of size 1. The last of them is the error, against which the
                objective is measured.
        """
        cones = ConeRows.of(data, solver)
        terms = abs(cones.rotation @ sparse.csr_array(data["A"]))
        constants = abs(cones.rotation @ data["b"])
        is_known = _column_mask(data, known)
        known_terms = terms @ is_known.astype(float)
        other_terms = terms @ (~is_known).astype(float)
        row_numbers = np.arange(len(constants))
        is_equality = row_numbers < data["dims"].zero
        is_linear = row_numbers < data["dims"].zero + data["dims"].nonneg
        is_inequality = is_linear & ~is_equality

        # Linear rows in the known variables that fail at x = 0 by far show that the solution is
        # far away.
        only_known = (known_terms > 0) & (other_terms == 0)
        failing = only_known & (is_equality | (is_inequality & (data["b"] < 0)))
        distance = (constants[failing] / known_terms[failing]).max(initial=0)
        columns = np.where(is_known, max(1.0, distance / _HEADROOM), 0.0)
        columns = _propagate_sizes(terms, constants, cones, columns)
        row_sizes = np.maximum(_largest_terms(terms, columns), constants)

        # A bound on the other variables is lost if its constant is far below their terms.
        is_bound = is_inequality & (known_terms == 0) & (data["b"] > 0)
        is_lost = is_bound & (constants < _RESOLUTION * row_sizes)
        return cls(
            rotation=cones.rotation,
            factors=cones.normalisation(row_sizes),
            columns=columns,
            cost=_objective_size(data, columns, is_error=_column_mask(data, known[-1:])),
            resolved=not is_lost.any(),
        )

    def scaled_data(self, data: ProblemData) -> ProblemData:
        """A copy of `data` for the scaled program."""
        columns = sparse.diags_array(self.columns)
        scaled = dict(data)
        scaled["A"] = sparse.csc_array(self._scaled_rows(data["A"]) @ columns).sorted_indices()
        scaled["b"] = self._scaled_rows(data["b"])
        scaled["c"] = data["c"] * self.columns / self.cost
        if "P" in data:
            scaled["P"] = sparse.csc_array(columns @ data["P"] @ columns / self.cost)
        return scaled

    def unscaled_result(self, result: Any, solver: str) -> dict[str, Any] | SimpleNamespace:
        """What CVXPY reads of a solver's `result`, for the program before its scaling.

        SCS returns a dictionary, and Clarabel an object of its own that cannot be changed.
        """
        if solver == "scs":
            info = result["info"] | {"pobj": self.cost * result["info"]["pobj"]}
            return result | {
                "x": self._primal(result["x"]),
                "y": self._dual(result["y"]),
                "info": info,
            }
        return SimpleNamespace(
            x=self._primal(result.x),
            z=self._dual(result.z),
            obj_val=self.cost * result.obj_val,
            status=result.status,
            solve_time=result.solve_time,
            iterations=result.iterations,
        )

    def _primal(self, scaled: Array) -> Array:
        return self.columns * np.asarray(scaled)

    def _dual(self, scaled: Array) -> Array:
        # The duals go back through the transpose of `_scaled_rows`.
        rotated = self._inverse_rotation().T @ np.asarray(scaled)
        return self.cost * (self.rotation.T @ (self.factors.T @ rotated))

    def _scaled_rows(self, values: Array | sparse.sparray) -> Array | sparse.sparray:
        return self._inverse_rotation() @ (self.factors @ (self.rotation @ values))

    def _inverse_rotation(self) -> sparse.csr_array:
        """The inverse of `rotation`, which is symmetric and has orthogonal rows."""
        return sparse.diags_array(1 / self.rotation.power(2).sum(axis=1)) @ self.rotation


def expected_sizes(program: "Problem", known: Sequence["Variable"]) -> dict[int, Array]:
    """The size of each variable of a program, by its id, if those `known` are of size 1."""
    from cvxpy import SolverError

    try:
        data = program.get_problem_data("CLARABEL")[0]
    except SolverError:  # integer variables
        return {}
    columns = Scaling.of(data, "clarabel", known).columns
    sizes = {}
    for variable in data["param_prob"].variables:
        first = data["param_prob"].var_id_to_col[variable.id]
        sizes[variable.id] = columns[first : first + variable.size]
    return sizes


def _column_mask(data: ProblemData, variables: Sequence["Variable"]) -> Array:
    """True in the columns of A that belong to these variables. One that is unused has none."""
    mask = np.zeros(data["A"].shape[1], bool)
    for variable in variables:
        first = data["param_prob"].var_id_to_col.get(variable.id)
        if first is not None:
            mask[first : first + variable.size] = True
    return mask


def _objective_size(data: ProblemData, columns: Array, is_error: Array) -> float:
    """The size of the objective's term in the error, or else that of its largest term."""
    linear_terms = abs(data["c"]) * columns
    size = linear_terms[is_error].sum() or linear_terms.max()
    if not size and "P" in data:
        size = (data["P"].diagonal() * columns**2).max()
    return float(size or 1)


def _propagate_sizes(
    terms: sparse.csr_array, constants: Array, cones: ConeRows, columns: Array
) -> Array:
    """Fill in the zeros of `columns`: a variable is as large as it must be to matter in its rows.

    `terms` and `constants` are the absolute values of A and b.
    """
    by_column = sparse.csr_array(terms.T)
    while not columns.all():
        sizes = _largest_terms(terms, columns)
        # Constants alone are the last resort, since a bound may be far from the solution.
        for row_sizes in (
            cones.implied_sizes(sizes, constants, guess=False),
            cones.implied_sizes(sizes, constants, guess=True),
            cones.group_maximum(constants),
        ):
            coefficients = _largest_terms(by_column, (row_sizes > 0).astype(float))
            found = (columns == 0) & (coefficients > 0)
            if found.any():
                needed = _largest_terms(by_column.sign(), row_sizes)
                columns[found] = needed[found] / coefficients[found]
                break
        else:  # nothing tells the size of the variables that are left
            columns[columns == 0] = 1
    return columns


def _largest_terms(matrix: sparse.csr_array, sizes: Array) -> Array:
    """`max_j matrix[i, j] · sizes[j]` for each row i."""
    return (matrix @ sparse.diags_array(sizes)).max(axis=1).toarray().ravel()
