"""The cone program with a user's own constraints and penalty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.errors import InputError, SolverError, warn
from cvxrecover.solvers.certificate import least_residual, lower_bound, relative_gap
from cvxrecover.solvers.cone import cone_weights, error_cones, run
from cvxrecover.solvers.ledger import Ledger
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.solution import Solution
from cvxrecover.solvers.working_set import next_set

_LOOSE = (
    "there is no lower bound for the program with your constraints or penalty; `lower` holds "
    "for all affine maps, so the gap need not close"
)


@dataclass(frozen=True)
class Additions:
    """Functions of the CVXPY expressions `(matrix, offset)`, and a bound on `‖matrix‖₂`."""

    constraints: Callable[[Any, Any], Sequence[Any]] | None = None
    penalty: Callable[[Any, Any], Any] | None = None
    max_gain: float | None = None

    @property
    def custom(self) -> bool:
        return self.constraints is not None or self.penalty is not None

    def __bool__(self) -> bool:
        return self.custom or self.max_gain is not None


class ConeProgram:
    """The min-max problem as a CVXPY `problem`, to solve or to build on.

    `matrix` (m, N), `offset` (N,) and the largest `error` are CVXPY expressions in the data's own
    units. The variables behind them are preconditioned.
    """

    def __init__(self, data: Problem, rows: Any = slice(None)) -> None:
        import cvxpy as cp

        self._data, self._rows = data, np.arange(len(data))[rows]
        self._variable, level = cp.Variable(data.fit.shape), cp.Variable()
        self._cones = error_cones(*data.rows(rows), self._variable, level)
        total = data.fit + data.scale * self._variable
        self.matrix = data.whitening.transform @ total[1:]
        self.offset = data.targets[0] + total[0] - data.whitening.centre @ self.matrix
        self.error = data.scale * level
        self.problem = cp.Problem(cp.Minimize(level), [self._cones])

    def solution(self) -> Solution:
        """Certify, from the data, the values left by a solve of `problem` or of one built on it."""
        if self._variable.value is None:
            raise InputError("the program has no solution yet; solve it first")
        ledger = Ledger(tol=1e-6, scale=self._data.scale)
        self._enter(ledger, self._variable.value)
        ledger.record()
        closed = ledger.gap <= ledger.tol
        return Solution.of(self._data, ledger, "cvxpy", closed, "" if closed else _LOOSE)

    def _enter(self, ledger: Ledger, correction: Array) -> Array:
        """Put this map in the ledger, with the bound that the cones' duals give."""
        errors = self._data.squared_errors(correction)
        ledger.correction, ledger.upper = correction, float(np.sqrt(errors.max()))
        weights = cone_weights(self._cones)
        ledger.offer_weights(
            self._rows, weights, lower_bound(*self._data.rows(self._rows), weights)
        )
        return errors


def open_problem(problem: Problem) -> Problem:
    """`problem` scaled for additions, which can move the optimum far from least squares."""
    spread = np.sqrt(squared_rows(problem.targets - problem.targets[0]).max())
    return replace(problem.with_every_direction(), scale=max(problem.scale, 1e-2 * spread))


def solve_with(
    additions: Additions, problem: Problem, names: Sequence[str], rows: Array, ledger: Ledger
) -> Solution:
    """Solve on a growing set of rows, by the first of the cone solvers `names` that works."""
    accuracy = max(ledger.tol / 100, 1e-12)
    while True:
        program = ConeProgram(problem, rows)
        extended, gain_cone = _extended(program, additions, problem.scale)
        try:
            ledger.iterations += run(extended, names[0], accuracy, *ledger.remaining())
        except SolverError as error:
            if additions.custom and extended.status in ("infeasible", "unbounded"):
                raise InputError(
                    f"with the constraints and penalty given, the program is {extended.status}"
                ) from None
            if len(names) == 1:
                raise
            warn(f"{error}; going on with {names[1]}")
            names = names[1:]
            continue
        correction, weights = np.asarray(program._variable.value), cone_weights(program._cones)
        if additions.max_gain is not None:
            correction = _within_gain(problem, correction, additions.max_gain)
            lower = _gain_bound(problem, rows, weights, gain_cone.dual_value, additions.max_gain)
            ledger.offer_weights(rows, weights, lower)
        before = ledger.correction, ledger.upper
        errors = program._enter(ledger, correction)
        if (
            not additions.custom
        ):  # every round's map is within the gain, and the last may be cut off
            ledger.offer_map(*before)
        ledger.record()
        solved = relative_gap(ledger.upper, np.sqrt(errors[rows].max())) <= ledger.tol / 2
        grown = None if solved else next_set(errors, rows, weights, may_drop=False)
        unproved = not additions.custom and ledger.gap > ledger.tol and accuracy > 1e-5 * ledger.tol
        if ledger.limit_reached() or (grown is None and not unproved):
            break
        rows, accuracy = (rows, accuracy / 100) if grown is None else (grown[0], accuracy)
    notes = [_LOOSE] if additions.custom and ledger.gap > ledger.tol else []
    if additions.max_gain is not None:
        notes = [f"`lower` holds for maps of gain at most {additions.max_gain:g}", *notes]
        notes[-1] = notes[-1].replace("all affine maps", "all such maps")
    optimal = solved and extended.status == "optimal"
    converged = ledger.gap <= ledger.tol or (additions.custom and optimal)
    if additions.custom and not optimal:
        notes.append("the solver was cut short, so your constraints may not hold")
    return Solution.of(problem, ledger, names[0], converged, "; ".join(notes))


def _extended(program: ConeProgram, additions: Additions, scale: float) -> tuple[Any, Any]:
    """The program with its additions, and the constraint on the gain if there is one."""
    import cvxpy as cp

    objective, constraints = program.problem.objective.expr, program.problem.constraints
    gain_cone = None
    if additions.penalty is not None:
        objective = objective + additions.penalty(program.matrix, program.offset) / scale
    if additions.constraints is not None:
        own: Any = additions.constraints(program.matrix, program.offset)
        constraints += list(own) if isinstance(own, list | tuple) else [own]
    if additions.max_gain is not None:
        relative = program.matrix / additions.max_gain
        inputs, outputs = map(np.eye, relative.shape)
        gain_cone = cp.bmat([[inputs, relative], [relative.T, outputs]]) >> 0
        constraints.append(gain_cone)
    if not objective.is_scalar() or not all(isinstance(c, cp.Constraint) for c in constraints):
        raise InputError("`constraints` must return CVXPY constraints, and `penalty` a scalar")
    extended = cp.Problem(cp.Minimize(objective), constraints)
    if not extended.is_dcp():
        raise InputError("the constraints or the penalty are not convex by CVXPY's rules (DCP)")
    return extended, gain_cone


def _within_gain(problem: Problem, correction: Array, max_gain: float) -> Array:
    """Cut the singular values that a solver's tolerance left a little over the bound."""
    left, gains, right = np.linalg.svd(problem.affine_map(correction)[0], full_matrices=False)
    excess = left * np.maximum(gains - max_gain, 0) @ right
    change = np.linalg.solve(problem.whitening.transform, excess) / problem.scale
    return correction - np.pad(change, ((1, 0), (0, 0)))


def _gain_bound(problem: Problem, rows: Array, weights: Array, dual: Array, gain: float) -> float:
    """A lower bound for maps with `‖M‖₂ ≤ g`, from the duals λ and `Ψ ⪰ 0` of trace 1.

    For such maps `tr(Mᵀ Ψ M) / g² - 1 ≤ 0`, so adding any multiple of it to `Σ λ_j e_j` and
    minimising over all maps, which is least squares, cannot exceed their optimum.
    """
    from scipy.optimize import minimize_scalar

    transform = problem.whitening.transform
    values, axes = np.linalg.eigh(dual[: len(transform), : len(transform)])
    values = np.maximum(values, 0) + 1e-300
    probes = (axes * np.sqrt(values / values.sum())).T @ transform / gain
    probes = np.column_stack([np.zeros(len(probes)), probes])
    design, targets = (np.sqrt(weights)[:, None] * part for part in problem.rows(rows))

    def loss(logarithm: float) -> float:
        root = np.exp(logarithm)
        stacked = np.vstack([design, root * problem.scale * probes])
        goals = np.vstack([targets, -root * probes @ problem.fit])
        return root**2 - (least_residual(stacked, goals) ** 2).sum()

    best = minimize_scalar(loss, bounds=(-12, 12), method="bounded")
    return float(np.sqrt(max(-best.fun, 0)))
