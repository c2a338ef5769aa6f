"""What a solve returns."""

from dataclasses import dataclass, field

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.solvers.certificate import Certificate
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.state import Progress, SolverState


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Certificate):
    """The map `readings @ matrix + offset`, with all attributes of its `Certificate`.

    Attributes:
        matrix: (m, N).
        offset: (N,).
        weights: (J,), non-negative with sum 1. They prove `lower`: it is the root of the weighted
            mean squared error of weighted least squares.
        history: The best bounds after each round of the solve.
        converged: Whether the solver met its tolerance.

    Example:
        Three points decide the best line for x² on [-1, 1], and only they have weight.

        >>> x = np.linspace(-1, 1, 21)[:, None]
        >>> solution = cr.solve_minimax(x, x**2, "newton")
        >>> print(x[solution.weights > 0.01, 0])
        [-1.  0.  1.]
    """

    matrix: Array = field(repr=False)
    offset: Array = field(repr=False)
    weights: Array = field(repr=False)
    history: tuple[Progress, ...] = field(repr=False)
    converged: bool

    # The comparison of `Certificate` would call two different maps equal if their bounds are.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @classmethod
    def of(
        cls, problem: Problem, state: SolverState, solver: str, converged: bool, note: str = ""
    ) -> "Solution":
        """For the solvers' own use: the best map and bounds of `state`, in the caller's units."""
        matrix, value_at_centre = problem.affine_map(state.correction)
        weights = np.zeros(len(problem))
        weights[state.rows] = state.weights
        exact = state.upper <= problem.rounding_level
        return cls(
            upper=problem.scale * state.upper,
            lower=0.0 if exact else problem.scale * min(state.lower, state.upper),
            gap=0.0 if exact else state.gap,
            solver=solver,
            iterations=state.iterations,
            note=note,
            matrix=matrix,
            offset=value_at_centre - problem.whitening.centre @ matrix,
            weights=weights,
            history=tuple(state.history),
            converged=converged,
        )
