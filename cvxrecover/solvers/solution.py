"""What a solve returns."""

from dataclasses import dataclass, field

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.solvers.certificate import Certificate
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.state import Ledger, Progress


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
        cls, problem: Problem, ledger: Ledger, solver: str, converged: bool, note: str = ""
    ) -> "Solution":
        matrix, value = problem.affine_map(ledger.correction)
        weights = np.zeros(len(problem))
        weights[ledger.rows] = ledger.weights
        exact = ledger.upper <= problem.exact_below
        return cls(
            upper=problem.scale * ledger.upper,
            lower=0.0 if exact else problem.scale * min(ledger.lower, ledger.upper),
            gap=0.0 if exact else ledger.gap,
            solver=solver,
            iterations=ledger.iterations,
            note=note,
            matrix=matrix,
            offset=value - problem.whitening.centre @ matrix,
            weights=weights,
            history=tuple(ledger.history),
            converged=converged,
        )
