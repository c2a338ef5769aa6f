"""A user's own constraints and penalty, and how large they let a map be."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.solvers.constrained.violations import (
    dense,
    is_entrywise,
    side_values,
    temporary_value,
)

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression, Variable

# Both take the CVXPY expressions `(matrix, offset)`.
ConstraintsFunction = Callable[["Expression", "Expression"], "Sequence[Constraint] | Constraint"]
PenaltyFunction = Callable[["Expression", "Expression"], "Expression"]

_MOST_DECADES = 60


@dataclass(frozen=True)
class Additions:
    """What is added to the plain min-max problem. It is false if nothing is.

    Attributes:
        constraints: Gives the constraints on the map.
        penalty: Gives a term to add to the largest error.
        max_gain: A bound on the spectral norm of the matrix.
    """

    constraints: ConstraintsFunction | None = None
    penalty: PenaltyFunction | None = None
    max_gain: float | None = None

    @property
    def custom(self) -> bool:
        """Whether there is a user's own function, for which we know no scale and no lower bound."""
        return self.constraints is not None or self.penalty is not None

    def __bool__(self) -> bool:
        return self.custom or self.max_gain is not None

    def expressions(
        self, matrix: "Expression", offset: "Expression"
    ) -> tuple[list["Constraint"], "Expression"]:
        """The constraints and the penalty for this map, checked. `max_gain` is not among them."""
        import cvxpy as cp

        penalty = cp.Constant(0)
        if self.penalty is not None:
            penalty = penalty + self.penalty(matrix, offset)
        given = [] if self.constraints is None else self.constraints(matrix, offset)
        items = list(given) if isinstance(given, list | tuple) else [given]
        constraints = [item for item in items if isinstance(item, cp.Constraint)]
        if not penalty.is_scalar() or len(constraints) < len(items):
            raise InputError("`constraints` must return CVXPY constraints, and `penalty` a scalar")
        if not cp.Problem(cp.Minimize(penalty), constraints).is_dcp():
            raise InputError("the constraints or the penalty are not convex by CVXPY's rules (DCP)")
        return constraints, penalty


class SizeProbe:
    """Finds the parts of a map that the additions keep far smaller than the data would.

    It moves one part away from zero, both ways, and evaluates the CVXPY expressions. A move is
    forbidden if it breaks a constraint by more than that constraint's constant, or adds more than
    `error` to the penalty. Terms with other variables cannot be evaluated, and forbid nothing.
    The answer only guides the scaling.

    Args:
        additions: The constraints and the penalty.
        shape: (m, N), the shape of the matrix.
        error: The largest error of a constant map, which is the most that a matrix can save.
    """

    def __init__(self, additions: Additions, shape: tuple[int, int], error: float) -> None:
        import cvxpy as cp

        self._matrix = cp.Variable(shape, value=np.zeros(shape))
        self._offset = cp.Variable(shape[1], value=np.zeros(shape[1]))
        constraints, self._penalty = additions.expressions(self._matrix, self._offset)
        self._constraint_limits: list[tuple[Constraint, Array]] = []
        self._penalty_limit: Array | None = None
        with np.errstate(all="ignore"):
            for constraint in constraints:
                if is_entrywise(constraint) and self._can_evaluate(constraint):
                    # At the zero map, only the constants are left of the two sides.
                    constant = np.asarray(sum(abs(side) for side in side_values(constraint)))
                    self._constraint_limits.append((constraint, constant))
            if self._can_evaluate(self._penalty) and self._penalty.value is not None:
                self._penalty_limit = dense(self._penalty.value) + error

    def row_sizes(self, sizes: Array) -> Array:
        """`sizes` (m,) of the matrix's rows, each cut by powers of ten until it is allowed."""
        allowed = sizes.copy()
        for row, size in enumerate(sizes):
            direction = np.zeros(self._matrix.shape)
            direction[row] = 1
            for step in size * 0.1 ** np.arange(_MOST_DECADES):
                # A constraint without a constant, such as `matrix[0] == 0`, tells no size.
                if not self._forbids(self._matrix, step * direction, zero_limits=False):
                    allowed[row] = step
                    break
        return allowed

    def forbids_offset(self, size: float) -> bool:
        """Whether the entries of the offset cannot all be of this size."""
        return self._forbids(self._offset, np.full(self._offset.shape, size), zero_limits=True)

    def _can_evaluate(self, term: "Constraint | Expression") -> bool:
        ids = {variable.id for variable in term.variables()}
        return ids <= {self._matrix.id, self._offset.id}

    def _forbids(self, part: "Variable", move: Array, zero_limits: bool) -> bool:
        """Whether `move` and `-move` both exceed a limit. A limit of 0 needs `zero_limits`."""
        for value in (move, -move):
            with temporary_value(part, value), np.errstate(all="ignore"):
                if not self._exceeds_a_limit(zero_limits):
                    return False
        return True

    def _exceeds_a_limit(self, zero_limits: bool) -> bool:
        def exceeds(value: Array, limit: Array) -> bool:
            counted = zero_limits | (limit != 0)
            return bool(np.any((value > limit) & counted))

        for constraint, limit in self._constraint_limits:
            if exceeds(dense(constraint.residual), limit):
                return True
        if self._penalty_limit is None:
            return False
        return exceeds(dense(self._penalty.value), self._penalty_limit)
