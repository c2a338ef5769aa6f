"""Solve the min-max problem with constraints, a penalty or a bound on the gain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError, SolverError, warn
from cvxrecover.solvers.certificate import relative_gap
from cvxrecover.solvers.cone.solver import run_scaled
from cvxrecover.solvers.constrained.additions import Additions, SizeProbe
from cvxrecover.solvers.constrained.coordinates import (
    around_least_squares,
    around_ridge,
    natural_sizes,
    target_range,
)
from cvxrecover.solvers.constrained.gain import gain_cone, gain_lower_bound, within_gain
from cvxrecover.solvers.constrained.model import UNRESOLVED_NOTE, ConeModel, open_gap_note
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.solution import Solution
from cvxrecover.solvers.state import SolverState
from cvxrecover.solvers.working_set import first_set, next_set

if TYPE_CHECKING:
    import cvxpy

# A part of the map that must stay below this fraction of its natural size needs other variables.
_SMALL_FRACTION = 5e-3
# Iterations of a solve in variables that are likely to be the wrong ones. SCS would take 100,000.
_TRIAL_ITERATIONS = 2500
_SCREENING_STEPS = 40
# Clarabel's cost grows as the sixth power of m + N, the size of the matrix cone of `max_gain`.
# From this size on, "auto" tries SCS first.
_LARGE_GAIN_CONE = 60


@dataclass(frozen=True, eq=False)
class _Formulation:
    """The problem in one set of variables.

    Attributes:
        problem: The problem in those variables.
        sizes: (m,), the sizes to expect of the matrix's rows.
        trial: Whether to give it few iterations, since a more promising formulation follows.
    """

    problem: Problem
    sizes: Array
    trial: bool = False


@dataclass(frozen=True, eq=False)
class _Attempt:
    """The outcome of one formulation.

    Attributes:
        solution: The map and its certificate.
        objective: Its largest error plus its penalty.
        breaks_constraint: Whether the map breaks one of the user's constraints.
        resolved: Whether the solver could resolve every bound in them.
        program: The CVXPY problem that gave it.
    """

    solution: Solution
    objective: float
    breaks_constraint: bool
    resolved: bool
    program: "cvxpy.Problem"

    def rank(self) -> tuple[bool, bool, float]:
        """Less is better: converged first, then without a fault, then by the objective."""
        has_fault = self.breaks_constraint or not self.resolved
        return not self.solution.converged, has_fault, self.objective


class _Round:
    """One CVXPY problem: the error cones of a working set, with the additions.

    Attributes:
        model: The variables and the error cones.
        constraints: The user's constraints.
        penalty: The user's penalty, in the data's own units.
        program: The whole problem.
    """

    def __init__(self, additions: Additions, problem: Problem, rows: Array) -> None:
        import cvxpy as cp

        self._additions = additions
        self.model = ConeModel(problem, rows)
        self.constraints, self.penalty = additions.expressions(self.model.matrix, self.model.offset)
        all_constraints = [self.model.cones, *self.constraints]
        if additions.max_gain is not None:
            self._gain_cone = gain_cone(self.model.matrix, additions.max_gain)
            all_constraints.append(self._gain_cone)
        objective = cp.Minimize(self.model.level + self.penalty / problem.scale)
        self.program = cp.Problem(objective, all_constraints)

    def solve(self, solver: str, accuracy: float, trial: bool, state: SolverState) -> bool:
        """Solve within the limits of `state`. Returns whether every bound could be resolved."""
        custom = self._additions.custom
        # The cones of `max_gain` alone are well scaled already.
        known = self.model.known_variables if custom else ()
        limit = state.iterations_left()
        if trial and solver == "scs":
            limit = min(limit or _TRIAL_ITERATIONS, _TRIAL_ITERATIONS)
        try:
            iterations, resolved = run_scaled(
                self.program, solver, accuracy, limit, state.seconds_left(), known
            )
        except SolverError:
            if custom and self.program.status in ("infeasible", "unbounded"):
                raise InputError(
                    f"with the constraints and penalty given, the program is {self.program.status}"
                ) from None
            raise
        state.iterations += iterations
        return resolved

    def update_state(self, state: SolverState, whitened: Problem) -> Array:
        """`ConeModel.update_state`, for a map that is first brought within `max_gain`."""
        model = self.model
        max_gain = self._additions.max_gain
        if max_gain is not None:
            model.variable.value = within_gain(model.problem, model.correction, max_gain)
            weights = model.weights
            dual = self._gain_cone.dual_value
            lower = gain_lower_bound(model.problem, model.rows, weights, dual, max_gain)
            state.update_lower(model.rows, weights, lower)

        previous_correction = state.correction
        previous_upper = state.upper
        errors = model.update_state(state, whitened)
        if not self._additions.custom:
            # Every round's map is within the gain, so keep the best. The last may be unfinished.
            state.update_upper(previous_correction, previous_upper)
        state.record_progress()
        return errors

    def violation_note(self, sizes: Array, tol: float) -> str:
        """`ConeModel.violation_note` for the user's constraints."""
        if not self.constraints:
            return ""
        return self.model.violation_note(self.program, self.constraints, sizes, tol)


def solve_with_additions(
    additions: Additions, problem: Problem, solver: str, set_size: int, state: SolverState
) -> Solution:
    """Solve with a cone solver or "auto", from a first working set of at most `set_size` rows.

    The variables are first those of least squares. If that fails, or if the additions keep the map
    far smaller than least squares, variables of the smaller size are tried, and the better map is
    returned.
    """
    if problem.least_squares_errors.any():
        rows, _ = first_set(problem, _SCREENING_STEPS, set_size, state)
    else:  # there are no errors to choose rows by
        rows = np.arange(min(set_size, len(problem)))
    solvers = _solvers_to_try(solver, additions, problem)

    attempts: list[_Attempt] = []
    failures: list[InputError | SolverError] = []
    formulations = _custom_formulations if additions.custom else _gain_formulations
    for formulation in formulations(additions, problem, attempts):
        state.change_variables(formulation.problem.scale)
        try:
            attempts.append(_attempt(additions, problem, formulation, solvers, rows, state))
        except (InputError, SolverError) as failure:
            failures.append(failure)
        if state.limit_reached():
            break
    if not attempts:
        raise failures[0]

    best = min(attempts, key=_Attempt.rank)
    # The user's own variables and duals get the values that belong to this map.
    best.program.unpack(best.program.solution)
    return replace(best.solution, iterations=state.iterations, history=tuple(state.history))


def _solvers_to_try(solver: str, additions: Additions, problem: Problem) -> list[str]:
    if solver != "auto":
        return [solver]
    cone_size = problem.readings.shape[1] + problem.targets.shape[1]
    if additions.max_gain is not None and cone_size >= _LARGE_GAIN_CONE:
        return ["scs", "clarabel"]
    return ["clarabel", "scs"]


def _any_converged(attempts: list[_Attempt]) -> bool:
    return any(attempt.solution.converged for attempt in attempts)


def _gain_formulations(
    additions: Additions, problem: Problem, attempts: list[_Attempt]
) -> Iterator[_Formulation]:
    """The formulations for `max_gain` alone. The caller adds to `attempts` after each.

    The certificate judges these maps, so the first that closes the gap is the answer.
    """
    natural = natural_sizes(problem)
    sizes = np.minimum(natural, additions.max_gain or np.inf)
    candidates = [around_least_squares(problem), around_ridge(problem, sizes, small_offset=False)]
    if (sizes < _SMALL_FRACTION * natural).any():
        candidates.reverse()
    for candidate in candidates:
        if not _any_converged(attempts):
            yield _Formulation(candidate, sizes)


def _custom_formulations(
    additions: Additions, problem: Problem, attempts: list[_Attempt]
) -> Iterator[_Formulation]:
    """The formulations for constraints or a penalty. The caller adds to `attempts` after each."""
    natural = natural_sizes(problem)
    max_gain = additions.max_gain or np.inf
    constant_map_error = target_range(problem)
    probe = SizeProbe(additions, (len(natural), problem.targets.shape[1]), constant_map_error)
    sizes = probe.row_sizes(np.minimum(natural, max_gain))

    # Data with a large mean asks for a large offset, which the additions may forbid.
    natural_offset = abs(problem.targets[0]).max() + abs(problem.whitening.centre) @ natural
    large_mean = _SMALL_FRACTION * natural_offset > constant_map_error
    small_offset = large_mean and probe.forbids_offset(_SMALL_FRACTION * natural_offset)

    first = around_least_squares(problem)
    # Nearly dependent readings make the variables of least squares stand for huge matrices.
    variable_sizes = first.scale * abs(first.whitening.transform).max(axis=1)
    small_rows = sizes < _SMALL_FRACTION * np.maximum(natural, variable_sizes)
    small_map = small_offset or bool(small_rows.any())
    yield _Formulation(first, sizes, trial=small_map)

    if attempts:
        attempt = attempts[0]
        if not attempt.breaks_constraint and attempt.objective < 2 * constant_map_error:
            # A row that is large in a good map need not be small. The probe moves one row at a
            # time, so it is misled by a constraint that ties two rows together.
            found = np.minimum(abs(attempt.solution.matrix).max(axis=1), natural)
            sizes = np.where(found > _SMALL_FRACTION * natural, np.maximum(found, sizes), sizes)
            sizes = np.minimum(sizes, max_gain)
    if small_map or not _any_converged(attempts):
        yield _Formulation(around_ridge(problem, sizes, small_offset), sizes)
    if large_mean and not _any_converged(attempts):
        yield _Formulation(around_ridge(problem, sizes, not small_offset), sizes)


def _attempt(
    additions: Additions,
    whitened: Problem,
    formulation: _Formulation,
    solvers: Sequence[str],
    rows: Array,
    state: SolverState,
) -> _Attempt:
    """Solve on a growing set of rows, and then more accurately while that may help.

    Args:
        additions: The constraints, the penalty and `max_gain`.
        whitened: The problem with whitened readings, for the lower bound.
        formulation: The problem in the variables to solve in.
        solvers: The cone solvers. If one fails, the next takes over.
        rows: The first working set.
        state: Receives the bounds and the iterations.
    """
    # One more digit in the constraints costs Clarabel an iteration or so, and SCS thousands.
    margin = 1000 if additions.custom and solvers[0] == "clarabel" else 100
    accuracy = max(state.tol / margin, 1e-12)
    finest_accuracy = 1e-5 * state.tol
    while True:
        current = _Round(additions, formulation.problem, rows)
        try:
            resolved = current.solve(solvers[0], accuracy, formulation.trial, state)
        except SolverError as error:
            if len(solvers) == 1:
                raise
            warn(f"{error}; going on with {solvers[1]}")
            solvers = solvers[1:]
            continue
        errors = current.update_state(state, whitened)

        # The set is complete when no other row has a noticeably larger error.
        set_complete = relative_gap(state.upper, np.sqrt(errors[rows].max())) <= state.tol / 2
        if not set_complete:
            new_set = next_set(errors, rows, current.model.weights, may_drop=False)
            if new_set is not None and not state.limit_reached():
                rows, _ = new_set
                continue

        violation = current.violation_note(formulation.sizes, state.tol)
        optimal = set_complete and current.program.status == "optimal"
        if additions.custom:
            improvable = bool(violation) and optimal and resolved
        else:
            improvable = state.gap > state.tol
        if state.limit_reached() or not improvable or accuracy <= finest_accuracy:
            break
        accuracy /= 100

    fault = violation
    if not fault and not resolved:
        fault = UNRESOLVED_NOTE
    # A closed gap shows that the error is least, which says nothing of a penalty.
    proved = state.gap <= state.tol and additions.penalty is None
    converged = not fault and (proved or (additions.custom and optimal))
    note = _note(additions, state, fault, optimal)
    solution = Solution.of(formulation.problem, state, solvers[0], converged, note)
    with np.errstate(all="ignore"):  # the map may be outside the penalty's domain
        objective = solution.upper + np.asarray(current.penalty.value).sum()
    objective = float(np.nan_to_num(objective, nan=np.inf))
    return _Attempt(solution, objective, bool(violation), resolved, current.program)


def _note(additions: Additions, state: SolverState, fault: str, optimal: bool) -> str:
    """The certificate's note: the fault, what `lower` holds for, and why the gap may be open."""
    notes = [fault] if fault else []
    if additions.max_gain is not None:
        notes.append(f"`lower` holds for maps of gain at most {additions.max_gain:g}")
    if additions.custom and state.gap > state.tol:
        if additions.max_gain is None:
            notes.append(open_gap_note())
        else:
            notes.append(open_gap_note("all such maps"))
    if additions.custom and not optimal:
        notes.append("the solver was cut short, so a better map may exist")
    return "; ".join(notes)
