"""What a solve returns."""

from dataclasses import dataclass, field

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.solvers.certificate import Certificate
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.state import Progress, SolverState


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Certificate):
    """The map `readings @ matrix + offset`, (m, N) and (N,), with its certificate.

    `weights` (J,) prove the lower bound: it is the root of the weighted mean squared error of
    weighted least squares. `converged` says whether the solver met its tolerance.
    """

    matrix: Array = field(repr=False)
    offset: Array = field(repr=False)
    weights: Array = field(repr=False)
    history: tuple[Progress, ...] = field(repr=False)
    converged: bool

    __eq__, __hash__ = object.__eq__, object.__hash__

    @classmethod
    def of(
        cls, problem: Problem, state: SolverState, solver: str, converged: bool, note: str = ""
    ) -> "Solution":
        matrix, value = problem.affine_map(state.correction)
        weights = np.zeros(len(problem))
        weights[state.rows] = state.weights
        exact = state.upper <= problem.exact_below
        return cls(
            upper=problem.scale * state.upper,
            lower=0.0 if exact else problem.scale * min(state.lower, state.upper),
            gap=0.0 if exact else state.gap,
            solver=solver,
            iterations=state.iterations,
            note=note,
            matrix=matrix,
            offset=value - problem.whitening.centre @ matrix,
            weights=weights,
            history=tuple(state.history),
            converged=converged,
        )
